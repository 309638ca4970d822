"""Benchmarking: adjusting estimates so that they agree with official totals or means.

It works on any posterior's draws, in one stage or two, and knows nothing of the model.
"""

from ._goals import Goal, Parts, require_agreement
from ._one_stage import METHODS, benchmark
from ._posterior import Adjusted, Posterior, moved_interval, variance_of
from ._scales import SCALES, Scale
from ._shifts import Solver
from ._targets import (
    Constraints,
    Margins,
    TopDown,
    TwoStage,
    calibration_in_words,
    group_values,
    one_stage_in_words,
    two_stage_in_words,
)
from ._two_stage import LOSSES, Stages, benchmark_two_stage
