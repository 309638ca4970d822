import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.support import all_draws, refused
from tests.unit_support import area_means, survey


def direct_of(psus=None, units=30, statistic="mean", **stages):
    sample, cells = survey(areas=8, units=units)
    sample = sample.assign(psu=sample.index % (psus or len(sample)), y=sample["y"] + 5)
    design = sa.Design(sample, weight="w", psu="psu", **stages)
    return getattr(design, statistic)("y", by="area"), cells


def test_independent_domains_are_taken_as_they_are():
    direct, cells = direct_of(strata="area")
    areas = area_means(cells)[::-1]
    model = sa.AreaModel.from_direct("~ x", direct, areas, size="size", family="normal")
    assert "independent" in model.covariance_treatment
    by_hand = sa.AreaModel(
        "estimate ~ x", areas.join(direct.table, on="area"), area="area", se="se"
    )
    np.testing.assert_allclose(
        all_draws(model.fit(seed=1)), all_draws(by_hand.fit(seed=1)), atol=1e-6
    )


def aggregate_variance(model):
    estimates = model.fit(seed=1).estimates
    estimates.areas["one"] = 1
    return (8 * estimates.aggregate(weights="one").summary()["direct_se"].item()) ** 2


def test_a_singular_covariance_is_shrunk_and_the_user_is_told():
    direct, _ = direct_of(psus=5)
    with pytest.warns(sa.DataWarning, match="4 degrees of freedom and is singular.*by 0.33"):
        model = sa.AreaModel.from_direct("~ 1", direct)
    matrix = direct.covariance.to_numpy()
    assert aggregate_variance(model) == pytest.approx(matrix.sum() / 3 + 2 * matrix.trace() / 3)
    diagonal = sa.AreaModel.from_direct("~ 1", direct, covariance="diagonal")
    assert aggregate_variance(diagonal) == pytest.approx(matrix.trace())
    with refused("not positive definite"):
        sa.AreaModel.from_direct("~ 1", direct, covariance="full")


def test_a_well_estimated_covariance_is_used_in_full():
    direct, _ = direct_of(psus=100)
    model = sa.AreaModel.from_direct("~ 1", direct)
    assert "in full" in model.covariance_treatment
    assert aggregate_variance(model) == pytest.approx(direct.covariance.to_numpy().sum())


def test_a_flagged_domain_gets_the_variance_of_its_size():
    sample, _ = survey(areas=8, units=30)
    direct = sa.Design(sample.drop(index=range(1, 30))).mean("y", by="area")
    with pytest.warns(sa.DataWarning, match="variance of area 0 cannot be trusted"):
        model = sa.AreaModel.from_direct("y ~ 1", direct, family="normal")
    se = model.fit(seed=1).estimates.summary()["direct_se"]
    assert se[0] ** 2 == pytest.approx(30 * np.mean(se[1:] ** 2))


def test_totals_go_into_a_block_model():
    (direct, cells), options = (
        direct_of(psus=6, statistic="total"),
        {"size": "size", "levels": ["region", "area"]},
    )
    with pytest.warns(sa.DataWarning, match="singular"):
        model = sa.BlockModel.from_direct("~ 1", cells.assign(size=100), direct, **options)
    summary = model.fit(seed=1, chains=2).estimates.summary()
    np.testing.assert_allclose(
        summary.loc[:7, ["direct", "direct_se"]], direct.table[["estimate", "se"]]
    )
    with refused("holds means", "design.total"):
        sa.BlockModel.from_direct("~ 1", cells, direct_of()[0], **options)


def test_bad_input_is_refused():
    direct, cells = direct_of(strata="area")
    with refused("In direct but not in data: 0"):
        sa.AreaModel.from_direct("~ x", direct, area_means(cells)[1:])
    with refused("se= comes from direct"):
        sa.AreaModel.from_direct("~ 1", direct, se="se")
    with refused("must come from a Design"):
        sa.AreaModel.from_direct("~ 1", pd.DataFrame())
    with refused("by one column"):
        sa.AreaModel.from_direct("~ 1", sa.Design(cells).mean("x", by=["area", "sex", "region"]))


def test_small_domains_totals_are_a_warning_until_their_variances_are_smoothed():
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"county": rng.integers(0, 15, 150), "y": rng.gamma(2, size=150)})
    direct = sa.Design(sample).total("y", by="county")
    with pytest.warns(sa.DataWarning, match="move with their estimates"):
        sa.AreaModel.from_direct("~ 1", direct, covariance="diagonal", family="normal")
    sa.AreaModel.from_direct(
        "~ 1", direct, covariance="diagonal", variance_model=sa.SmoothedVariance("~ 1")
    )


def test_a_margin_of_error_among_published_replicates_is_a_warning():
    table = pd.DataFrame(np.random.default_rng(0).normal(100, 3, (20, 12))).add_prefix("r")
    table = table.assign(id=range(20), estimate=100, moe=10)
    options = {"area": "id", "replicate_method": "successive_difference"}
    with pytest.warns(sa.DataWarning, match="'moe' is the farthest"):
        sa.DomainEstimates.from_replicates(
            table, "estimate", replicates=[*table.columns[:12], "moe"], **options
        )
    with refused("'estimate' is the estimate"):
        sa.DomainEstimates.from_replicates(
            table, "estimate", replicates=["r0", "estimate"], **options
        )


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ factor(x)", "C(x)"),
        ("y ~ as.factor(x)", "C(x)"),
        ("y ~ .", "List the terms"),
        ("y ~ . - x", "List the terms"),
    ],
)
def test_formulas_in_the_manner_of_r_are_told_what_to_write(formula, advice):
    table = pd.DataFrame({"id": np.arange(40) % 4, "y": np.arange(40.0)})
    with refused(advice):
        sa.AreaModel.from_direct(formula, sa.Design(table).mean("y", "id"))
