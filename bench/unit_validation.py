"""The unit-level model's figures in docs/validation.md.

python -m bench.unit_validation [tables] [binary] [rare] [clusters] [schools] [collapsing]
                                [families] [defaults] [overall] [small]
"""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import smallarea as sa

from . import DATA, surveys, workloads
from .scoring import report, scored

SETTINGS = {"draws": 500, "chains": 2, "progress": False}
# The priors of Singh, Folsom and Vaish.
PAPER_PRIORS = sa.Priors(coefficients=sa.Flat(), variance={"area": sa.InverseGamma(1e-3, 1e-3)})


def stratified(sample: pd.DataFrame) -> sa.Design:
    return sa.Design(sample, weight="weight", strata="stratum", fpc="fpc")


def tables() -> None:
    for ignorable in (True, False):
        scores, parameters, alarms = {}, {}, []
        for seed in range(150):
            sample, areas = workloads.informative_sample(seed, ignorable=ignorable)
            design, options = stratified(sample), {"population": areas, "population_kind": "means"}
            model = sa.UnitModel("y ~ x", design, area="area", priors=PAPER_PRIORS, **options)
            comparison = model.compare_methods(seed=seed, **SETTINGS)
            direct = design.mean("y", by="area")
            area_level = sa.AreaModel.from_direct("~ x", direct, areas, priors=PAPER_PRIORS)
            alarms.append(comparison.informative)
            for name, fit in {
                "FH": area_level.fit(seed=seed, **SETTINGS),
                **comparison.fits,
            }.items():
                scores[name, seed] = scored(
                    fit.estimates.summary(), areas.set_index("area")["truth"]
                )
                draws = fit.parameters.draws[..., [0, 1, -1]] ** [1, 1, 2]
                parameters[name, seed] = [*draws.mean(axis=(0, 1)), *draws.std(axis=(0, 1))]
        names = [
            f"{what} {of}" for what in ("mean", "sd") for of in ("intercept", "slope", "variance")
        ]
        print(
            f"Tables {'1 and 2' if ignorable else '3 and 4'}; called informative: "
            f"{np.mean(alarms):.3f}"
        )
        print(pd.DataFrame(parameters, names).T.groupby(level=0, sort=False).mean().T.round(4))
        by_area = pd.concat(scores).groupby(level=[0, 2], sort=False).mean()
        table = (
            by_area["coverage"]
            .groupby(level=0, sort=False)
            .describe()
            .drop(columns=["count", "std"])
        )
        widths = by_area["width"].groupby(level=0).mean()
        print(table.assign(width=widths, ratio=widths / widths["efgl"]).round(3), flush=True)


def _by_method(
    formula: str, design: sa.Design, truth: pd.Series, seed: int, **options: Any
) -> dict[tuple[str, int], pd.DataFrame]:
    fits = sa.UnitModel(formula, design, **options).compare_methods(seed=seed, **SETTINGS).fits
    return {(name, seed): scored(fit.estimates.summary(), truth) for name, fit in fits.items()}


def _scored_direct(direct: pd.DataFrame, truth: pd.Series) -> pd.DataFrame:
    estimate, margin = direct["estimate"], 1.96 * direct["se"]
    return scored(direct.assign(lower=estimate - margin, upper=estimate + margin), truth)


def binary() -> None:
    scores = {}
    for seed in range(20):
        sample, units = workloads.informative_sample(seed, binary=True, units=True)
        options = {"area": "area", "population": units, "population_kind": "units"}
        options["finite_population"] = False  # the truth is a mean of probabilities
        truth = units.groupby("area")["truth"].mean()
        scores |= _by_method(
            "y ~ x", stratified(sample), truth, seed, family="bernoulli", **options
        )
    report("A binary outcome", scores)


