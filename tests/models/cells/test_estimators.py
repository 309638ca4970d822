import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smallarea as sa
from tests.block_support import quick_fit
from tests.cell_support import FAMILIES, cell_model, poll
from tests.reference import cells as reference
from tests.support import TOLERANCE, all_draws, mcse, refused

CELL = ["area", "sex", "age"]
WEIGHT_TERMS = {
    "linear": ("w", np.abs),
    "log": ("log(w)", np.log),
    "inverse": ("1/w", np.reciprocal),
}


def predictor_of(fit, table, term="linear"):
    """(draw, row), from the fit's public draws. A cell without an effect gets NaN."""

    def draws_of(estimates, ids):
        rows = np.pad(
            estimates.draws.reshape(-1, len(estimates)), [(0, 0), (0, 1)], constant_values=np.nan
        )
        return rows[:, estimates.areas.index.get_indexer(ids)]

    columns, (name, function) = (
        {"Intercept": np.ones(len(table)), "x": table["x"]},
        WEIGHT_TERMS[term],
    )
    if name in fit.parameters.areas.index:
        columns[name] = function(table["w"])
    predictor = draws_of(fit.parameters, list(columns)) @ np.array(list(columns.values()))
    for name, effect in fit.effects.items():
        ids = table.set_index(CELL if name == "cell" else name.split(":")).index
        predictor += draws_of(effect, ids)
    return predictor


def rows_of(estimates):
    return estimates.draws.reshape(-1, len(estimates))


