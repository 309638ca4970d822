"""Structured effects as dense covariances, and posteriors that integrate over their parameters.

Arrays of covariances are (node, level, level), where a node is one value of the parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import norm, qmc

from .exact import Moments

REPLICATES = 8


class Term(NamedTuple):
    """`shape` is the covariance of its levels for an sd of one, given its `second` parameter."""

    name: str
    members: np.ndarray  # (row, level)
    shape: Callable
    second: str | None = None
    lowest: float = 0  # the second parameter is uniform from here to one
    first: str = "sd"

    @property
    def sd_name(self):
        return f"{self.first}({self.name})"

    def covariance(self, parameters):
        sd = parameters[self.sd_name][:, None, None]
        if self.second is None:
            return sd**2 * self.shape()
        return sd**2 * self.shape(parameters[f"{self.second}({self.name})"][:, None, None])


def members_of(values, levels=None):
    values = np.asarray(values)
    return (values[:, None] == (np.unique(values) if levels is None else np.asarray(levels))) * 1.0


def iid(name, members):
    return Term(name, members, lambda: np.eye(members.shape[1]))


def sar(name, members, weights):
    sums, identity = weights.sum(axis=1, keepdims=True), np.eye(len(weights))

    def shape(rho):
        root = np.linalg.inv(identity - rho * weights / np.where(sums > 0, sums, 1))
        return root @ root.swapaxes(1, 2)

    return Term(name, members, shape, "rho", -1)


def scaled_icar(weights):
    links, covariance = (weights > 0) * 1.0, np.eye(len(weights))
    reach = np.linalg.matrix_power(links + np.eye(len(links)), len(links)) > 0
    for component in np.unique(reach[links.any(axis=1)], axis=0):
        within = np.ix_(component, component)
        inverse = np.linalg.pinv(np.diag(links[within].sum(axis=1)) - links[within], 1e-10)
        covariance[within] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


def icar(name, members, weights):
    """Levels with no row are integrated out."""
    used = members.any(axis=0)
    return Term(name, members[:, used], lambda: scaled_icar(weights)[used][:, used])


def bym2(name, members, weights):
    smooth = icar(name, members, weights)
    identity = np.eye(smooth.members.shape[1])
    return Term(
        name, smooth.members, lambda share: (1 - share) * identity + share * smooth.shape(), "share"
    )


def _series(steps, by):
    """The rows' members; and for the levels, their times and which share a series."""
    by = np.zeros(len(steps)) if by is None else np.unique(by, return_inverse=True)[1]
    levels, codes = np.unique(np.column_stack([by, steps]), axis=0, return_inverse=True)
    return members_of(codes.ravel()), levels[:, 1], levels[:, :1] == levels[:, 0]


def random_walk(name, steps, by=None):
    members, times, together = _series(steps, by)
    elapsed = times - np.where(together, times, np.inf).min(axis=1) + 1
    return Term(name, members, lambda: together * np.minimum.outer(elapsed, elapsed))


def second_order_walk(name, steps, by=None):
    """Two terms: the sum of independent changes of slope, and each series' straight trend.

    A series is level at zero until one step before its first period. At each period but its last
    the slope then changes, with a variance of half the gaps on either side.
    """
    members, times, together = _series(steps, by)
    ramps = np.zeros((len(times), len(times)))
    for level, time in enumerate(times):
        earlier = times[together[level] & (times < time)]
        start = times[together[level]].min()
        before, knot = [start - 2, start - 1, *earlier][-2:]
        ramp = together[level] * np.maximum(times - knot, 0)
        ramps[:, level] = np.sqrt((time - before) / 2) * ramp
    centred = times - np.unique(times).mean()
    return [
        Term(name, members, lambda: ramps @ ramps.T),
        Term(name, members, lambda: together * np.outer(centred, centred), first="trend_sd"),
    ]


def ar1(name, steps, by=None, lowest=-1):
    members, times, together = _series(steps, by)
    gaps, place = np.unique(np.abs(times[:, None] - times), return_inverse=True)
    place = place.reshape(together.shape)
    return Term(name, members, lambda rho: together * (rho[:, 0] ** gaps)[:, place], "rho", lowest)


def space_time(name, members, weights, steps, order=1):
    """Type IV as generalised inverses. `members` is (row, area of the graph); levels are rows."""
    times, period = np.unique(steps, return_inverse=True)
    gaps, rows = np.diff(times), np.eye(len(members))
    changes, variances = np.diff(np.eye(len(times)), axis=0), gaps
    if order == 2:
        changes, variances = np.diff(changes / gaps[:, None], axis=0), (gaps[1:] + gaps[:-1]) / 2
    in_time = np.linalg.pinv(changes.T / variances @ changes, 1e-12)[period][:, period]
    in_space, centred = members @ scaled_icar(weights) @ members.T, steps - times.mean()
    return [
        Term(name, rows, lambda: in_space * in_time),
        Term(name, rows, lambda: in_space * np.outer(centred, centred), first="trend_sd"),
    ][:order]


def smooth(name, x, seen, knots, by=None):
    """A spline's departure from a line, in truncated powers. `seen` is `x` where there are data."""
    low, high = np.min(seen), np.max(seen)

    def powers(at, derivative=0):
        cubes = np.maximum(np.subtract.outer(at, [low, *knots]), 0) ** (3 - derivative)
        square = (at - low) ** (2 - derivative) * [1, 2, 2][derivative]
        return np.column_stack([square, [1, 3, 6][derivative] * cubes])

    def departures(at):
        inside = np.clip(at, low, high)
        line = np.linalg.lstsq(np.vander(seen, 2), powers(seen))[0]
        return powers(inside) + (at - inside)[:, None] * powers(inside, 1) - np.vander(at, 2) @ line

    x, seen = np.asarray(x, float), np.asarray(seen, float)
    curvatures = powers(np.linspace(low, high, 40_001)[1::2], 2)
    root = np.linalg.inv(np.linalg.qr(curvatures, "r"))
    typical = np.exp(np.log(np.sum((departures(np.unique(seen)) @ root) ** 2, axis=1)).mean())
    columns = departures(x) @ root / np.sqrt(typical)
    # The departure's own mean and slope have a hundredth of its sd.
    columns = np.hstack([columns, np.vander((x - seen.mean()) / seen.std(), 2) / 100])
    together = 1 if by is None else np.equal.outer(np.asarray(by), np.asarray(by))
    return Term(name, np.eye(len(x)), lambda: together * (columns @ columns.T))


