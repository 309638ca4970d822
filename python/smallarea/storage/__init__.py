"""Saving and loading fits. The format is described in docs/saving.md."""

from ._arguments import SavedResult, data_fingerprint, decode, fingerprint
from ._netcdf import Stored, blaming, read_file
from ._results import (
    decode_estimates,
    decode_fit,
    load_tables,
    save_estimates,
    save_fit,
    save_tables,
)
from ._values import UnknownTypeError, decode_scalar, encode_scalar
