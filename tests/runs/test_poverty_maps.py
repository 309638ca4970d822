"""Many poverty maps at once, and one whose census is spread over the executor."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest

import smallarea as sa
from tests.cli.support import write_incomes
from tests.runs.test_fit_many import SHORT, Inline, run, statuses
from tests.support import refused

pytestmark = [
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
ASKED = {"names": ["headcount", "gini"], "line": 8000, "weights": "members"}


@pytest.fixture
def maps(tmp_path):
    write_incomes(tmp_path)
    design = sa.Design(sa.read_table(tmp_path / "survey.csv"), weight="weight")
    options = {"area": "district", "population": tmp_path / "census.csv"}
    return {
        name: sa.UnitModel(
            "income ~ schooling", design, population_kind="units", transform=name, **options
        )
        for name in ("log", "box_cox")
    }


def test_each_result_has_the_indicators_of_its_own_fit(maps, tmp_path):
    fits = run(maps, tmp_path / "run", indicators=ASKED, keep="fit")
    for name, model in maps.items():
        wanted = model.fit(seed=fits[name].seed, **SHORT).indicators(**ASKED).summary()
        pd.testing.assert_frame_equal(fits[name].indicators(), wanted)
        pd.testing.assert_frame_equal(fits[name].load().indicators(**ASKED).summary(), wanted)
    assert statuses(run(maps, tmp_path / "run", indicators=ASKED, keep="fit")) == ["reused"] * 2
    other = run(maps, tmp_path / "run", indicators=ASKED | {"line": 9000}, keep="fit")
    assert statuses(other) == ["fitted"] * 2


def test_other_machines_get_the_parts_of_a_census_and_never_its_path(maps):
    sent = []

    class Elsewhere(Inline):
        def submit(self, function, *arguments):
            sent.append(function.__module__)
            return super().submit(function, *arguments)

    here, there = (run(maps, indicators=ASKED, executor=each) for each in (None, Elsewhere()))
    assert sent
    assert not any("runs" in module for module in sent)
    for name in maps:
        pd.testing.assert_frame_equal(here[name].indicators(), there[name].indicators())


def test_processes_of_this_machine_fit_whole_maps(maps):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = run(maps, indicators=ASKED, executor=pool)
    here = run(maps, indicators=ASKED)
    pd.testing.assert_frame_equal(here["box_cox"].indicators(), there["box_cox"].indicators())


def test_mistaken_indicators_are_refused(maps):
    for indicators, fragment in [
        (["mean"], "holds the arguments"),
        ({"names": "gap"}, "poverty line"),
        ({"names": max}, "no function"),
        ({"names": "mean", "by": {"regions": "region"}}, "one grouping"),
    ]:
        with refused(fragment):
            run(maps, indicators=indicators)
    with refused("made no indicators"):
        run({"log": maps["log"]})["log"].indicators()
