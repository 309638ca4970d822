"""Indicators of poverty and inequality: what a user asks for, and how each is defined."""

from ._formulas import value_of, weighted_quantile
from ._request import Indicator, Line, Request
