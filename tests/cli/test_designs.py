"""A job's calibration, second stage, replicates and quantiles."""

from pathlib import Path

import numpy as np
import pytest

import smallarea as sa
from tests.cli.support import assert_error, assert_published, job, ran, table

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
JOB = """\
version = 1
data = "people.csv"
population = "counties.csv"
eblup = {}
output = { report = false }

[model]
formula = "earnings ~ log(income)"
area = "county"
kind = "mean"
size = "people"

[design]
weight = "weight"
strata = "county"
"""
CALIBRATE = JOB + "[design.calibrate]\n"
FROM_FILE = CALIBRATE + 'data = "totals.csv"\n'
HEADER = "column,category,total\n"
SEXES = "totals = { sex = { f = 138000, m = 132000 } }\n"
CELLS = {("young", "f"): 70e3, ("young", "m"): 66e3, ("old", "f"): 69e3, ("old", "m"): 60e3}


@pytest.fixture
def people(folder):
    people, rng = table("people"), np.random.default_rng(0)
    people["rooms"], people["code"] = rng.integers(1, 6, 900), rng.integers(1, 3, 900)
    people["street"], people["person"] = rng.integers(0, 3, 900), np.arange(900)
    people.assign(streets=6, neighbours=500).to_csv("people.csv", index=False)
    return table("people")


def design(people, **options):
    return sa.Design(people, weight="weight", strata="county", **options)


def assert_from(direct):
    model = sa.AreaModel.from_direct("~ log(income)", direct, table("counties"), size="people")
    assert_published("estimates", model.eblup().estimates)


@pytest.mark.parametrize(
    ("inline", "rows", "totals"),
    [
        (
            "{ code = { 1 = 150000, 2 = 120000 }, rooms = 8e5 }",
            HEADER + "code,1,150000\ncode,2,120000\nrooms,,800000",
            {"code": {1: 150000, 2: 120000}, "rooms": 8e5},
        ),
        (
            '{ "(Intercept)" = 270000, sexm = 120000 }',
            "column,total\n(Intercept),270000\nsexm,120000",
            {"sex": {"f": 150000, "m": 120000}},
        ),
        (
            '{ "age:sex" = { young = { f = 70e3, m = 66e3 }, "old:f" = 69e3, "old:m" = 60e3 } }',
            HEADER + "\n".join(f"age:sex,{':'.join(k)},{n}" for k, n in CELLS.items()),
            {("age", "sex"): CELLS},
        ),
    ],
    ids=["margin and amount", "R's names", "crossed"],
)
def test_totals_inline_or_from_a_file(people, inline, rows, totals):
    direct = design(people).calibrate(totals, "raking", bounds=(0.5, 2)).mean("earnings", "county")
    Path("totals.csv").write_text(rows + "\n")
    for text in (f"{CALIBRATE}totals = {inline}\n", FROM_FILE):
        ran(text + 'method = "raking"\nbounds = [0.5, 2]\n')
        assert_from(direct)


def test_new_totals_are_fitted_again_and_the_direct_target_follows_them(people):
    text = FROM_FILE.replace("report = false", "report = false, save = true")
    for women in (100_000, 200_000):
        Path("totals.csv").write_text(f"{HEADER}sex,f,{women}\nsex,m,132000\n")
        assert "(unchanged)" not in ran(text + '[benchmark]\ntarget = "direct"\n').out
        means = people.groupby("sex").apply(
            lambda rows: np.average(rows["earnings"], weights=rows["weight"]), include_groups=False
        )
        wanted = np.average(means, weights=[women, 132000])
        assert table("job-results/overall.csv")["estimate"].item() == pytest.approx(wanted)
    assert sa.load("job-results/fit.nc")._data.provenance.options["file of totals"] == "totals.csv"


def test_a_second_stage(people):
    stages = {"psu": "street", "fpc": "streets", "ssu": "person", "ssu_fpc": "neighbours"}
    ran(JOB + "".join(f"{name} = {value!r}\n" for name, value in stages.items()))
    assert_from(design(people, **stages).mean("earnings", "county"))


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ('"jackknife"', {}),
        ('{ method = "fay", fay = 0.3, seed = 4 }', {"method": "fay", "fay": 0.3, "seed": 4}),
    ],
)
def test_replicates_are_made(people, keys, options):
    ran(f'{JOB}psu = "street"\nmake_replicates = {keys}\n')
    assert_from(design(people, psu="street").with_replicates(**options).mean("earnings", "county"))


def test_a_quantile_and_its_rule(people):
    ran(JOB + 'quantile = 0.25\nquantile_rule = "hf4"\n')
    assert_from(design(people).quantile("earnings", 0.25, "county", rule="hf4"))


@pytest.mark.parametrize(
    ("text", "fragments"),
    [
        (CALIBRATE, ["design.calibrate needs either totals"]),
        (CALIBRATE + SEXES + "bounds = [0.999, 1.001]\n", ["design.calibrate.bounds", "sex"]),
        (CALIBRATE + SEXES + "size = 1000\n", ["contradict", "design.calibrate.size"]),
        (CALIBRATE + SEXES.replace("sex", "sx"), ["design.calibrate", "'sx'", "'sex'"]),
        (CALIBRATE + SEXES.replace("sex", '"age:sex"'), ["a category of each"]),
        (CALIBRATE + "totals = { sexx = 1 }\n", ["'sexx'", "sex = { f = "]),
        (
            CALIBRATE + 'totals = { earnings = 8e6 }\nmethod = "poststratify"\n',
            ['design.calibrate.method = "raking"'],
        ),
        (JOB + "make_replicates = { count = 9 }\n", ["design.make_replicates.count"]),
        (JOB + "make_replicates = { fay = 0.5 }\n", ['design.make_replicates.method = "fay"']),
        (JOB + 'make_replicates = "brr"\nreplicates = "w*"\n', ["Keep one"]),
        (JOB + "quantile = 50\n", ["design.quantile", "0.5 for the median"]),
        (JOB + 'quantile_rule = "hf4"\n', ["needs design.quantile"]),
        (JOB + "quantile = 0.5\n[benchmark]\ntarget = 30\n", ["no average of its areas"]),
        (JOB.replace('"mean"', '"total"') + "quantile = 0.5\n", ['model.kind = "mean"']),
    ],
)
def test_check_refuses_in_the_jobs_own_keys(text, fragments):
    assert_error(job("check", text), *fragments)


@pytest.mark.parametrize(
    ("rows", "fragment"),
    [
        (HEADER + "sex,f,1\nsex,f,2\nsex,m,3", "more than one total for 'sex' in the category 'f'"),
        (HEADER + "sex,f,1\nsex,,2\nsex,m,3", "more than one total for 'sex'"),
        (HEADER + "sex,f,\nsex,m,3", "lacks the column or the total"),
        ("column,level,total\nsex,f,1\nsex,m,3", "'level'"),
    ],
)
def test_a_mistaken_file_of_totals_is_refused(rows, fragment):
    Path("totals.csv").write_text(rows + "\n")
    assert_error(job("check", FROM_FILE), "design.calibrate.data", fragment)
