"""A simulation's draws do not depend on how it is divided, and a failure leaves nothing behind."""

import errno
import io
import multiprocessing
import signal
import tempfile
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from smallarea import InputError, _core
from smallarea.common import FileError, _limits
from smallarea.inference import interruption
from smallarea.models.units.poverty import _batches, _measuring, _simulation
from tests.simulation_support import census, chunks_of, incomes_of, posterior, simulated

SIZES = [3, 700, 40, 1, 5000, 90, 90, 300]
NAMES = {name: name for name in ["mean", "headcount", "gap", "gini", "ge1", "q10"]}
NAMES["own"] = np.dot
LINES = [8000, "60% of median"]
MODEL = posterior(37, power=0.3)


def two_groupings():
    households = census(SIZES, weighted=True)
    areas = households.groups
    return replace(households, groups=np.hstack([areas, areas % 2]))


def run(names=NAMES, line=LINES, **options):
    return simulated(MODEL, two_groupings(), names, line, **options)


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        for name, values in ours.values.items():
            np.testing.assert_array_equal(values, theirs.values[name], err_msg=name)
        if ours.left_out is not None:
            np.testing.assert_array_equal(ours.left_out, theirs.left_out)


@pytest.fixture
def small_parts(monkeypatch):
    """Makes a small census go to disk, in many batches, pieces and tasks."""
    monkeypatch.setattr(_batches, "_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(_batches, "_BATCH_HOUSEHOLDS", 200)
    monkeypatch.setattr(_batches, "_PIECE_BYTES", 44 * 1500)
    monkeypatch.setattr(_measuring, "_STEP_INCOMES", 1000)
    monkeypatch.setattr(_measuring, "_HELD_BYTES", 4 * 5000 * 5)
    monkeypatch.setattr(_simulation, "_TASK_INCOMES", 1000)
    monkeypatch.setattr(_simulation, "_FEWEST_TASK_DRAWS", 16)


@pytest.fixture
def temporary_files(monkeypatch, tmp_path, small_parts):
    opened, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **options: opened.append(make(**options)) or opened[-1]
    )
    yield
    assert opened
    assert all(file.closed for file in opened)
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("instruction_set")
def test_threads_chunks_and_the_disk_change_nothing(monkeypatch):
    expected = run()
    assert_same(run(threads=3, chunks=chunks_of(two_groupings(), 333)), expected)
    monkeypatch.setattr(_batches, "_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(_batches, "_BATCH_GROUPS", 2)
    monkeypatch.setattr(_measuring, "_HELD_BYTES", 4 * 5000 * 3)
    assert_same(run(threads=2, chunks=chunks_of(two_groupings(), 1001)), expected)


def test_a_household_has_one_income_in_any_order_and_company():
    households = census([500, 203, 77])
    expected = incomes_of(MODEL, households)
    rows = np.random.default_rng(0).permutation(780)[:501]
    some = type(households)(*(None if a is None else a[rows] for a in vars(households).values()))
    np.testing.assert_array_equal(incomes_of(MODEL, some), expected[:, rows])


def test_pieces_change_only_the_rounding(request):
    expected = run()
    request.getfixturevalue("small_parts")
    for ours, theirs in zip(run(), expected, strict=True):
        for name, values in ours.values.items():
            np.testing.assert_allclose(values, theirs.values[name], 1e-11, 1e-13)


@pytest.mark.usefixtures("temporary_files")
def test_the_other_indicators_and_groupings_change_nothing():
    expected, households = run(), two_groupings()
    for name in ["mean", "gap", "gini", "ge1"]:
        assert_same(run(name), expected)
    alone = replace(households, groups=households.groups[:, 1:])
    assert_same(simulated(MODEL, alone, NAMES, LINES), expected[1:])
    with_whole = replace(households, groups=households.groups * [1, 0])
    assert_same(simulated(MODEL, with_whole, NAMES, LINES)[:1], expected[:1])


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "threads":
        made = ThreadPoolExecutor(3)
    elif request.param == "processes":
        made = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
    else:
        distributed = pytest.importorskip("distributed")
        made = distributed.Client(
            n_workers=1, threads_per_worker=2, dashboard_address="127.0.0.1:0", host="127.0.0.1"
        )
    with made:
        yield made


@pytest.mark.usefixtures("small_parts")
def test_an_executor_changes_nothing_and_passes_on_errors(executor):
    assert_same(run(executor=executor), run())
    assert_same(run("gap", executor=executor), run("gap"))
    with pytest.raises(InputError, match="'mine' returned a ndarray"):
        run({"mine": np.add}, executor=executor)
    if isinstance(executor, ProcessPoolExecutor):
        with pytest.raises(InputError, match="unlike a lambda"):
            run(lambda y, w: 0, executor=executor)


class Holding:
    """An executor that never starts a task, and calls `when_full` once it has three."""

    _max_workers = 2

    def __init__(self, when_full):
        self.futures, self.tasks, self.when_full = [], [], when_full

    def submit(self, function, order):
        self.futures.append(Future())
        self.tasks.append(order._task)
        if len(self.futures) == 3:
            self.when_full(self.futures[0])
        return self.futures[-1]


@pytest.mark.usefixtures("temporary_files")
def test_a_lost_worker_withdraws_the_other_tasks():
    executor = Holding(lambda first: first.set_exception(ConnectionError("lost")))
    with pytest.raises(InputError, match=r"executor could not simulate .* ConnectionError: lost"):
        run("mean", executor=executor)
    assert [future.cancelled() for future in executor.futures] == [False, True, True]
    assert len(executor.tasks[0].model.effects[0].values) == 1  # Its one area has one level.


@pytest.mark.usefixtures("temporary_files")
def test_ctrl_c_withdraws_the_tasks(request):
    # A process that was started in the background ignores the signal.
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, former))
    executor = Holding(
        lambda _: threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    )
    with pytest.raises(KeyboardInterrupt):
        run("mean", executor=executor)
    assert [future.cancelled() for future in executor.futures] == [True] * 3


