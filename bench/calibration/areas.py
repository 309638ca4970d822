"""Area models: each link with each effect, the families, sampling errors, priors and outcomes."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import softmax

import smallarea as sa

from .truth import (
    IN_TIME,
    INVERSE_LINKS,
    SD,
    WALKS,
    YEARS,
    Replication,
    Truth,
    require_plausible,
    summaries,
)

INTERCEPTS = {
    "identity": sa.Normal(1, 0.5),
    "log": sa.Normal(0, 0.3),
    "logit": sa.Normal(-1, 0.3),
    "undercount": sa.Normal(-7, 0.3),  # so that no predictor reaches zero
}
TYPICAL_SE = {"identity": 0.3, "log": 0.3, "logit": 0.06, "undercount": 3e-4}
FAMILY_LINKS = {"binomial": "logit", "gamma": "log", "poisson": "log"}
OPTIONS = {"area": "area", "se": "se"}


def _table(rng: np.random.Generator, in_time: bool = False, count: int = 24) -> pd.DataFrame:
    table = pd.DataFrame({"area": range(9 if in_time else count)})
    if in_time:
        table = table.merge(pd.DataFrame({"year": YEARS}), how="cross")
    return table.assign(state=table["area"] // 4, x=rng.normal(size=len(table)), size=1.0)


def _from_family(
    rng: np.random.Generator, family: str, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Direct estimates, of which many counts are zero, and their effective sizes."""
    sizes = 2 ** rng.uniform(0, 5, values.shape)
    if family == "gamma":
        return rng.gamma(sizes, values / sizes), sizes
    if family == "poisson":
        require_plausible(values, 1e9)  # no count that passes the later rule has such a mean
        return rng.poisson(sizes * values) / sizes, sizes
    trials = sizes.astype(int)
    return rng.binomial(trials, values) / trials, trials


def one_outcome(
    rng: np.random.Generator,
    link: str,
    effect: str | None = None,
    errors: str = "known",
    count: int = 24,
    student: bool = False,
    prior: object = SD,
    fitted_prior: object = None,
    stated_se: float = 1,
) -> Replication:
    """The last row is unsampled. `errors` may be a family. The last two options plant mistakes."""
    truth, table = Truth(rng), _table(rng, effect in IN_TIME, count)
    predictor = truth.regression(table["x"], INTERCEPTS[link])
    column = "state" if effect in ("IID", "slope") else "area"
    predictor += truth.effect(effect, table, column, "RandomWalk " if effect in WALKS else "")
    if student and effect not in IN_TIME:
        predictor += truth.student("area", len(table), link)
    elif effect not in ("SAR", "BYM2"):
        predictor += truth.independent("area", table["area"], prior)
    if student and effect in WALKS:
        predictor += truth.student("area:year", len(table), link)
    elif effect in WALKS:
        predictor += truth.independent("area:year", table.index)
    values = INVERSE_LINKS[link](predictor)
    options = OPTIONS | {"link": link, "effects": truth.effects}
    options |= {"time": "year"} if effect in IN_TIME else {}
    options |= {"area_effect": "student"} if student else {}
    options |= {"size": "size"} if link == "undercount" else {}
    se, noise = TYPICAL_SE[link] * 2 ** rng.uniform(-1, 1, len(table)), rng.normal(size=len(table))
    if errors == "correlated":
        same = table["state"].to_numpy()[:, None] == table["state"].to_numpy()
        covariance = np.outer(se, se) * (same + np.eye(len(table))) / 2
        direct = values + np.linalg.cholesky(covariance) @ noise
        options |= {"se": None, "covariance": pd.DataFrame(covariance)}
    elif errors == "known":
        direct = values + se * noise
    elif errors in FAMILY_LINKS:
        direct, table["n"] = _from_family(rng, errors, values)
        options |= {"se": None, "family": errors, "effective_n": "n"}
    else:
        # The errors are small, so that the stated variance at the direct estimate gives `c` back.
        power = int(errors[-1])
        root = 0.15 * se / TYPICAL_SE[link] / (4 - power)
        direct = values + root * values ** (power / 2) * noise
        se = root * abs(direct) ** (power / 2)
        options["variance_model"] = sa.ValueDependentVariance(power=power)
    direct[-1] = np.nan
    require_plausible(direct, 1000, positive=errors == "gamma")
    table = table.assign(direct=direct, se=stated_se * se)
    chosen = truth.priors(INTERCEPTS[link], fitted_prior or prior)
    model = sa.AreaModel("direct ~ x", table, priors=chosen, **options)
    return Replication(
        model.fit, truth.parameters, lambda fit: summaries(values, fit.estimates.draws, direct)
    )


