"""Adjustments that make estimates meet official totals."""

from ._intervals import moved_interval
from ._one_stage import benchmark
from ._posterior import Adjusted, Posterior, variance_of
from ._solving import METHODS
from ._stages import Stages
from ._targets import Constraints, Margins, TopDown, TwoStage, group_values
from ._two_stage import LOSSES, benchmark_two_stage
from ._wording import one_stage_in_words, two_stage_in_words

__all__ = [
    "LOSSES",
    "METHODS",
    "Adjusted",
    "Constraints",
    "Margins",
    "Posterior",
    "Stages",
    "TopDown",
    "TwoStage",
    "benchmark",
    "benchmark_two_stage",
    "group_values",
    "moved_interval",
    "one_stage_in_words",
    "two_stage_in_words",
    "variance_of",
]
