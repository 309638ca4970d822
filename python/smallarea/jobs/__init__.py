"""Drafts, reads, checks and runs job files, which describe a whole analysis in TOML.

A job leads from data files, through a model and a benchmark, to published tables and a report.
"""

from ..data import level_in
from ._checking import check, require_usable_directory
from ._comments import MEANINGS, job_text
from ._drafting import Draft, document_of, draft
from ._job import Job, job_of, read_job
from ._publishing import ESTIMATES, SAVED_FIT
from ._reshaping import shaping_keys
from ._running import OVERVIEW, connected, run_job
from ._text import as_toml
from ._values import Settings
from ._vocabulary import in_flags, in_keys
