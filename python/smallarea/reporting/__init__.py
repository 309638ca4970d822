"""Judges whether estimates are fit to publish, and exports their table.

Plots and the HTML report need heavy libraries, so they are kept apart in `reporting.figures`."""

from ._checks import doubts_about_model, judge
from ._context import CV_LIMITS, CvLimits, Exportable, ReportContext
from ._export import csv_bytes, export, export_indicators, indexed_csv
from ._sets import IndicatorSet, grouping_of, one_below_another, require_estimates
from ._suppression import Suppression
from ._verdict import Verdict
