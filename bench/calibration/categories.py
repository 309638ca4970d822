"""Cell and unit models of categories, with and without an order."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import smallarea as sa

from .truth import SD, SLOPE, YEARS, Replication, Truth, neighbours, smooth_covariance, summaries

INTERCEPT = sa.Normal(0, 0.5)
LOG_GAP = sa.Normal(0, 0.4)


def _effects(truth: Truth, kind: str, cells: pd.DataFrame, endings: list[str]) -> np.ndarray:
    """The sum of the effects, with a column for each predictor. Only the area's sds differ."""
    rng, count, width = truth.rng, cells["area"].max() + 1, len(endings)
    covariance = np.eye(count)
    if kind == "BYM2":
        touching = neighbours(count)
        edges = pd.DataFrame(np.argwhere(touching), columns=["from", "to"])
        truth.effects.append(sa.BYM2("area", edges, islands=[count - 1]))
        share = truth.parameters["share(area)"] = rng.uniform()
        covariance = (1 - share) * covariance + share * smooth_covariance(touching)
    sds = [truth.sd(f"sd(area){ending}") for ending in endings]
    found = (sds * rng.multivariate_normal(np.zeros(count), covariance, width).T)[cells["area"]]
    if kind == "AR1":
        truth.effects.append(sa.AR1("year", by="area"))
        rho = truth.parameters["rho(area:year)"] = rng.uniform(-1, 1)
        covariance = rho ** abs(np.subtract.outer(YEARS, YEARS))
        series = rng.multivariate_normal(np.zeros(len(YEARS)), covariance, (width, count))
        found += truth.sd("sd(area:year)") * series.reshape(width, -1).T
    if kind == "slope":
        truth.effects.append(sa.IID("area", slope="x"))
        slopes = truth.sd("sd(x|area)") * rng.normal(size=(count, width))
        found += slopes[cells["area"]] * cells[["x"]].to_numpy()
    if kind == "cells":
        found += truth.sd("sd(cell)") * rng.normal(size=found.shape)
    return found


def _shares(truth: Truth, family: str, kind: str, cells: pd.DataFrame) -> pd.DataFrame:
    rng, labels = truth.rng, list("abcd" if family == "ordinal" else "abc")
    endings = [""] if family == "ordinal" else [f"[{label}]" for label in labels]
    level, slope = (rng.normal(each.mean, each.sd, len(endings)) for each in (INTERCEPT, SLOPE))
    predictors = level + slope * cells[["x"]].to_numpy() + _effects(truth, kind, cells, endings)
    if family == "categorical":
        for name, values in (("Intercept", level), ("x", slope)):
            centred = zip(endings, values - values.mean(), strict=True)
            truth.parameters |= {name + ending: value for ending, value in centred}
        return pd.DataFrame(softmax(predictors, axis=1), columns=labels)
    thresholds = np.append(0, rng.lognormal(LOG_GAP.mean, LOG_GAP.sd, len(labels) - 2).cumsum())
    thresholds -= thresholds.mean()
    names = [f"threshold[{low}|{high}]" for low, high in pairwise(labels)]
    truth.parameters |= dict(zip(names, thresholds - level, strict=True), x=slope[0])
    return pd.DataFrame(
        np.diff(expit(thresholds - predictors), prepend=0, append=1), columns=labels
    )


def choices(rng: np.random.Generator, model: str, family: str, kind: str) -> Replication:
    """The last area is unsampled. Cell effects are many enough for the sampler's diagonal block."""
    truth, areas = Truth(rng), 30 if kind == "cells" else 12
    cells = pd.MultiIndex.from_product([range(areas), YEARS], names=["area", "year"])
    cells = cells.to_frame(index=False).assign(x=rng.normal(size=len(cells)))
    cells["size"] = rng.integers(50, 500, len(cells))
    shares = _shares(truth, family, kind, cells)
    rows = rng.integers(0, len(cells) - len(YEARS), 15 * areas)
    counts = rng.multinomial(1, shares.to_numpy()[rows])
    sample = cells.iloc[rows].reset_index().assign(y=shares.columns[counts.argmax(axis=1)])

    coefficients = {"Intercept": INTERCEPT, "x": SLOPE}
    coefficients |= {"log_gap": LOG_GAP} if family == "ordinal" else {}
    options = {"area": "area", "size": "size", "family": family, "categories": list(shares)}
    options |= {"effects": truth.effects, "priors": sa.Priors(coefficients=coefficients, sd=SD)}
    if model == "cell":
        options |= {"cells": ["year"], "cell_effect": kind == "cells"}
        built = sa.CellModel("y ~ x", sample, cells, **options)
    else:
        options |= {"population": cells, "population_kind": "cells", "method": "unweighted"}
        built = sa.UnitModel("y ~ x", sa.Design(sample), **options)

    totals = shares.mul(cells["size"], axis=0).groupby(cells["area"]).sum().to_numpy()
    values = (totals / totals.sum(axis=1, keepdims=True)).ravel()
    direct = pd.DataFrame(counts).groupby(sample["area"]).mean().reindex(range(areas))

    def quantities(fit: sa.Fit) -> dict[str, tuple[float, np.ndarray]]:
        found = summaries(values, fit.estimates.draws, direct.to_numpy().ravel())
        # The mean of all the shares is a constant, so the second category's takes its place.
        second = slice(1, None, shares.shape[1])
        return found | {"mean": (values[second].mean(), fit.estimates.draws[..., second].mean(-1))}

    return Replication(built.fit, truth.parameters, quantities)


STUDIES = {
    f"{model} {family} {kind}": partial(choices, model=model, family=family, kind=kind)
    for family in ("categorical", "ordinal")
    for model, kind in (("cell", "cells"), ("cell", "BYM2"), ("cell", "AR1"), ("unit", "slope"))
}
