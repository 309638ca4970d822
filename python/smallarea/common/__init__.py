"""What every package shares: errors, option checks, limits, array types and safe writing."""

from ._atomic import PARTIAL, Destination, as_path, replacing, write_error
from ._errors import (
    ConvergenceWarning,
    DataWarning,
    FileError,
    InputError,
    message_of,
    recording,
    warn,
    warning_prefix,
)
from ._limits import (
    MOST_CORRELATED,
    MOST_ENTRIES,
    MOST_ROWS,
    MOST_STORED,
    MOST_TERMS,
    require_at_most,
    require_memory,
)
from ._messages import Message, Part, bare, effect_option, in_python, marked, option
from ._options import (
    as_list,
    available_cores,
    finite_number,
    one_of,
    positive_number,
    probability,
    true_or_false,
    whole_number,
)
from ._types import Floats, Integers, Mask, Sparse
from ._version import __version__

__all__ = [
    "MOST_CORRELATED",
    "MOST_ENTRIES",
    "MOST_ROWS",
    "MOST_STORED",
    "MOST_TERMS",
    "PARTIAL",
    "ConvergenceWarning",
    "DataWarning",
    "Destination",
    "FileError",
    "Floats",
    "InputError",
    "Integers",
    "Mask",
    "Message",
    "Part",
    "Sparse",
    "__version__",
    "as_list",
    "as_path",
    "available_cores",
    "bare",
    "effect_option",
    "finite_number",
    "in_python",
    "marked",
    "message_of",
    "one_of",
    "option",
    "positive_number",
    "probability",
    "recording",
    "replacing",
    "require_at_most",
    "require_memory",
    "true_or_false",
    "warn",
    "warning_prefix",
    "whole_number",
    "write_error",
]
