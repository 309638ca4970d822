"""Direct estimates: their sampling errors, and models of their variances."""

from ._covariance import labelled_matrix, read_covariance
from ._design import Design
from ._domain_estimates import Covariance, DomainEstimates
from ._error_correlation import across_periods, by_level, correlated, correlation_matrix
from ._factored import Factored
from ._grouped import GroupedDirect, group_direct
from ._model_input import ModelInput
from ._sampling_errors import SamplingErrors, read_sampling_errors
from ._variance_models import SmoothedVariance, ValueDependentVariance

__all__ = [
    "Covariance",
    "Design",
    "DomainEstimates",
    "Factored",
    "GroupedDirect",
    "ModelInput",
    "SamplingErrors",
    "SmoothedVariance",
    "ValueDependentVariance",
    "across_periods",
    "by_level",
    "correlated",
    "correlation_matrix",
    "group_direct",
    "labelled_matrix",
    "read_covariance",
    "read_sampling_errors",
]
