"""What is too large is refused before it is made."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.common import _limits
from tests.support import area_model, refused, small_table

GB = 10**9


@pytest.fixture
def memory(monkeypatch):
    return lambda size: monkeypatch.setattr(_limits, "available_memory", lambda: size)


@pytest.fixture
def frugally():
    area_model(small_table())  # for its imports
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def test_rows():
    with refused("1,000,000,001 rows", "limit is 1,000,000,000", "cells"):
        area_model(pd.DataFrame(index=range(10**9 + 1)))


@pytest.mark.parametrize("term", ["name", "C(pop)", "left:right"])
def test_terms(term, frugally):
    k = np.arange(6000)
    table = small_table(6000).assign(name=[f"n{each}" for each in k], pop=k)
    table = table.assign(left=pd.Categorical(k % 80), right=pd.Categorical(k // 80))
    with refused("limit is 5,000", f"{term!r} alone", "IID"):
        area_model(table, f"y ~ x + {term}")


def test_terms_beyond_the_memory(memory, frugally):
    memory(50e6)
    with refused("4,000 rows of 2,000 columns", "0.13 GB", "0.05 GB is available"):
        area_model(small_table(4000).assign(pair=pd.Categorical(np.arange(4000) // 2)), "y ~ pair")


@pytest.mark.parametrize("as_table", [False, True])
def test_dense_covariances(as_table, frugally):
    table = small_table(8000)
    matrix, ids = np.broadcast_to(1.0, (8000, 8000)), table["id"]
    with refused("8,000 areas in one block", "limit is 5,000"):
        area_model(
            table,
            covariance=pd.DataFrame(matrix, ids, ids, copy=False) if as_table else (matrix, ids),
        )


def test_stored_draws(table, memory):
    memory(GB)
    with refused("4 chains of 10,000,000 draws", "1.00 GB is available", "Lower draws="):
        area_model(table).fit(draws=10**7)
    memory(10**6 * GB)
    with refused("limit is 50,000,000,000", "Lower draws="):
        area_model(table).fit(draws=10**9)


def test_a_saved_fit_beyond_the_memory(fit, memory, monkeypatch, tmp_path):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(_limits, "_NEVER_SHORT", 0)
    memory(1000)
    with refused("fit.nc", "larger machine"):
        sa.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 1024 * 700),
        (
            {
                "proc/self/cgroup": "0::/jobs/mine",
                "sys/fs/cgroup/jobs/mine/memory.max": "max",
                "sys/fs/cgroup/jobs/memory.max": "9000",
                "sys/fs/cgroup/jobs/memory.current": "5000",
                "sys/fs/cgroup/jobs/memory.stat": "anon 4000\nfile 1000",
            },
            5000,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "8000",
                "sys/fs/cgroup/memory/memory.usage_in_bytes": "7000",
                "sys/fs/cgroup/memory/memory.stat": "total_cache 500",
            },
            1500,
        ),
    ],
)
def test_available_memory_is_the_tightest_bound(files, expected, tmp_path, monkeypatch):
    machine = {"proc/meminfo": "MemTotal: 900 kB\nMemAvailable: 600 kB\nSwapFree: 100 kB"}
    for name, text in (machine | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_limits, "_SYSTEM", tmp_path)
    assert _limits.available_memory() == expected


def test_importing_the_package_loads_no_heavy_library():
    script = (
        "import sys, pandas; old = {*sys.modules}; import smallarea; print(*{*sys.modules} - old)"
    )
    added = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    packages = {name.split(".")[0] for name in added.decode().split()}
    assert {name for name in packages - sys.stdlib_module_names if name[0] != "_"} == {"smallarea"}


def test_a_run_needs_none_of_the_calls_that_windows_lacks(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(_limits, "_SYSTEM", tmp_path)
    for name in ("fcntl", "resource"):
        monkeypatch.setitem(sys.modules, name, None)
    assert _limits.available_memory() == sys.maxsize
    data = sa.datasets.canada_undercoverage(1991)
    model = sa.AreaModel("direct ~ census", data, area="province", se="se")
    assert not sa.fit_many({"missed": model}, directory=tmp_path / "run", seed=1).failed
