"""Models of respondents with a true likelihood: cell models, and unweighted unit models."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import smallarea as sa

from .truth import IN_TIME, INVERSE_LINKS, YEARS, Replication, Truth, summaries

AREAS = 12
RESPONDENTS = 150
INTERCEPT = sa.Normal(0.3, 0.3)
LINKS = {
    "bernoulli": "logit",
    "binomial": "logit",
    "beta_binomial": "logit",
    "normal": "identity",
    "poisson": "log",
    "gamma": "log",
    "negative_binomial": "log",
}
AMOUNTS = {"binomial": "trials", "poisson": "exposure", "negative_binomial": "exposure"}
AMOUNTS |= {"beta_binomial": "trials"}


def _outcomes(truth: Truth, family: str, mean: np.ndarray, amount: np.ndarray) -> np.ndarray:
    rng = truth.rng
    if family == "beta_binomial":
        shapes = truth.sd("sd(unit)") ** -2
        truth.parameters["icc(unit)"] = 1 / (1 + shapes)
        mean = rng.beta(shapes * mean, shapes * (1 - mean))
    if LINKS[family] == "logit":
        return rng.binomial(amount, mean)
    if family == "poisson":
        return rng.poisson(amount * mean)
    sd = truth.sd("sd(unit)")
    if family == "normal":
        return rng.normal(mean, sd)
    varied = mean * rng.gamma(sd**-2, sd**2, len(mean))
    if family == "negative_binomial":
        return rng.poisson(amount * varied)
    assert family == "gamma", f"Say here how to draw {family} outcomes."
    return varied


def _of_sample_only(truth: Truth, sample: pd.DataFrame) -> np.ndarray:
    """Clusters and interviewers are averaged over, and the pollsters' effect is set to zero."""
    sample["cluster"] = 3 * sample["area"] + truth.rng.integers(0, 3, len(sample))
    sample["interviewer"], sample["pollster"] = truth.rng.integers(0, 6, (2, len(sample)))
    ways = {"cluster": "average", "interviewer": "average", "pollster": "zero"}
    truth.effects += [sa.IID(name, sample_only=way) for name, way in ways.items()]
    return sum(truth.independent(name, sample[name]) for name in ways)


def _averaged(truth: Truth, family: str, predictor: np.ndarray) -> np.ndarray:
    sd = np.hypot(truth.parameters["sd(cluster)"], truth.parameters["sd(interviewer)"])
    steps = np.linspace(-8, 8, 161)
    heights = np.exp(-(steps**2) / 2)
    return INVERSE_LINKS[LINKS[family]](predictor[:, None] + sd * steps) @ heights / heights.sum()


def respondents(
    rng: np.random.Generator, model: str, family: str, effect: str | None = None
) -> Replication:
    """The last area is unsampled."""
    truth = Truth(rng)
    cells = pd.MultiIndex.from_product([range(AREAS), YEARS], names=["area", "year"])
    cells = cells.to_frame(index=False).assign(x=rng.normal(size=len(cells)))
    cells = cells.assign(state=cells["area"] // 3, size=rng.integers(50, 500, len(cells)))
    predictor = truth.regression(cells["x"], INTERCEPT)
    if effect != "sample only":
        predictor += truth.effect(effect, cells, "state" if effect == "IID" else "area")
    if effect not in ("SAR", "BYM2"):
        predictor += truth.independent("area", cells["area"])
    has_cell_effect = model == "cell" and effect is None
    if has_cell_effect:
        predictor += truth.independent("cell", cells.index)
    cells["mean"] = INVERSE_LINKS[LINKS[family]](predictor)

    sample = cells.iloc[rng.integers(0, len(cells) - len(YEARS), RESPONDENTS)].reset_index()
    most = 30 if family == "beta_binomial" else 5
    sample["amount"] = rng.integers(1, most, RESPONDENTS) if family in AMOUNTS else 1
    if effect == "sample only":
        own = predictor[sample["index"]] + _of_sample_only(truth, sample)
        sample["mean"] = INVERSE_LINKS[LINKS[family]](own)
        cells["mean"] = _averaged(truth, family, predictor)
    sample["y"] = _outcomes(truth, family, sample["mean"].to_numpy(), sample["amount"].to_numpy())
    options = {"area": "area", "size": "size", "family": family}
    options |= {"effects": truth.effects, "priors": truth.priors(INTERCEPT)}
    options |= {AMOUNTS[family]: "amount"} if family in AMOUNTS else {}
    if model == "cell":
        built = sa.CellModel(
            "y ~ x", sample, cells, cells=["year"], cell_effect=has_cell_effect, **options
        )
    else:
        options |= {"population": cells, "population_kind": "cells", "method": "unweighted"}
        built = sa.UnitModel("y ~ x", sa.Design(sample), **options)

    sizes = cells.groupby("area")["size"].sum()
    values = ((cells["mean"] * cells["size"]).groupby(cells["area"]).sum() / sizes).to_numpy()
    totals = sample.groupby("area")[["y", "amount"]].sum().reindex(sizes.index)
    direct = (totals["y"] / totals["amount"]).to_numpy()
    return Replication(
        built.fit, truth.parameters, lambda fit: summaries(values, fit.estimates.draws, direct)
    )


STUDIES = {
    f"{model} {family} {effect or 'plain'}": partial(
        respondents, model=model, family=family, effect=effect
    )
    for model, family, effect in [
        *(("cell", family, None) for family in LINKS),
        *(("cell", "bernoulli", kind) for kind in ("IID", "SAR", "BYM2", *IN_TIME)),
        *(("unit", family, None) for family in LINKS),
        ("cell", "beta_binomial", "BYM2"),
        ("cell", "binomial", "sample only"),
        ("unit", "poisson", "sample only"),
        *(
            ("unit", family, kind)
            for family in ("normal", "bernoulli")
            for kind in ("slope", "order 2")
        ),
    ]
}
