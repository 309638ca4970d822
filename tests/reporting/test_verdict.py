import copy
import io
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench import verdict_validation as simulation
from bench.verdict_validation import LAX
from tests.reporting.support import exact, found, quick
from tests.storage.kinds import SAVED
from tests.support import area_model, refused

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.DataWarning")


@pytest.fixture(scope="module")
def sound():
    return quick(simulation.areas(0, 200))


def with_diagnostics(fit, **changes):
    fit, diagnostics = copy.copy(fit), copy.copy(fit.diagnostics())
    vars(diagnostics).update(changes)
    fit._data = copy.copy(fit._data)
    vars(fit._data)["diagnostics"] = diagnostics
    fit.estimates = fit._own(fit.estimates)
    return fit


def test_a_sound_fit(sound):
    verdict = sound.verdict()
    assert (verdict.status, verdict.publishable, verdict.reasons) == ("fit", True, ())
    assert repr(verdict) == verdict.headline == "Fit to publish: every check passed."


def test_right_models_are_not_called_unfit():
    verdicts = simulation.verdicts(simulation.RIGHT["Area, 10"], 5)
    assert {verdict.status for verdict in verdicts} == {"fit"}


def test_short_chains_are_unfit():
    with pytest.warns(sa.ConvergenceWarning):
        fit = simulation.areas(0, 10).fit(draws=20, seed=1)
    verdict = fit.verdict(cv_limits=LAX)
    assert (verdict.status, verdict.publishable) == ("unfit", False)
    assert [reason.split(":")[0] for reason in verdict.reasons] == ["Convergence", "Warnings"]


def test_the_published_draws_are_checked_too():
    draws = exact([10, 10, 7], [1, 1, 0]).draws.copy()
    areas = pd.DataFrame(index=["a", "b", "known"])
    assert found("Convergence", sa.Estimates(draws, areas)).result == "passed"
    draws[0, :, 1] += 2
    finding = found("Convergence", sa.Estimates(draws, areas))
    assert finding.result == "failed"
    assert " for b." in finding.text
    assert found("Convergence", sa.Estimates(draws[:, :3], areas)).result == "failed"


def test_a_total_that_is_met_in_every_draw_has_nothing_to_converge(sound):
    assert sound.verdict(sound.estimates.benchmark(2, per_draw=True).aggregate()).status == "fit"


@pytest.mark.parametrize(
    ("p", "status"),
    [
        (0.0009, "unfit"),
        (0.02, "caution"),
        (0.03, "fit"),
        (0.97, "fit"),
        (0.98, "caution"),
        (np.nan, "caution"),
    ],
)
def test_predictive_p(sound, p, status):
    assert with_diagnostics(sound, posterior_predictive_p=p).verdict().status == status


@pytest.mark.parametrize(
    ("outlying", "result"),
    [
        ([3.9], "passed"),
        ([5, -6], "note"),
        ([5, 5, -6], "caution"),
        ([-8.1], "caution"),
        ([5] * 10, "caution"),
        ([5] * 11, "failed"),
    ],
)
def test_residuals(sound, outlying, result):
    residuals = np.r_[outlying, np.zeros(200 - len(outlying))]
    fit = with_diagnostics(sound, areas=sound.diagnostics().areas.assign(residual=residuals))
    assert found("Outlying areas", fit=fit).result == result


def test_a_mistyped_estimate_is_named():
    verdict = quick(simulation.WRONG["Area, 300, one estimate ten times too large"](0)).verdict()
    assert verdict.status == "caution"
    assert any("1 of 300 areas" in each and "deviations: 0." in each for each in verdict.reasons)


