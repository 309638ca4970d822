"""The transformations that make incomes normal, and the coordinate in which each is estimated.

All of them are a shift and then a Box-Cox power, of which zero is the log. The sampler sees the
result standardised, so its unknowns change little with the transformation.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ....common import Floats, InputError, finite_number, one_of, option
from ....data import DesignMatrix, one_sided, refuse_rows, require_identified, require_rowwise
from ....spec import constant_combination
from ..._microdata import respondents_design

_KINDS = ("shifted_log", "box_cox", "log", "identity")
# A negative power leaves incomes with no mean, and one above two is not met with.
_POWERS = 0.0, 2.0
# At the first of these coordinates a shifted log is all but straight. At the second, the least
# shifted income is a millionth of the median's.
_CURVATURES = -6.0, 14.0
_LARGEST_LOG = 300
_FAR_BELOW = 20  # sds under the least income, where the identity's power of one cuts incomes off


def box_cox(values: Floats, power: float) -> Floats:
    logs = np.log(values)
    return np.expm1(power * logs) / power if power else logs


@dataclass(frozen=True)
class Transformation:
    """Each has a `coordinate`, which is ignored unless the parameter is to be estimated.

    Box-Cox's is its power, with a uniform prior. The shifted log's is the logit of a curvature:
    the share of the shifted median that lies above the least income. That share's prior is uniform.
    """

    kind: str
    incomes: Floats
    weights: Floats
    power: float | None  # None marks the parameter that is estimated
    shift: float | None

    @classmethod
    def read(
        cls, kind: Any, parameter: Any, shift: Any, incomes: pd.Series, weights: Floats
    ) -> Transformation:
        """The `incomes` are named as their column, and indexed as their table."""
        one_of("transform", kind, _KINDS)
        if parameter is not None:
            parameter = finite_number("transform_parameter", parameter)
        if shift is not None:
            shift = finite_number("transform_shift", shift)
        _check_parameters(kind, parameter, shift)
        values = incomes.to_numpy(float)
        power, shift = {
            "log": (0, 0),
            "shifted_log": (0, parameter),
            "box_cox": (parameter, shift or 0),
            "identity": (1, _FAR_BELOW * float(values.std()) - values.min()),
        }[kind]
        if shift is not None:
            _require_positive(kind, incomes, shift)
        return cls(kind, values, weights, power, shift)

    @property
    def estimated(self) -> str | None:
        """The name of the parameter that is estimated, if either is."""
        return "power" if self.power is None else "shift" if self.shift is None else None

    @property
    def limits(self) -> tuple[float, float]:
        """The range of the coordinate.

        If households tie at the least income, the likelihood grows without limit as the shift
        takes that to zero. So it is kept above zero, by a margin that grows with the ties.
        """
        if self.power is None:
            return _POWERS
        above = np.sort(self.incomes) - self.incomes.min()
        if (ties := np.count_nonzero(above == 0)) == 1:
            return _CURVATURES
        middle = self._middle - self.incomes.min()
        room = 0.6 * min(above[min(ties + ties // 4, len(above) - 1)], middle)
        return _CURVATURES[0], min(round(float(np.log(middle / room)), 2), _CURVATURES[1])

    def log_prior(self, coordinate: Floats) -> Floats:
        if self.power is None:
            return np.zeros_like(coordinate)
        return -np.logaddexp(0, coordinate) - np.logaddexp(0, -coordinate)

    @property
    def _middle(self) -> float:
        """The median of the incomes above the least, which most households could share."""
        return float(np.median(self.incomes[self.incomes > self.incomes.min()]))

    def at(self, coordinate: Any) -> tuple[Floats, Floats, Floats]:
        """The power, the shift, and the shifted median, by which shifted incomes are divided."""
        ones, least, middle = np.ones(np.shape(coordinate)), self.incomes.min(), self._middle
        shift = (middle - least) * np.exp(-coordinate) - least if self.shift is None else self.shift
        power = coordinate if self.power is None else self.power
        return power * ones, shift * ones, (middle + shift) * ones

    def parameter(self, coordinate: Floats) -> Floats:
        power, shift, _ = self.at(coordinate)
        return power if self.power is None else shift

    def _relative(self, coordinate: float) -> tuple[Floats, Floats]:
        """The transformed incomes and their log slopes, scaled to a slope of one at the median."""
        power, shift, scale = map(float, self.at(coordinate))
        ratios = (self.incomes + shift) / scale
        return scale * box_cox(ratios, power), (power - 1) * np.log(ratios)

    def _centre_and_spread(self, values: Floats) -> tuple[float, float]:
        centre = float(np.average(values, weights=self.weights))
        return centre, float(np.sqrt(np.mean((values - centre) ** 2)))

    def standardisation(self, coordinate: float) -> tuple[float, float]:
        """What takes a standardised value back to the median's scale, as a centre and a spread."""
        return self._centre_and_spread(self._relative(coordinate)[0])

    def standardised(self, coordinate: float) -> tuple[Floats, Floats]:
        """The sampler's outcomes, and the logs of their slopes in the incomes."""
        values, log_slopes = self._relative(coordinate)
        centre, spread = self._centre_and_spread(values)
        return (values - centre) / spread, log_slopes - np.log(spread)

    def rough(self, columns: Floats, weights: Floats) -> tuple[float, float]:
        """The mode and the sd of the coordinate, under weighted least squares on those columns."""
        from scipy.optimize import minimize_scalar

        root, (lowest, highest) = np.sqrt(weights), self.limits
        basis = np.linalg.qr(columns * root[:, None])[0]

        def depth(coordinate: float) -> float:
            outcome, log_slopes = self.standardised(coordinate)
            squares = np.sum((root * outcome - basis @ ((root * outcome) @ basis)) ** 2)
            height = weights @ (log_slopes - np.log(squares + 1e-12) / 2)
            return float(-height - self.log_prior(np.array(coordinate)))

        grid, step = np.linspace(lowest, highest, 11, retstep=True)
        best = min(grid, key=depth)
        bounds = max(best - step, lowest), min(best + step, highest)
        mode = minimize_scalar(depth, bounds=bounds, options={"xatol": 1e-3}).x
        curvature = (depth(mode - 0.01) - 2 * depth(mode) + depth(mode + 0.01)) / 0.01**2
        return round(float(mode), 2), float(max(curvature, 1e-6) ** -0.5)

    def conventional(self, incomes: Floats, coordinate: float) -> Floats:
        """The transformation as textbooks write it, on whose scale parameters are reported."""
        power, shift, _ = map(float, self.at(coordinate))
        return incomes if self.kind == "identity" else box_cox(incomes + shift, power)

    def inverse(self, values: Floats, coordinate: float) -> Floats:
        """The incomes that have those `conventional` values."""
        power, shift, _ = map(float, self.at(coordinate))
        if self.kind == "identity":
            return values
        with np.errstate(divide="ignore"):
            logs = np.log1p(np.maximum(power * values, -1)) / power if power else values
        incomes: Floats = np.exp(np.minimum(logs, _LARGEST_LOG)) - shift
        return incomes

    def describe(self, outcome: str, coordinate: float) -> str:
        power, shift, _ = map(float, self.at(coordinate))
        if self.kind == "identity":
            return outcome
        shifted = f"{outcome} {'+' if shift > 0 else '-'} {abs(shift):.6g}" if shift else outcome
        if self.kind != "box_cox":
            return f"log({shifted})"
        return f"the Box-Cox power {power:.4g} of {shifted}"


