"""Running a fit: hard problems, warnings, the progress bar and Ctrl-C."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.support import ROOT, area_model, small_table


def awkward(case):
    rng = np.random.default_rng(1)
    count = 3 if case == "three areas" else 150
    x = rng.normal(size=count)
    truth = np.exp(-3 + 0.3 * x + rng.normal(0, 0 if case == "no variance" else 0.3, count))
    se = 0.05 * {"wide errors": 10 ** rng.uniform(-5, 1, count), "weak": 3}.get(case, 0.3)
    direct = rng.normal(truth, se)
    if case == "mostly zero":
        direct[rng.random(count) < 0.7] = 0
    elif case == "outlier":
        direct[0] = 0.9
    elif case == "mostly unsampled":
        direct[15:] = np.nan
    elif case == "all equal":
        direct[:] = 0.05
    return pd.DataFrame({"id": range(count), "x": x, "y": direct, "se": se})


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
@pytest.mark.parametrize(
    "case",
    [
        *("three areas", "no variance", "wide errors", "weak"),
        *("mostly zero", "outlier", "mostly unsampled", "all equal"),
    ],
)
@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
@pytest.mark.long
def test_awkward_problems_converge_by_default(case, link):
    fit = area_model(awkward(case), link=link).fit(seed=1)
    assert fit.diagnostics().converged
    assert np.isfinite(fit.estimates.summary().loc[:, :"upper"]).all(axis=None)


@pytest.mark.long
def test_an_effect_with_no_variance_converges_beside_many_areas():
    table = small_table(1500).assign(district=np.arange(1500) % 100)
    fit = area_model(table, link="log", effects=[sa.IID("district")]).fit(chains=2, seed=1)
    assert fit.diagnostics().converged
    assert fit.parameters.summary().loc["sd(district)", "upper"] < 0.06


def test_short_chains_warn(table):
    with pytest.warns(sa.ConvergenceWarning, match="not converged.*Raise draws=") as caught:
        fit = area_model(table).fit(draws=20, seed=1)
    assert caught[0].filename == __file__
    assert not fit.diagnostics().converged
    assert "NOT converged" in repr(fit.diagnostics())


def test_a_pressed_bound_warns(table):
    with pytest.warns(sa.DataWarning, match=r"sd\(id\) presses.*0\.01"):
        area_model(table, priors=sa.Priors(sd=sa.HalfNormal(1, upper=0.01))).fit(seed=1)


def test_a_mean_that_does_not_exist_warns():
    table = small_table(6)
    table.loc[5, ["x", "y"]] = 60, np.nan
    with pytest.warns(sa.ConvergenceWarning, match="few draws dominate.*'006'"):
        area_model(table, link="log").fit(seed=1)


@pytest.mark.filterwarnings("ignore:A few draws", "ignore::smallarea.DataWarning")
@pytest.mark.long
def test_an_improper_posterior_is_never_quiet():
    table = small_table(8).assign(y=0.0)
    model = area_model(table, link="log", priors=sa.Priors(coefficients=sa.Flat(), sd=sa.Flat()))
    with pytest.raises((sa.ConvergenceWarning, sa.InputError)):
        model.fit(draws=100, chains=2, seed=1)


@pytest.mark.long
def test_an_sd_that_runs_away_is_refused():
    model = area_model(small_table(6).assign(se=0.2), link="log", priors=sa.Priors(sd=sa.Flat()))
    with pytest.raises(sa.InputError, match="priors"):
        model.fit(draws=99, seed=1)


def test_the_progress_bar_is_shown_when_asked_for(table, capsys):
    area_model(table).fit(seed=1)
    assert capsys.readouterr() == ("", "")
    area_model(table).fit(seed=1, progress=True)
    assert "100%" in capsys.readouterr().err


INTERRUPTED = """
import signal, threading, time
from tests.support import area_model, small_table

signal.signal(signal.SIGINT, signal.default_int_handler)
model = area_model(small_table(20), link="log")
# This timer can run only if the fit releases the interpreter lock.
threading.Timer(1, lambda: print("sampling", flush=True)).start()
try:
    model.fit(draws=2_000_000, chains=2, seed=1)
except KeyboardInterrupt:
    print("interrupted", len(model.fit(seed=1).estimates))
"""


def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable():
    command = [sys.executable, "-c", INTERRUPTED]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "sampling\n"
            child.send_signal(signal.SIGINT)
            # The process cannot end while the chains still run, which would take minutes.
            assert child.communicate(timeout=30)[0] == "interrupted 20\n"
        finally:
            child.kill()
    assert child.returncode == 0


@pytest.mark.parametrize("link", ["identity", "log"])
def test_successive_draws_of_a_large_model_are_antithetic(link):
    fit = area_model(small_table(300), link=link).fit(chains=2, seed=1)
    for draws in (fit.estimates.draws, fit.parameters.draws):
        scores = (draws - draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1))
        assert -0.45 < np.median(np.mean(scores[:, 1:] * scores[:, :-1], axis=(0, 1))) < -0.1