def test_a_biased_total_is_unfit_until_it_is_benchmarked():
    table = simulation.noisy_variances(simulation.area_table(0, 300))
    fit = quick(area_model(table, size="pop", kind="mean"))
    finding = found("Agreement with the survey", fit=fit)
    gap = 1 - fit.estimates.summary()["estimate"].mean() / table["y"].mean()
    assert finding.result == "failed"
    assert f"{gap:.1%} below" in finding.text
    published = fit.estimates.benchmark(table["y"].mean())
    assert found("Agreement with the survey", published).result == "passed"
    assert fit.verdict(published).reasons[-1].startswith("Warnings")


def test_a_missing_effect_fails_the_level_that_lacks_it(block_fit):
    assert found("Missing effects", fit=block_fit).result == "passed"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.ConvergenceWarning)
        fit = simulation.blocks(3, state_sd=0.6).fit(draws=50, chains=2, seed=1)
    assert found("Missing effects", fit=fit).result == "caution"
    assert found("Missing effects", fit.level("state"), fit).result == "failed"


@pytest.mark.parametrize(
    ("sd", "target", "result"),
    [
        (1, 104, "passed"),
        (1, 106, "caution"),
        (1, 126, "failed"),
        (20, 126, "passed"),
        (10, 126, "caution"),
    ],
)
def test_adjustments_must_be_large_in_both_senses(sd, target, result):
    finding = found("Benchmark adjustments", exact([100], sd).benchmark(target))
    assert finding.result == result
    assert f"largest {target - 100}.0%" in finding.text


def test_estimates_out_of_range(fit):
    assert found("Possible values", fit.estimates.benchmark(0.95)).result == "failed"
    counts = exact([1, 50, 50, 50, 50], 1)
    assert found("Possible values", counts.benchmark(199, method="difference")).result == "passed"
    finding = found("Possible values", counts.benchmark(180, method="difference"))
    assert (finding.result, "range: 00001." in finding.text) == ("caution", True)


@pytest.mark.parametrize(
    ("count", "result"), [(0, "passed"), (1, "note"), (2, "caution"), (5, "caution"), (6, "failed")]
)
def test_the_share_of_unreliable_estimates_leaves_out_exact_zeros(count, result):
    estimates = exact([100] * 10 + [0] * 10, [40] * count + [5] * (10 - count) + [0] * 10)
    assert found("Precision", estimates, cv_limits=(0.15, 0.3)).result == result


def test_unsampled_areas_are_counted_among_the_models_own(fit):
    for estimates in (fit.estimates, fit.estimates.aggregate("state")):
        finding = found("Unsampled areas", estimates, fit)
        assert (finding.result, "1 of 12" in finding.text, "004" in finding.text) == (
            "note",
            True,
            True,
        )
    assert found("Unsampled areas", fit.estimates.select(id=["003", "004"])).result == "caution"


def test_estimates_of_another_fit_are_refused(fit, sound):
    for others in (sound.estimates, sound.estimates.benchmark(2).aggregate(), exact([1], 1)):
        with refused("do not come from this fit"):
            fit.verdict(others)
    with refused(".units or its .areas"):
        fit.verdict(fit.estimates.benchmark_two_stage(0.19, by="state"))


@pytest.mark.parametrize("kind", ["Unit, 30, normal", "Cell, 20, Bernoulli", "block"])
def test_a_loaded_fit_gets_the_same_report(kind, block_fit, no_pictures, tmp_path):
    fit = block_fit if kind == "block" else quick(simulation.RIGHT[kind](0))
    fit.save(tmp_path / "fit.nc", data=False)
    first, second = io.BytesIO(), io.BytesIO()
    assert fit.report(first) == sa.load(tmp_path / "fit.nc").report(second) == fit.verdict()
    assert first.getvalue() == second.getvalue()


