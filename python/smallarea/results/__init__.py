"""What a fit returns: estimates, parameters and diagnostics."""

from ._arviz import Group, arviz_groups
from ._block_diagnostics import BlockChecks, BlockDiagnostics
from ._block_fit import BlockEstimates, BlockFit, BlockSketches, BlockSource
from ._cell_fit import CellFit
from ._comparison import compare
from ._convergence import (
    LARGEST_R_HAT,
    QuickCheck,
    convergence_table,
    failures,
    warn_of_dominant_draws,
)
from ._cost import BenchmarkCost
from ._diagnostics import Diagnostics, ModelChecks
from ._direct import DirectEstimates, IndependentSum
from ._display import Displayed, format_number
from ._estimates import Estimates
from ._fit import Fit
from ._loo import Loo, Observations, left_out, log_means
from ._moran import Moran
from ._outputs import CV_LIMITS
from ._provenance import Provenance, Recipe
from ._target_table import TargetRow, TargetTable
from ._unit_fit import INFORMATIVE, MethodComparison, UnitFit

__all__ = [
    "CV_LIMITS",
    "INFORMATIVE",
    "LARGEST_R_HAT",
    "BenchmarkCost",
    "BlockChecks",
    "BlockDiagnostics",
    "BlockEstimates",
    "BlockFit",
    "BlockSketches",
    "BlockSource",
    "CellFit",
    "Diagnostics",
    "DirectEstimates",
    "Displayed",
    "Estimates",
    "Fit",
    "Group",
    "IndependentSum",
    "Loo",
    "MethodComparison",
    "ModelChecks",
    "Moran",
    "Observations",
    "Provenance",
    "QuickCheck",
    "Recipe",
    "TargetRow",
    "TargetTable",
    "UnitFit",
    "arviz_groups",
    "compare",
    "convergence_table",
    "failures",
    "format_number",
    "left_out",
    "log_means",
    "warn_of_dominant_draws",
]
