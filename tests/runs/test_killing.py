"""Processes that die: a worker in the middle of a fit, and a run in the middle of a write."""

import importlib
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

import smallarea as sa
from tests.storage.test_failures import room_for
from tests.support import ROOT, area_model, refused, small_table

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning")]
OPTIONS = {"draws": 20, "chains": 2, "keep": "fit"}


def models():
    return {name: area_model(small_table(seed=k)) for k, name in enumerate("ab")}


def files_in(directory):
    return {path.relative_to(directory): path.read_bytes() for path in directory.glob("*/*.nc")}


def killed_in_each_write(root):
    """A run of two fits makes eight writes. Each fork dies with one of them half done."""
    given = models()
    for library in ("h5netcdf", "h5py", "rich.progress", "scipy.linalg"):
        importlib.import_module(library)  # once, and not in every fork
    for doomed in range(8):
        if os.fork() == 0:
            writes = iter(range(8))

            def die_if_due(descriptor, writes=writes, doomed=doomed):
                if next(writes) == doomed:
                    os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
                    os.kill(os.getpid(), signal.SIGKILL)

            os.fsync = die_if_due
            sa.fit_many(given, directory=f"{root}/{doomed}", seed=2, workers=1, **OPTIONS)
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL


def test_a_kill_during_any_write_leaves_whole_files_and_the_rerun_completes(tmp_path):
    sa.fit_many(models(), directory=tmp_path / "0", seed=1, **OPTIONS)
    for doomed in range(1, 8):
        shutil.copytree(tmp_path / "0", tmp_path / str(doomed))
    sa.fit_many(models(), directory=tmp_path / "new", seed=2, **OPTIONS)
    old, new = files_in(tmp_path / "0"), files_in(tmp_path / "new")
    script = f"from tests.runs.test_killing import *; killed_in_each_write({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], cwd=ROOT, check=True)

    reused = []
    for directory in (tmp_path / str(doomed) for doomed in range(8)):
        left = files_in(directory)
        assert left.keys() == old.keys()
        assert all(content in (old[name], new[name]) for name, content in left.items())
        assert list(directory.rglob("*.part"))
        fits = sa.fit_many(models(), directory=directory, seed=2, **OPTIONS)
        assert files_in(directory) == new
        assert not list(directory.rglob("*.part"))
        reused.append(sum(each.status == "reused" for each in fits.values()))
    assert reused == [0, 0, 0, 0, 1, 1, 1, 2]


def test_a_disk_without_room_ends_the_run_and_spoils_nothing(tmp_path):
    sa.fit_many(models(), directory=tmp_path, seed=1, **OPTIONS)
    old = files_in(tmp_path)
    with room_for(4000), refused("summary.nc", "cannot be written"):
        sa.fit_many(models(), directory=tmp_path, seed=2, **OPTIONS)
    assert files_in(tmp_path) == old
    assert not sa.fit_many(models(), directory=tmp_path, seed=2, **OPTIONS).failed


def test_killing_a_dask_worker_loses_nothing():
    distributed = pytest.importorskip("distributed")
    given = {k: area_model(small_table(300, k)) for k in range(10)}
    options = {"seed": 1, "draws": 200}
    place = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **place) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def with_a_kill():
            for name, model in given.items():
                yield name, model
                for _ in range(20 if name >= 4 and not killed else 0):
                    if busy := [worker for worker, keys in client.processing().items() if keys]:
                        os.kill(pids[busy[0]], signal.SIGKILL)
                        killed.append(busy[0])
                        break
                    time.sleep(0.01)

        fits = sa.fit_many(with_a_kill(), executor=client, **options)
        assert len(killed) == 1
        assert killed[0] not in client.nthreads()
    assert not fits.failed
    assert fits.summary().equals(sa.fit_many(given, **options).summary())
