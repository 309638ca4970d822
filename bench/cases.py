"""The area-level workloads of peers.py, for smallarea and for the NumPy reference."""

from __future__ import annotations

from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd

import smallarea as sa
from tests.reference.gibbs import gibbs

from . import DATA, workloads

NAMES = ("counties_identity", "counties_log", "poverty")


@dataclass(frozen=True)
class Case:
    table: pd.DataFrame
    terms: str
    link: str

    def fit(self, seed: int = 1, chains: int = 2) -> sa.Fit:
        """From building the model to the return of `fit`, under the peer's flat priors."""
        priors = sa.Priors(coefficients=sa.Flat(), sd=sa.Flat())
        model = sa.AreaModel(
            f"direct ~ {self.terms}",
            self.table,
            area="county",
            se="se",
            link=self.link,
            priors=priors,
        )
        return model.fit(chains=chains, threads=2, seed=seed, progress=False)

    def reference_chain(self, seed: int = 1) -> np.ndarray:
        """One chain of the paper's sampler: 1,000 draws of every area and parameter."""
        x = np.asarray(formulaic.model_matrix(self.terms, self.table), dtype=float)
        direct, se = self.table["direct"].to_numpy(), self.table["se"].to_numpy()
        start = direct if self.link == "identity" else np.log(np.maximum(direct, se / 2))
        settings = {"draws": 1000, "warm_up": 400, "rng": np.random.default_rng(seed)}
        flat_sd = {"shape": -0.5, "scale": 0}
        return np.hstack(gibbs(direct, se, x, self.link, start=start, **flat_sd, **settings))


def case(name: str, areas: int = 3143) -> Case:
    if name == "poverty":
        table = pd.read_csv(DATA / "acs_county/poverty_2023.csv", dtype={"fips": str})
        table = table.dropna(subset="snap_2022").rename(
            columns={"fips": "county", "poverty": "direct"}
        )
        table["se"] = table["poverty_moe"] / 1.645
        return Case(table, "log(snap_2022) + log(pop_2023)", "log")
    return Case(workloads.counties(n=areas), "x1 + x2 + x3 + x4", name.removeprefix("counties_"))
