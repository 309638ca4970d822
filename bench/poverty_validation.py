"""Scores poverty maps against emdi's results on eusilcA, and against known truths.

python -m bench.poverty_validation [emdi] [accuracy] [coverage] [--seeds 20] [--ways ...]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import smallarea as sa

from . import DATA, workloads
from .scoring import scored

REFERENCE = DATA.parent / "reference"
FORMULA = (
    "eqIncome ~ gender + eqsize + cash + self_empl + unempl_ben + age_ben + surv_ben + sick_ben"
    " + dis_ben + rent + fam_allow + house_allow + cap_inv + tax_adj"
)
LINE = 10885.33
EMDI_NAMES = {
    "Mean": "mean",
    "Head_Count": "headcount",
    "Poverty_Gap": "gap",
    "Gini": "gini",
    "Quintile_Share": "quintile_share",
    "Quantile_10": "quantile(0.1)",
    "Quantile_25": "quantile(0.25)",
    "Median": "median",
    "Quantile_75": "quantile(0.75)",
    "Quantile_90": "quantile(0.9)",
}
# Each of the reference's cases, with its number of simulated censuses.
FIXED = {
    "no": (1000, {"transform": "identity"}),
    "log": (1000, {"transform": "log"}),
    "box.cox": (1000, {"transform": "box_cox", "transform_parameter": 0.604690114}),
    "log.shift": (250, {"transform": "shifted_log", "transform_parameter": 27907.5671902}),
}


def eusilca(names, weight=None, **options):
    sample, census = (
        pd.read_csv(DATA / "eusilca" / x) for x in ("sample.csv", "population.csv.gz")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sa.UnitModel(
            FORMULA,
            sa.Design(sample, weight=weight),
            area="district",
            population=census.drop(columns="eqIncome"),
            population_kind="units",
            **{"method": "efgl" if weight else "unweighted"} | options,
        )
        found = model.fit(seed=1, progress=False).indicators(names, line=LINE, progress=False)
    return {name: each.summary() for name, each in found.items()}


def _reference(name, case):
    table = pd.read_csv(REFERENCE / f"ebp_eusilca_{name}.csv", index_col="area")
    return table[table["case"] == case]


def agreement(case):
    """Each indicator's largest difference over the districts, in our sds and in allowances.

    The allowance is a quarter of the sd, or four of the reference's Monte Carlo standard errors.
    """
    censuses, options = FIXED[case]
    ours, rows = eusilca(EMDI_NAMES, **options), {}
    for source in ("closed_form", "estimates"):
        theirs = _reference(source, case).dropna(axis="columns")
        allowed = 0.25 if source == "closed_form" else max(0.25, 4 / np.sqrt(censuses))
        for name in filter(theirs.columns.__contains__, EMDI_NAMES if len(theirs) else []):
            gaps = ((ours[name]["estimate"] - theirs[name]) / ours[name]["sd"]).abs()
            rows[source, name] = {"sds": gaps.max(), "worst": gaps.max() / allowed}
    return pd.DataFrame(rows).T


def accuracy():
    """The RMSE over the sampled districts, as a multiple of that of emdi's Box-Cox."""
    names = dict(list(EMDI_NAMES.items())[:4])
    truth, emdi = _reference("truth", "households"), _reference("estimates", "box.cox")
    sampled = emdi.index[emdi["sampled"] == 1]
    theirs = ((emdi[[*names]] - truth[[*names]]).loc[sampled] ** 2).mean() ** 0.5
    print("emdi's RMSE", theirs.round(4).to_dict())
    for transform in ("shifted_log", "box_cox"):
        for weight in (None, "weight"):
            ours = eusilca(names, weight, transform=transform)
            scores = {n: scored(ours[n].loc[sampled], truth[n]).mean() for n in names}
            words = (
                f"{n} {each['rmse'] ** 0.5 / theirs[n]:.3f} (covers {each['coverage']:.2f})"
                for n, each in scores.items()
            )
            print(f"{transform:12} {'efgl' if weight else 'unweighted':11}", *words, flush=True)


def _truths(census, by):
    def gini(incomes):
        ordered = np.sort(incomes)
        return (2 * np.arange(len(ordered)) + 1) @ ordered / (len(ordered) * ordered.sum()) - 1

    incomes = census.groupby(by)["income"]
    poor = (census["income"] < 8000).groupby(census[by]).mean()
    return {"headcount": poor, "mean": incomes.mean(), "gini": incomes.agg(gini)}


# Each way has the options of the design and of the model, and the census's columns to hide.
WAYS = {
    "default": ({"weight": "weight"}, {}, []),
    "psu": ({"weight": "weight", "psu": "cluster"}, {}, []),
    "unweighted": ({}, {"method": "unweighted"}, []),
    "no-ids": ({"weight": "weight", "psu": "cluster"}, {}, ["cluster"]),
    "no-ids-sized": ({"weight": "weight", "psu": "cluster"}, {"cluster_size": 100}, ["cluster"]),
    "no-effect": ({"weight": "weight", "psu": "cluster"}, {"effects": []}, []),
}


def coverage(way, seeds, draws):
    of_design, options, hidden = WAYS[way]
    rows = []
    for seed in seeds:
        sample, census = workloads.census(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = sa.UnitModel(
                "income ~ " + " + ".join(workloads.CENSUS_TERMS),
                sa.Design(sample, **of_design),
                area="area",
                population=census.drop(columns=["income", *hidden]),
                population_kind="units",
                transform="shifted_log",
                **{"effects": [sa.IID("cluster")]} | options,
            ).fit(seed=seed, draws=draws, progress=False)
            levels = {"area": "area", "region": "region"}
            names = ["headcount", "mean", "gini"]
            found = fit.indicators(names, line=8000, by=levels, progress=False)
        for by in levels:
            for name, truth in _truths(census, by).items():
                summary = found[by][name].summary()
                kind = np.where(summary["sampled"], "sampled", "unsampled")
                kind[:] = kind if by == "area" else "regions"
                scores = scored(summary, truth).groupby(kind)
                rows.append(
                    scores.mean().assign(indicator=name).set_index("indicator", append=True)
                )
    by_kind = pd.concat(rows).groupby(level=[0, 1], sort=False)
    table = by_kind.mean().assign(se=by_kind["coverage"].sem())
    table = table.assign(rmse=table["rmse"] ** 0.5)[["coverage", "se", "bias", "rmse"]]
    print(way, table.sort_index().round(4).to_string(), sep="\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["emdi", "accuracy", "coverage"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=["default"])
    given = parser.parse_args()
    for case in FIXED if "emdi" in given.studies else []:
        print(case, agreement(case).round(3).to_string(), sep="\n", flush=True)
    if "accuracy" in given.studies:
        accuracy()
    for way in given.ways if "coverage" in given.studies else []:
        coverage(way, range(given.first, given.first + given.seeds), given.draws)


if __name__ == "__main__":
    main()
