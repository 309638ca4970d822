"""Job files: from TOML and data files, through a model and a benchmark, to published tables."""

from ._checking import require_usable_directory
from ._drafting import Draft, draft
from ._flags import document_of
from ._job import Job, job_of, read_job
from ._margins import level_in
from ._overview import OVERVIEW
from ._publishing import ESTIMATES
from ._template import MEANINGS, job_text
from ._text import as_toml
from ._values import Settings
from ._vocabulary import in_flags, in_keys

__all__ = [
    "ESTIMATES",
    "MEANINGS",
    "OVERVIEW",
    "Draft",
    "Job",
    "Settings",
    "as_toml",
    "document_of",
    "draft",
    "in_flags",
    "in_keys",
    "job_of",
    "job_text",
    "level_in",
    "read_job",
    "require_usable_directory",
]
