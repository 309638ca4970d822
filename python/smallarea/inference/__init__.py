"""From a specification to its posterior, and cross-validation."""

from ._fitting import Settings, fit, interruptibly, interruption, progress_bar, sample
from ._loo import (
    EstimateDensities,
    GroupPredictors,
    UnitLoo,
    Weighting,
    area_loo,
    no_loo,
    outcomes_loo,
)

__all__ = [
    "EstimateDensities",
    "GroupPredictors",
    "Settings",
    "UnitLoo",
    "Weighting",
    "area_loo",
    "fit",
    "interruptibly",
    "interruption",
    "no_loo",
    "outcomes_loo",
    "progress_bar",
    "sample",
]
