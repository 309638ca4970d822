"""The frozen description of a model: families, links, effects, priors and the layout of a draw."""

from ._categories import CategoryObservations, CategoryPredictor, category_predictor
from ._coefficients import PredictorScale, constant_combination, unshrunk_part
from ._complexity import PC
from ._effects import (
    EFFECTS,
    IID,
    BoundEffect,
    Effect,
    arranged,
    bind_to_rows,
    listed_effects,
    named_apart,
)
from ._family import LINKS, UNIT, UNIT_SD, Family, Link, squared_sine
from ._joint_predictor import JointPredictor, modelled_scales
from ._observations import (
    AreaData,
    DirectObservations,
    UnitObservations,
    require_possible,
    resolve_kind,
)
from ._predictor import LinearPredictor
from ._priors import (
    CovarianceDistribution,
    Flat,
    HalfCauchy,
    HalfNormal,
    Horseshoe,
    InverseGamma,
    Normal,
    Priors,
    ScalePrior,
    checked_priors,
)
from ._rows import Means, Rows, Shifts
from ._shares import Categories
from ._specification import (
    COEFFICIENTS,
    Approximated,
    BuiltIn,
    Draws,
    Layout,
    Observations,
    Specification,
)
from ._student import Mixture
from ._wishart import InverseWishart
from .effects._interaction import SpaceTime
from .effects._smooth import Smooth
from .effects._spatial import BYM2, SAR, describing_graphs
from .effects._temporal import AR1, RandomWalk
from .families import CATEGORY_FAMILIES, FAMILIES, NORMAL