def rare() -> None:
    """Most areas have one unit, or no event."""
    scores = {}
    for seed in range(100):
        rng = np.random.default_rng(seed)
        areas = pd.DataFrame(
            {"area": range(80), "size": 1, "truth": 1 / (1 + np.exp(rng.normal(2.5, 0.6, 80)))}
        )
        units = areas.loc[np.repeat(areas.index, np.resize([1, 5, 20, 60], 80))]
        units = units.assign(
            y=rng.binomial(1, units["truth"]), weight=rng.lognormal(0, 0.4, len(units))
        )
        options = {
            "population": areas,
            "population_kind": "cells",
            "size": "size",
            "family": "bernoulli",
        }
        model = sa.UnitModel("y ~ 1", sa.Design(units, weight="weight"), area="area", **options)
        found = scored(model.fit(seed=seed, **SETTINGS).estimates.summary(), areas["truth"])
        events = units.groupby("area")["y"].agg(["size", "sum"])
        pseudo = sa.UnitModel(
            "y ~ 1", sa.Design(units, weight="weight"), area="area", method="pseudo", **options
        )
        scores["by pseudo", seed] = scored(
            pseudo.fit(seed=seed, **SETTINGS).estimates.summary(), areas["truth"]
        )
        scores["all areas", seed], scores["one unit", seed] = found, found[events["size"] == 1]
        scores["20 or more units, no event", seed] = found[
            (events["size"] >= 20) & (events["sum"] == 0)
        ]
    report("An outcome of 9%", scores)


def clusters() -> None:
    for family in ("normal", "bernoulli"):
        for reach in (30, 3):
            scores, totals = {}, {}
            for seed in range(100):
                sample, units = workloads.clustered_sample(seed, family == "bernoulli", reach)
                design = sa.Design(sample, weight="weight", strata="stratum", psu="psu")
                options = {"area": "area", "population": units, "population_kind": "units"}
                fit = sa.UnitModel(
                    "y ~ x", design, family=family, finite_population=False, **options
                ).fit(seed=seed, **SETTINGS)
                scores["areas", seed] = scored(
                    fit.estimates.summary(), units.groupby("area")["truth"].mean()
                )
                whole = pd.Series({"all": units["truth"].mean()})
                totals["their mean", seed] = scored(fit.estimates.aggregate().summary(), whole)
            report(f"{family}, PSUs that reach {reach} areas", scores | totals)


def school_sample(schools: pd.DataFrame, seed: int, by_county: bool) -> sa.Design:
    """About 700 schools, those below the line of `api00` on `meals` three times as often."""
    rng, table = np.random.default_rng(seed), schools.copy()
    line = np.polyval(np.polyfit(table["meals"], table["api00"], 1), table["meals"])
    table["odds"] = np.where(table["api00"] < line, 3.0, 1.0)
    table["stratum"] = table["cnum"] if by_county else 0
    taken = []
    for _, stratum in table.groupby("stratum"):
        count = max(2, round(690 * len(stratum) / len(table)))
        chance = (count * stratum["odds"] / stratum["odds"].sum()).clip(upper=1)
        chance = chance.sample(frac=1, random_state=rng)  # then systematically
        chosen = np.diff(np.floor(np.append(0, chance.cumsum()) + rng.random())) > 0
        taken.append(stratum.assign(weight=1 / chance).loc[chance.index[chosen]])
    return sa.Design(pd.concat(taken), weight="weight", strata="stratum", lonely_psu="centre")


def _school_options() -> tuple[pd.DataFrame, pd.Series, dict[str, Any]]:
    table = pd.read_csv(DATA / "api/apipop.csv")[["cnum", "meals", "api00"]]
    options = {"area": "cnum", "population": table, "population_kind": "units"}
    return table, table.groupby("cnum")["api00"].mean(), options


def schools() -> None:
    table, truth, options = _school_options()
    for by_county in (True, False):
        scores, sizes = {}, []
        for seed in range(100):
            design = school_sample(table, seed, by_county)
            scores |= _by_method("api00 ~ meals", design, truth, seed, **options)
            direct = design.mean("api00", by="cnum").table
            scores["direct", seed] = _scored_direct(direct, truth)
            sizes.append(direct["n"].sum())
        report(
            f"{np.mean(sizes):.0f} schools, counties as {'strata' if by_county else 'domains'}",
            scores,
        )


