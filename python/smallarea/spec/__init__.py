"""The frozen description of a model: families, links, effects, priors and the layout of a draw."""

from ._area_data import AreaData, resolve_kind
from ._coefficients import PredictorScale, constant_combination
from ._joint_predictor import JointPredictor, log_odds_scale
from ._links import LINKS, Link
from ._predictor import LinearPredictor
from ._priors import (
    BOUNDED_SD,
    Flat,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    Normal,
    Priors,
    ScalePrior,
    checked_priors,
)
from ._rows import FreshLevels, JointRuns, Means, Rows
from .effects._arranging import arranged, bind_to_rows, listed_effects, named_apart
from .effects._base import IID, Effect
from .effects._bound import BoundEffect
from .effects._spatial import BYM2, SAR
from .effects._temporal import AR1, RandomWalk
from .families import BINOMIAL, FAMILIES, NORMAL, UNIT, Family

__all__ = [
    "AR1",
    "BINOMIAL",
    "BOUNDED_SD",
    "BYM2",
    "FAMILIES",
    "IID",
    "LINKS",
    "NORMAL",
    "SAR",
    "UNIT",
    "AreaData",
    "BoundEffect",
    "Effect",
    "Family",
    "Flat",
    "FreshLevels",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "JointPredictor",
    "JointRuns",
    "LinearPredictor",
    "Link",
    "Means",
    "Normal",
    "PredictorScale",
    "Priors",
    "RandomWalk",
    "Rows",
    "ScalePrior",
    "arranged",
    "bind_to_rows",
    "checked_priors",
    "constant_combination",
    "listed_effects",
    "log_odds_scale",
    "named_apart",
    "resolve_kind",
]
