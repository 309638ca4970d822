"""Whether calibrating a poll to its states' figures improves its subgroups.

The whole CCES is the population, for the cells' counts and for the truth.

python -m bench.calibrating [samples]
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd

import smallarea as sa

from .cases import CCES_CELLS, CCES_FORMULA, cces_tables

CELLS = ["eth", "male", "age", "educ"]
SUBGROUPS = [*(["state", name] for name in CELLS), *([name] for name in CELLS), ["eth", "educ"]]
RESPONDENTS = 2000


def replicate(everyone: pd.DataFrame, cells: pd.DataFrame, seed: int) -> list[dict[str, object]]:
    poll = everyone.sample(RESPONDENTS, random_state=seed)
    model = sa.CellModel(CCES_FORMULA, poll, cells, **CCES_CELLS)
    fit = model.fit(chains=2, draws=400, seed=seed, threads=1, progress=False)
    states = everyone.groupby("state")["abortion"].mean()
    fits = {
        "model": fit,
        "calibrated": fit.calibrate(states, by="state"),
        "not finite": fit.calibrate(states, by="state", finite_population=False),
    }
    rows = []
    for name, each in fits.items():
        finest = each.domain(["state", *CELLS])
        gap = np.abs(finest.aggregate("state").draws - states.to_numpy()).max()
        for by in SUBGROUPS:
            table = finest.aggregate(by).summary().round(12)
            truth = everyone.groupby(by)["abortion"]
            errors = (table["estimate"] - truth.mean()) ** 2
            figures = {
                "mse": errors.mean(),
                "weighted mse": np.average(errors, weights=truth.size()),
                "coverage": truth.mean().round(12).between(table["lower"], table["upper"]).mean(),
                "width": (table["upper"] - table["lower"]).mean(),
            }
            rows.append({"by": " by ".join(by), "fit": name, "gap": gap, **figures})
    return rows


def main(samples: int = 20) -> None:
    everyone = cces_tables()[0]
    cells = everyone.groupby(["state", *CELLS, "repvote"]).size().rename("n").reset_index()
    rows = pd.DataFrame(
        [row for seed in range(samples) for row in replicate(everyone, cells, seed)]
    )
    grouped = rows.groupby(["by", "fit"], sort=False)
    table = grouped[["mse", "weighted mse", "coverage", "width"]].mean()
    table[["mse", "weighted mse"]] **= 0.5
    table["coverage se"] = grouped["coverage"].sem()
    table = table.rename(columns=lambda name: name.replace("mse", "rmse"))
    print(f"{len(everyone):,} people in {len(cells):,} cells, {samples} samples")
    print(table.sort_index(level=0, sort_remaining=False).round(4).to_string())
    print("Largest gap from a target:", rows.loc[rows["fit"] != "model", "gap"].max())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
