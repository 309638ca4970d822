"""Hierarchical Bayes small area estimation with benchmarking."""

import importlib as _importlib
from typing import TYPE_CHECKING

from . import _interrupts  # noqa: F401  (It must be in place before the slow imports.)
from .benchmarking import Constraints, Margins, TopDown, TwoStage
from .common import ConvergenceWarning, DataWarning, FileError, InputError, __version__
from .data import datasets
from .fits import (
    BlockEstimates,
    BlockFit,
    CellFit,
    Eblup,
    EblupComparison,
    Estimates,
    Fit,
    Indicators,
    MethodComparison,
    UnitFit,
    compare,
)
from .models import AreaModel, BlockModel, CellModel, Selection, UnitModel, load
from .reporting import Suppression, Verdict
from .results import (
    BenchmarkCost,
    BlockDiagnostics,
    Diagnostics,
    EblupDiagnostics,
    IncomeDiagnostics,
    Loo,
    Moran,
)
from .spec import (
    AR1,
    BYM2,
    IID,
    PC,
    SAR,
    BuiltIn,
    Flat,
    HalfCauchy,
    HalfNormal,
    Horseshoe,
    InverseGamma,
    InverseWishart,
    Normal,
    Priors,
    RandomWalk,
    Smooth,
    SpaceTime,
)
from .spec import EFFECTS as _EFFECTS
from .survey import (
    Design,
    DomainEstimates,
    GroupedDirect,
    SmoothedVariance,
    ValueDependentVariance,
    group_direct,
    population_from_margins,
)

# These load on first use, to keep `import smallarea` quick.
_LATE = {
    "CensusFile": ".io",
    "FitResult": ".runs",
    "Fits": ".runs",
    "fit_many": ".runs",
    "read_table": ".io",
}

if TYPE_CHECKING:
    from .io import CensusFile, read_table
    from .runs import FitResult, Fits, fit_many
else:

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(_importlib.import_module(_LATE[name], __name__), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LATE})


__all__ = [
    "AR1",
    "BYM2",
    "IID",
    "PC",
    "SAR",
    "AreaModel",
    "BenchmarkCost",
    "BlockDiagnostics",
    "BlockEstimates",
    "BlockFit",
    "BlockModel",
    "BuiltIn",
    "CellFit",
    "CellModel",
    "CensusFile",
    "Constraints",
    "ConvergenceWarning",
    "DataWarning",
    "Design",
    "Diagnostics",
    "DomainEstimates",
    "Eblup",
    "EblupComparison",
    "EblupDiagnostics",
    "Estimates",
    "FileError",
    "Fit",
    "FitResult",
    "Fits",
    "Flat",
    "GroupedDirect",
    "HalfCauchy",
    "HalfNormal",
    "Horseshoe",
    "IncomeDiagnostics",
    "Indicators",
    "InputError",
    "InverseGamma",
    "InverseWishart",
    "Loo",
    "Margins",
    "MethodComparison",
    "Moran",
    "Normal",
    "Priors",
    "RandomWalk",
    "Selection",
    "Smooth",
    "SmoothedVariance",
    "SpaceTime",
    "Suppression",
    "TopDown",
    "TwoStage",
    "UnitFit",
    "UnitModel",
    "ValueDependentVariance",
    "Verdict",
    "__version__",
    "compare",
    "datasets",
    "fit_many",
    "group_direct",
    "load",
    "population_from_margins",
    "read_table",
]

# Every registered effect is public, so a new one needs no line here.
globals().update(_EFFECTS)
__all__.extend(sorted(_EFFECTS.keys() - __all__))
