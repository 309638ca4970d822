"""Hierarchical Bayes small area estimation with benchmarking."""

import importlib as _importlib
from typing import TYPE_CHECKING

from .benchmarking import Constraints, Margins, TopDown, TwoStage
from .common import ConvergenceWarning, DataWarning, FileError, InputError, __version__
from .data import datasets
from .models import AreaModel
from .results import BenchmarkCost, Diagnostics, Estimates, Fit, Loo, Moran, compare
from .spec import (
    AR1,
    BYM2,
    IID,
    SAR,
    Flat,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    Normal,
    Priors,
    RandomWalk,
)
from .survey import (
    Design,
    DomainEstimates,
    GroupedDirect,
    SmoothedVariance,
    ValueDependentVariance,
    group_direct,
)

# These load on first use, to keep `import smallarea` quick.
_LATE = {
    "BlockDiagnostics": ".results._block_diagnostics",
    "BlockEstimates": ".results._block_fit",
    "BlockFit": ".results._block_fit",
    "BlockModel": ".models.blocks._model",
    "BuiltIn": ".models.blocks._built_in",
    "CellFit": ".results._cell_fit",
    "CellModel": ".models.cells._model",
    "FitResult": ".runs",
    "Fits": ".runs",
    "MethodComparison": ".results._unit_fit",
    "UnitFit": ".results._unit_fit",
    "UnitModel": ".models.units._model",
    "Verdict": ".reporting",
    "fit_many": ".runs",
    "load": ".storage._loading",
    "read_table": ".io._table",
}
if TYPE_CHECKING:
    from .io import read_table
    from .models import BlockModel, BuiltIn, CellModel, UnitModel
    from .reporting import Verdict
    from .results import (
        BlockDiagnostics,
        BlockEstimates,
        BlockFit,
        CellFit,
        MethodComparison,
        UnitFit,
    )
    from .runs import FitResult, Fits, fit_many
    from .storage import load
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
    "Constraints",
    "ConvergenceWarning",
    "DataWarning",
    "Design",
    "Diagnostics",
    "DomainEstimates",
    "Estimates",
    "FileError",
    "Fit",
    "FitResult",
    "Fits",
    "Flat",
    "GroupedDirect",
    "HalfCauchy",
    "HalfNormal",
    "InputError",
    "InverseGamma",
    "Loo",
    "Margins",
    "MethodComparison",
    "Moran",
    "Normal",
    "Priors",
    "RandomWalk",
    "SmoothedVariance",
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
    "read_table",
]
