"""Many fits at once: on any executor, resumable, and in flat memory."""

from ._engine import run_tasks
from ._fits import FitResult, Fits
from ._keeping import file_digest, set_aside
from ._many import fit_many
from ._task import Products, Record, Task
from ._working import controlled, failure

__all__ = [
    "FitResult",
    "Fits",
    "Products",
    "Record",
    "Task",
    "controlled",
    "failure",
    "file_digest",
    "fit_many",
    "run_tasks",
    "set_aside",
]
