"""The seven workloads in this build and in another, taking turns in one run.

    python -m bench.beside_release FOLDER [workload ...]

FOLDER holds the other build, as `pip install --no-deps --target FOLDER CHECKOUT` leaves it. Each
build has a process of its own, and each figure is a median over the same seeds.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from statistics import median

_SEEDS = range(1, 12)


def _prefer(folder: str | None) -> None:
    warnings.simplefilter("ignore")
    if folder is not None:
        sys.path.insert(0, folder)


@cache
def _problem(name: str):
    from . import cases

    is_area, is_block = name in cases.NAMES, name in cases.BLOCK_NAMES
    problem = (cases.case if is_area else cases.block_case if is_block else cases.cell_case)(name)
    problem.fit(0)  # this fit makes the imports, and is not timed
    return problem


def _score(name: str, seed: int) -> tuple[float, float, float]:
    from .scores import score

    found = score(_problem(name), seed)
    return found.seconds, found.seconds / found.bulk, found.seconds / found.tail


def _names_and_place() -> tuple[list[str], str]:
    import smallarea

    from . import cases

    return [*cases.NAMES, *cases.BLOCK_NAMES, *cases.CELL_NAMES], smallarea.__file__


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder")
    parser.add_argument("names", nargs="*")
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    builds = [ProcessPoolExecutor(1, context, _prefer, (each,)) for each in (None, options.folder)]
    (names, ours), (_, theirs) = (build.submit(_names_and_place).result() for build in builds)
    if ours == theirs:
        parser.error(f"both builds are {ours}")
    print("Workload, seconds here, seconds there; then here over there, in time, and in time per")
    print("effective draw (bulk and tail). Below 1, this build is the faster.")
    for name in options.names or names:
        turns = [[build.submit(_score, name, seed).result() for build in builds] for seed in _SEEDS]
        here, there = (
            [median(each) for each in zip(*side, strict=True)] for side in zip(*turns, strict=True)
        )
        ratios = "".join(f"{one / other:7.2f}" for one, other in zip(here, there, strict=True))
        print(f"{name:18}{here[0]:8.3f}{there[0]:8.3f}{ratios}", flush=True)
    for build in builds:
        build.shutdown()


if __name__ == "__main__":
    main()
