"""From a specification to its posterior, and cross-validation."""

from ._sampling import (
    Mixing,
    Run,
    Sample,
    Settings,
    interruptibly,
    interruption,
    progress_bar,
    sample,
)
from .loo._areas import EstimateDensities, area_loo
from .loo._blocks import GroupPredictors
from .loo._outcomes import no_loo, outcomes_loo
from .loo._units import UnitLoo, Weighting

__all__ = [
    "EstimateDensities",
    "GroupPredictors",
    "Mixing",
    "Run",
    "Sample",
    "Settings",
    "UnitLoo",
    "Weighting",
    "area_loo",
    "interruptibly",
    "interruption",
    "no_loo",
    "outcomes_loo",
    "progress_bar",
    "sample",
]