def collapsing() -> None:
    (table, truth, options), scores = _school_options(), {}
    for seed in range(100):
        design = school_sample(table, seed, by_county=True)
        for least in (None, 5, 15):
            model = sa.UnitModel("api00 ~ meals", design, collapse=least, **options)
            scores[f"collapse={least}", seed] = scored(
                model.fit(seed=seed, **SETTINGS).estimates.summary(), truth
            )
    report("Schools, with partners from the unweighted fit", scores)


def fixed_population(family: str, psu_sd: float) -> pd.DataFrame:
    """60 areas, each of 100 PSUs of 40 units. `n` is a unit's trials or exposure."""
    rng, psu = np.random.default_rng(0), np.arange(240_000) // 40
    area = psu // 100
    x = rng.binomial(4, rng.uniform(0.3, 0.7, 60)[area]) - 2
    effects = rng.normal(0, 0.3, 60)[area] + rng.normal(0, psu_sd, 6000)[psu]
    mean, n = np.exp(-1.5 + 0.3 * x + effects), rng.integers(1, 8, len(psu))
    if family == "gamma":
        n, y = 1, rng.gamma(1.5, mean / 1.5)
    elif family == "binomial":
        mean = mean / (1 + mean)
        y = rng.binomial(n, mean)
    else:
        y = rng.poisson(n * mean * (1 if family == "poisson" else rng.gamma(1.5, 1 / 1.5, len(n))))
    return pd.DataFrame({"area": area, "psu": psu, "x": x, "n": n, "y": y, "high": y > n * mean})


def informative_design(people: pd.DataFrame, seed: int, clustered: bool) -> sa.Design:
    """About 20 to 80 units an area, those above their own mean 2.5 times as often as the rest.

    A clustered design first takes 4 to 16 of each area's PSUs.
    """
    rng, psus = np.random.default_rng(seed), np.resize([4, 8, 16], 60)
    first, second = psus[people["area"]] / 100, np.where(people["high"], 0.2, 0.08)
    chance = first * second
    if clustered:
        ranks = rng.random((60, 100)).argsort(axis=1)
        chance = (ranks < psus[:, None]).ravel()[people["psu"]] * second
    sample = people.assign(weight=1 / (first * second))[rng.random(len(people)) < chance]
    return sa.Design(sample, weight="weight", strata="area", psu="psu" if clustered else None)


def _relative(scores: dict[Any, pd.DataFrame], truth: pd.Series) -> dict[Any, pd.DataFrame]:
    """Puts widths and errors in units of the mean truth. The column `rmse` still holds squares."""
    mean = truth.mean()
    units = pd.Series({"coverage": 1, "width": mean, "bias": mean, "rmse": mean**2})
    return {key: table / units for key, table in scores.items()}


def families(samples: int = 20) -> None:
    """The truth is each area's own total outcome over its total trials or exposure."""
    for family, amount in {
        "binomial": {"trials": "n"},
        "poisson": {"exposure": "n"},
        "negative_binomial": {"exposure": "n"},
        "gamma": {},
    }.items():
        for clustered in (False, True):
            people, scores = fixed_population(family, 0.3 * clustered), {}
            totals = people.groupby("area")[["y", "n"]].sum()
            truth = totals["y"] / totals["n"]
            cells = people.groupby(["area", "x"], as_index=False)["n"].sum()
            options = {"area": "area", "population": cells, "population_kind": "cells", "size": "n"}
            for seed in range(samples):
                design = informative_design(people, seed, clustered)
                scores |= _by_method(
                    "y ~ x", design, truth, seed, family=family, **amount, **options
                )
                direct = design.ratio("y", "n", by="area").table
                scores["direct", seed] = _scored_direct(direct, truth)
            report(f"{family}{', clustered' * clustered}", _relative(scores, truth))


