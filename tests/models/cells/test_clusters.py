"""Cluster-level models: the beta-binomial, effects that only the sample has, and periods."""

from math import fsum, log

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, stats
from scipy.special import expit

import smallarea as sa
from bench.prevalence_maps import survey
from smallarea import _core
from smallarea.spec import FAMILIES
from tests.cell_support import cell_model, poll
from tests.support import refused

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")

QUICK = {"draws": 100, "chains": 1, "seed": 1, "threads": 1}
BETA = {"family": "beta_binomial"}
AVERAGED = [sa.IID("cluster", sample_only="average")]


@pytest.fixture(scope="module")
def dhs():
    return survey(0, shape=(8, 10), clusters=4)


def mapped(dhs, sample=None, formula="y ~ urban + x", population=None, **options):
    given = {"area": "district", "cells": "urban", "size": "people"} | options
    sample = dhs.sample if sample is None else sample
    population = dhs.population if population is None else population
    return sa.CellModel(formula, sample, population, **given)


def design_of(sample):
    return sa.Design(sample, weight="weight", psu="cluster", strata="urban")


def cluster_rows(dhs):
    keys = ["cluster", "district", "urban", "x", "weight"]
    return dhs.sample.groupby(keys, as_index=False)["y"].agg(y="sum", n="size")


def draws_of(estimates):
    """A column for each row's draws, in the one chain."""
    return pd.DataFrame(estimates.draws[0], columns=estimates.areas.index)


@pytest.mark.parametrize("sd", [1e-12, 1e-5, 0.02, 0.3, 40])
@pytest.mark.parametrize(("count", "trials"), [(0, 1), (1, 2), (7, 25), (25, 25), (3000, 20_000)])
def test_the_density_keeps_its_digits(sd, count, trials, instruction_set):
    y, amount, sds = np.array([[count / trials], [trials], [sd]])
    design = _core.DesignMatrix(np.ones((1, 1)), sparse.csr_array((1, 0)), with_gram=True)
    likelihood = _core.IndependentOutcomes("beta_binomial", _core.UnitRows(design, y, amount))
    constant = FAMILIES["beta_binomial"].log_constant(y, amount, sds)
    choices = fsum(log((trials - j) / (j + 1)) for j in range(count))
    for predictor in (-30, -1.7, 4):
        p, q = expit(predictor), expit(-predictor)
        ones, zeros, both = (
            first + sd**2 * np.arange(k)
            for first, k in [(p, count), (q, trials - count), (1, trials)]
        )
        exact = fsum(np.log(ones)) + fsum(np.log(zeros)) - fsum(np.log(both))
        slope = p * q * (fsum(1 / ones) - fsum(1 / zeros))
        value, gradient = likelihood.evaluate(np.array([predictor], dtype=float), sd)
        close = {"rel": 1e-11, "abs": 1e-10 * trials}
        assert (value, gradient[0]) == pytest.approx((exact, slope), **close)
        outcomes = _core.Outcomes("beta_binomial", y, amount, sds)
        whole = outcomes.integrated_terms(predictor + 0 * y, 0 * y, 1) + constant
        assert whole[0] == pytest.approx(exact + choices, **close)


def test_respondents_are_summed_to_their_clusters(dhs):
    rows = cluster_rows(dhs)
    summed = mapped(dhs, rows, trials="n", **BETA).fit(**QUICK)
    words = dhs.sample.assign(y=dhs.sample["y"].map({0: "no", 1: "yes"}))
    words["cluster"] = words.groupby("district")["cluster"].rank(method="dense")
    design = design_of(dhs.sample)
    for model in (
        mapped(dhs, words, cluster="cluster", **BETA),
        mapped(dhs, design, estimator="mrp", **BETA),
    ):
        assert f"{len(rows)} clusters" in repr(model)
        fit = model.fit(**QUICK)
        np.testing.assert_array_equal(fit.estimates.draws, summed.estimates.draws)
    direct = design.mean("y", by="district").table
    found = fit.estimates.summary().loc[direct.index]
    np.testing.assert_allclose(
        found[["direct", "direct_se"]], direct[["estimate", "se"]], atol=1e-12
    )
    parameters = draws_of(fit.parameters)
    np.testing.assert_allclose(parameters["icc(unit)"], 1 / (1 + parameters["sd(unit)"] ** -2))


def test_an_areas_strata_are_combined_by_its_shares(dhs):
    shares = dhs.population.copy()
    shares["people"] /= shares.groupby("district")["people"].transform("sum")
    fit = mapped(dhs, population=shares, cluster="cluster", **BETA).fit(**QUICK)
    assert (shares["people"] == 1).any()
    parts = draws_of(fit.domain(["district", "urban"]))
    parts *= shares.set_index(["district", "urban"])["people"]
    np.testing.assert_allclose(parts.T.groupby("district").sum().T, draws_of(fit.estimates))
    with pytest.warns(sa.DataWarning, match="adds up to one in every area"):
        fit.domain(None)
    with refused("weights="):
        fit.estimates.aggregate(None)


