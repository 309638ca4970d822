"""How estimates fare against a known truth."""

from __future__ import annotations

from typing import Any

import pandas as pd


def scored(summary: pd.DataFrame, truth: pd.Series) -> pd.DataFrame:
    truth = truth[summary.index]
    return pd.DataFrame(
        {
            "coverage": truth.between(summary["lower"], summary["upper"]),
            "width": summary["upper"] - summary["lower"],
            "bias": summary["estimate"] - truth,
            "rmse": (summary["estimate"] - truth) ** 2,
        }
    )


def report(title: str, scores: dict[Any, pd.DataFrame]) -> None:
    """The keys of `scores` start with what is compared."""
    table = pd.concat(scores).groupby(level=0, sort=False).mean()
    print(title, table.assign(rmse=table["rmse"] ** 0.5).round(3).to_string(), sep="\n", flush=True)
