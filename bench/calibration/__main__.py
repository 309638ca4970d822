"""python -m bench.calibration [--replications 500] [--processes 2] [part of a name ...]

A model passes if its ranks stay inside bands that a right sampler keeps, for all quantities of all
the models at once, 19 times in 20.
"""

from __future__ import annotations

import argparse
import time
from functools import partial
from multiprocessing import Pool

import pandas as pd

from .study import PLANTED, STUDIES, least_uniform, ranks


def _timed(name: str, replications: int) -> tuple[str, pd.DataFrame, float]:
    start = time.perf_counter()
    return name, ranks(name, range(replications)), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--processes", type=int)
    given = parser.parse_args()
    names = [name for name in STUDIES | PLANTED if any(part in name for part in given.parts)]
    if not names:
        parser.error("No study has such a name.")
    wrong = []
    with Pool(given.processes) as pool:
        study = partial(_timed, replications=given.replications)
        for name, table, seconds in pool.imap_unordered(study, names):
            quantity, p = least_uniform(table)
            passes = p > 0.05 / len(STUDIES)
            wrong += [name] * (passes == (name in PLANTED))
            verdict = "passes" if passes else "fails"
            worst = f"of {table.shape[1]}, {quantity} has p = {p:.2g}"
            print(f"{name}: {verdict}; {worst} ({seconds:.0f} s)", flush=True)
    if wrong:
        raise SystemExit(f"Not as they should be: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
