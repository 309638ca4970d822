"""Draws from the priors, written from the manual's definitions and sharing no code with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import smallarea as sa

YEARS = [2010, 2011, 2012, 2015]
SLOPE = sa.Normal(0, 0.3)
SD = sa.HalfNormal(0.4)
SLOPE_SD = sa.HalfNormal(0.08)  # a change of slope adds up over the years
WALKS = ("RandomWalk", "order 2")
IN_TIME = ("AR1", *WALKS)
INVERSE_LINKS = {
    "identity": lambda predictor: predictor,
    "log": np.exp,
    "logit": expit,
    "undercount": lambda predictor: 1 / np.expm1(-predictor),
}


@dataclass(frozen=True)
class Replication:
    """`fit` takes the options of a fit. `quantities` gives (truth, draws) by name."""

    fit: Callable[..., sa.Fit]
    parameters: dict[str, float]
    quantities: Callable[[sa.Fit], dict[str, tuple[float, np.ndarray]]]


class ImplausibleData(Exception):
    """They are drawn again. A rule that looks at the data alone leaves the ranks uniform."""


def require_plausible(direct: np.ndarray, most: float, positive: bool = False) -> None:
    """Under the log link, a SAR whose rho is almost one gives values past any float."""
    if np.nanmax(direct) > most or (positive and np.nanmin(direct) < 1e-6 / most):
        raise ImplausibleData


def summaries(
    truth: np.ndarray, draws: np.ndarray, observed: np.ndarray
) -> dict[str, tuple[float, np.ndarray]]:
    """The misfit involves the data, so it exposes a sampler that ignores them."""
    functions = {
        "first": lambda values: values[..., 0],
        "last": lambda values: values[..., -1],
        "mean": lambda values: values.mean(axis=-1),
        "misfit": lambda values: np.nansum(np.abs(values - observed), axis=-1),
    }
    return {name: (function(truth), function(draws)) for name, function in functions.items()}


def neighbours(count: int) -> np.ndarray:
    """A grid three wide, cut in two, with the last place an island."""
    row, column = np.divmod(np.arange(count), 3)
    touching = abs(row[:, None] - row) + abs(column[:, None] - column) == 1
    part = np.where(np.arange(count) == count - 1, 2, row >= 2)
    return touching & (part[:, None] == part)


def smooth_covariance(touching: np.ndarray) -> np.ndarray:
    covariance = np.linalg.pinv(np.diag(touching.sum(axis=1)) - touching, hermitian=True)
    together = np.linalg.matrix_power(touching + np.eye(len(touching)), len(touching)) > 0
    variance = np.where(touching.any(axis=1), np.diag(covariance), 1)
    np.fill_diagonal(covariance, variance)
    return covariance / np.exp(together @ np.log(variance) / together.sum(axis=1))


@dataclass
class Truth:
    """One draw of a model's parameters, under the names that a fit gives them."""

    rng: np.random.Generator
    parameters: dict[str, float] = field(default_factory=dict)
    effects: list[object] = field(default_factory=list)
    of_slopes: list[str] = field(default_factory=list)  # the parameters whose prior is SLOPE_SD

    def regression(self, x: pd.Series, intercept: sa.Normal, prefix: str = "") -> np.ndarray:
        level, slope = (self.rng.normal(prior.mean, prior.sd) for prior in (intercept, SLOPE))
        self.parameters |= {f"{prefix}Intercept": level, f"{prefix}x": slope}
        return level + slope * x.to_numpy()

    def sd(self, name: str, prior: object = SD) -> float:
        """An inverse gamma is the prior of the variance."""
        if isinstance(prior, sa.InverseGamma):
            value = np.sqrt(prior.scale / self.rng.gamma(prior.shape))
        elif isinstance(prior, sa.HalfCauchy):
            value = prior.scale * np.tan(self.rng.uniform(0, np.arctan(prior.upper / prior.scale)))
        else:
            value = abs(self.rng.normal(0, prior.scale))
        self.parameters[name] = value
        return value

    def independent(self, name: str, levels: object, prior: object = SD) -> np.ndarray:
        codes = pd.factorize(pd.Series(levels))[0]
        return self.sd(f"sd({name})", prior) * self.rng.normal(size=codes.max() + 1)[codes]

    def student(self, name: str, count: int, link: str) -> np.ndarray:
        """Draws Student effects, whose variances are bounded under a nonlinear link."""
        sd, degrees = self.sd(f"sd({name})"), 2 + 1 / (1 / 98 + self.rng.exponential(1 / 2))
        self.parameters[f"df({name})"] = degrees
        floor = (sd / {"identity": np.inf, "logit": 1.5}.get(link, 1)) ** 2
        precision = self.rng.chisquare(degrees, count) / degrees
        return self.rng.normal(0, sd * np.sqrt((1 + floor) / (precision + floor)))

    def correlated(self, names: list[str], own: str, rows: int) -> np.ndarray:
        """Draws the effects of two outcomes, whose correlation has the LKJ prior of shape 2."""
        correlation = 2 * self.rng.beta(2, 2) - 1
        self.parameters[f"corr({', '.join(names)})"] = correlation
        root = np.linalg.cholesky([[1, correlation], [correlation, 1]])
        sds = np.array([self.sd(f"{name}: sd({own})") for name in names])
        return sds[:, None] * (root @ self.rng.normal(size=(2, rows)))

    def effect(
        self, kind: str | None, table: pd.DataFrame, column: str, prefix: str = ""
    ) -> np.ndarray | float:
        """Adds an effect on that column to `effects`, and returns its value in each row.

        A walk's name takes the `prefix`, as it does where another effect has the same levels.
        """
        if kind is None:
            return 0.0
        if kind == "IID":
            self.effects.append(sa.IID(column))
            return self.independent(column, table[column])
        if kind == "slope":
            self.effects.append(sa.IID(column, slope="x"))
            return self.independent(f"x|{column}", table[column]) * table["x"].to_numpy()
        if kind in ("SAR", "BYM2"):
            return self._spatial(kind, column, table[column].max() + 1)[table[column]]
        name, count = f"{prefix}{column}:year", table[column].max() + 1
        if kind == "order 2":
            series = self._second_order(column, name, count)
        else:
            series = self._temporal(kind, column, name, count)
        return series[table[column], np.searchsorted(YEARS, table["year"])]

    def _spatial(self, kind: str, column: str, count: int) -> np.ndarray:
        touching, sd = neighbours(count), self.sd(f"sd({column})")
        edges = pd.DataFrame(np.argwhere(touching), columns=["from", "to"])
        self.effects.append(getattr(sa, kind)(column, edges, islands=[count - 1]))
        errors = self.rng.normal(size=count)
        if kind == "SAR":
            rho = self.parameters[f"rho({column})"] = self.rng.uniform(-1, 1)
            weights = touching / touching.sum(axis=1, keepdims=True).clip(1)
            return sd * np.linalg.solve(np.eye(count) - rho * weights, errors)
        share = self.parameters[f"share({column})"] = self.rng.uniform()
        smooth = self.rng.multivariate_normal(np.zeros(count), smooth_covariance(touching))
        return sd * (np.sqrt(1 - share) * errors + np.sqrt(share) * smooth)

    def _temporal(self, kind: str, by: str, name: str, count: int) -> np.ndarray:
        self.effects.append(getattr(sa, kind)("year", by=by))
        sd, steps = self.sd(f"sd({name})"), np.array(YEARS) - YEARS[0] + 1
        covariance = np.minimum.outer(steps, steps)
        if kind == "AR1":
            rho = self.parameters[f"rho({name})"] = self.rng.uniform(-1, 1)
            covariance = rho ** abs(np.subtract.outer(steps, steps))
        return sd * self.rng.multivariate_normal(np.zeros(len(steps)), covariance, count)

    def _second_order(self, by: str, name: str, count: int) -> np.ndarray:
        self.effects.append(sa.RandomWalk("year", by=by, order=2))
        self.of_slopes = [f"sd({name})", f"trend_sd({name})"]
        sd, trend_sd = (self.sd(parameter, SLOPE_SD) for parameter in self.of_slopes)
        times = np.array([YEARS[0] - 2, YEARS[0] - 1, *YEARS])
        middles = (times[1:] + times[:-1]) / 2
        slopes = self.rng.normal(0, sd * np.sqrt(np.diff(middles)), (count, len(YEARS))).cumsum(1)
        trends = self.rng.normal(0, trend_sd, (count, 1)) * (YEARS - np.mean(YEARS))
        return trends + np.cumsum(slopes * np.diff(times[1:]), axis=1)

    def priors(self, intercept: sa.Normal, scale: object = SD) -> sa.Priors:
        """The priors that the parameters were drawn from, if `scale` was that of the sds."""
        of = "variance" if isinstance(scale, sa.InverseGamma) else "sd"
        if self.of_slopes:
            scale = {name: scale for name in self.parameters if name.startswith("sd(")}
            scale |= dict.fromkeys(self.of_slopes, SLOPE_SD)
        return sa.Priors(coefficients={"Intercept": intercept, "x": SLOPE}, **{of: scale})
