"""`fit_many` beside a single fit on all cores: its rate, and its memory as the fits go by.

python -m bench.many_fits [--fits 1000] [--dask]
"""

from __future__ import annotations

import argparse
import os
import resource
import signal
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import smallarea as sa

from .workloads import counties

_CHECKPOINTS = 10


def model_of(seed: int) -> sa.AreaModel:
    return sa.AreaModel(
        "direct ~ x1 + x2 + x3 + x4", counties(seed), area="county", se="se", link="log"
    )


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def single_seconds(seeds: range) -> np.ndarray:
    """Times making the model, fitting it and summarising it, one at a time on every core."""
    rows = []
    for seed in seeds:
        times = [time.perf_counter()]
        model = model_of(seed)
        times.append(time.perf_counter())
        fit = model.fit(seed=seed)
        times.append(time.perf_counter())
        fit.estimates.summary()
        rows.append(np.diff([*times, time.perf_counter()]))
    return np.array(rows)


def rate_and_memory(count: int) -> None:
    single_seconds(range(1))
    before = single_seconds(range(20))
    resident = []

    def models() -> Iterator[sa.AreaModel]:
        for seed in range(count):
            resident.append(resident_megabytes())
            yield model_of(seed)

    start = time.perf_counter()
    fits = sa.fit_many(models(), seed=1)
    each = (time.perf_counter() - start) / count
    making, fitting, summarising = np.median([*before, *single_seconds(range(20, 40))], axis=0)
    print(fits._display()[0][0])
    print(f"Single: model {making:.3f} s, fit {fitting:.3f} s, summary {summarising:.3f} s")
    print(f"fit_many: {each:.3f} s for each, with its model, its summary and its files")
    print(f"Its rate over that of the three steps: {(making + fitting + summarising) / each:.0%}")
    print(f"Its rate over that of the fit alone: {fitting / each:.0%}")
    tenths = np.array_split(resident, _CHECKPOINTS)
    print("Most resident MB in each tenth of the run:", *(f"{max(part):.0f}" for part in tenths))


def with_a_killed_worker(count: int) -> None:
    from distributed import Client, LocalCluster

    place = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(2, 1, **place) as cluster, Client(cluster) as client:

        def models() -> Iterator[sa.AreaModel]:
            for seed in range(count):
                if seed == count // 2:
                    pids, work = client.run(os.getpid), client.processing()
                    worker = max(work, key=lambda name: len(work[name]))
                    os.kill(pids[worker], signal.SIGKILL)
                    print(f"Killed a worker that held {len(work[worker])} fits")
                yield model_of(seed)

        remote = sa.fit_many(models(), executor=client, seed=1)
    local = sa.fit_many(map(model_of, range(count)), seed=1)
    equal = sum(remote[name].summary().equals(local[name].summary()) for name in local)
    print(f"{len(remote.failed)} of {count} failed; {equal} equal the local ones in every digit")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1000)
    parser.add_argument("--dask", action="store_true")
    given = parser.parse_args()
    (with_a_killed_worker if given.dask else rate_and_memory)(given.fits)
