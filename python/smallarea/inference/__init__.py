"""From a specification to its posterior, fits by likelihood, and cross-validation."""

from ._category_loo import CategoryLoo
from ._fitting import Settings, fit, interruptibly, interruption, progress_bar, sample
from ._likelihood import (
    AREA_METHODS,
    FayHerriotFit,
    IndependentAreas,
    Prediction,
    PredictionErrors,
    fit_fay_herriot,
    warn_of_zero_variance,
)
from ._likelihood_sar import SpatialAreas, is_at_limit
from ._likelihood_transforms import BACKTRANSFORMS, TRANSFORMS, Transform, bootstrap_mse, log_mse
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
from ._nested_prediction import NestedErrorPredictor
from ._subsets import SubsetLikelihood, SubsetSearch
