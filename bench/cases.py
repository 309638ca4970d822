"""The workloads of peers.py, for smallarea and for the NumPy reference."""

from __future__ import annotations

from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd

import smallarea as sa
from tests.reference.gibbs import gibbs

from . import DATA, workloads

NAMES = ("counties_identity", "counties_log", "poverty")
CELL_NAMES = ("poll", "cces")
CATEGORY_NAMES = ("parties",)
BLOCK_NAMES = ("blocks", "arizona")
FLAT = sa.Priors(coefficients=sa.Flat(), sd=sa.Flat())


@dataclass(frozen=True)
class Case:
    table: pd.DataFrame
    terms: str
    link: str

    def fit(self, seed: int = 1, chains: int = 2) -> sa.Fit:
        """From building the model to the return of `fit`, under the peer's flat priors."""
        model = sa.AreaModel(
            f"direct ~ {self.terms}",
            self.table,
            area="county",
            se="se",
            link=self.link,
            priors=FLAT,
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


COUNTY_TERMS = "log(no_hs_diploma / pop + 0.001) + I(age65plus / pop) + I(minority / pop)"
COUNTY_TOTALS = {"area": "fips", "link": "log", "size": "pop", "kind": "total", "moe_level": 0.9}
ISLANDS = ["15001", "15003", "15007"]


def county_counts() -> pd.DataFrame:
    """The counts cover five overlapping periods, which end in 2014, 2016, ..., 2022."""
    return pd.read_csv(DATA / "acs_county/counts_2014_2022.csv.gz", dtype={"fips": str})


@dataclass(frozen=True)
class SpatialCase:
    """The uninsured of the 3,142 counties of 2014."""

    table: pd.DataFrame
    edges: pd.DataFrame

    @classmethod
    def read(cls) -> SpatialCase:
        edges = pd.read_csv(DATA / "county_adjacency/edges.csv", dtype=str)
        return cls(county_counts().query("year == 2014"), edges)

    def model(self, **options: object) -> sa.AreaModel:
        options |= {"moe": "uninsured_moe", "effects": sa.BYM2("fips", self.edges, islands=ISLANDS)}
        return sa.AreaModel(f"uninsured ~ {COUNTY_TERMS}", self.table, **COUNTY_TOTALS, **options)

    def fit(self, seed: int = 1) -> sa.Fit:
        """From reading the graph to the return of `fit`, under the peer's flat priors."""
        return self.model(priors=FLAT).fit(chains=2, threads=2, seed=seed, progress=False)


def _arizona_blocks(year: int) -> pd.DataFrame:
    path = DATA / "acs_arizona_blockgroups/uninsured_by_age.csv.gz"
    frame = pd.read_csv(path, dtype={"geoid": str, "county_fips": str})
    frame = frame[frame["year"] == year]
    return frame.assign(state="04", county=frame["county_fips"], tract=frame["geoid"].str[:11])


def arizona_tables(year: int = 2018) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Uninsured persons: block group by age as blocks, observed as tract-by-age groups."""
    frame = _arizona_blocks(year).query("pop > 0").rename(columns={"pop": "size"})
    frame = frame.assign(group=frame["tract"] + " " + frame["age"]).reset_index(drop=True)
    by_group = frame.assign(variance=(frame["uninsured_moe"] / 1.645) ** 2).groupby("group")
    groups = pd.DataFrame(
        {"direct": by_group["uninsured"].sum(), "se": by_group["variance"].sum() ** 0.5}
    )
    return frame, groups.reset_index()


def arizona_period(year: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The same with the empty blocks, and with ids and age bands that match between periods."""
    frame = _arizona_blocks(year)
    frame["age"] = frame["age"].rank(method="dense").astype(int).astype(str).radd("band ")
    frame = frame.assign(
        group=frame["tract"] + " " + frame["age"], id=frame["geoid"] + " " + frame["age"]
    )
    errors = {"moe": "uninsured_moe", "moe_level": 0.9, "zero_cells": "all"}
    return frame, sa.group_direct(frame, "uninsured", by="group", **errors).table


@dataclass(frozen=True)
class BlockCase:
    blocks: pd.DataFrame
    groups: pd.DataFrame
    terms: str
    levels: list[str]
    draws: int  # as many as the peer takes

    def model(self, **options: object) -> sa.BlockModel:
        options = {"size": "size", "levels": self.levels, "se": "se"} | options
        return sa.BlockModel(f"direct ~ {self.terms}", self.blocks, self.groups, **options)

    def fit(self, seed: int = 1) -> sa.BlockFit:
        """From building the model to the return of `fit`, under the peer's flat priors."""
        model = self.model(priors=FLAT, levels=["group"])
        return model.fit(draws=self.draws, chains=2, threads=2, seed=seed, progress=False)


def block_case(name: str, **options: float) -> BlockCase:
    if name == "arizona":
        return BlockCase(*arizona_tables(), "0 + age", ["state", "county", "tract", "group"], 1000)
    levels = ["region", "state", "county", "group"]
    return BlockCase(*workloads.blocks(**options), "age + race + x1 + x2 + x3", levels, 500)


POLL_FORMULA = "y ~ 0 + race:ethnicity + sex:age + z1 + z2"
POLL_CELLS = {"area": "state", "cells": ["race", "ethnicity", "sex", "age"], "size": "size"}
CCES_FORMULA = "abortion ~ male + eth + age + educ + repvote"
CCES_CELLS = {"area": "state", "cells": ["eth", "male", "age", "educ"], "size": "n"}


def cces_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The respondents and the census's cells, both with the states' predictors."""
    folder = DATA / "mrp_cces_2018"
    states = pd.read_csv(folder / "state_predictors.csv")
    sample, population = (
        pd.read_csv(folder / name).merge(states) for name in ("respondents.csv.gz", "poststrat.csv")
    )
    return sample, population


@dataclass(frozen=True)
class CellCase:
    formula: str
    sample: pd.DataFrame
    population: pd.DataFrame
    options: dict[str, object]

    def fit(self, seed: int = 1, chains: int = 2) -> sa.CellFit:
        """From building the model to the return of `fit`, under the peer's priors."""
        priors = sa.Priors(coefficients=sa.Normal(0, 5), sd=sa.HalfCauchy(5))
        options = {"priors": priors} | self.options
        model = sa.CellModel(self.formula, self.sample, self.population, **options)
        return model.fit(chains=chains, threads=2, seed=seed, progress=False)


def cell_case(name: str) -> CellCase:
    if name == "parties":
        options = POLL_CELLS | {"family": "categorical", "priors": None}
        return CellCase(POLL_FORMULA, *workloads.parties(), options)
    if name == "cces":
        return CellCase(CCES_FORMULA, *cces_tables(), CCES_CELLS)
    return CellCase(
        POLL_FORMULA, *workloads.poll(), POLL_CELLS | {"weight": "weight", "estimator": "synthetic"}
    )