@pytest.mark.parametrize("unsampled", [9, 10])
def test_a_bias_is_not_hidden_by_groups_with_unsampled_areas(unsampled):
    table = simulation.noisy_variances(simulation.area_table(0, 300))
    table["state"] = table["id"] % 10
    table.loc[: unsampled - 1, ["y", "se"]] = np.nan
    fit = quick(area_model(table, size="pop", kind="mean"))
    states, check = fit.estimates.aggregate("state"), "Agreement with the survey"
    for estimates in (states, fit.estimates.aggregate(), fit.estimates.select(id=[20])):
        assert found(check, estimates).result == "failed"
    benchmarked = fit.estimates.benchmark(table["y"].mean()).aggregate("state")
    assert found(check, benchmarked).result == "caution"
    overall = fit.estimates.aggregate()
    overall._provenance = replace(overall._provenance, fit=None)
    assert found(check, overall).result == "not checked"


@pytest.fixture(scope="module")
def precise():
    table = simulation.area_table(0, 50).assign(se=0.03)
    return quick(area_model(table, size="pop", kind="mean")), table["y"].mean()


def test_a_gap_that_passes_says_why(precise):
    fit, mean = precise
    finding = found("Agreement with the survey", fit.estimates.benchmark(1.03 * mean))
    assert (finding.result, "only because it is within 5%" in finding.text) == ("note", True)
    finding = found("Agreement with the survey", fit.estimates.benchmark(1.003 * mean))
    assert (finding.result, "within 4 of them" in finding.text) == ("passed", True)


def test_a_benchmark_that_leaves_the_survey_more_precise(precise):
    fit, mean = precise
    assert fit.verdict().status == fit.verdict(fit.estimates.benchmark(mean)).status == "fit"
    (reason,) = fit.verdict(fit.estimates.benchmark(1.03 * mean)).reasons
    assert reason.startswith("Gain over the survey")
    assert " of 50." in reason


def test_the_group_with_the_wrong_target_is_named(fit):
    targets = fit.estimates.aggregate("state").summary()["estimate"] * [1, 2, 1.01]
    text = found("Benchmark adjustments", fit.estimates.benchmark(targets, by="state")).text
    assert ("state 02 (target" in text, "state 01" in text, "state 03" in text) == (
        True,
        False,
        False,
    )


def test_a_loaded_fit_knows_its_loaded_estimates(fit, tmp_path):
    def reloaded(result):
        result.save(tmp_path / f"{id(result)}.nc")
        return sa.load(tmp_path / f"{id(result)}.nc")

    again, published = reloaded(fit), fit.estimates.benchmark(0.19)
    for estimates in (published, published.aggregate("state")):
        assert again.verdict(reloaded(estimates)) == fit.verdict(estimates)
    other = fit.estimates.areas.reset_index()
    other.loc[3, "x"] += 1  # of the unsampled area, so that only its own draws differ
    other = area_model(other, link="logit", size="pop", kind="mean").fit(seed=1)
    with refused("do not come from this fit"):
        again.verdict(reloaded(other.estimates))


def test_estimates_whose_file_names_no_origin():
    fit = sa.load(SAVED / "format-1" / "area.nc")
    loaded = sa.load(SAVED / "format-1" / "area.nc").estimates
    assert fit.verdict(loaded).status == fit.verdict().status
    with refused("cannot be verified"):
        fit.verdict(loaded.select(id=list(loaded.areas.index[:2])))


def test_a_common_trend_that_the_model_flattens_gets_a_caution_whose_cure_works():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"area": np.repeat(range(50), 3), "year": [1, 2, 3] * 50, "se": 0.06})
    data["truth"] = rng.normal(0.4, 0.06, 50).repeat(3) - 0.04 * data["year"]
    data["y"] = rng.normal(data["truth"], 0.06)
    for formula, is_flattened in {"y ~ 1": True, "y ~ C(year)": False}.items():
        model = sa.AreaModel(formula, data, area="area", time="year", se="se")
        fit = model.fit(seed=1, chains=2, draws=1000)
        change = fit.estimates.change(1, 3).draws.mean(axis=-1)
        assert (abs(change.mean() + 0.08) > 2.5 * change.std()) == is_flattened
        assert any("Add C(year)" in each for each in fit.verdict().reasons) == is_flattened
