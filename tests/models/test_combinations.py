"""Every cell of the manual's table of what combines with what."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.spec import CATEGORY_FAMILIES, EFFECTS, FAMILIES, LINKS
from tests import cell_support
from tests.block_support import block_tables
from tests.support import ROOT, refused

pytestmark = pytest.mark.filterwarnings(
    "ignore::smallarea.ConvergenceWarning", "ignore::smallarea.DataWarning"
)

SIZED = "`AreaModel` with `effective_n=`"
GRAPH = (np.eye(6, k=1) + np.eye(6, k=-1), range(6))
TWO = {"formula": "y + z ~ x"}
# The arguments for each row that does not spell them, as `family="gamma"` does.
OPTIONS = {
    "`IID`": {"effects": [sa.IID("place")]},
    "`IID` with `slope=`": {"effects": [sa.IID("place", slope="x")]},
    "`IID` with `sample_only=`": {"effects": [sa.IID("place", sample_only="average")]},
    "`SAR`": {"effects": [sa.SAR("place", GRAPH)]},
    "`BYM2`": {"effects": [sa.BYM2("place", GRAPH)]},
    "`AR1`": {"effects": [sa.AR1("age")]},
    "`RandomWalk`": {"effects": [sa.RandomWalk("age")]},
    "`RandomWalk` with `order=2`": {"effects": [sa.RandomWalk("age", order=2)]},
    "`SpaceTime`": {"effects": [sa.SpaceTime("place", GRAPH, time="age")]},
    "`Smooth`": {"effects": [sa.Smooth("age")]},
    "`time=`": {"time": "age"},
    "Several outcomes": TWO,
    "Outcomes that add up, `add_up=`": TWO | {"add_up": True},
    "Correlated errors, `covariance=`": {"covariance": True},
    "Correlated errors, `error_correlation=`": TWO | {"error_correlation": 0.3},
    "`loo()`": {},
    "`loo()` of several outcomes": TWO,
}
# What a refusal must offer, by the first of these that its row's name contains.
REMEDIES = {
    'family="auto"': r"'gamma'",
    "family=": r"family='\w+'.*(effective_n=|se=|standard errors)|effective_n=.*family='\w+'",
    "link=": r"Say link='log(it)?'",
    "slope=": r"formula|slope=",
    "sample_only=": r"cell models",
    "everal outcomes": r"one outcome|one column",
    "": r"family='normal' with standard errors",
}


def read_table():
    section = (ROOT / "docs" / "choosing.md").read_text().split("## What combines with what")[1]
    lines = re.findall(r"^\|(.*)\|$", section.split("\n## ")[0], re.MULTILINE)
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    return pd.DataFrame(rows, columns=header).set_index("")


TABLE = read_table()


def options_of(row):
    return OPTIONS[row] if row in OPTIONS else dict([re.match(r'`(\w+)="(\w+)"`$', row).groups()])


def with_errors(ids, se, options):
    """Gives the stated errors the form that the other options call for."""
    if options.pop("covariance", False):
        shape = 0.3 + 0.7 * np.eye(len(ids))
        return options | {"covariance": pd.DataFrame(shape * np.outer(se, se), ids, ids)}
    if "effective_n" in options:
        return options
    return options | {"se": ["se", "se"] if "+" in options["formula"] else "se"}


def area_model(options):
    rng, (place, age) = np.random.default_rng(0), np.divmod(np.arange(18), 3)
    table = pd.DataFrame({"id": range(18), "place": place, "age": age, "x": rng.normal(size=18)})
    table = table.assign(y=rng.uniform(0.1, 0.4, 18), se=0.05, n=30.5, size=1)
    table["z"] = 1 - table["y"] + (0 if "add_up" in options else rng.normal(0, 0.1, 18).clip(max=0))
    given = {"area": "place" if "time" in options else "id"}
    if options.get("link") == "undercount":
        given["size"] = "size"
    if "add_up" in options and "effective_n" not in options:
        given["link"] = "logit"
    return sa.AreaModel(data=table, **given, **with_errors(table["id"], table["se"], options))


def respondents(options):
    """The arguments that unit and cell models share, and the two tables."""
    family = options["family"].replace("auto", "normal")
    family = "poisson" if family in CATEGORY_FAMILIES else family
    sample, cells = cell_support.poll(family, areas=12, count=240)
    for table in (sample, cells):
        table["place"] = table["area"].str[1:].astype(int) // 2
    given = {"area": "area", "size": "size", **cell_support.FAMILIES[family]}
    if options["family"] in CATEGORY_FAMILIES:
        given["exposure"], sample["y"] = None, sample["y"].clip(upper=3)
    return given | options, sample.assign(z=sample["y"]), cells


def unit_model(options):
    given, sample, cells = respondents(options)
    design = sa.Design(sample, weight="w")
    return sa.UnitModel(design=design, population=cells, population_kind="cells", **given)


def cell_model(options):
    given, sample, cells = respondents(options)
    return sa.CellModel(sample=sample, population=cells, cells=["sex", "age"], **given)


def block_model(options):
    blocks, direct = block_tables(2, 3, 2)
    blocks = blocks.assign(place=pd.factorize(blocks["county"])[0], age=blocks.index % 3)
    sizes = blocks.groupby("group")["size"].sum().to_numpy()
    direct = direct.assign(y=direct["direct"], z=sizes - direct["direct"])
    given = with_errors(direct["group"], direct["se"], options)
    return sa.BlockModel(blocks=blocks, direct=direct, size="size", levels=["group"], **given)


KINDS = {
    "`AreaModel` with `se=`": (sa.AreaModel, area_model),
    SIZED: (sa.AreaModel, lambda options: area_model(options | {"effective_n": "n"})),
    "`UnitModel`": (sa.UnitModel, unit_model),
    "`CellModel`": (sa.CellModel, cell_model),
    "`BlockModel`": (sa.BlockModel, block_model),
}


def families_for(row, column):
    """Those that a cell is tried with. To save time, most rows of respondents take turns."""
    if "family" in options_of(row):
        return [options_of(row)["family"]]
    if "transform" in row:
        return ["normal"]
    if column == SIZED:
        return ["binomial", "gamma", "poisson"]
    if column not in ("`UnitModel`", "`CellModel`"):
        return [None]
    names = list(FAMILIES)
    return names if "method" in row else [names[TABLE.index.get_loc(row) % len(names)]]


def run(row, column, family):
    options = {"formula": "y ~ x"} | options_of(row) | ({"family": family} if family else {})
    model, is_loo = KINDS[column][1](options), "loo()" in row
    fit = model.fit(draws=200 if is_loo else 8, chains=1, seed=1, threads=1)
    return fit.loo().pointwise["elpd_loo"] if is_loo else fit.estimates.draws


@pytest.mark.parametrize("column", TABLE.columns)
@pytest.mark.parametrize("row", TABLE.index)
def test_the_cell_is_true(row, column):
    said = TABLE.loc[row, column]
    has_option = options_of(row).keys() <= inspect.signature(KINDS[column][0]).parameters.keys()
    assert has_option == (said != "no option")
    if not has_option:
        return
    families = families_for(row, column)
    able = {"yes": families, "no": []}.get(said, said.split(", "))
    assert set(able) <= set(families)
    for family in families:
        if family in able:
            assert np.isfinite(run(row, column, family)).all()
        else:
            with refused() as raised:
                run(row, column, family)
            raised.match(next(remedy for part, remedy in REMEDIES.items() if part in row))


def test_the_table_has_every_family_link_and_effect():
    options = [options_of(row) for row in TABLE.index]
    assert {each["family"] for each in options if "family" in each} == {
        "auto",
        *FAMILIES,
        *CATEGORY_FAMILIES,
    }
    assert {each["link"] for each in options if "link" in each} == {"auto", *LINKS}
    effects = [effect for each in options for effect in each.get("effects", [])]
    assert {type(effect).__name__ for effect in effects} == set(EFFECTS)
    assert set(OPTIONS) <= set(TABLE.index)
    assert list(TABLE.columns) == list(KINDS)
