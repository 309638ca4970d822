"""How often the verdict is green on harmful fits, and on sound ones.

    python -m bench.verdict_validation [--seeds 30] [--first 1000] [--only WORDS] [--tables]

A kind of survey is harmful if, over the seeds, its estimates are biased by over 5% or its 95%
intervals cover under 0.85. With --tables, direct estimates are drawn from the model instead, and
some are then spoiled. The checks were developed on seeds under 1,000.
"""

import argparse
import re
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from tests.block_support import block_model, block_tables
from tests.cell_support import cell_model, poll
from tests.support import area_model
from tests.unit_support import survey, unit_model

from . import DATA
from .verdict_surveys import KINDS, REAL_KINDS, UNSEEN_KINDS

LAX = (1, 2)  # so that a thin sample is not held against the model
INVERSES = {"identity": np.positive, "log": np.exp, "logit": lambda x: 1 / (1 + np.exp(-x))}


def area_table(seed, count, link="identity", sd=0.3):
    """Sampling CVs of 10% to 40%, which do not depend on the direct estimates."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=count)
    linear = (2 if link == "identity" else -1.5) + 0.3 * x
    se = rng.uniform(0.1, 0.4, count) * INVERSES[link](linear)
    direct = rng.normal(INVERSES[link](linear + rng.normal(0, sd, count)), se)
    return pd.DataFrame({"id": range(count), "x": x, "y": direct, "se": se, "pop": 100})


def areas(seed, count, link="identity", sd=0.3, spoil=lambda table: table):
    table = spoil(area_table(seed, count, link, sd))
    return area_model(table, link=link, size="pop", kind="mean")


def blocks(seed, state_sd=0.0):
    table, direct = block_tables(8, 5, 3, seed=seed)
    shift = np.random.default_rng(seed).lognormal(0, state_sd, 8)
    state = table.drop_duplicates("group").set_index("group")["state"]
    factor = shift[pd.factorize(state.loc[direct["group"]])[0]]
    return block_model(
        table, direct.assign(direct=direct["direct"] * factor, se=direct["se"] * factor)
    )


def normal_units(seed):
    """Away from zero, where a CV would mean nothing."""
    sample, cells = survey(seed, 30)
    return unit_model(sample.assign(y=sample["y"] + 5), cells)


def noisy_variances(table):
    """As where a standard error is worked out from the estimate itself."""
    direct = table["y"].clip(lower=0.5)
    return table.assign(y=direct, se=0.3 * direct)


RIGHT = {
    "Area, 10": partial(areas, count=10),
    "Area, 50, log link": partial(areas, count=50, link="log"),
    "Area, 300, logit link": partial(areas, count=300, link="logit"),
    "Area, 1,000, log link, sd 0.6": partial(areas, count=1000, link="log", sd=0.6),
    "Area, 50, log link, benchmarked by region": partial(
        areas, count=50, link="log", spoil=lambda table: table.assign(target_region=table["id"] % 5)
    ),
    "Unit, 30, normal": normal_units,
    "Unit, 30, Bernoulli": lambda seed: unit_model(
        *survey(seed, 30, binary=True), family="bernoulli"
    ),
    "Cell, 20, Bernoulli": lambda seed: cell_model(*poll(seed=seed, areas=20, count=600)),
    "Block, 120 groups": blocks,
}
WRONG = {
    "Area, 300, errors 1.645 times too large": partial(
        areas, count=300, spoil=lambda table: table.assign(se=1.645 * table["se"])
    ),
    "Area, 300, errors half their size": partial(
        areas, count=300, spoil=lambda table: table.assign(se=table["se"] / 2)
    ),
    "Area, 300, one estimate ten times too large": partial(
        areas,
        count=300,
        spoil=lambda table: table.assign(y=table["y"] * (1 + 9 * (table["id"] == 0))),
    ),
    "Area, 300, errors that rise with the estimates": partial(
        areas, count=300, spoil=noisy_variances
    ),
}


def verdicts(model_of, surveys):
    for seed in range(surveys):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = model_of(seed).fit(seed=seed, threads=1, progress=False)
            published, table = fit.estimates, fit.estimates.areas
            if "target_region" in table:
                published = published.benchmark(
                    table.groupby("target_region")["y"].mean(), by="target_region"
                )
        yield fit.verdict(published, cv_limits=LAX)


def of_tables(surveys):
    for name, model_of in (RIGHT | WRONG).items():
        found = list(verdicts(model_of, surveys))
        statuses = Counter(verdict.status for verdict in found)
        causes = Counter(reason.split(":")[0] for each in found for reason in each.reasons)
        print(
            name,
            [statuses[status] for status in ("fit", "caution", "unfit")],
            dict(causes),
            flush=True,
        )


def trial(draw, model_of, seed):
    """One survey's errors against its truth, and what the verdict said of its fit."""
    drawn = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model_of(drawn).fit(chains=2, seed=seed, threads=1, progress=False)
    areas = drawn.areas.set_index("area")
    truth = areas["truth"] * (areas["size"] if fit.estimates.kind == "total" else 1)
    summary, lax = fit.estimates.summary().loc[truth.index], fit.verdict(cv_limits=LAX)
    return {
        "bias": (summary["estimate"] - truth).mean() / truth.abs().mean(),
        "coverage": truth.between(summary["lower"], summary["upper"]).mean(),
        "green": fit.verdict().status == "fit",
        "green_lax": lax.status == "fit",
        "causes": [reason.split(":")[0] for reason in lax.reasons],
    }


def measured(kinds, seeds):
    """Prints a row of a Markdown table for each kind, and returns the rows."""
    rows = []
    for survey_name, fit_name, draw, model_of in kinds:
        trials = pd.DataFrame(trial(draw, model_of, seed) for seed in seeds)
        causes = Counter(trials.pop("causes").sum()).most_common(3)
        row = trials.mean().to_dict()
        row["harmful"] = abs(row["bias"]) > 0.05 or row["coverage"] < 0.85
        rows.append(row)
        print(
            f"| {survey_name} | {fit_name} | {row['bias']:+z.1%} | {row['coverage']:.2f} | "
            f"{'harmful' if row['harmful'] else 'sound'} | {trials['green'].sum()} | "
            f"{trials['green_lax'].sum()} | {', '.join(f'{c} {k}' for c, k in causes)} |",
            flush=True,
        )
    return rows


def print_shares(rows, title):
    print(title)
    for is_harmful, part in pd.DataFrame(rows).groupby("harmful"):
        print(
            f"  {len(part)} {'harmful' if is_harmful else 'sound'} kinds: green on "
            f"{part['green'].mean():.1%}, and with lax CV limits on {part['green_lax'].mean():.1%}"
        )


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--only", default="", help="a pattern for the survey and the fit")
    parser.add_argument("--tables", action="store_true")
    options = parser.parse_args()
    if options.tables:
        of_tables(options.seeds)
        return
    seeds = range(options.first, options.first + options.seeds)
    print("| Survey | Fit | Bias | Coverage | So | Green | Green, lax | Commonest reasons, lax |")
    print("| --- | --- | ---: | ---: | --- | ---: | ---: | --- |")
    seen, unseen = (
        measured([each for each in kinds if re.search(options.only, " ".join(each[:2]))], seeds)
        for kinds in ([*KINDS, *REAL_KINDS] if DATA.is_dir() else KINDS, UNSEEN_KINDS)
    )
    if seen:
        print_shares(seen, "Faults that the input can show:")
    print_shares(seen + unseen, f"With the last {len(unseen)} kinds, whose faults it cannot:")


if __name__ == "__main__":
    main()
