"""The time of a REML EBLUP of 3,143 areas, beside the Bayesian fit's and svy-sae's.

python -m bench.eblup_speed [--peer PYTHON] [--repeats 5]

svy-sae needs Python 3.12, so `--peer` names an interpreter that has it. Every side runs once before
it is timed, so that it has made its imports and compiled, and its best time counts. The Bayesian
fit has its defaults, and so every core.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import smallarea as sa

from .workloads import counties

TERMS = ["x1", "x2", "x3", "x4"]


def _best(run: Callable[[], object], repeats: int) -> tuple[float, float]:
    """The least elapsed time, and the least processor time."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter(), time.process_time()
        run()
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    return tuple(np.min(times[1:], axis=0))


def _peer(python: str, table: pd.DataFrame, repeats: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "areas")
        table.assign(variance=table["se"] ** 2).to_parquet(path)
        script = Path(__file__).with_name("eblup_peer.py")
        command = [python, "-I", str(script), str(path), str(repeats), *TERMS]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{python} could not run svy-sae.")
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", metavar="PYTHON", help="an interpreter that has svy-sae")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    table = counties()

    def build() -> sa.AreaModel:
        return sa.AreaModel(f"direct ~ {' + '.join(TERMS)}", table, area="county", se="se")

    model = build()
    runs = {
        "EBLUP, from the model": lambda: model.eblup().estimates.summary(),
        "Bayesian fit, from the model": lambda: model.fit(
            seed=1, progress=False
        ).estimates.summary(),
        "EBLUP, from the table": lambda: build().eblup().estimates.summary(),
    }
    times = {name: _best(run, options.repeats) for name, run in runs.items()}
    if options.peer:
        peer = _peer(options.peer, table, min(options.repeats, 2))  # It takes seconds.
        times[f"svy-sae {peer['version']}, from the table"] = peer["elapsed"], peer["processor"]
    shown = 1000 * pd.DataFrame(times, index=["elapsed", "processor"]).T
    print(f"Milliseconds for {len(table):,} areas, with their errors and a summary:")
    print(shown.round(1).to_string())
    elapsed, processor = shown.iloc[0] / shown.iloc[1]
    print(f"EBLUP over Bayesian fit: {elapsed:.3f} elapsed, {processor:.3f} of processor time")
    if options.peer:
        ours = model.eblup().estimates.summary().loc[peer["area"]]
        gap = np.max(np.abs(ours["estimate"] - peer["estimate"]) / ours["sd"])
        ratio = peer["mse"] / ours["sd"] ** 2
        print(
            f"svy-sae's estimates are within {gap:.1g} root MSEs of ours, and its MSEs are "
            f"{ratio.min():.4f} to {ratio.max():.4f} times ours."
        )


if __name__ == "__main__":
    main()
