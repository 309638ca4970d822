"""Trouble from outside the data: containers, clusters, other libraries, threads and Ctrl-C."""

import errno
import io
import os
import signal
import subprocess
import sys
import warnings
import weakref
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace

import h5py
import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.common import _limits, available_cores, holding_interrupts, ignoring, recording
from smallarea.data._expansion import expanded
from smallarea.reporting import csv_bytes
from smallarea.results import _arviz
from smallarea.runs import _engine
from smallarea.storage import _netcdf
from smallarea.survey import _correlations
from smallarea.survey._linearisation import Linearised
from tests.storage.kinds import SAVED
from tests.support import refused

RNG = np.random.default_rng(0)
NAMES = [f"a{k}" for k in range(24)]
AREAS = pd.DataFrame(RNG.normal(size=(30, 25)), columns=["y", *NAMES]).assign(id=range(30), se=1)
SAVED_FIT = SAVED / "format-1/area.nc"


def area_model(terms="a0", data=AREAS):
    return sa.AreaModel(f"y ~ {terms}", data, area="id", se="se")


@pytest.fixture
def system(tmp_path, monkeypatch):
    def write(groups, files):
        named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (named | {"proc/self/cgroup": groups}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(_limits, "_SYSTEM", tmp_path)

    return write


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "300 100", "pod/job/cpu.max": "800 100"}, 3),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": 400, "cpu/cpu.cfs_period_us": 100}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
    ],
)
def test_cores_keep_to_a_quota(system, monkeypatch, groups, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    system(groups, files)
    assert available_cores() == cores


def test_shared_memory_is_not_free(system):
    stat = "file 3000\nshmem 2800"
    system("0::/", {"memory.max": 4000, "memory.current": 3500, "memory.stat": stat})
    assert _limits.available_memory() == 700
    files = {"limit_in_bytes": 900, "usage_in_bytes": 800, "stat": "total_cache 50\ntotal_shmem 20"}
    system("4:memory:/", {f"memory/memory.{name}": text for name, text in files.items()})
    assert _limits.available_memory() == 130


class LosingExecutor:
    """Like Dask's executor, whose client closes after one task and never ends the next."""

    def __init__(self):
        self._client, self.futures = SimpleNamespace(status="running", scheduler_comm=None), []

    def submit(self, function, *arguments):
        self.futures.append(future := Future())
        if len(self.futures) == 1:
            future.set_result(function(*arguments))
        else:
            self._client.status = "closed"
        return future


def test_a_lost_scheduler_ends_the_run_and_keeps_its_fits(tmp_path, monkeypatch):
    monkeypatch.setattr(_engine, "_POLL_SECONDS", 0.001)
    models, options = dict.fromkeys("abc", area_model()), {"directory": tmp_path, "eblup": True}
    with recording(silently=True):
        fits = sa.fit_many(models, executor=LosingExecutor(), seed=1, **options)
        assert list(fits.failed) == ["b", "c"]
        assert all("scheduler was lost" in each for each in fits.failed.values())
        again = sa.fit_many(models, **options)
    assert again.table["status"].tolist() == ["reused", "fitted", "fitted"]


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_loads_while_another_library_has_it_open(tmp_path, mode):
    (path := tmp_path / "fit.nc").write_bytes(SAVED_FIT.read_bytes())
    with h5py.File(path, mode) as held:
        np.testing.assert_array_equal(sa.load(path).estimates.draws, held["posterior/estimate"])


@pytest.mark.parametrize(
    ("place", "error", "words"),
    [
        ("storage._netcdf._read_array", OSError(errno.EIO, "I/O error"), "Check its disk"),
        ("models._loading.decode_fit", ImportError("no pyarrow"), "matches its checksums"),
    ],
)
def test_a_sound_file_is_not_called_damaged(monkeypatch, place, error, words):
    def fail(*_):
        raise error

    monkeypatch.setattr(f"smallarea.{place}", fail)
    with pytest.raises(sa.InputError, match=words) as caught:
        sa.load(SAVED_FIT)
    assert "is damaged" not in str(caught.value)


def test_arviz_gets_a_temporary_cache_if_the_home_cannot_be_written(monkeypatch):
    def load(_):
        if not os.path.isdir(os.environ.get("XDG_CACHE_HOME", "")):
            raise PermissionError
        return "loaded"

    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(_arviz, "import_module", load)
    assert _arviz.imported_arviz() == "loaded"
    assert "XDG_CACHE_HOME" not in os.environ


def test_long_names_fit_netcdf_and_come_back_whole(tmp_path):
    names = ["\u770c" * 90 + end for end in "ab"]
    areas = pd.DataFrame(index=pd.MultiIndex.from_tuples([("x", 1), ("x", 2)], names=names))
    sa.Estimates(RNG.normal(size=(2, 20, 2)), areas).save(path := tmp_path / "long.nc")
    with h5py.File(path) as file:
        assert max(len(name.encode()) for name in file["posterior"]) <= 256
    assert sa.load(path).areas.index.names == names


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C inside a weak reference's callback, where Python drops exceptions."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
    assert signal.signal(signal.SIGINT, former) is signal.default_int_handler


def test_ctrl_c_is_not_lost_in_a_callback(ctrl_c, monkeypatch):
    with pytest.raises(KeyboardInterrupt), holding_interrupts():
        ctrl_c()
    read = _netcdf._read_array
    monkeypatch.setattr(_netcdf, "_read_array", lambda *given: ctrl_c() and read(*given))
    with pytest.raises(KeyboardInterrupt):
        sa.load(SAVED_FIT)


COMMAND = """
import runpy, signal, sys, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.argv[0] = "smallarea"
{}
"""
WHILE_LOADING = """
sys.addaudithook(lambda _, given: given[:1] == ("numpy",) and signal.raise_signal(signal.SIGINT))
runpy.run_module("smallarea")
"""
WHILE_A_THREAD_WORKS = """
from smallarea.cli._console import guarded
with guarded():
    threading.Thread(target=time.sleep, args=[600]).start()
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:  # A library swallows it.
        time.sleep(600)
"""


@pytest.mark.parametrize("moment", [WHILE_LOADING, WHILE_A_THREAD_WORKS], ids=["load", "work"])
def test_ctrl_c_ends_the_command_in_one_line(moment):
    command = [sys.executable, "-c", COMMAND.format(moment)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (130, 1)
    assert done.stderr.startswith("Interrupted.")


def test_threads_leave_the_warning_filters_alone():
    area_model()
    warnings.resetwarnings()  # Pytest sets the very filter that pandas leaves behind.
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(area_model, ["a0"] * 16))
    finally:
        sys.setswitchinterval(interval)
    with ignoring(UserWarning, message="hidden"):
        warnings.warn("hidden", stacklevel=1)
        warnings.simplefilter("always", DeprecationWarning)
    assert warnings.filters == before


@pytest.mark.parametrize(
    "formula",
    ["y ~ a*b*c - a:c", "~ (b + a + c)**2", "y ~ (c + a:b + d)^3", "y + z ~ (a + b):(b + c)/d - 1"],
)
def test_a_formula_expands_as_formulaic_has_it(formula):
    import formulaic

    assert repr(expanded(formula)) == repr(formulaic.Formula(formula))


@pytest.mark.parametrize(
    "terms",
    [
        "*".join(NAMES),
        f"({'+'.join(NAMES)})**9",
        ":".join(f"C({name} > 0)" for name in NAMES),
        "poly(a0, 25):poly(a1, degree=25):bs(a2, df=25):cr(a3, 25)",
    ],
    ids=["star", "power", "categories", "curves"],
)
def test_a_formula_without_bound_is_refused(terms):
    with refused("the limit is 5,000"):
        area_model(terms)


def test_a_high_power_of_a_few_terms_is_their_crossing():
    assert set(expanded("(a + b + c)**1000000")) == set(expanded("a*b*c"))


@pytest.mark.parametrize("terms", ["(a0 + a1)**0", "(a0 + a1)**a2", "(a0 - a0)/a1", "(a0)**(-2)"])
def test_a_malformed_formula_gives_no_raw_error(terms):
    with refused("cannot be read"):
        area_model(terms)


def clustered(domains, regions):
    """Each region is a stratum, whose PSUs cut across its domains."""
    rng, area = np.random.default_rng(1), np.arange(6 * domains) % domains
    units = pd.DataFrame({"area": area, "region": area % regions, "w": 5.0})
    return units.assign(psu=rng.integers(0, 20, len(area)), y=rng.normal(10, 1, len(area)))


@pytest.mark.parametrize("regions", [1, 7, 450])
def test_linked_domains_are_counted_as_in_the_dense_covariance(regions):
    from scipy.sparse.csgraph import connected_components

    direct = sa.Design(clustered(450, regions), strata="region", psu="psu").mean("y", by="area")
    dense = np.bincount(connected_components(direct.covariance.abs().to_numpy() > 1e-12)[1])
    every = np.ones(450, dtype=bool)
    assert _correlations._most_linked(direct, every, every) == dense.max()


def test_a_covariance_that_is_not_used_is_not_written_out(monkeypatch):
    monkeypatch.delattr(Linearised, "toarray")
    direct = sa.Design(clustered(600, 1), psu="psu").mean("y", by="area")
    with pytest.warns(sa.DataWarning, match="since it links 600 domains"), recording():
        sa.AreaModel.from_direct("~ 1", direct, family="normal")


@pytest.mark.parametrize(
    ("rows", "weight", "words"), [([3], 1e300, "row 3"), (..., 1e-120, "small")]
)
def test_weights_that_would_overflow_are_refused(rows, weight, words):
    weights = np.ones(60)
    weights[rows] = weight
    with refused("Column 'w' is too", words):
        sa.Design(clustered(10, 1).assign(w=weights), weight="w")


def test_an_outcome_whose_squares_vanish_is_refused():
    with refused("Column 'y' is too small"):
        area_model(data=AREAS.assign(y=1e-300 * AREAS["y"]))


def test_every_start_of_a_formula_is_escaped():
    risky = ["\uff1d1", "\uff0bA1", "\uff0dA1", "\uff20x", "\ufe66x", "\u200b=1", "\tx", "\rx"]
    safe = ["-1.5", "a=b", "\u770c"]
    with pytest.warns(sa.DataWarning, match="apostrophe"):
        content = csv_bytes(pd.DataFrame({"id": risky + safe}))
    assert pd.read_csv(io.BytesIO(content))["id"].tolist() == ["'" + each for each in risky] + safe


def test_a_fit_records_its_whole_design(tmp_path):
    design = sa.Design(clustered(10, 2), weight="w", strata="region", lonely_psu="certainty")
    design = design.calibrate({"region": {0: 160, 1: 170}}).with_replicates("bootstrap", seed=7)
    with recording(silently=True):
        model = sa.AreaModel.from_direct("~ 1", design.mean("y", by="area"))
        model.fit(draws=20, chains=1, seed=1).save(tmp_path / "fit.nc")
    words = sa.load(tmp_path / "fit.nc")._data.provenance.options["survey design"]
    assert words.startswith("weight = 'w', strata = 'region', lonely_psu = 'certainty'; then cal")
    assert "170" in words
    assert words.endswith("with_replicates(method = 'bootstrap', seed = 7)")
