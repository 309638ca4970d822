"""A two-stage sample, and its covariances written out in plain NumPy."""

import numpy as np
import pandas as pd

ONE_STAGE = {"weight": "w", "strata": "h", "psu": "c"}
TWO_STAGES = ONE_STAGE | {"fpc": "N", "ssu": "s", "ssu_fpc": "M"}


def sample(seed=0, strata=4, psus=4, ssus=3, units=2):
    """The first stratum's PSUs were all drawn."""
    rng = np.random.default_rng(seed)
    h, c, s, _ = (codes.ravel() for codes in np.indices((strata, psus, ssus, units)))
    count = len(h)
    table = pd.DataFrame({"h": h, "c": c, "s": s, "N": psus + 3 * h, "M": ssus + 2 * c})
    table["d"], table["sex"] = rng.choice(list("abc"), count), rng.choice(list("fm"), count)
    table["age"], table["w"] = rng.integers(0, 3, count), rng.uniform(5, 15, count)
    table["x"] = rng.gamma(4, size=count)
    return table.assign(y=rng.normal(3 + 2 * table["x"] + c, 1))


def totals_for(table):
    """Totals a little away from the sample's, with their variables and their values in order."""
    weights = table["w"] * np.exp(0.1 * np.sin(np.arange(len(table))) + 0.1 * table["age"])
    totals = {name: weights.groupby(table[name]).sum() for name in ("sex", "age")}
    totals["x"] = weights @ table["x"]
    columns = [table["sex"] == "f", *(table["age"] == k for k in range(3)), table["x"]]
    variables = np.column_stack(columns).astype(float)
    return totals, variables, weights.to_numpy() @ variables


def covariance(table, scores, *, two_stages=False):
    """The covariance of the totals of the columns of `scores`, by the textbook's formula."""
    found, scores = 0, pd.DataFrame(np.asarray(scores), table.index)

    def between(rows, key):
        totals = scores.loc[rows.index].groupby(rows[key]).sum().to_numpy()
        return len(totals), len(totals) * np.cov(totals.T) if len(totals) > 1 else 0

    for _, stratum in table.groupby("h"):
        count, spread = between(stratum, "c")
        fraction = two_stages * count / stratum["N"].iloc[0]
        found = found + (1 - fraction) * spread
        for _, psu in stratum.groupby("c"):
            count, spread = between(psu, "s")
            found = found + fraction * (1 - count / psu["M"].iloc[0]) * spread
    return found


def by_domain(table, values):
    return pd.get_dummies(table["d"]).to_numpy() * np.asarray(values)[:, None]


def residual_scores(table, values, variables, final):
    root = np.sqrt(table["w"].to_numpy())[:, None]
    fitted = variables @ np.linalg.lstsq(root * variables, root * values)[0]
    return np.asarray(final)[:, None] * (values - fitted)