@pytest.mark.usefixtures("temporary_files")
def test_another_thread_can_stop_a_simulation():
    event, control, calls = threading.Event(), _core.Control(), []
    token = interruption.set(event)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(lambda y, w: calls.append(event.set()) or 0)
    finally:
        interruption.reset(token)
    assert len(calls) <= 37
    with pytest.raises(RuntimeError, match="cancelled"):
        run(lambda y, w: control.cancel() or 0, control=control)


@pytest.mark.usefixtures("temporary_files")
def test_a_census_that_fails_or_changes_gives_no_result():
    chunks = list(chunks_of(two_groupings(), 2000))

    def failing():
        yield chunks[0]
        raise InputError("The file is damaged.")

    with pytest.raises(InputError, match="damaged"):
        run(chunks=failing())
    for changed in (chunks[1:], chunks + chunks[:1], iter([])):
        with pytest.raises(InputError, match="households that were counted"):
            run(chunks=changed)


@pytest.mark.usefixtures("small_parts")
def test_a_full_or_missing_disk_is_explained(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(FileError, match=r"absent.*TMPDIR"):
        run()

    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Full())
    with pytest.raises(FileError, match=r"No space left.*TMPDIR"):
        run()


def test_what_cannot_fit_in_memory_is_refused_before_reading(monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 10**8)
    with pytest.raises(InputError, match="37 draws of 1 indicator in 1,000,000 groups need"):
        run("mean", None, counts=[np.ones(10**6, int)])
    with pytest.raises(InputError, match="sorted incomes of 10,000,000 households need"):
        run("gap", counts=[np.full(10, 10**6)])


def test_one_bar_covers_the_whole_call(capsys):
    run(progress=True)
    shown = capsys.readouterr().err
    assert shown.count("Simulating the census") == 1
    assert "100%" in shown
    with pytest.raises(InputError, match=r"executor must be .* threads"):
        run(executor=4)


def test_the_core_refuses_arrays_that_do_not_fit():
    model, records = _measuring.CoreDraws.of(MODEL), census([5, 5]).records()
    effect, poor = model.effects[0], _core.IncomeTerm.poor
    valid = model._asdict() | {"records": records, "sizes": np.array([5, 5]), "sums": []}
    valid |= {"first_draw": 0, "draws": 37, "threads": 1, "incomes": np.empty((37, 10), np.float32)}
    _core.simulate_incomes(**valid)
    for change in [
        {"sizes": np.array([5, 6])},
        {"sizes": np.array([-1, 11])},
        {"first_draw": 12},
        {"first_draw": -1},
        {"incomes": np.empty((37, 9), np.float32)},
        {"coefficients": model.coefficients[:2]},
        {"coefficients": model.coefficients[:, :16]},
        {"coefficients": model.coefficients[::-1]},
        {"scalars": model.scalars[0]},
        {"effects": []},
        {"effects": [effect._replace(row_of_level=np.array([0, 2]))]},
        {"effects": [effect._replace(row_of_level=np.array([0, -1]))]},
        {"records": census([10], levels=np.full((10, 1), -1)).records()},
        {"sums": [_core.IncomeSum(poor, np.ones(37), -1)]},
        {"sums": [_core.IncomeSum(poor, np.ones(48), 0)]},
    ]:
        with pytest.raises(ValueError, match=r"must|unknown"):
            _core.simulate_incomes(**(valid | change))
    for weights, sizes in [(np.ones(9), [5, 5]), (np.ones(10), [5, 4])]:
        with pytest.raises(ValueError, match="must"):
            _core.order_statistics(
                valid["incomes"], weights, sizes, True, True, np.ones(1), False, 1
            )