@pytest.mark.parametrize("rescale", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_synthetic_matches_numpy_on_the_same_draws(family, rescale):
    sample, population = poll(family)
    options = {"weight": "w", "estimator": "synthetic", "rescale": rescale}
    fit = quick_fit(cell_model(sample, population, family=family, **options))
    fitted = reference.inverse_link(family, predictor_of(fit, sample))
    values = reference.cell_values(sample, population, fitted)
    for by, estimates in [
        ("area", fit.estimates),
        (["region", "sex"], fit.domain(["region", "sex"])),
    ]:
        expected = reference.poststratified(values, population, by, rescale)
        np.testing.assert_allclose(rows_of(estimates), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("family", ["normal", "bernoulli", "poisson"])
def test_mrp_matches_numpy_and_draws_the_effects_of_unsampled_cells_afresh(family):
    sample, population = poll(family)
    effects = [sa.IID("sex"), sa.IID(["region", "age"])]
    fit = quick_fit(cell_model(sample, population, family=family, effects=effects), draws=500)
    cells, predictor = rows_of(fit.domain(CELL)), predictor_of(fit, population)
    seen = ~np.isnan(predictor[0])
    assert 5 < seen.sum() < len(seen) - 10
    np.testing.assert_allclose(
        cells[:, seen], reference.inverse_link(family, predictor[:, seen]), atol=1e-10
    )
    np.testing.assert_allclose(
        rows_of(fit.estimates), reference.poststratified(cells, population, "area"), atol=1e-10
    )

    del fit.effects["cell"]
    linked = {"normal": cells, "poisson": np.log(np.abs(cells))}.get(family)
    linked = np.log(cells / (1 - cells)) if linked is None else linked
    fresh = (linked - predictor_of(fit, population))[:, ~seen] / rows_of(fit.parameters)[:, -1:]
    second_moments = fresh.T @ fresh / len(fresh)
    errors = np.sqrt((1 + np.eye(len(second_moments))) / len(fresh))
    assert np.abs((second_moments - np.eye(len(errors))) / errors).max() < TOLERANCE
    assert abs(np.mean(fresh[1:] * fresh[:-1])) < TOLERANCE / np.sqrt(fresh.size)


@pytest.mark.parametrize("term", WEIGHT_TERMS)
def test_bias_corrected_matches_numpy_on_the_same_draws(term):
    from smallarea.inference._fitting import _COMPANION_SEED

    sample, population = poll()
    sample["w"] *= 1 + sample["y"]
    options = {"weight": "w", "estimator": "bias_corrected", "cell_effect": False}
    fit = quick_fit(cell_model(sample, population, weight_term=term, **options))
    plain = quick_fit(
        cell_model(sample, population, weight_term=None, **options), seed=1 ^ _COMPANION_SEED
    )
    fitted = reference.inverse_link("bernoulli", predictor_of(fit, sample, term))
    difference = fitted - reference.inverse_link("bernoulli", predictor_of(plain, sample))
    predicted = reference.inverse_link("bernoulli", predictor_of(plain, population))
    values = reference.cell_values(
        sample, population, fitted, lambda row, mean_of: predicted[:, row] + mean_of(difference)
    )
    for by, estimates in [("area", fit.estimates), ("sex", fit.domain("sex"))]:
        expected = reference.poststratified(values, population, by).mean(axis=0)
        np.testing.assert_allclose(estimates.summary()["estimate"], expected, rtol=1e-10)
    assert fit.estimator == "bias_corrected"


@pytest.mark.long
def test_bias_corrected_keeps_the_spread_of_one_fit():
    """Mixing two fits' draws would let an area's two effects cancel in part."""
    sample, population = poll("normal", areas=12, ages=12, count=200)
    options = {"family": "normal", "weight": "w"}
    corrected, mrp = (
        cell_model(sample, population, estimator=name, **options).fit(seed=1).estimates.summary()
        for name in ("bias_corrected", "mrp")
    )
    np.testing.assert_allclose(corrected["sd"], mrp["sd"], rtol=0.15)


def test_the_summary_has_the_shares_and_the_direct_estimates():
    sample, population = poll()
    estimates = quick_fit(cell_model(sample, population, weight="w")).estimates
    summary = estimates.summary()
    here = population.set_index(CELL).index.isin(sample.set_index(CELL).index)
    anywhere = population.set_index(CELL[1:]).index.isin(sample.set_index(CELL[1:]).index)
    for name, chosen in {
        "sampled": here,
        "elsewhere": anywhere & ~here,
        "nowhere": ~anywhere,
    }.items():
        sizes = population["size"] * chosen
        shares = sizes.groupby(population["area"]).sum() / estimates.areas["size"]
        np.testing.assert_allclose(summary[f"share_{name}"], shares)
        whole = estimates.benchmark(0.6).aggregate().summary()[f"share_{name}"]
        np.testing.assert_allclose(whole, sizes.sum() / population["size"].sum())
    direct = sa.Design(sample, weight="w").mean("y", by="area").table
    np.testing.assert_allclose(summary[["direct", "direct_se"]][:-1], direct[["estimate", "se"]])
    assert summary["sampled"].tolist() == [True] * 4 + [False]
    assert summary[["estimate", "sd"]].gt(0).all(axis=None)


def test_a_large_share_left_out_is_a_warning_and_a_whole_domain_an_error():
    sample, population = poll()
    population.loc[(population["area"] == "a01") & (population["size"] == 3), "size"] = 900
    with pytest.warns(sa.DataWarning, match=r"% of the population of area 'a01' is left out"):
        fit = quick_fit(cell_model(sample, population, weight="w"))
    with refused("('m', 2)", "estimator='mrp'"):
        fit.domain(["sex", "age"])
    assert len(quick_fit(cell_model(sample, population)).domain(["sex", "age"])) == 6


@pytest.mark.long
def test_counts_by_cell_give_the_posterior_of_their_respondents():
    sample, population = poll()
    counts = sample.groupby([*CELL, "x"], as_index=False)["y"].agg(y="sum", amount="size")
    single, summed = (
        cell_model(sample, population).fit(seed=1),
        cell_model(counts, population, family="binomial").fit(seed=2),
    )
    first, second = all_draws(single), all_draws(summed)
    gaps = (first - second).mean(axis=(0, 1)) / np.hypot(mcse(first), mcse(second))
    assert np.abs(gaps).max() < TOLERANCE
    direct = ["direct", "direct_se"]
    pd.testing.assert_frame_equal(
        single.estimates.summary()[direct], summed.estimates.summary()[direct]
    )


@pytest.mark.parametrize("family", ["normal", "gamma", "poisson"])
@pytest.mark.long
def test_units_do_not_matter(family):
    sample, population = poll(family)
    scaled = sample.assign(
        w=500 * sample["w"],
        **(
            {"amount": sample["amount"] / 1000}
            if family == "poisson"
            else {"y": 1000 * sample["y"]}
        ),
    )
    first, second = (
        cell_model(table, population, family=family, weight="w", estimator="synthetic")
        .fit(seed=1)
        .estimates.draws
        for table in (sample, scaled)
    )
    gaps = (first - second / 1000).mean(axis=(0, 1)) / np.hypot(mcse(first), mcse(second) / 1000)
    assert np.abs(gaps).max() < TOLERANCE


@pytest.mark.long
@given(seed=st.integers(0, 10**6), family=st.sampled_from(list(FAMILIES)), areas=st.integers(2, 6))
def test_mrp_domains_add_up_whatever_the_order_of_the_population(seed, family, areas):
    sample, population = poll(family, seed, areas, count=80)
    population.loc[1, "size"] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.DataWarning)  # some small samples are separated
        fit, shuffled = (
            quick_fit(cell_model(sample, table, "y ~ 1", family=family), draws=4)
            for table in (population, population.sample(frac=1, random_state=seed))
        )
    np.testing.assert_array_equal(fit.estimates.draws, shuffled.estimates.draws)
    for by in (None, "age", ["region", "sex"]):
        np.testing.assert_allclose(
            fit.domain(by).aggregate().draws, fit.estimates.aggregate().draws, rtol=1e-9, atol=1e-12
        )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:The bias correction takes draws")  # of the unsampled area
@pytest.mark.long
def test_a_fit_converges_pickles_and_does_not_depend_on_the_threads(family):
    model = cell_model(*poll(family), family=family, weight="w")
    fit = pickle.loads(pickle.dumps(model.fit(seed=1, chains=2, threads=2)))
    np.testing.assert_array_equal(all_draws(fit), all_draws(model.fit(seed=1, chains=2, threads=1)))
    np.testing.assert_allclose(fit.domain("area").draws, fit.estimates.draws)
    diagnostics = fit.diagnostics()
    assert diagnostics.converged
    assert 0.02 < diagnostics.posterior_predictive_p < 0.98
    assert diagnostics.residuals[:-1].abs().max() < 4
    assert diagnostics.shrinkage.iloc[-1] == 1 > diagnostics.shrinkage[:-1].max()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_draws_go_to_arviz():
    fit = quick_fit(cell_model(*poll()))
    np.testing.assert_array_equal(
        fit.to_arviz().posterior["effect(cell)"], fit.effects["cell"].draws
    )
