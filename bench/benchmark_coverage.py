"""Coverage of benchmarked 95% intervals, with known truth.

python -m bench.benchmark_coverage
"""

from __future__ import annotations

import numpy as np
import pandas as pd

import smallarea as sa

from . import workloads


def _fitted(seed: int, areas: int, per_target: int) -> tuple[sa.Estimates, pd.DataFrame]:
    """Totals of `workloads.counties`, and a table of the groups' sums."""
    table = workloads.counties(seed, areas).assign(group=np.arange(areas) // per_target)
    table[["direct", "se", "truth"]] *= table[["population"]].to_numpy()
    options = {"area": "county", "se": "se", "link": "log", "size": "population", "kind": "total"}
    estimates = (
        sa.AreaModel("direct ~ x1 + x2 + x3 + x4", table, **options).fit(seed=seed).estimates
    )
    return estimates, table.groupby("group")[["direct", "truth"]].sum()


def _coverage(result: sa.Estimates, groups: pd.DataFrame) -> dict[str, float]:
    def covered(estimates: sa.Estimates, truth: pd.Series) -> float:
        summary = estimates.summary()
        return truth.between(summary["lower"], summary["upper"]).mean()

    return {
        "areas": covered(result, result.areas["truth"]),
        "aggregates": covered(result.aggregate("group"), groups["truth"]),
    }


def same_survey_targets(seed: int, method: str = "ratio") -> dict[str, float]:
    estimates, groups = _fitted(seed, 500, 10)
    return _coverage(estimates.benchmark(groups["direct"], by="group", method=method), groups)


def independent_targets(seed: int, areas: int, per_target: int) -> dict[str, float]:
    """Each target is as precise as the model's own estimate of it."""
    estimates, groups = _fitted(seed, areas, per_target)
    se = estimates.aggregate("group").summary()["sd"]
    target = groups["truth"] + se * np.random.default_rng([seed, 1]).normal(size=len(se))
    result = estimates.benchmark(target, by="group", target_se=se)
    before, after = (
        np.sqrt(np.mean((e.summary()["estimate"] - e.areas["truth"]) ** 2))
        for e in (estimates, result)
    )
    return {**_coverage(result, groups), "rmse_ratio": after / before}


def main() -> None:
    for method in ("ratio", "inverse_variance"):
        runs = pd.DataFrame([same_survey_targets(seed, method) for seed in range(50)])
        print(f"Same survey, {method}: {runs.mean().round(3).to_dict()}", flush=True)
    for areas, per_target, seeds in ((500, 10, 50), (3143, 1, 10), (31430, 10, 3)):
        runs = pd.DataFrame([independent_targets(seed, areas, per_target) for seed in range(seeds)])
        print(
            f"Independent, {areas} areas by {per_target}: {runs.mean().round(3).to_dict()}",
            flush=True,
        )


if __name__ == "__main__":
    main()
