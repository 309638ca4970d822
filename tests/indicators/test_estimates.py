"""What the estimates of an indicator keep, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.data import Grouping
from smallarea.indicators import Request, direct_estimates
from smallarea.results import DirectEstimates, IndicatorFacts, interleaved
from tests.indicators.test_direct import (
    RELATIVE,
    STAGES,
    jackknife_weights,
    survey,
    with_replicates,
)

REFUSAL = r"Gini coefficient of a region is not the average.*fit\.indicators\(\.\.\., by=\)"


def estimates_of(name, replicated=False):
    """Three areas in two years, of which the last has one PSU."""
    table, options = survey().assign(year=lambda t: 2020 + t.index % 2), STAGES
    table.loc[(table["area"] == 2) & (table["psu"] != 2), "year"] = 2020
    if replicated:
        table, options = with_replicates(table, jackknife_weights(table), replicate_scale=7 / 8)
    groups, request = Grouping.of(table, ["area", "year"]), Request.of(name, RELATIVE)
    design, (indicator,) = sa.Design(table, **options), request.indicators
    found = direct_estimates(request, design, np.arange(len(table)), table["y"].to_numpy(), groups)
    areas = pd.DataFrame({"size": [5.0, 5, 3, 3, 2, 2], "region": [*"aaaabb"]}, groups.labels)
    described = name, indicator.description, indicator.kind, indicator.is_additive
    return sa.Estimates._trusted(
        np.random.default_rng(0).normal(0.2, 0.01, (2, 100, 6)),
        areas,
        size="size",
        time="year",
        limits=np.outer(indicator.limits, np.ones(6)),
        direct=DirectEstimates(*found[name], None),
        indicator=IndicatorFacts(*described, 0.2, 0.01, 0.21, 0.02),
    )


def test_an_additive_indicator_keeps_its_facts_and_its_direct_errors():
    rates = estimates_of("headcount")
    facts, targets = rates._indicator, pd.Series({2020: 0.21, 2021: 0.22})
    staged = rates.select(year=2020).benchmark_two_stage(0.21, by="region")
    regions, benchmarked = rates.aggregate("region"), rates.benchmark(targets)
    for derived in (regions, benchmarked, staged.units, staged.areas, rates.change(relative=True)):
        assert derived._indicator == facts
    np.testing.assert_allclose(benchmarked.aggregate().summary()["estimate"], targets)
    assert regions.summary()["direct_se"].isna().tolist() == [False, False, False, True]
    subject = "the poverty rate below 60% of the median"
    assert repr(regions).startswith(f"Estimates of {subject} in 4 groups, from")
    assert repr(rates.change()).startswith(f"Estimates of 3 changes in {subject}, from")


def test_nothing_averages_an_indicator_that_is_not_additive(tmp_path):
    gini = estimates_of("gini")
    gini.save(tmp_path / "gini.nc")
    parts = {"rate": estimates_of("headcount"), "gini": gini}
    stacked = sa.Estimates._stacked(interleaved([each.draws for each in parts.values()]), parts)
    copies = [pickle.loads(pickle.dumps(gini)), sa.load(tmp_path / "gini.nc")]
    for each in (gini, gini.select(year=2020), gini.change(), stacked, *copies):
        assert each._indicator == (None if each is stacked else gini._indicator)
        assert len(each.summary()) == len(each)
        for method, arguments, options in (
            (each.aggregate, ["region"], {}),
            (each.aggregate, [], {"weights": "size"}),
            (each.benchmark, [0.2], {"per_draw": True}),
            (each.compare_benchmarks, [0.2], {}),
            (each.benchmark_two_stage, [0.2], {"by": "region"}),
            (each.compare_two_stage, [0.2], {"by": "region"}),
        ):
            with pytest.raises(sa.InputError, match=REFUSAL):
                method(*arguments, **options)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("name", ["headcount", "median"])
def test_the_direct_covariance_is_saved(tmp_path, name, replicated):
    before = estimates_of(name, replicated)
    before.save(tmp_path / "saved.nc")
    after = sa.load(tmp_path / "saved.nc")
    assert before.change().summary()["direct_se"].isna().tolist() == [False, False, True]
    pd.testing.assert_frame_equal(after.summary(), before.summary())
    pd.testing.assert_frame_equal(after.change().summary(), before.change().summary())
