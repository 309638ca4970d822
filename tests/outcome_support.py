"""Small problems with several outcomes or periods. Their references put outcomes before rows."""

import numpy as np
import pandas as pd

from tests.reference.blocks import normal_log_density
from tests.reference.effects import members_of
from tests.structure_support import priors_of

SD = np.array([0.2, 0.15])  # of the priors of the intercept and the slope


def priors_by_outcome(outcomes, means, scales):
    scales = np.broadcast_to(scales, len(outcomes))
    priors = {
        name: priors_of(mean, SD, scale)
        for name, mean, scale in zip(outcomes, means, scales, strict=True)
    }
    return priors if len(outcomes) > 1 else priors[outcomes[0]]


def stacked(table, outcomes, prefix=""):
    return table[[prefix + name for name in outcomes]].to_numpy().T.ravel()


def labels_of(ids, outcomes):
    if len(outcomes) == 1:
        return pd.Index(ids)
    return pd.MultiIndex.from_tuples([(each, name) for name in outcomes for each in ids])


def draws_of(estimates, ids, outcomes):
    places = estimates.areas.index.get_indexer(labels_of(ids, outcomes))
    assert sorted(places) == list(range(len(estimates.areas)))
    return estimates.draws[..., places]


def labelled(matrix, table, key, outcomes):
    """The covariance of the estimates that are not missing."""
    labels, seen = labels_of(table[key], outcomes), ~np.isnan(stacked(table, outcomes))
    return pd.DataFrame(matrix, index=labels, columns=labels).loc[seen, seen]


def multinomial_covariance(shares, sizes, counts):
    """Of totals estimated from `counts` units in each row. It is singular."""
    return np.kron(np.diag(shares) - np.outer(shares, shares), np.diag(sizes**2 / counts))


def log_likelihood(direct, truth, errors, adding=None):
    """Of the estimates that are not missing, or of their sums by an (estimate, sum) matrix."""
    seen = ~np.isnan(direct)
    adding = (np.eye(len(direct)) if adding is None else adding)[seen]
    adding = adding[:, adding.any(axis=0)]
    covariance = adding.T @ errors[np.ix_(seen, seen)] @ adding
    return normal_log_density((direct - truth)[:, seen] @ adding, covariance)


def small_blocks(seed=0):
    """Seven blocks in four groups and two states, in no order."""
    rng = np.random.default_rng(seed)
    blocks = pd.DataFrame({"id": list("ebgadcf"), "group": list("rpsprqs")})
    blocks["state"] = np.where(blocks["group"] < "r", "north", "south")
    return blocks.assign(x=rng.normal(size=7), size=rng.integers(200, 900, 7))


def direct_of(blocks, rates, cv, seed=0):
    """Estimates of each outcome's totals, scattered about its rate."""
    rng, direct = np.random.default_rng(seed), pd.DataFrame({"group": list("qspr")})
    sizes = blocks["size"].to_numpy() @ members_of(blocks["group"], direct["group"])
    common = rng.normal(0, 0.35, 4)
    for name, rate in rates.items():
        direct[name] = rate * sizes * np.exp(common + rng.normal(0, 0.2, 4))
        direct[f"se_{name}"] = cv * rate * sizes * rng.uniform(0.8, 1.2, 4)
    return direct


def formula_of(outcomes):
    return " + ".join(outcomes) + " ~ x"


def se_of(outcomes):
    return [f"se_{name}" for name in outcomes] if len(outcomes) > 1 else f"se_{outcomes[0]}"
