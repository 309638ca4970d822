"""What a model hands over when it is fitted by likelihood, as plain data."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..common import Floats, available_cores
from ._diagnostics import ModelChecks
from ._estimates import EstimatesData
from ._fit import FitData, Results, Source
from ._normal import NormalErrors
from ._provenance import Provenance


def information_criteria(
    log_likelihood: float, parameters: int, observations: int
) -> dict[str, float]:
    penalties = {"aic": 2, "bic": math.log(observations), "kic": 3}
    return {name: each * parameters - 2 * log_likelihood for name, each in penalties.items()}


def _as_sd(variance: float, se: float) -> tuple[float, float]:
    """The delta method fails near zero, where the root of the variance's own error serves."""
    sd = math.sqrt(variance)
    return sd, se / max(2 * sd, math.sqrt(se)) if se else 0.0


@dataclass(frozen=True, kw_only=True)
class EblupResults:
    estimates: EstimatesData  # made from `NormalErrors`
    checks: ModelChecks  # a p-value of NaN leaves out the check of the overall fit
    method: str
    description: str  # sentences on how the model was fitted, and where the MSEs come from
    coefficients: pd.Series
    covariance: Floats  # of the coefficients
    # These two give each estimate with its standard error, by effect. The areas' comes first.
    variances: Mapping[str, tuple[float, float]]
    correlations: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    log_likelihood: float
    restricted_log_likelihood: float | None = None
    observations: int  # the number that BIC counts
    seed: int | None = None  # of any bootstrap
    transform: str = "identity"  # the scale of the parameters and the residuals

    def _parameters(self) -> EstimatesData:
        others = {
            f"sd({name})": (*_as_sd(*each), 0, np.inf) for name, each in self.variances.items()
        }
        others |= {f"rho({name})": (*each, -1, 1) for name, each in self.correlations.items()}
        values, errors, *limits = np.array([*others.values()], dtype=float).T
        se = np.sqrt(np.diag(self.covariance))
        # The correlations have a stable square root, whatever the covariates' units.
        scales, axes = np.linalg.eigh(self.covariance / np.outer(se, se))
        shared = np.pad(se[:, None] * axes * np.sqrt(scales.clip(0)), ((0, len(others)), (0, 0)))
        normal = NormalErrors.of(
            np.append(self.coefficients, values), np.append(se, errors) ** 2, shared
        )
        names = pd.Index([*self.coefficients.index, *others], name="parameter")
        ranges = np.hstack([np.outer([-np.inf, np.inf], np.ones(len(se))), limits])
        return EstimatesData._trusted(normal, pd.DataFrame(index=names), limits=ranges)

    def as_fit(self, kind: str, provenance: Provenance, source: Source) -> FitData:
        """The data of a fit without a posterior, which is saved and reported as any other is."""
        parameters = self._parameters()
        figures = parameters._mean.tobytes() + self.estimates._mean.tobytes()
        origin = hashlib.sha256(figures + self.description.encode()).hexdigest()
        provenance = replace(provenance, seed=self.seed, origin=origin, eblup=self.description)
        parameters._provenance = Provenance(eblup=self.description)
        details = {
            "method": self.method,
            "transform": self.transform,
            "variances": {name: float(value) for name, (value, _) in self.variances.items()},
            "coefficients": len(self.coefficients),
            "log_likelihood": float(self.log_likelihood),
            "restricted_log_likelihood": self.restricted_log_likelihood,
            **information_criteria(float(self.log_likelihood), len(parameters), self.observations),
        }
        results, sampler = Results(self.estimates, details), pd.DataFrame()
        history = available_cores(), provenance, source, self.checks
        return FitData(kind, None, None, results, parameters, {}, sampler, *history)
