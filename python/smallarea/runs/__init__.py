"""Runs many fits at once, on any executor, and keeps their results in a directory.

An interrupted run resumes there, and memory does not grow with the number of fits. `fit_many` is
for users; job files go through `run_tasks`.
"""

from ._directory import file_digest, set_aside
from ._engine import run_tasks
from ._many import FitResult, Fits, fit_many
from ._working import Products, Record, Task, controlled, error_message
