"""What every package shares: errors, option checks, limits, array types and safe writing."""

from ._atomic import PARTIAL, Destination, as_path, replacing, write_whole, writing
from ._errors import (
    DECISIVE_VALUES,
    FAILED_POPULATION,
    UNLIKE_ODDS,
    ConvergenceWarning,
    DataWarning,
    FileError,
    InputError,
    explaining,
    message_of,
    recording,
    warn,
    warning_prefix,
)
from ._executors import as_executor, capacity_of, is_lost, require_scheduler, require_version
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
    checks_are_current,
    finite_number,
    one_of,
    positive_number,
    probability,
    texts_in,
    true_or_false,
    whole_number,
    with_texts,
)
from ._process import holding_interrupts, ignoring
from ._types import Floats, Integers, Mask, Sparse
from ._version import __version__
