"""Block models at the level of their groups, where the posterior is a plain one."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import smallarea as sa

from .truth import IN_TIME, YEARS, Replication, Truth, require_plausible, summaries

INTERCEPT = sa.Normal(-2, 0.3)
OPTIONS = {"size": "size", "levels": ["group"], "block": "block", "domains": ["block"]}


def _blocks(rng: np.random.Generator, groups: int = 18) -> pd.DataFrame:
    group = np.arange(groups).repeat(3)
    x = rng.normal(size=groups)[group] + rng.normal(0, 0.5, len(group))
    table = pd.DataFrame({"block": range(len(group)), "group": group, "x": x, "area": group // 2})
    table["year"] = np.array(YEARS)[group % len(YEARS)]
    return table.assign(state=group // 8, size=rng.integers(100, 900, len(group)))


def _observed(
    rng: np.random.Generator, blocks: pd.DataFrame, predictor: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """The blocks' totals, and the groups' table, in which the last is unsampled."""
    values = blocks["size"] * np.exp(predictor)
    groups = values.groupby(blocks["group"]).sum().rename("truth").reset_index()
    groups["se"] = 30 * 2 ** rng.uniform(-2, 1, len(groups))
    groups["direct"] = np.append(rng.normal(groups["truth"], groups["se"])[:-1], np.nan)
    require_plausible(groups["direct"], 1e5)
    return values.to_numpy(), groups


def _quantities(values: np.ndarray, groups: pd.DataFrame, fit: sa.BlockFit) -> dict:
    found = summaries(groups["truth"].to_numpy(), fit.estimates.draws, groups["direct"].to_numpy())
    return found | {"block": (values[0], fit.domain("block").draws[..., 0])}


def one_period(rng: np.random.Generator, effect: str | None = None, count: int = 18) -> Replication:
    truth, blocks = Truth(rng), _blocks(rng, count)
    predictor = truth.regression(blocks["x"], INTERCEPT)
    predictor += truth.independent("block", blocks["block"])
    predictor += truth.effect(effect, blocks, "state" if effect in IN_TIME else "area")
    values, groups = _observed(rng, blocks, predictor)
    options = OPTIONS | {"effects": truth.effects, "priors": truth.priors(INTERCEPT)}
    model = sa.BlockModel("direct ~ x", blocks, groups, se="se", **options)
    return Replication(model.fit, truth.parameters, partial(_quantities, values, groups))


def update(rng: np.random.Generator) -> Replication:
    earlier, truth, blocks = Truth(rng), Truth(rng), _blocks(rng)
    lasting = earlier.independent("block", blocks["block"])
    _, before = _observed(rng, blocks, earlier.regression(blocks["x"], INTERCEPT) + lasting)
    predictor = truth.regression(blocks["x"], INTERCEPT) + lasting
    predictor += truth.independent("change in block", blocks["block"])
    truth.parameters["sd(block)"] = np.hypot(
        earlier.parameters["sd(block)"], truth.parameters["sd(change in block)"]
    )
    values, groups = _observed(rng, blocks, predictor)
    chosen = truth.priors(INTERCEPT)
    model = sa.BlockModel("direct ~ x", blocks, before, se="se", priors=chosen, **OPTIONS)

    def fit(**options: object) -> sa.BlockFit:
        first = model.fit(**options | {"draws": 4})  # an update does not use its draws
        return first.update(blocks, groups, priors=chosen, **options)

    return Replication(fit, truth.parameters, partial(_quantities, values, groups))


def two_outcomes(rng: np.random.Generator) -> Replication:
    truth, blocks, names = Truth(rng), _blocks(rng), ["a", "b"]
    predictors = truth.correlated(names, "block", len(blocks))
    predictors += [truth.regression(blocks["x"], INTERCEPT, f"{name}: ") for name in names]
    a, b = (_observed(rng, blocks, predictor)[1] for predictor in predictors)
    groups = a.assign(a=a["direct"], b=b["direct"], b_se=b["se"])
    model = sa.BlockModel(
        "a + b ~ x", blocks, groups, se=["se", "b_se"], priors=truth.priors(INTERCEPT), **OPTIONS
    )
    values, direct = (np.column_stack([a[key], b[key]]).ravel() for key in ("truth", "direct"))
    return Replication(
        model.fit, truth.parameters, lambda fit: summaries(values, fit.estimates.draws, direct)
    )


STUDIES = {
    **{
        f"block {effect or 'plain'}": partial(one_period, effect=effect)
        for effect in (None, "IID", "SAR", "BYM2", *IN_TIME)
    },
    # The moves change above 100 blocks, and again from 1,000 groups.
    **{f"large block {count:,}": partial(one_period, count=count) for count in (120, 1010)},
    "block update": update,
    "block two outcomes": two_outcomes,
}