def _check_parameters(kind: str, parameter: float | None, shift: float | None) -> None:
    if parameter is not None and kind in ("log", "identity"):
        raise InputError(
            f"{option('transform', kind)} has no parameter.",
            remedy=f"Leave out {option('transform_parameter')}, or use "
            f"{option('transform', 'shifted_log')}, whose parameter is the shift.",
        )
    if shift is not None and kind != "box_cox":
        raise InputError(
            f"{option('transform_shift')} is for {option('transform', 'box_cox')}.",
            remedy=f"For a log, use {option('transform', 'shifted_log')} and give the shift in "
            f"{option('transform_parameter')}.",
        )
    if kind == "box_cox" and parameter is not None and not 0 <= parameter <= _POWERS[1]:
        raise InputError(
            f"Box-Cox's power must be from 0 to {_POWERS[1]:g}, and "
            f"{option('transform_parameter')} is {parameter:g}. Under a negative power, incomes "
            "have no mean.",
            remedy=f"Leave it out to estimate it, or use {option('transform', 'shifted_log')}.",
        )


def _require_positive(kind: str, incomes: pd.Series, shift: float) -> None:
    least, estimate = -float(incomes.min()) + 0, f"Use {option('transform', 'shifted_log')}"
    remedy = {
        "log": f"{estimate}, which estimates a shift.",
        "box_cox": f"{estimate}, or give a {option('transform_shift')} above {least:.10g}.",
    }.get(kind, f"Leave out {option('transform_parameter')}, or make it more than {least:.10g}.")
    refuse_rows(
        incomes.to_frame(),
        incomes.to_numpy(float) + shift <= 0,
        f"Column {incomes.name!r} must be above {0 - shift:.10g} for {option('transform', kind)}, "
        "and is not",
        remedy,
    )


def check_income_options(options: Mapping[str, Any]) -> None:
    """Takes a unit model's options, and refuses those that do not go with its `transform`."""
    if options["transform"] is None:
        for name in ("transform_parameter", "transform_shift", "unit_variance", "cluster_size"):
            if options[name] is not None:
                raise InputError(
                    f"{option(name)} is for a model of transformed incomes.",
                    remedy=f"Add {option('transform', 'shifted_log')}, or leave it out.",
                )
    elif options["family"] != "normal":
        raise InputError(
            f"{option('transform')} makes incomes normal, so it does not go with "
            f"{option('family', options['family'])}.",
            remedy="Leave one of them out.",
        )
    elif options["among"] is not None:
        raise InputError(
            f"With a {option('transform')}, the population is a census.",
            remedy=f"Leave out {option('among')}.",
        )
    elif options["finite_population"] not in (None, True):
        raise InputError(
            f"With a {option('transform')}, the estimates are of the census's own households.",
            remedy=f"Leave out {option('finite_population')}.",
        )


def income_formulas(
    terms: Any, unit_variance: Any, sample: pd.DataFrame, outcome: str
) -> list[tuple[Any, DesignMatrix]]:
    """The terms of the mean and any of the units' log sd, each with its matrix in the sample."""
    formulas = []
    for each in [terms] if unit_variance is None else [terms, one_sided(unit_variance)]:
        matrix = respondents_design(each, sample, outcome)
        require_rowwise(each, matrix, sample)
        require_identified(matrix, sample, np.ones(len(sample), dtype=bool), "sampled units")
        is_variance = each is not terms
        # A variance's constant is sd(unit), and the columns of a category would repeat it.
        if constant_combination(matrix.values) is None or (
            is_variance and np.ptp(matrix.values, axis=0).all()
        ):
            raise InputError(
                f"With a {option('transform')}, the formula '{each}' needs an intercept, or the "
                "estimates would depend on the units.",
                remedy="Leave out its '- 1' or '0 +'.",
            )
        formulas.append((each, matrix))
    return formulas
