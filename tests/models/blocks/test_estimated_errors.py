"""Block models of totals whose standard errors come from the same respondents."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench.block_validation import LEVELS, survey, survey_model
from tests.block_support import quick_fit
from tests.support import refused

OPTIONS = {"size": "size", "levels": LEVELS}
pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")


def overall(model):
    return quick_fit(model, 200).estimates.aggregate().summary().iloc[0]


@pytest.mark.parametrize("way", ["from_direct", "table with n", "table without n"])
@pytest.mark.parametrize("kind", ["prevalence", "rare", "income"])
def test_pooled_variances_keep_the_level_of_the_unbiased_direct_total(kind, way):
    blocks, design = survey(kind, 100)
    model, direct = survey_model(way, blocks, design), design.total("y").table.iloc[0]
    assert abs(overall(model)["estimate"] - direct["estimate"]) < direct["se"]
    assert "pooled over the areas" in repr(model)


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_variances_taken_as_known_are_too_low_and_a_warning():
    blocks, design = survey("prevalence", 100)
    with pytest.warns(sa.DataWarning, match="rise with the estimates.*family='auto'"):
        model = survey_model("as given", blocks, design)
    direct = design.total("y").table.iloc[0]
    assert overall(model)["estimate"] < direct["estimate"] - 2 * direct["se"]


def test_precise_errors_stay_nearly_as_they_are():
    blocks, design = survey("large", 100, counties=12)
    table = design.total("y", by="group").table
    pooled = survey_model("table with n", blocks, design)
    known = sa.BlockModel("estimate ~ x + age", blocks, table, se="se", **OPTIONS)
    pooled, known = (quick_fit(each, 1000).estimates.summary() for each in (pooled, known))
    assert ((pooled["estimate"] - known["estimate"]).abs() / known["sd"]).max() < 0.5
    np.testing.assert_allclose(pooled["sd"], known["sd"], rtol=0.2)


@pytest.mark.parametrize("correlation", [None, 0.3])
@pytest.mark.parametrize("as_table", [False, True])
def test_an_update_pools_the_new_periods_variances_and_is_saved(as_table, correlation, tmp_path):
    blocks, design = survey("prevalence", 100, counties=30)
    again = sa.Design(
        design._table.assign(y=design._table.groupby("group")["y"].transform(np.roll, 1)),
        weight="weight",
        strata="group",
    )
    direct, errors = again.total("y", by="group"), {}
    if as_table:
        direct, errors = direct.table.rename(columns={"estimate": "direct"}), {"se": "se"}
    first = quick_fit(survey_model("from_direct", blocks, design))
    settings = {"draws": 100, "chains": 1, "seed": 1, "previous_correlation": correlation}
    fit, total = first.update(blocks, direct, **errors, **settings), again.total("y").table.iloc[0]
    assert abs(fit.estimates.aggregate().draws.mean() - total["estimate"]) < total["se"]
    fit.save(tmp_path / "fit.nc")
    assert "period 3" in repr(sa.load(tmp_path / "fit.nc").update(blocks, direct, **settings))


@pytest.mark.parametrize("options", [{}, {"error_correlation": 0.2}, {"built_in": ["state"]}])
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_several_outcomes_are_pooled(options):
    blocks, design = survey("prevalence", 100, counties=30)
    first = design.total("y", by="group").table
    table = pd.concat([first, 2 * first[["estimate", "se"]].add_suffix("2")], axis=1)
    formulas, errors = ["estimate ~ x", "estimate2 ~ x"], ["se", "se2"]
    model = sa.BlockModel(formulas, blocks, table, se=errors, n="n", **OPTIONS, **options)
    found = quick_fit(model, 100).estimates.summary()["estimate"].groupby("outcome").sum()
    total = design.total("y").table.iloc[0]
    np.testing.assert_allclose(found / [1, 2], total["estimate"], atol=total["se"])


def test_bad_input_is_refused():
    blocks, design = survey("prevalence", 100, counties=12)
    table = design.total("y", by="group").table

    def model(table, **options):
        return sa.BlockModel("estimate ~ x", blocks, table, se="se", n="n", **OPTIONS, **options)

    with refused("under 1", "group 3"):
        model(table.assign(n=table["n"].mask(table.index == 3, 0)))
    with refused("both replace"):
        model(table, variance_model=sa.SmoothedVariance("~ 1"))
    with refused("'auto'", "'normal'"):
        model(table, family="binomial")
    with refused("by one column"):
        by_two = design.total("y", by=["group", "psu"])
        sa.BlockModel.from_direct("~ x", blocks, by_two, **OPTIONS)
    with refused("Every direct estimate"):
        model(table.assign(estimate=0, se=0))
