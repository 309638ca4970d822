"""A poverty map's processor time for each simulated census, beside svy-sae's, and where it goes.

python -m bench.poverty_speed [--peer PYTHON] [--repeats 2] [--peer-censuses 200]

svy-sae needs Python 3.12, so `--peer` names an interpreter that has it. Both sides run on one core,
take turns, and are timed from their tables to their results. Each side's best time counts, and
svy-sae has compiled before it is timed.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import smallarea as sa
from smallarea import _core
from smallarea.models.units.poverty import _simulation

from .workloads import CENSUS_TERMS, census

LINE = 8000
SHIFT = 2000  # svy-sae is given the true shift, which makes incomes positive. We estimate ours.
CASES = {
    "mean, headcount and gap": ["mean", "headcount", "gap"],
    "with the Gini": ["mean", "headcount", "gap", "gini"],
}


def _processor_time(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


class Ours:
    """Fits and simulates through the public interface, and notes the time of each stage."""

    def __init__(self, sample: pd.DataFrame, households: pd.DataFrame) -> None:
        self._sample, self._households = sample, households
        self.spent: Counter[str] = Counter()
        self.core_call: tuple = ()  # These are the arguments of the core's longest simulation.

    def fit(self, draws: int = 1000) -> None:
        model = sa.UnitModel(
            f"income ~ {' + '.join(CENSUS_TERMS)}",
            sa.Design(self._sample, weight="weight", psu="cluster"),
            area="area",
            population=self._households,
            population_kind="units",
            transform="shifted_log",
            effects=[sa.IID("cluster")],
        )
        self._fit = model.fit(draws=draws, chains=4, seed=1, threads=1, progress=False)
        self.censuses = 4 * draws

    def indicators(self, names: list[str]) -> None:
        self._fit.indicators(names, line=LINE, threads=1, progress=False)

    def _noting(self, stage: str, function: Callable) -> Callable:
        def noted(*arguments: object) -> object:
            start = time.process_time()
            result = function(*arguments)
            self.spent[stage] += time.process_time() - start
            if stage == "core" and (
                not self.core_call or len(arguments[5]) > len(self.core_call[5])
            ):
                self.core_call = arguments
            return result

        return noted

    def timed(self, run: Callable[[], object]) -> Counter[str]:
        stages = [
            ("reading", _simulation, "_stored"),
            ("core", _core, "simulate_incomes"),
            ("sort", _core, "order_statistics"),
        ]
        self.spent = Counter()
        with ExitStack() as stack:
            for stage, module, name in stages:
                noted = self._noting(stage, getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, noted))
            self.spent["all"] = _processor_time(run)
        return self.spent


def _shares_of_core(call: tuple) -> dict[str, float]:
    """Splits a simulation of the mean into its parts, by timing it with more and fewer of them."""
    coefficients, variance, scalars, effects, seed, records, sizes = call[:7]
    fields = {name: records[name] for name in records.dtype.names}
    count, draws = len(records), min(scalars.shape[1], 128)

    def seconds(coefficients: np.ndarray, effects: list, **changes: np.ndarray) -> float:
        model = coefficients, variance, scalars, effects, seed
        rest = fields | changes, sizes, [], 0, draws, 1, np.empty((0, count), np.float32)
        return min(
            _processor_time(lambda: _core.simulate_incomes(*model, *rest)) for _ in range(20)
        )

    none = {name: fields[name][:, :0] for name in ("columns", "levels", "slopes")}
    whole, bare = seconds(coefficients, effects), seconds(coefficients[:0], [], **none)
    # An effect that alternates between two fresh levels makes each household one more normal.
    alternating = none | {"levels": np.arange(count)[:, None] % 2}
    values, _, sd = effects[0]
    fresh, stored = (
        seconds(coefficients[:0], [(values, np.zeros(levels, int), sd)], **alternating)
        for levels in (0, 2)
    )
    return {
        "predictor": (whole - bare) / whole,
        "generator": (fresh - stored) / whole,
        "inverse transformation, and the mean's sum": (bare - fresh + stored) / whole,
    }


def _profile(fit: Counter[str], found: Counter[str], shares: dict[str, float]) -> dict[str, float]:
    """The fit makes one pass for the mean, which each pass for the indicators repeats."""
    others = [each["all"] - each["reading"] - each["core"] - each["sort"] for each in (fit, found)]
    return {
        "fit, without its pass for the mean": others[0],
        "reading the census, twice": fit["reading"] + found["reading"],
        **{f"{part}, twice": 2 * fit["core"] * share for part, share in shares.items()},
        "further sums, and keeping incomes to sort": found["core"] - fit["core"],
        "sort": found["sort"],
        "direct estimates and labels": others[1],
    }


@contextmanager
def _peer(python: str, sample: pd.DataFrame, households: pd.DataFrame, censuses: int) -> Iterator:
    with tempfile.TemporaryDirectory() as folder:
        sample.assign(income=sample["income"] + SHIFT).to_parquet(Path(folder, "sample"))
        households.to_parquet(Path(folder, "census"))
        command = [python, "-I", str(Path(__file__).with_name("poverty_peer.py")), folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as process:

            def ask(names: list[str]) -> dict:
                request = {"terms": CENSUS_TERMS, "line": LINE + SHIFT, "censuses": censuses}
                print(json.dumps(request | {"indicators": names}), file=process.stdin, flush=True)
                if not (answer := process.stdout.readline()):
                    raise SystemExit(f"{python} could not run svy-sae.")
                return json.loads(answer)

            yield ask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", metavar="PYTHON", help="an interpreter that has svy-sae")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--peer-censuses", type=int, default=200)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):  # Threads that wait for work would count against a side.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    sample, households = census()
    households = households.drop(columns="income")
    ours, times, theirs = Ours(sample, households), defaultdict(list), defaultdict(list)
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours.fit(draws=10)  # This makes the imports.
        ours.indicators(CASES["with the Gini"])
        if options.peer:
            ask = stack.enter_context(
                _peer(options.peer, sample, households, options.peer_censuses)
            )
            version = [ask(names)["version"] for names in CASES.values()][-1]
        for _ in range(options.repeats):
            times["fit"].append(ours.timed(ours.fit))
            for case, names in CASES.items():
                times[case].append(ours.timed(lambda names=names: ours.indicators(names)))
                if options.peer:
                    theirs[case].append(ask(names)["seconds"] / options.peer_censuses)

    best = {case: min(runs, key=lambda run: run["all"]) for case, runs in times.items()}
    print(f"Processor time for each census of {len(households):,} households, with the fit:")
    for case in CASES:
        each = (best["fit"]["all"] + best[case]["all"]) / ours.censuses
        line = f"  {case}: {1000 * each:.2f} ms over {ours.censuses:,} censuses"
        if options.peer:
            peer = min(theirs[case])
            line += f"; svy-sae {version} {1000 * peer:.1f} ms over {options.peer_censuses:,}"
            line += f"; ratio {peer / each:.1f}"
        print(line)
    shares = _shares_of_core(ours.core_call)
    table = pd.DataFrame({case: _profile(best["fit"], best[case], shares) for case in CASES})
    print(f"\nSeconds for all {ours.censuses:,} censuses:\n{table.round(2)}")


if __name__ == "__main__":
    main()
