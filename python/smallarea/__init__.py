"""Hierarchical Bayes small area estimation with benchmarking."""

from ._errors import ConvergenceWarning, DataWarning, InputError
from ._version import __version__
from .benchmarking._targets import Constraints, Margins, TopDown, TwoStage
from .data import datasets
from .models._area import AreaModel
from .models._effects import IID
from .models._priors import Flat, HalfCauchy, HalfNormal, InverseGamma, Normal, Priors
from .results._cost import BenchmarkCost
from .results._diagnostics import Diagnostics
from .results._estimates import Estimates
from .results._fit import Fit
from .survey._variance_models import SmoothedVariance, ValueDependentVariance

__all__ = [
    "IID",
    "AreaModel",
    "BenchmarkCost",
    "Constraints",
    "ConvergenceWarning",
    "DataWarning",
    "Diagnostics",
    "Estimates",
    "Fit",
    "Flat",
    "HalfCauchy",
    "HalfNormal",
    "InputError",
    "InverseGamma",
    "Margins",
    "Normal",
    "Priors",
    "SmoothedVariance",
    "TopDown",
    "TwoStage",
    "ValueDependentVariance",
    "__version__",
    "datasets",
]