def defaults(samples: int = 100) -> None:
    """The surveys of respondents, under the default family and under the one that fits.

    Under the normal family, a population of cells gives the same draws as one of means.
    """
    forms = {"normal, means": ("normal", "means")}
    fitting = dict.fromkeys(surveys.SHARES, "bernoulli") | dict.fromkeys(surveys.AMOUNTS, "gamma")
    for draw in surveys.ALL:
        own = {f"{fitting[draw]}, cells": (fitting[draw], "cells")} if draw in fitting else {}
        scores = {}
        for seed in range(samples):
            survey = draw(seed)
            sample = survey.sample.merge(survey.areas[["area", "x"]])
            design = sa.Design(sample, weight="weight", psu="psu" if "psu" in sample else None)
            options = {"area": "area", "population": survey.areas, "size": "size"}
            for name, (family, kind) in (forms | own).items():
                model = sa.UnitModel(
                    "y ~ x", design, family=family, population_kind=kind, **options
                )
                found = surveys.score(model.fit(seed=seed, **SETTINGS).estimates.summary(), survey)
                found["mse"] /= survey.areas["truth"].mean() ** 2
                scores[name, seed] = found
        table = pd.DataFrame(scores).T.groupby(level=0, sort=False).mean()
        table["rmse"] = table.pop("mse") ** 0.5
        print(draw.__name__, table.round(3).to_string(), sep="\n", flush=True)


def overall(samples: int = 200) -> None:
    """40 areas, each with its own PSUs of 15 units, whose correlation is 0.2 before any cut-off."""
    from scipy.special import expit, ndtr

    for family in ("normal", "bernoulli"):
        for psus in (2, 5):
            scores = {}
            for seed in range(samples):
                rng, psu = np.random.default_rng(seed), np.repeat(np.arange(40 * psus), 15)
                areas = pd.DataFrame({"area": range(40), "x": rng.normal(size=40), "size": 1e5})
                truth = 0.3 * areas["x"] + rng.normal(-0.8, 0.3, 40)
                truth = truth if family == "normal" else expit(truth)
                error = rng.normal(0, 0.2**0.5, 40 * psus)[psu] + rng.normal(0, 0.8**0.5, len(psu))
                mean = truth.to_numpy()[psu // psus]
                y = mean + error if family == "normal" else 1 * (ndtr(error) < mean)
                design = sa.Design(areas.loc[psu // psus].assign(psu=psu, y=y), psu="psu")
                options = {"population": areas, "population_kind": "cells", "size": "size"}
                model = sa.UnitModel("y ~ x", design, area="area", family=family, **options)
                found = model.fit(seed=seed, **SETTINGS).estimates
                scores["areas", seed] = scored(found.summary(), truth)
                whole = pd.Series({"all": truth.mean()})
                scores["their mean", seed] = scored(found.aggregate().summary(), whole)
            report(f"{family}, {psus} PSUs in each area", scores)


def small(samples: int = 50) -> None:
    """All 57 counties of the schools, some of which have three. The truth is their own mean."""
    table = pd.read_csv(DATA / "api/apipop.csv").dropna(subset="enroll")
    table = table.assign(missed=1 * (table["sch.wide"] == "No"))
    table = table[["cnum", "meals", "missed", "enroll"]]
    is_small = table.groupby("cnum").size() < 15
    options = {"area": "cnum", "population": table, "population_kind": "units"}
    for family, y in {"bernoulli": "missed", "gamma": "enroll"}.items():
        scores, truth = {}, table.groupby("cnum")[y].mean()
        for seed in range(samples):
            design = sa.Design(table.sample(700, random_state=seed).assign(N=len(table)), fpc="N")
            for name, wanted in {"own mean": None, "model mean": False}.items():
                model = sa.UnitModel(
                    f"{y} ~ meals", design, family=family, finite_population=wanted, **options
                )
                found = scored(model.fit(seed=seed, **SETTINGS).estimates.summary(), truth)
                scores[name, seed], scores[f"{name}, under 15", seed] = found, found[is_small]
        report(family, _relative(scores, truth))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sa.ConvergenceWarning)  # the studies' runs are short
    warnings.filterwarnings("ignore", "The model's overall mean|The counts vary")
    studies = (tables, binary, rare, clusters, schools, collapsing, families)
    studies += (defaults, overall, small)
    by_name = {study.__name__: study for study in studies}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
