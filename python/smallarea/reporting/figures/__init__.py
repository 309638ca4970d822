"""Plots, maps and the HTML report. Importing this package loads Matplotlib and Jinja2."""

from ._estimate_plots import EstimatesPlots
from ._fit_plots import FitPlots, eblup_against_bayes
from ._maps import Shapes
from ._public_report import Presentation, write_public_report
from ._report import write_report
