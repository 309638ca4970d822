"""Saving and loading fits. The format is described in docs/saving.md."""

from ._fingerprint import data_fingerprint, fingerprint
from ._loading import load, load_tables
from ._saving import save_estimates, save_fit, save_tables
from ._scalars import UnknownTypeError, decode_scalar, encode_scalar

__all__ = [
    "UnknownTypeError",
    "data_fingerprint",
    "decode_scalar",
    "encode_scalar",
    "fingerprint",
    "load",
    "load_tables",
    "save_estimates",
    "save_fit",
    "save_tables",
]
