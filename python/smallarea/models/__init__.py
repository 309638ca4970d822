"""Models, their effects and priors, and the hand-over to the sampler."""

from ._recording import Model
from .areas._model import AreaModel
from .blocks._built_in import BuiltIn
from .blocks._model import BlockModel
from .cells._estimators import ESTIMATORS
from .cells._model import CellModel
from .cells._weights import WEIGHT_TERMS
from .units._model import UnitModel

__all__ = [
    "ESTIMATORS",
    "WEIGHT_TERMS",
    "AreaModel",
    "BlockModel",
    "BuiltIn",
    "CellModel",
    "Model",
    "UnitModel",
]
