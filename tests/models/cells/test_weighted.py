"""The weighted estimator and the choice of a default, against the truth of finite populations."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import smallarea as sa
from bench.cell_validation import CELLS, FAMILIES, drawn_model, people, respondents
from tests.block_support import quick_fit
from tests.cell_support import cell_model, poll
from tests.storage.kinds import SAVED
from tests.support import refused

SHORT = {"chains": 1, "draws": 300, "threads": 1}
pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")


def standardised_errors(family, selection, seed, estimator=None):
    model, totals = drawn_model(family, selection, seed, estimator)
    estimates = model.fit(seed=seed, **SHORT).estimates
    areas, whole = estimates.summary(), estimates.aggregate().summary().iloc[0]
    truth, overall = totals["y"] / totals["amount"], totals["y"].sum() / totals["amount"].sum()
    return (areas["estimate"] - truth) / areas["sd"], (whole["estimate"] - overall) / whole["sd"]


def tables(selection, seed=0):
    rng = np.random.default_rng(seed)
    frame = people("normal", selection, rng)
    cells = frame.groupby(["area", "x", "sex", "age"], as_index=False).size()
    return respondents(frame, selection, rng), cells


def normal_model(sample, cells, formula="y ~ x + sex + age", **options):
    return sa.CellModel(formula, sample, cells, family="normal", **CELLS, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_default_removes_the_bias_of_informative_weights(family):
    areas, whole = standardised_errors(family, "outcome", 1)
    assert abs(whole) < 3.5
    assert np.mean(areas**2) < 1 + 3.5 * np.sqrt(2 / len(areas))
    assert standardised_errors(family, "outcome", 1, "mrp")[1] > 5


@pytest.mark.parametrize("selection", ["outcome", "threshold", "both ways", "tiny"])
def test_informative_weights_are_found_and_the_model_says_so(selection):
    model = drawn_model("bernoulli", selection, 2)[0]
    assert "Estimator: weighted, because the weights say more" in repr(model)


def test_harmless_weights_seldom_change_the_default():
    rng, (sample, population), changed = np.random.default_rng(0), poll(count=400, areas=20), 0
    for _ in range(60):
        noisy = sample.assign(w=rng.lognormal(0.3 * sample["age"], 0.7))
        changed += "Estimator: weighted" in repr(cell_model(noisy, population, weight="w"))
    assert changed <= 3  # at the intended rate of 1%, more has a chance of 0.003


@pytest.mark.parametrize("selection", ["noise", "cells"])
def test_harmless_weights_leave_the_estimates_as_they_were(selection):
    default, former = (
        quick_fit(drawn_model("bernoulli", selection, 3, name)[0]).estimates.draws
        for name in (None, "bias_corrected")
    )
    np.testing.assert_array_equal(default, former)


def test_weights_that_stand_for_a_term_left_out_are_informative():
    rng, (sample, population) = np.random.default_rng(0), poll(areas=150, ages=8, count=1500)
    sample = sample.assign(y=rng.normal(0.4 * sample["age"]), w=np.exp(0.25 * sample["age"]))
    options = {"family": "normal", "weight": "w"}
    assert "Estimator: weighted" in repr(cell_model(sample, population, "y ~ 1", **options))
    assert "Estimator: bias_c" in repr(cell_model(sample, population, "y ~ age", **options))


def test_the_choice_is_in_the_report_and_a_named_estimator_is_cautioned(tmp_path):
    sample, cells = tables("outcome")
    fit = normal_model(sample, cells, weight="weight").fit(seed=1, chains=2)
    fit.report(tmp_path / "report.html")
    assert "weighted, because the weights" in (tmp_path / "report.html").read_text()
    assert fit.verdict().status == "fit"
    named = normal_model(sample, cells, weight="weight", estimator="mrp").fit(seed=1, chains=2)
    assert named.estimator == "mrp"
    assert named._data.source.model()._sample_facts()[0].handling.ignored_weights


def test_a_population_that_cannot_be_predicted_keeps_the_former_default():
    sample, cells = tables("outcome")
    by_sex = cells.groupby(["area", "sex"], as_index=False)["size"].sum()
    options = {"area": "area", "cells": "sex", "size": "size", "weight": "weight"}
    model = sa.CellModel("y ~ x", sample, by_sex, family="normal", **options)
    assert "bias_corrected, because the population lacks" in repr(model)


def test_with_large_areas_it_gives_the_direct_estimates_and_their_errors():
    rng = np.random.default_rng(0)
    area, psu = np.arange(12_000) // 2000, np.arange(12_000) // 10
    y = rng.normal(3 * area + rng.normal(0, 0.5, 1200)[psu])
    sample = pd.DataFrame({"area": area, "psu": psu, "y": y, "cell": 0})
    sample["w"] = np.exp(0.3 * (y - 3 * area)) * 10.0**area
    design, cells = sa.Design(sample, weight="w", psu="psu"), sample[::2000].assign(size=1e6)
    options = {"area": "area", "cells": "cell", "size": "size", "cell_effect": False}
    fit = sa.CellModel("y ~ 1", design, cells, family="normal", **options).fit(seed=1, chains=2)
    summary, direct = fit.estimates.summary(), design.mean("y", by="area").table
    np.testing.assert_allclose(summary[["direct", "direct_se"]], direct[["estimate", "se"]])
    np.testing.assert_allclose(summary["estimate"], direct["estimate"], atol=0.01)
    np.testing.assert_allclose(summary["sd"].mean(), direct["se"].mean(), rtol=0.05)


@pytest.mark.long
@pytest.mark.parametrize("selection", ["nested", "crossing"])
def test_a_clustered_samples_overall_mean_has_the_right_error(selection):
    """The mean of 20 squared errors is 0.3 to 2.4 with a chance of 0.998."""
    errors = np.array([standardised_errors("normal", selection, seed)[1] for seed in range(20)])
    assert 0.3 < np.mean(errors**2) < 2.4


def test_a_weighted_fit_is_saved_and_cross_validated(tmp_path):
    sample, cells = tables("crossing")
    fit = normal_model(sa.Design(sample, weight="weight", psu="psu"), cells).fit(seed=1, **SHORT)
    fit.save(tmp_path / "fit.nc")
    loaded = sa.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.domain("sex").draws, fit.domain("sex").draws)
    assert len(fit.loo().pointwise) == len(sample)


def test_a_fit_of_the_first_format_keeps_its_options():
    model = sa.load(SAVED / "format-1/cell.nc")._data.source.model()
    former = {"estimator": "bias_corrected", "within_cells": "mean", "enumerated": False}
    assert former.items() <= model._recipe.arguments.items()


def test_a_design_that_cannot_serve_is_refused():
    sample, cells = tables("noise")
    with refused("only one PSU", "leave psu= out"):
        normal_model(sa.Design(sample, weight="weight", psu="area"), cells)
    with refused("its own weights"):
        normal_model(sa.Design(sample, weight="weight"), cells, weight="amount")


def enumerated(family):
    sample, population = poll(family)
    counts = sample.groupby(["area", "sex", "age"])["amount"].sum()
    own = counts.reindex(pd.MultiIndex.from_frame(population[counts.index.names]), fill_value=0)
    return sample, population, own.to_numpy()


@pytest.mark.parametrize("options", [{}, {"weight": "w"}, {"weight": "w", "estimator": "weighted"}])
@pytest.mark.parametrize("family", ["bernoulli", "normal", "poisson"])
def test_an_enumerated_area_is_known_exactly(family, options):
    sample, population, own = enumerated(family)
    population["size"] = np.where(population["area"] == "a01", own, population["size"])
    sample.loc[sample["area"] == "a01", "w"] = 1
    asked = True if family == "poisson" else None
    model = cell_model(sample, population, family=family, enumerated=asked, **options)
    fit, everyone = model.fit(seed=1, chains=2), sample[sample["area"] == "a01"]
    summary = fit.estimates.summary()
    mean = everyone["y"].sum() / everyone["amount"].sum()
    np.testing.assert_allclose(summary.loc["a01", ["estimate", "lower", "upper"]].tolist(), mean)
    assert summary.loc["a01", "sd"] < 1e-12 < summary.drop("a01")["sd"].min()
    if fit.estimator != "bias_corrected":  # which leaves some cells out
        wholes = fit.domain("sex").aggregate(), fit.estimates.aggregate()
        np.testing.assert_allclose(*(each.draws for each in wholes))
    assert fit.diagnostics().converged
    assert "1 enumerated" in repr(model)
    assert "enumerated" not in repr(cell_model(sample, population, family=family, enumerated=False))


def test_events_counted_over_everyones_exposure_are_still_smoothed():
    sample, population, own = enumerated("poisson")
    population = population.assign(size=own)[population["area"] != "a04"]
    summary = quick_fit(cell_model(sample, population, family="poisson")).estimates.summary()
    assert summary["sd"].min() > 0.01


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_trials_or_exposure_make_an_area_known_only_on_request(family):
    sample, population, own = enumerated(family)
    population["size"] = np.where(population["area"] == "a01", own, population["size"])
    assert "enumerated" not in repr(cell_model(sample, population, family=family))
    assert "1 enumerated" in repr(cell_model(sample, population, family=family, enumerated=True))


def test_a_samples_own_tally_is_smoothed():
    sample, population, own = enumerated("bernoulli")
    tally = population.assign(size=own)[population["area"] != "a04"]
    fits = [quick_fit(cell_model(sample, tally, enumerated=each)) for each in (None, False)]
    np.testing.assert_array_equal(*(fit.estimates.draws for fit in fits))
    assert "4 enumerated" in repr(cell_model(sample, tally, enumerated=True))
    lacking = sample.drop(sample[sample["area"] != "a01"].groupby("area").head(1).index)
    assert "enumerated" not in repr(cell_model(lacking, tally))


def test_weights_or_an_overfull_cell_show_that_an_area_is_not_whole():
    sample, population, own = enumerated("bernoulli")
    population["size"] = np.where(population["area"] == "a01", own, population["size"])
    weighted = sample.assign(w=1000 * sample["w"])
    assert "enumerated" not in repr(cell_model(weighted, population, weight="w"))
    assert "enumerated" not in repr(cell_model(sa.Design(weighted, weight="w"), population))
    population.loc[np.argmax(own * (population["area"] == "a02")), "size"] = 1
    assert "enumerated" not in repr(cell_model(sample, population))
    with pytest.warns(sa.DataWarning, match="finds no area that is wholly in the sample"):
        cell_model(sample, population, enumerated=True)


def rows_of_cells(rng, repeats, cell_sd=0.4):
    """Equally weighted rows in 40 areas of six cells, with each one's linear predictor."""
    cell = np.arange(240).repeat(repeats)
    linear = rng.normal(0, 0.3, 40)[cell // 6] + rng.normal(0, cell_sd, 240)[cell] - 0.5
    return pd.DataFrame({"area": cell // 6, "cell": cell % 6, "w": 1.0}), linear


def mean_power(rows, family, psu=None, **options):
    cells = rows[["area", "cell"]].drop_duplicates().assign(size=1e7)
    keys = {"area": "area", "cells": "cell", "size": "size", "family": family}
    model = sa.CellModel("y ~ 1", sa.Design(rows, weight="w", psu=psu), cells, **keys, **options)
    return model._regression.powers.values.mean()


@pytest.mark.parametrize("repeats", [1, 5])
def test_the_cells_effects_are_not_taken_for_overdispersion(repeats):
    rng = np.random.default_rng(0)
    rows, linear = rows_of_cells(rng, repeats)
    rows["n"] = rng.integers(50, 550, len(rows))
    rows["y"] = rng.binomial(rows["n"], expit(linear))
    # The variance within cells has 960 degrees of freedom, or a relative error of 5%.
    assert mean_power(rows, "binomial", trials="n") == pytest.approx(1, abs=0.15)
    assert mean_power(rows, "binomial", trials="n", cell_effect=False) < 0.2


@pytest.mark.parametrize("psu", [None, "within cells", "across cells"])
def test_an_excess_within_cells_still_lowers_the_powers(psu):
    """A relative sd of 0.2 in a row, or of 0.1 in a PSU of four, adds four times the rate."""
    rng = np.random.default_rng(0)
    rows, linear = rows_of_cells(rng, 24)
    place = np.arange(len(rows))
    codes = place // 4 if psu == "within cells" else place // 144 * 36 + place % 36
    shared = rng.normal(0, 0.1, len(rows))[codes] if psu else rng.normal(0, 0.2, len(rows))
    rows = rows.assign(psu=codes, time=100, y=rng.poisson(100 * np.exp(linear + 0.5 + shared)))
    power = mean_power(rows, "poisson", psu and "psu", exposure="time")
    rates = np.exp(linear + 0.5)
    assert 1 / power == pytest.approx(1 + 4 * np.mean(rates**2) / rates.mean(), rel=0.2)


def test_a_negative_binomials_unequal_exposures_are_no_design_effect():
    rng = np.random.default_rng(0)
    rows, linear = rows_of_cells(rng, 8, cell_sd=0)
    rows["time"] = rng.lognormal(3, 1, len(rows))
    rows["y"] = rng.poisson(rows["time"] * np.exp(linear) * rng.gamma(2, 1 / 2, len(rows)))
    assert mean_power(rows, "negative_binomial", exposure="time") == pytest.approx(1, abs=0.1)


def test_a_single_sampled_area_is_a_warning():
    sample, population = poll()
    with pytest.warns(sa.DataWarning, match="Only area 'a01' has respondents"):
        cell_model(sample[sample["area"] == "a01"], population)


def test_an_outcome_that_is_never_seen_gives_small_weighted_estimates_and_a_warning():
    sample, population = poll()
    with pytest.warns(sa.DataWarning, match="perfect separation"):
        fit = quick_fit(
            cell_model(sample.assign(y=0), population, weight="w", estimator="weighted")
        )
    assert fit.estimates.summary()["estimate"].between(0, 3 / len(sample)).all()
