"""Results as plain data: estimates, fits and diagnostics, which know no particular model."""

from ._arviz import Group, arviz_groups, to_arviz
from ._benchmarks import BenchmarkableEstimates, BenchmarkCost
from ._calibration import Calibration, PartShifts, Shifting, Step, refuse_options
from ._chances import sketched_exceedance
from ._convergence import (
    LARGEST_R_HAT,
    Part,
    QuickCheck,
    convergence_table,
    failures,
    warn_of_dominant_draws,
)
from ._diagnostics import (
    BlockChecks,
    BlockDiagnostics,
    Diagnostics,
    EblupDiagnostics,
    IncomeChecks,
    IncomeDiagnostics,
    ModelChecks,
)
from ._direct import DirectEstimates, IndependentSum
from ._display import Displayed, format_number
from ._eblup import EblupResults, information_criteria
from ._estimates import EstimatesData, IndicatorFacts, summary_columns
from ._fit import BlockSketches, BlockSource, FitData, Results, Run, Source, Targets, level_columns
from ._loo import LeftOut, Loo, left_out, log_means
from ._moran import Moran
from ._normal import NormalErrors
from ._provenance import Provenance, Recipe, TargetRow, TargetTable, target_tables
from ._questions import ComparableEstimates
from ._stacking import interleaved, side_by_side, tables_side_by_side
