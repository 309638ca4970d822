"""Models, their effects and priors, and the hand-over to the sampler."""

from ._choice import Request
from ._dry_run import DryRun, SurveyEstimator, dry_indicators, dry_run, no_domain
from ._loading import load
from ._model import Model
from ._selection import Selection
from .areas._data import AREA_EFFECTS
from .areas._model import AreaModel
from .blocks._model import BlockModel
from .cells._model import CellModel
from .cells._respondents import WEIGHT_TERMS
from .cells._targets import ESTIMATORS
from .units._model import UnitModel