def test_a_beta_binomial_needs_clusters_of_like_respondents(dhs):
    with refused("one trial", "cluster="):
        mapped(dhs, **BETA)
    with refused("must be 0 or 1", "trials="):
        mapped(dhs, cluster_rows(dhs), **BETA)
    with refused("one trial"):
        mapped(dhs, sa.Design(dhs.sample, weight="weight"), **BETA)
    with refused("one trial", "family='bernoulli'"):
        given = {"area": "district", "population_kind": "cells", "size": "people"} | BETA
        sa.UnitModel("y ~ x", design_of(dhs.sample), population=dhs.population, **given)
    with refused("'sex' varies within", "sample_only='average'"):
        sample = dhs.sample.assign(sex=dhs.sample.index % 2)
        mapped(dhs, sample, "y ~ sex", cluster="cluster", **BETA)
    with refused("cluster= is for family='beta_binomial'"):
        mapped(dhs, cluster="cluster")
    with pytest.warns(sa.DataWarning, match="weights within clusters.*too low"):
        mapped(dhs, dhs.sample.assign(w=1 + dhs.sample["y"]), weight="w", cluster="cluster", **BETA)


@pytest.mark.parametrize("method", ["efgl", "pseudo"])
def test_a_unit_model_of_clusters_keeps_the_designs_overall_mean(method):
    dhs = survey(0, shape=(12, 15), clusters=4)
    design = sa.Design(cluster_rows(dhs), weight="weight", strata="urban")
    given = {"area": "district", "population_kind": "cells", "size": "people", "trials": "n"}
    given |= {"population": dhs.population, "method": method, **BETA}
    fitted = sa.UnitModel("y ~ urban + x", design, **given).fit(**QUICK).units.aggregate(None)
    direct = design.ratio("y", "n").table["estimate"].item()
    assert abs(fitted.draws.mean() - direct) < fitted.draws.std()


def test_an_overdispersed_binomial_points_to_the_family(dhs):
    rows = cluster_rows(dhs)
    with pytest.warns(sa.DataWarning, match="family='beta_binomial'"):
        mapped(dhs, rows, family="binomial", trials="n", cell_effect=False).fit(**QUICK)


def test_clustering_is_counted_once(dhs):
    def power(**options):
        return mapped(dhs, design_of(dhs.sample), **options)._regression.powers.values.mean()

    assert power() < 0.5
    assert power(**BETA) == pytest.approx(1, abs=0.1)
    assert power(effects=AVERAGED) == pytest.approx(1)
    assert "mrp" in repr(mapped(dhs, weight="weight", cluster="cluster", **BETA))


def test_an_effect_must_tell_the_clusters_apart(dhs):
    numbers = dhs.sample.groupby("district")["cluster"].rank(method="dense").astype(int)
    design = design_of(dhs.sample.assign(number=numbers))
    shared = [sa.IID("number", sample_only="average")]
    with pytest.warns(sa.DataWarning, match="ids of 'number' seem to start again"):
        model = mapped(dhs, design, effects=shared)
    assert model._regression.powers.values.mean() < 0.5  # The design effect stays.
    with pytest.warns(sa.DataWarning, match="start again"):
        mapped(dhs, dhs.sample.assign(number=numbers), effects=shared)
    cells = {"population": dhs.population, "population_kind": "cells", "size": "people"}
    with pytest.warns(sa.DataWarning, match="start again"):
        sa.UnitModel("y ~ x", design, area="district", family="bernoulli", effects=shared, **cells)
    crossed = mapped(dhs, design, effects=[sa.IID(["district", "number"], sample_only="average")])
    assert crossed._regression.powers.values.mean() == pytest.approx(1)


def test_an_effect_of_the_clusters_is_neither_set_aside_nor_doubled(dhs):
    design, zero = design_of(dhs.sample), [sa.IID("cluster", sample_only="zero")]
    with pytest.warns(sa.DataWarning, match="median cluster"):
        mapped(dhs, design, effects=zero)
    with pytest.warns(sa.DataWarning, match="both describe how clusters differ"):
        mapped(dhs, design, effects=AVERAGED, **BETA)


@pytest.mark.parametrize("options", [BETA | {"cluster": "cluster"}, {"effects": AVERAGED}])
def test_the_verdict_tells_of_an_oversampled_stratum_that_is_left_out(dhs, options):
    with pytest.warns(sa.DataWarning, match="differ by 'urban'.*too low"):
        fit = mapped(dhs, formula="y ~ x", cell_effect=False, **options).fit(**QUICK)
    assert "Add 'urban' to the formula" in str(fit.verdict())


def test_weights_tell_of_a_stratum_that_is_not_among_the_cells():
    dhs = survey(0, shape=(15, 20))
    population = dhs.population.groupby(["district", "x"], as_index=False)["people"].sum()
    given = {"population": population.assign(all=1), "cells": "all", "cell_effect": False}
    with pytest.warns(sa.DataWarning, match="weighting corrects only in part.*too low"):
        mapped(dhs, design_of(dhs.sample.assign(all=1)), "y ~ x", **given).fit(**QUICK)


