"""Plots, the HTML report and exports. Heavy libraries load only with the modules that use them."""

from ._checks import judge
from ._csv import csv_bytes
from ._export import export
from ._reliability import CvLimits
from ._subject import Subject
from ._verdict import Verdict

__all__ = ["CvLimits", "Subject", "Verdict", "csv_bytes", "export", "judge"]
