"""Reading a saved file's manifest and arrays, each checked against its checksum."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..common import FileError, InputError, __version__, require_memory
from ._arrays import Tree, raw_bytes
from ._writing import FORMAT, OWN_GROUP

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_RESTORE = "Copy it again from its source, or fit and save the model again."


@dataclass(frozen=True)
class Stored:
    """All that a file holds. It does not need the file any more."""

    path: Path
    content: Tree
    arrays: list[np.ndarray]

    def array(self, reference: Tree) -> np.ndarray:
        return self.arrays[reference]


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """What goes wrong in making sense of a file is the file's fault."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 and the decoders raise many kinds
        if "truncated file" in str(error):
            raise _truncated(path) from None
        raise InputError(f"{str(path)!r} is damaged ({error}). {_RESTORE}") from None


def _truncated(path: Path) -> InputError:
    return InputError(f"{str(path)!r} is truncated: its end is missing. {_RESTORE}")


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{str(path)!r} was not written by smallarea's save(). For a table, use read_table; for "
        "another sampler's draws, Estimates.from_arviz."
    )


def _require_hdf5(path: Path) -> None:
    try:
        with open(path, "rb") as file:
            start = file.read(64)
    except OSError as error:
        raise FileError(
            f"{str(path)!r} cannot be read: {error.strerror}. Check the name."
        ) from None
    if not _SIGNATURE.startswith(start[:8]):
        raise _foreign(path)
    if len(start) < 64:
        raise _truncated(path)


def _require_known_format(path: Path, attributes: Any) -> None:
    if "smallarea_format" not in attributes:
        raise _foreign(path)
    if (number := int(np.squeeze(attributes["smallarea_format"]))) > FORMAT:
        writer = attributes.get("smallarea_version", "?")
        writer = writer.decode() if isinstance(writer, bytes) else writer
        raise InputError(
            f"{str(path)!r} is of the newer format {number}, from smallarea {writer}. This is "
            f"smallarea {__version__}, which reads up to format {FORMAT}. Upgrade smallarea."
        )


def _read_array(root: Any, packed: Any, entry: Tree) -> np.ndarray:
    dtype, place = np.dtype(entry["type"]), entry["at"]
    if dtype.kind not in "biufcmM":
        raise TypeError(f"an array of the type {dtype}")
    array = np.empty(entry["shape"], dtype)
    if isinstance(place, str):
        root[place].read_direct(array)
    elif array.size:
        packed.read_direct(raw_bytes(array), np.s_[place : place + array.nbytes])
    if zlib.crc32(raw_bytes(array).data) != entry["crc32"]:
        raise ValueError("an array does not match its checksum")
    return array


def read_file(path: Path) -> Stored:
    import h5py

    _require_hdf5(path)
    # A file is replaced and never changed, so it needs no lock, which network disks may refuse.
    with blaming(path), h5py.File(path, "r", locking=False) as root:
        _require_known_format(path, root.attrs)
        own = root[OWN_GROUP]
        text = own["manifest"][...].tobytes()
        if zlib.crc32(text) != int(np.squeeze(own.attrs["crc32"])):
            raise ValueError("its manifest does not match its checksum")
        manifest = json.loads(text)
        entries, packed = manifest["arrays"], own["arrays"]
        require_memory(
            sum(math.prod(each["shape"]) * np.dtype(each["type"]).itemsize for each in entries),
            f"The draws and tables in {str(path)!r}",
            "Free some memory, or open it on a larger machine.",
        )
        arrays = [_read_array(root, packed, entry) for entry in entries]
    return Stored(path, manifest["content"], arrays)