def several_outcomes(
    rng: np.random.Generator, link: str, add_up: bool = False, family: str | None = None
) -> Replication:
    truth, table, names = Truth(rng), _table(rng), ["a", "b"]
    intercept = sa.Normal(-1.5, 0.2) if add_up else INTERCEPTS[link]
    predictors = truth.correlated(names, "area", len(table))
    predictors += [truth.regression(table["x"], intercept, f"{name}: ") for name in names]
    values = INVERSE_LINKS[link](predictors.T)
    if add_up:
        names.append("rest")
        values = softmax(np.column_stack([predictors.T, np.zeros(len(table))]), axis=1)
    correlation = 0 if add_up else 0.3
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(len(names)))
    table["se"] = TYPICAL_SE[link] * 2 ** rng.uniform(-1, 1, len(table))
    direct = values + table[["se"]].to_numpy() * (rng.normal(size=values.shape) @ root.T)
    options = {"se": ["se"] * len(names), "error_correlation": correlation or None}
    if family is not None:
        direct, table[["a_n", "b_n"]] = _from_family(rng, family, values)
        options = {"family": family, "effective_n": ["a_n", "b_n"]}
    direct[-1] = np.nan
    table[names] = direct
    model = sa.AreaModel(
        " + ".join(names) + " ~ x",
        table,
        area="area",
        link=link,
        add_up=add_up,
        priors=truth.priors(intercept),
        **options,
    )
    # The mean over all categories is a constant, which has no rank.
    kept = np.tile(np.array(names) != "rest", len(table))
    return Replication(
        model.fit,
        truth.parameters,
        lambda fit: summaries(
            values.ravel()[kept], fit.estimates.draws[..., kept], direct.ravel()[kept]
        ),
    )


STUDIES = {
    **{
        f"area {link} {effect or 'plain'}": partial(one_outcome, link=link, effect=effect)
        for link in INTERCEPTS
        for effect in (None, "IID", "slope", "SAR", "BYM2", *IN_TIME)
        if link != "undercount" or effect in (None, "IID", "BYM2")
    },
    **{
        f"area {link} {errors}": partial(one_outcome, link=link, errors=errors)
        for link, errors in [
            ("identity", "correlated"),
            ("log", "correlated"),
            ("log", "power 1"),
            ("log", "power 2"),
        ]
    },
    **{
        f"area {family} {effect or 'plain'}": partial(
            one_outcome, link=FAMILY_LINKS[family], errors=family, effect=effect
        )
        for family, effects in [
            ("binomial", (None, "BYM2", "AR1", "order 2")),
            ("gamma", (None, "SAR", "RandomWalk")),
            ("poisson", (None, "BYM2", "AR1")),
        ]
        for effect in effects
    },
    **{
        f"area {family} two outcomes": partial(several_outcomes, link=link, family=family)
        for family, link in FAMILY_LINKS.items()
    },
    # Only models of over 100 rows have antithetic draws.
    **{
        f"large area {link} {effect or 'plain'}": partial(
            one_outcome, link=link, effect=effect, count=120
        )
        for link, effect in [("identity", "IID"), ("log", None), ("logit", "IID")]
    },
    "large area binomial plain": partial(one_outcome, link="logit", errors="binomial", count=120),
    "large area log correlated": partial(one_outcome, link="log", errors="correlated", count=120),
    **{
        f"{'large ' * (count > 100)}area Student {link} {errors} {effect or 'plain'}": partial(
            one_outcome, link=link, errors=errors, effect=effect, count=count, student=True
        )
        for link, errors, effect, count in [
            ("identity", "known", "IID", 24),
            ("identity", "known", "RandomWalk", 24),
            ("identity", "correlated", None, 24),
            ("log", "known", None, 24),
            ("log", "correlated", None, 24),
            ("logit", "known", "IID", 24),
            ("logit", "binomial", "RandomWalk", 24),
            ("log", "gamma", None, 24),
            ("log", "poisson", "IID", 24),
            ("identity", "known", None, 120),
            ("logit", "binomial", None, 120),
        ]
    },
    "area log inverse gamma": partial(one_outcome, link="log", prior=sa.InverseGamma(2, 0.1)),
    "area log half Cauchy": partial(one_outcome, link="log", prior=sa.HalfCauchy(0.3, upper=1.5)),
    **{
        f"area {link} two outcomes": partial(several_outcomes, link=link)
        for link in ("identity", "log", "logit")
    },
    "area categories": partial(several_outcomes, link="logit", add_up=True),
}

# A sampler of the log variance that dropped its Jacobian would divide the density by the variance,
# which adds one to an inverse gamma's shape.
PLANTED = {
    "dropped Jacobian": partial(
        one_outcome, link="log", prior=sa.InverseGamma(2, 0.1), fitted_prior=sa.InverseGamma(3, 0.1)
    ),
    "standard errors 15% low": partial(one_outcome, link="log", stated_se=0.85),
}
