"""The fits and estimates that users hold: plain results, with the methods that publish them."""

from ._comparison import INFORMATIVE, MethodComparison, compare
from ._eblup import Eblup, EblupComparison
from ._estimates import BlockEstimates, Estimates
from ._fit import FITS, BlockFit, CellFit, Fit, Fitted, UnitFit
from ._indicators import Indicators
