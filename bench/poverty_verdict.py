"""The verdict on poverty maps that are sound, on some that are spoiled, and on eusilcA.

python -m bench.poverty_verdict [--seeds 10] [--first 1000] [--only WORDS]
"""

import argparse
import warnings
from collections import Counter

import pandas as pd

import smallarea as sa

from . import DATA, workloads
from .poverty_validation import FORMULA, LINE

NAMES = ["mean", "headcount", "gap", "severity", "gini", "ge0", "ge2", "quintile_share", "q10"]


def fitted(formula, design, area, census, seed, **options):
    model = sa.UnitModel(
        formula, design, area=area, population=census, population_kind="units", **options
    )
    return model.fit(seed=seed, chains=2, draws=500, progress=False)


def generated(seed, shift=0.0, psu="cluster", **options):
    sample, census = workloads.census(seed)
    term = workloads.CENSUS_TERMS[0]
    census = census.drop(columns="income")
    census[term] += shift * census[term].std()
    formula = "income ~ " + " + ".join(workloads.CENSUS_TERMS)
    options = {"transform": "shifted_log", "effects": [sa.IID("cluster")]} | options
    fit = fitted(
        formula, sa.Design(sample, weight="weight", psu=psu), "area", census, seed, **options
    )
    return fit.indicators(NAMES, line=8000, by={"area": None, "region": "region"}, progress=False)


def eusilca(transform):
    sample, census = (
        pd.read_csv(DATA / "eusilca" / name) for name in ("sample.csv", "population.csv.gz")
    )
    design, census = sa.Design(sample, weight="weight"), census.drop(columns="eqIncome")
    fit = fitted(FORMULA, design, "district", census, 1, transform=transform)
    return fit.indicators(NAMES, line=LINE, progress=False)


CASES = {
    "sound, with PSUs": {},
    "sound, without PSUs": {"psu": None},
    "a covariate shifted by half an sd": {"shift": 0.5},
    "a shift fixed at ten times its value": {"transform_parameter": 20_000},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--only", default="")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for case in (case for case in CASES if given.only in case):
        counts = Counter()
        for seed in range(given.first, given.first + given.seeds):
            for by, found in generated(seed, **CASES[case]).items():
                verdict = found.verdict()
                checks = (reason.partition(":")[0] for reason in verdict.reasons)
                counts.update((by, each) for each in [verdict.status, *checks])
        print(case, pd.Series(counts).sort_index().to_string(), sep="\n", flush=True)
    for transform in ("log", "shifted_log", "box_cox") if given.only in "eusilca" else ():
        verdict = eusilca(transform).verdict()
        checks = [reason.partition(":")[0] for reason in verdict.reasons]
        print(f"eusilca, {transform}: {verdict.headline}", *checks, sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