@pytest.fixture(scope="module")
def polled():
    sample, population = poll(count=300)
    rng = np.random.default_rng(2)
    for name in ("cluster", "interviewer", "pollster"):
        sample[name] = rng.integers(0, 6, len(sample))
    return sample.assign(mode=rng.choice(["phone", "web"], len(sample))), population


SEVERAL = [
    *AVERAGED,
    sa.IID("interviewer", sample_only="average"),
    sa.IID("pollster", sample_only="zero"),
    sa.IID("pollster", slope="x", sample_only="zero"),
    sa.IID("mode", level="web"),
]


def averaged_means(fit, rows):
    """The first draw's mean for each of the rows, by adaptive quadrature."""
    drawn = draws_of(fit.parameters).iloc[0]
    area, mode = (draws_of(fit.effects[name]).iloc[0] for name in ("area", "mode"))
    centre = drawn["Intercept"] + drawn["x"] * rows["x"] + rows["area"].map(area) + mode["web"]
    sd = np.hypot(drawn["sd(cluster)"], drawn["sd(interviewer)"])
    means = integrate.quad_vec(
        lambda z: expit(centre.to_numpy() + sd * z) * stats.norm.pdf(z), -9, 9
    )
    return rows.assign(mean=means[0])


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.parametrize("how", ["mrp", "weighted", "synthetic", "bias_corrected", "efgl"])
def test_predictions_average_over_or_set_aside_the_samples_effects(polled, how, tmp_path):
    sample, population = polled
    keys = ["area", "sex", "age"]
    population = population.merge(sample[["sex", "age"]].drop_duplicates())
    if how == "efgl":
        given = {"area": "area", "size": "size", "population_kind": "cells", "family": "bernoulli"}
        design = sa.Design(sample, weight="w")
        model = sa.UnitModel("y ~ x", design, population=population, effects=SEVERAL, **given)
    else:
        given = {"weight": "w", "weight_term": None, "cell_effect": False, "effects": SEVERAL}
        model = cell_model(sample, population, estimator=how, **given)
    fit = model.fit(**QUICK)
    if how == "synthetic":  # its other cells are not predicted
        population = population.merge(sample[keys].drop_duplicates())
    expected = averaged_means(fit, population).set_index(keys)["mean"]
    fit.save(tmp_path / "fit.nc")
    for each in (fit, sa.load(tmp_path / "fit.nc")):
        found = draws_of(each.domain(keys)).iloc[0]
        np.testing.assert_allclose(found[expected.index], expected, atol=1e-5)
    assert np.isfinite(fit.loo().pointwise["elpd_loo"]).all()


def test_an_effect_that_the_population_lacks_is_told_of_the_option(polled):
    sample, population = polled
    with refused("'cluster', which the population lacks", "sample_only='average'"):
        cell_model(sample, population, effects=[sa.IID("cluster")])
    with refused("'cluster'", "sample_only='average'"):
        given = {"area": "area", "size": "size", "population_kind": "cells"}
        effects = [sa.IID("cluster")]
        sa.UnitModel("y ~ x", sa.Design(sample), population=population, effects=effects, **given)
    with refused("level='post'", "'phone', 'web'"):
        cell_model(sample, population, effects=[sa.IID("mode", level="post")])
    with refused("'average'", "'zero'"):
        sa.IID("mode", sample_only=True)
    with refused("slope=", "sample_only='zero'"):
        sa.IID("mode", slope="x", sample_only="average")
    with refused("one column"):
        sa.IID(["mode", "pollster"], level="web")


def test_estimates_are_by_period(dhs, tmp_path):
    sample = dhs.sample.assign(year=2010 + 5 * (dhs.sample["cluster"] % 3))
    fit = mapped(dhs, design_of(sample), time="year", **BETA).fit(**QUICK)
    assert {"sd(year)", "sd(district:year)"} <= set(fit.parameters.areas.index)
    years = pd.DataFrame({"year": [2010, 2015, 2020]})
    crossed = dhs.population.merge(years, how="cross")
    stated = mapped(dhs, design_of(sample), population=crossed, time="year", **BETA).fit(**QUICK)
    np.testing.assert_array_equal(stated.estimates.draws, fit.estimates.draws)
    assert fit.estimates.areas.index.names == ["district", "year"]
    assert len(fit.estimates.change().summary()) == 2 * 80
    fit.save(tmp_path / "fit.nc")
    nation = sa.load(tmp_path / "fit.nc").domain(None)
    assert list(nation.areas.index) == list(years["year"])
    np.testing.assert_allclose(nation.draws, fit.estimates.aggregate(None).draws)
    direct = design_of(sample).mean("y", by=["district", "year"]).table["estimate"]
    np.testing.assert_allclose(fit.estimates.summary().loc[direct.index, "direct"], direct)
    with refused("time must name the column of periods"):
        mapped(dhs, time="district")
