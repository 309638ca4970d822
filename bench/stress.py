"""Awkward but valid area problems, fitted with the default settings.

    python -m bench.stress [--problems 2000] [--first 0] [--processes 2]

Each problem has one of the `TROUBLES`, and each of the others with a chance of one in six.
"""

from __future__ import annotations

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa

TROUBLES = ("no variance", "wide errors", "mostly zero", "outlier", "mostly unsampled")
LINKS = {"identity": lambda value: 0.15 + 0.1 * (value + 2), "log": np.exp, "logit": expit}


@dataclass(frozen=True)
class Problem:
    table: pd.DataFrame
    link: str
    troubles: list[str]

    def model(self) -> sa.AreaModel:
        return sa.AreaModel("direct ~ x", self.table, area="area", se="se", link=self.link)


def _size(number: int, rng: np.random.Generator) -> int:
    """Even on the log scale up to 1,000; one in 50 is larger, and one in 500 is the largest."""
    if number % 500 == 499:
        return 30_000
    low, high = (1000, 30_000) if number % 50 == 49 else (3, 1000)
    return round(low * (high / low) ** rng.random())


def problem(number: int) -> Problem:
    rng = np.random.default_rng([2000, number])
    count, link, main = _size(number, rng), str(rng.choice(list(LINKS))), rng.choice(TROUBLES)
    troubles = [name for name in TROUBLES if rng.random() < 1 / 6 or name == main]
    x = rng.normal(size=count)
    sd = 0 if "no variance" in troubles else rng.uniform(0.1, 0.6)
    level = -2 + 0.3 * x + sd * rng.normal(size=count)
    truth, decades = LINKS[link](level), (-5, 1) if "wide errors" in troubles else (-1, 0)
    se = 0.1 * 10 ** rng.uniform(*decades, count)
    direct = rng.normal(truth, se)
    if link != "identity":
        direct = direct.clip(0, 1 if link == "logit" else None)
    if "mostly zero" in troubles:
        # As from a handful of respondents, whose error is about as large as the value.
        is_zero = rng.random(count) < rng.uniform(0.55, 0.95)
        direct[is_zero], se[is_zero] = 0, np.maximum(se, abs(truth))[is_zero]
    if "outlier" in troubles:
        direct[0] = 0.99 if link == "logit" else 0.15 * 10 ** rng.uniform(1, 3)
    if "mostly unsampled" in troubles:
        direct[max(round(count * rng.uniform(0.05, 0.4)), 3) :] = np.nan
    table = pd.DataFrame({"area": range(count), "x": x, "direct": direct, "se": se})
    return Problem(table, link, troubles)


def outcome(number: int) -> dict[str, object]:
    """The result is "converged", "warned", or what went wrong."""
    case, start = problem(number), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = case.model().fit(seed=number, threads=1, progress=False)
            checks = fit.diagnostics()
            figures = fit.estimates.summary()[["estimate", "sd", "lower", "upper"]]
            arrays = figures.to_numpy(), fit.estimates.draws, fit.parameters.draws
            warned = any(each.category is sa.ConvergenceWarning for each in caught)
            result = "converged" if checks.converged else "warned" if warned else "silent"
            if not all(np.isfinite(array).all() for array in arrays):
                result = "not finite"
        except Exception as error:
            result = f"{type(error).__name__}: {error}"
    return {
        "number": number,
        "areas": len(case.table),
        "link": case.link,
        "troubles": ", ".join(case.troubles),
        "result": result,
        "seconds": round(time.perf_counter() - start, 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--processes", type=int)
    given, rows = parser.parse_args(), []
    with ProcessPoolExecutor(given.processes) as pool:
        for row in pool.map(outcome, range(given.first, given.first + given.problems)):
            rows.append(row)
            if row["result"] != "converged" or row["seconds"] > 30:
                print(*row.values(), sep=" | ", flush=True)
    table = pd.DataFrame(rows)
    print(table["result"].value_counts().to_string())
    print("Seconds on one core:", table["seconds"].quantile([0.5, 0.99, 1]).round(2).to_dict())
    results = table["result"]
    if not results.isin(["converged", "warned"]).all() or (results == "converged").mean() < 0.99:
        raise SystemExit("The run fell short.")


if __name__ == "__main__":
    main()