def half_normal(uniform, scale):
    return scale * ndtri((1 + uniform) / 2)


def prior_parameters(terms, scale, uniforms):
    """By name. `uniforms(k)` gives a (node, k) array, and every sd is half-normal."""
    columns = iter(uniforms(sum(1 + (term.second is not None) for term in terms)).T)
    found = {}
    for term in terms:
        found[term.sd_name] = half_normal(next(columns), scale)
        if term.second is not None:
            found[f"{term.second}({term.name})"] = term.lowest + (1 - term.lowest) * next(columns)
    return found


def sobol_nodes(dimensions, count=512):
    """Independently scrambled sets of points in the unit cube, one after another."""
    sets = [qmc.Sobol(dimensions, seed=seed).random(count) for seed in range(REPLICATES)]
    return np.concatenate(sets) + 2.0**-31  # the middle of a point's cell, so never zero


def row_covariance(terms, parameters):
    return sum(term.members @ term.covariance(parameters) @ term.members.T for term in terms)


def effect_draws(term, parameters, rng):
    """A row for each node, and a column for each level."""
    sd, size = parameters[term.sd_name][:, None], term.members.shape[1]
    noise = rng.normal(size=(len(sd), size))
    if term.second is None:
        values, vectors = np.linalg.eigh(term.shape())
        return sd * noise @ (vectors * np.sqrt(np.maximum(values, 0))).T
    shape = term.shape(parameters[f"{term.second}({term.name})"][:, None, None])
    # Near a unit root, rounding can leave the matrix just short of positive definite.
    shape += 1e-13 * shape[:, :1, :1] * np.eye(size)
    return sd * np.einsum("nij,nj->ni", np.linalg.cholesky(shape), noise)


def row_draws(terms, parameters, rng):
    return sum(effect_draws(term, parameters, rng) @ term.members.T for term in terms)


class LinearModel(NamedTuple):
    """Rows are `x @ coefficients + effects`, and data are `observing @ rows + errors`.

    The nodes are those of `sobol_nodes`, whose replicates give the quadrature's error.
    """

    x: np.ndarray
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    effects: np.ndarray  # (node, row, row)
    log_mass: np.ndarray | float = 0.0  # of the nodes, if the prior is not uniform over them

    def _rows(self):
        return self.x @ self.prior_mean, self.x * self.prior_sd**2 @ self.x.T + self.effects

    def _weigh(self, data, observing, errors):
        """Each node's log joint density, the data's precision, and that times their residual."""
        mean, covariance = self._rows()
        marginal, residual = observing @ covariance @ observing.T + errors, data - observing @ mean
        precision = np.linalg.inv(marginal)
        misfit = np.linalg.slogdet(2 * np.pi * marginal)[1] + precision @ residual @ residual
        return self.log_mass - misfit / 2, precision, precision @ residual

    def left_out(self, data, observing, errors):
        """Each datum's log density given the others, for independent errors.

        Also the coefficient of variation, given the others, of its density about its true value.
        """
        log_weights, precision, solved = self._weigh(data, observing, errors)
        variance, own = 1 / np.diagonal(precision, axis1=1, axis2=2), np.diag(errors)
        log_weights = log_weights[:, None] - norm.logpdf(solved * variance, 0, np.sqrt(variance))
        weights = softmax(log_weights, axis=0)
        # The square of a normal density is a multiple of one with half the variance.
        density, square = (
            np.sum(weights * norm.pdf(solved * variance, 0, np.sqrt(variance - less)), axis=0)
            for less in (0, own / 2)
        )
        return np.log(density), np.sqrt(square / np.sqrt(4 * np.pi * own) / density**2 - 1)

    def posterior(self, data, observing, errors, reporting, parameters):
        """Moments of (`reporting @ rows`, coefficients, parameters)."""
        log_weights, precision, solved = self._weigh(data, observing, errors)
        (mean, covariance), count = self._rows(), len(log_weights)
        reported, of_coefficients = reporting @ covariance, (self.x * self.prior_sd**2).T
        cross = np.concatenate([reported, np.tile(of_coefficients, (count, 1, 1))], axis=1)
        cross = cross @ observing.T
        means = np.append(reporting @ mean, self.prior_mean) + (cross @ solved[..., None])[..., 0]
        variances = np.hstack(
            [np.sum(reported * reporting, axis=2), np.tile(self.prior_sd**2, (count, 1))]
        ) - np.sum(cross @ precision * cross, axis=2)
        means = np.column_stack([means, *parameters.values()])
        variances = np.pad(variances, [(0, 0), (0, len(parameters))])

        weights = softmax(log_weights)[:, None]

        def average(values):
            total = np.sum(weights * values, axis=0)
            misses = (weights * (values - total)).reshape(REPLICATES, -1, len(total)).sum(axis=1)
            return total, misses.std(axis=0, ddof=1) * np.sqrt(REPLICATES)

        mean, mean_error = average(means)
        variance, variance_error = average((means - mean) ** 2 + variances)
        return Moments(mean, np.sqrt(variance), mean_error, variance_error)
