"""Random tables, saved in the many ways that people save them, are read back as they were."""

import csv
import io
import warnings

import numpy as np
import pytest

import smallarea as sa
from tests.io.tables import contents

PLACES = ["Doña Ana", "Zürich", "O'Brien", "Saint-Étienne", "Lee, East", 'The "Fens"', "NA", "Nan"]
TITLES = ["Poverty by area", "Table 3: rates, by area; 2022", "Year:|2022", "# exported 2024-01-31"]
NOTES = ["Source: the household survey", "Note: figures are rounded, and provisional"]
MARKERS = ["", "NA", "n/a", "..", ":", "null", "#N/A"]
CASES = [str, str.upper, str.lower, str.title]


def random_table(rng):
    count = rng.integers(2, 25)
    codes = rng.choice(9999, count, replace=False)
    columns = {
        "area code": [f"{code:05d}" for code in codes],
        "name": [str(each) for each in rng.choice(PLACES, count)],
        "estimate": rng.normal(0, 10.0 ** rng.integers(5), count).round(2).tolist(),
        "se": rng.lognormal(size=count).round(4).tolist(),
        "people": rng.integers(1, 10**7, count).tolist(),
    }
    for row in rng.choice(count, rng.integers(count // 2 + 1), replace=False):
        columns["estimate"][row] = columns["se"][row] = None
    return {str(name): columns[name] for name in rng.permutation(list(columns))}


def saved(table, rng):
    """The file's bytes, the names as it writes them, and the number of each row of data."""

    def pick(choices):
        return choices[rng.integers(len(choices))]

    delimiter, decimal, case = pick(",;\t|"), pick(".,"), pick(CASES)
    marker, space = pick(CASES[:3])(pick(MARKERS)), pick(["", "", " "])
    thousands = pick(["", "", " ", "'", {".": ",", ",": "."}[decimal]])

    def written(value):
        if value is None or isinstance(value, str):
            return marker if value is None else value
        text = f"{value:,}" if isinstance(value, int) else f"{value:,.4f}"
        return space + text.translate(str.maketrans({",": thousands, ".": decimal}))

    def blanks():
        return [pick([[], [""] * len(table)]) for _ in range(pick([0, 0, 0, 1, 2]))]

    names, numbers = list(map(case, table)), []
    titles = [case(pick(TITLES)).split("|") for _ in range(rng.integers(3))]
    rows = [*blanks(), *titles, *blanks(), names]
    for row in zip(*table.values(), strict=True):
        rows += [*blanks(), list(map(written, row))]
        numbers.append(len(rows))
    rows += [*blanks(), *([case(note)] for note in NOTES[: rng.integers(3)])]
    if rng.random() < 0.3:  # A spreadsheet gives every row the same number of fields.
        rows = [row + [""] * (len(names) - len(row)) for row in rows]
    text, quoting = io.StringIO(), pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = pick(["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    encoding = pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
    return text.getvalue().encode(encoding), names, numbers


@pytest.mark.parametrize("seed", range(3))
def test_a_table_is_read_back_however_it_was_saved(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "t.csv"
    for _ in range(40):
        table = random_table(rng)
        data, names, numbers = saved(table, rng)
        path.write_bytes(data)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = sa.read_table(path)
        assert contents(found) == dict(zip(names, table.values(), strict=True)), data
        # Only an old encoding, or a place that is called NA beside a missing NA, is in doubt.
        doubts = [str(each.message) for each in caught]
        assert all("cp1252" in each or "kept as text" in each for each in doubts), (doubts, data)
        found["weight"] = np.where(
            np.arange(len(found)) == (row := rng.integers(len(found))), -1, 1
        )
        with pytest.raises(sa.InputError, match=rf"for row {numbers[row]} of 't\.csv'"):
            sa.Design(found, weight="weight")
