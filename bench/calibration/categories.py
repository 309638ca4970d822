"""Cell and unweighted unit models of an outcome with four categories."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import smallarea as sa

from .truth import SD, SLOPE, Replication, Truth, summaries

AREAS, RESPONDENTS = 10, 200
LABELS = ["a", "b", "c", "d"]
INTERCEPT, LOG_GAP = sa.Normal(0, 0.5), sa.Normal(0, 0.3)


def _unordered(truth: Truth, cells: pd.DataFrame, has_cell_effect: bool) -> np.ndarray:
    rng, count = truth.rng, len(LABELS)
    levels, slopes = rng.normal(0, INTERCEPT.sd, count), rng.normal(0, SLOPE.sd, count)
    for name, values in {"Intercept": levels, "x": slopes}.items():
        truth.parameters |= {
            f"{name}[{label}]": value
            for label, value in zip(LABELS, values - values.mean(), strict=True)
        }
    sds = [truth.sd(f"sd(area)[{label}]") for label in LABELS]
    predictors = levels + np.outer(cells["x"], slopes)
    predictors += rng.normal(0, sds, (AREAS, count))[cells["area"]]
    if has_cell_effect:
        predictors += rng.normal(0, truth.sd("sd(cell)"), predictors.shape)
    return softmax(predictors, axis=1)


def _ordered(truth: Truth, cells: pd.DataFrame, has_cell_effect: bool) -> np.ndarray:
    predictor = truth.regression(cells["x"], INTERCEPT) + truth.independent("area", cells["area"])
    if has_cell_effect:
        predictor += truth.independent("cell", cells.index)
    places = np.cumsum([0, *truth.rng.lognormal(LOG_GAP.mean, LOG_GAP.sd, len(LABELS) - 2)])
    places, level = places - places.mean(), truth.parameters.pop("Intercept")
    for (low, high), place in zip(pairwise(LABELS), places, strict=True):
        truth.parameters[f"threshold[{low}|{high}]"] = place - level
    return np.diff(expit(places - predictor[:, None]), prepend=0, append=1)


def answers(rng: np.random.Generator, model: str, family: str) -> Replication:
    """The last area is unsampled."""
    truth, is_ordered = Truth(rng), family == "ordinal"
    cells = pd.MultiIndex.from_product([range(AREAS), range(3)], names=["area", "age"])
    cells = cells.to_frame(index=False).assign(x=rng.normal(size=len(cells)))
    cells["size"] = rng.integers(500, 5000, len(cells))
    shares = (_ordered if is_ordered else _unordered)(truth, cells, model == "cell")
    rows = rng.integers(0, len(cells) - 3, RESPONDENTS)
    chosen = rng.multinomial(1, shares[rows])
    sample = cells.iloc[rows].reset_index().assign(y=np.array(LABELS)[chosen.argmax(axis=1)])

    coefficients = {"Intercept": INTERCEPT, "x": SLOPE} | (
        {"log_gap": LOG_GAP} if is_ordered else {}
    )
    options = {"area": "area", "size": "size", "family": family, "categories": LABELS}
    options["priors"] = sa.Priors(coefficients=coefficients, sd=SD)
    if model == "cell":
        built = sa.CellModel("y ~ x", sample, cells, cells=["age"], **options)
    else:
        options |= {"population": cells, "population_kind": "cells", "method": "unweighted"}
        built = sa.UnitModel("y ~ x", sa.Design(sample), **options)

    totals = pd.DataFrame(shares).mul(cells["size"], axis=0).groupby(cells["area"]).sum()
    values = totals.div(totals.sum(axis=1), axis=0).to_numpy().ravel()
    direct = pd.DataFrame(chosen).groupby(sample["area"]).mean().reindex(totals.index)

    def quantities(fit: sa.Fit) -> dict[str, tuple[float, np.ndarray]]:
        draws, second = fit.estimates.draws, slice(1, None, len(LABELS))
        found = summaries(values, draws, direct.to_numpy().ravel())
        # The mean of all the shares is fixed, so that of one category takes its place.
        return found | {"mean": (values[second].mean(), draws[..., second].mean(axis=-1))}

    return Replication(built.fit, truth.parameters, quantities)


STUDIES = {
    f"{model} {family} plain": partial(answers, model=model, family=family)
    for model in ("cell", "unit")
    for family in ("categorical", "ordinal")
}
