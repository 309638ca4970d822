"""From a specification to its posterior, and cross-validation."""

from ._fitting import Settings, fit, interruptibly, interruption, progress_bar, sample
from ._loo import (
    EstimateDensities,
    GroupPredictors,
    UnitLoo,
    Weighting,
    area_loo,
    estimate_log_density,
    no_loo,
    outcomes_loo,
)
from ._nested import NestedErrorFit, NestedErrorSums
