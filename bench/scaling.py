"""Time against the number of areas, peak memory, diagnostics beside ArviZ, and Ctrl-C.

python -m bench.scaling
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import smallarea as sa

from .cases import case

SIZES = (314, 3143, 31430)
LINKS = ("counties_identity", "counties_log")


def seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def peak_megabytes() -> float:
    """This process's peak, on Linux. Unlike getrusage's, it is not inherited from the parent."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def in_new_process(function: Callable, *arguments: object):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _time() -> None:
    for name in LINKS:
        problems = [case(name, size) for size in SIZES]
        times = np.median(
            [[seconds(problem.fit) for problem in problems] for _ in range(7)], axis=0
        )
        print(
            f"{name}: {times.round(3)} s for {SIZES} areas, ratios "
            f"{(times[1:] / times[:-1]).round(1)}"
        )


def _whole_analysis(areas: int) -> tuple[float, float]:
    fit = case("counties_log", areas).fit(chains=4)
    fit.diagnostics()
    fit.estimates.summary()
    mean = fit.estimates.aggregate("state", "population").summary()["estimate"]
    fit.estimates.benchmark(1.01 * mean, by="state", weights="population").summary()
    return fit.estimates.draws.nbytes / 1e6, peak_megabytes()


def _memory() -> None:
    for areas in SIZES[1:]:
        stored, peak = in_new_process(_whole_analysis, areas)
        print(f"{areas} areas: {stored:.0f} MB of draws, {peak:.0f} MB at the peak")


def _diagnostics() -> None:
    import arviz as az

    fit = case("counties_log").fit(chains=4)
    data, found = az.convert_to_dataset(fit.estimates.draws), []

    def with_arviz() -> None:
        tail = az.ess(data, method="tail", prob=(0.05, 0.95))
        found.extend(figure["x"] for figure in (az.rhat(data), az.ess(data), tail, az.mcse(data)))

    ours, theirs = seconds(fit.diagnostics), seconds(with_arviz)
    figures = fit.diagnostics().areas[["r_hat", "ess_bulk", "ess_tail", "mcse"]].to_numpy().T
    gap = np.abs(figures / np.array(found) - 1).max()
    print(
        f"Diagnostics: {ours:.2f} s, ArviZ {theirs:.1f} s ({ours / theirs:.2f}); differ by "
        f"{gap:.0e}"
    )


def _interrupt() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    table = case("counties_log", SIZES[-1]).table
    model = sa.AreaModel("direct ~ x1", table, area="county", se="se", link="log")
    for delay in (0.1, 0.5, 2):
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        start = time.perf_counter()
        try:
            model.fit(progress=False)
        except KeyboardInterrupt:
            for thread in set(threading.enumerate()) - {threading.current_thread()}:
                thread.join()
            print(
                f"Ctrl-C at {delay} s: all stopped {time.perf_counter() - start - delay:.3f} s "
                "later"
            )


if __name__ == "__main__":
    _interrupt()
    _time()
    _memory()
    _diagnostics()
