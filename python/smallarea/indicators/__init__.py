"""Indicators of poverty and inequality: the request, the formulas and the direct estimates."""

from ._direct import direct_estimates
from ._formulas import value_of
from ._request import Indicator, Line, Request
