"""Hierarchical Bayes small area estimation with benchmarking."""

import importlib as _importlib
from typing import TYPE_CHECKING

from ._errors import ConvergenceWarning, DataWarning, FileError, InputError
from ._version import __version__
from .benchmarking._targets import Constraints, Margins, TopDown, TwoStage
from .data import datasets
from .models._priors import Flat, HalfCauchy, HalfNormal, InverseGamma, Normal, Priors
from .models.areas._model import AreaModel
from .models.effects._base import IID
from .models.effects._spatial import BYM2, SAR
from .models.effects._temporal import AR1, RandomWalk
from .results._comparison import compare
from .results._cost import BenchmarkCost
from .results._diagnostics import Diagnostics
from .results._estimates import Estimates
from .results._fit import Fit
from .results._loo import Loo
from .results._moran import Moran
from .survey._design import Design
from .survey._domain_estimates import DomainEstimates
from .survey._grouped import GroupedDirect, group_direct
from .survey._variance_models import SmoothedVariance, ValueDependentVariance

# These load on first use, to keep `import smallarea` quick.
_LATE = {
    "BlockDiagnostics": ".results._block_diagnostics",
    "BlockEstimates": ".results._block_fit",
    "BlockFit": ".results._block_fit",
    "BlockModel": ".models.blocks._model",
    "BuiltIn": ".models.blocks._built_in",
    "CellFit": ".results._cell_fit",
    "CellModel": ".models.cells._model",
    "FitResult": ".runs._fits",
    "Fits": ".runs._fits",
    "MethodComparison": ".results._unit_fit",
    "UnitFit": ".results._unit_fit",
    "UnitModel": ".models.units._model",
    "Verdict": ".reporting._verdict",
    "fit_many": ".runs._many",
    "load": ".storage._loading",
    "read_table": ".data.reading._table",
}
if TYPE_CHECKING:
    from .data.reading._table import read_table
    from .models.blocks._built_in import BuiltIn
    from .models.blocks._model import BlockModel
    from .models.cells._model import CellModel
    from .models.units._model import UnitModel
    from .reporting._verdict import Verdict
    from .results._block_diagnostics import BlockDiagnostics
    from .results._block_fit import BlockEstimates, BlockFit
    from .results._cell_fit import CellFit
    from .results._unit_fit import MethodComparison, UnitFit
    from .runs._fits import FitResult, Fits
    from .runs._many import fit_many
    from .storage._loading import load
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
