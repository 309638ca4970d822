import gc
import json
import os
import threading
import weakref
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.storage import kinds
from tests.support import all_draws, area_model, refused, small_table

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")
SHORT = {"draws": 20, "chains": 2}


def models(count=3):
    return {f"m{k}": area_model(small_table(seed=k), size="pop", kind="mean") for k in range(count)}


def run(given, directory=None, **options):
    return sa.fit_many(given, directory=directory, **SHORT | {"seed": 1} | options)


def statuses(fits):
    return fits.table["status"].tolist()


class Inline(Executor):
    """The least that an executor can be. Tasks reach it pickled."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_each_result_is_the_fit_of_its_seed():
    given = models()
    fits = run(given, keep="fit", level=0.8, benchmark={"m1": {"target": 0.25}})
    assert list(fits) == list(given)
    assert len({each.seed for each in fits.values()}) == 3
    for name, model in given.items():
        fit = model.fit(seed=fits[name].seed, **SHORT)
        estimates = fit.estimates.benchmark(0.25) if name == "m1" else fit.estimates
        assert fits[name].summary().equals(estimates.summary(0.8))
        assert fits[name].parameter_summary().equals(fit.parameters.summary(0.8))
        np.testing.assert_array_equal(all_draws(fits[name].load()), all_draws(fit))
        assert fits.summary().loc[name, "estimate"].equals(estimates.summary()["estimate"])


@pytest.mark.filterwarnings("ignore::smallarea.DataWarning")
def test_results_depend_on_neither_the_executor_nor_the_other_models():
    given = {name: make() for name, make in kinds.MODELS.items()}
    expected = run(given)
    assert not expected.failed
    with ThreadPoolExecutor(3) as pool:
        others = [
            run(given, executor=Inline()),
            run(dict(reversed(given.items())), executor=pool),
            run({"cell": given["cell"]}, workers=1),
        ]
        assert pool.submit(int).result() == 0  # it is still the user's
    for fits in others:
        for name, result in fits.items():
            assert result.summary().equals(expected[name].summary())
            assert result.warnings == expected[name].warnings


def test_a_failure_is_reported_and_stops_no_other(table):
    given = {
        "unbuilt": lambda: area_model(table.assign(se=-1)),
        "raises": lambda: 1 / 0,
        "text": "y ~ x",
        **models(2),
    }
    with pytest.warns(sa.DataWarning, match="4 of 5 fits failed: 'unbuilt', 'raises'"):
        fits = run(given, benchmark={"m0": {"target": 1, "by": "absent"}})
    assert statuses(fits) == ["failed"] * 4 + ["fitted"]
    for name, fragment in zip(given, ["'se'", "ZeroDivision", "a str", "absent"], strict=False):
        assert fragment in fits.failed[name]
        assert fragment in repr(fits)
    with refused("'raises' failed"):
        fits["raises"].summary()
    with refused("keep='fit'", str(fits["m1"].seed)):
        fits["m1"].load()
    assert fits.summary().index.unique("fit").tolist() == ["m1"]


def test_a_broken_executor_fails_its_fits_and_a_rerun_makes_them(tmp_path):
    class Breaking(Inline):
        calls = 0

        def submit(self, *arguments):
            self.calls += 1
            if self.calls == 1:
                return super().submit(*arguments)
            if self.calls == 2:
                raise RuntimeError("the scheduler is gone")
            (future := Future()).cancel()
            return future

    with pytest.warns(sa.DataWarning, match="the scheduler is gone"):
        assert statuses(run(models(), tmp_path, executor=Breaking())) == ["fitted"] + ["failed"] * 2
    assert statuses(run(models(), tmp_path)) == ["reused", "fitted", "fitted"]


def test_unconverged_fits_warn_also_when_they_are_reused(tmp_path):
    for _ in range(2):
        with pytest.warns(sa.ConvergenceWarning, match="'m0', 'm1'") as caught:
            fits = run(models(2), tmp_path)
        assert len(caught) == 1
        assert fits.table["converged"].tolist() == [False, False]
    assert sa.fit_many(models(1), seed=1)["m0"].converged


def test_a_rerun_refits_just_what_has_changed(tmp_path):
    tables = {name: small_table() for name in ("same", "value", "option", "target", "lost", "cut")}

    def rerun(link="identity", target=0.2, **options):
        given = {name: area_model(each, size="pop", kind="mean") for name, each in tables.items()}
        given["option"] = area_model(tables["option"], link=link)
        return run(given, tmp_path, benchmark={"target": {"target": target}}, **options)

    first = rerun(seed=None)
    expected = first.summary()
    assert statuses(rerun(seed=None)) == ["reused"] * 6
    tables["value"].loc[5, "y"] += 1e-12
    (tmp_path / "lost/summary.nc").unlink()
    (tmp_path / "cut/smallarea-record.json").write_text('{"format": 1, "key')
    second = rerun("log", 0.21, seed=None)
    assert statuses(second) == ["reused"] + ["fitted"] * 5
    for name in ("same", "lost", "cut"):
        assert second.summary().loc[name].equals(expected.loc[name])
    with refused("has changed since this run"):
        first["option"].summary()
    assert sa.Fits(tmp_path).summary().equals(second.summary())


@pytest.mark.parametrize("change", [{"seed": 2}, {"draws": 21}, {"level": 0.9}, {"keep": "fit"}])
def test_other_settings_refit(change, tmp_path):
    run(models(1), tmp_path)
    assert statuses(run(models(1), tmp_path, **change)) == ["fitted"]


def test_no_file_of_the_users_is_lost(tmp_path):
    run(models(1), tmp_path, keep="fit")
    fit = (tmp_path / "m0/fit.nc").read_bytes()
    (tmp_path / "m0/summary.nc").write_text("edited")
    (tmp_path / "m0/notes.txt").write_text("mine")
    with pytest.warns(sa.DataWarning, match="kept as"):
        sa.fit_many(models(1), directory=tmp_path)
    assert (tmp_path / "m0/summary.kept-1.nc").read_text() == "edited"
    assert (tmp_path / "m0/fit.kept-1.nc").read_bytes() == fit
    assert (tmp_path / "m0/notes.txt").read_text() == "mine"


def test_files_that_a_failure_leaves_out_of_date_are_marked(tmp_path):
    run(models(1), tmp_path)
    with pytest.warns(sa.DataWarning):
        run({"m0": lambda: 1 / 0}, tmp_path)
    assert "out of date" in (tmp_path / "m0/smallarea-FAILED.txt").read_text()
    assert statuses(run(models(1), tmp_path)) == ["reused"]
    assert not (tmp_path / "m0/smallarea-FAILED.txt").exists()


def test_any_name_gets_a_folder_of_its_own(table, tmp_path):
    names = [
        "a",
        "A",
        "../up",
        "a/b",
        "a_b",
        "",
        "CON",
        "é" * 300,
        7,
        ("x", 2020),
        "smallarea-run.json",
    ]
    fits = run(dict.fromkeys(names, area_model(table)), tmp_path / "run", draws=4)
    assert list(fits) == list(sa.Fits(tmp_path / "run")) == names
    assert len({each.folder.name.lower() for each in fits.values()}) == len(names)
    assert {each.folder.parent for each in fits.values()} == {tmp_path / "run"}
    assert fits.summary().index.unique("fit").tolist() == names


def test_only_a_few_models_exist_at_once():
    alive, most = weakref.WeakSet(), 0

    def made():
        nonlocal most
        for _ in range(12):
            alive.add(model := area_model(small_table()))
            most = max(most, len(alive))
            yield model

    gc.disable()  # draws must not wait for the collector
    try:
        assert list(run(made(), workers=2)) == list(range(12))
    finally:
        gc.enable()
    assert most <= 6


def test_a_temporary_directory_lasts_as_long_as_a_result():
    result = run(models(1))["m0"]
    folder = result.folder
    assert len(result.summary()) == 12
    del result
    gc.collect()
    assert not folder.parent.exists()


def test_an_interruption_stops_the_fits_and_the_rerun_resumes(tmp_path):
    def interrupted():
        yield from models().items()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(interrupted(), tmp_path, workers=1)
    with refused("no finished run"):
        sa.Fits(tmp_path)
    assert statuses(run(models(), tmp_path))[:2] == ["reused", "reused"]


def test_an_interruption_reaches_a_fit_on_another_thread(table):
    from smallarea.inference import Settings
    from smallarea.runs._working import Order, work

    (stop := threading.Event()).set()
    with pytest.raises(KeyboardInterrupt):
        work(Order(area_model(table), Settings(10**5, 1, 1, 1, False), None, False, None), stop)


def test_two_runs_cannot_share_a_directory(tmp_path):
    with pytest.warns(sa.DataWarning, match="Another run is using"):
        run([lambda: run(models(1), tmp_path)], tmp_path)


def test_a_newer_directory_is_left_alone(tmp_path):
    (tmp_path / "smallarea-run.json").write_text(json.dumps({"format": 9, "version": "31.0"}))
    with refused("newer format 9", "31.0"):
        run(models(1), tmp_path)
    assert os.listdir(tmp_path) == ["smallarea-run.json"]


def test_summaries_of_unlike_areas_are_not_stacked(table):
    fits = run([area_model(table), sa.AreaModel("y ~ x", table, area="pop", se="se")])
    with refused("not indexed by 'id'"):
        fits.summary()


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"executor": 4}, "workers="),
        ({"executor": ThreadPoolExecutor}, "executor must be"),
        ({"workers": 0}, "workers"),
        ({"keep": "draws"}, "'summary', 'fit'"),
        ({"seed": -1}, "seed"),
        ({"benchmark": {"m9": {"target": 1}}}, "'m9'"),
        ({"benchmark": {"m0": {"target": 1, "methd": "ratio"}}}, "methd"),
        ({"benchmark": {"m0": pd.Series([0.2])}}, "arguments of Estimates.benchmark"),
        ({"directory": __file__}, "is a file"),
    ],
)
def test_bad_options(options, fragment):
    with refused(fragment):
        run(models(1), **options)


def test_bad_models(table, tmp_path):
    model = area_model(table)
    with refused("mapping from names"):
        run(model)
    with refused("name must be"):
        run({None: model})
    with refused("Two fits are named '1'"):
        run({1: model, "1": model})
