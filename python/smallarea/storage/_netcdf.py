"""The netCDF file: ArviZ's groups, and beside them a manifest with its checksummed arrays."""

from __future__ import annotations

import errno
import io
import json
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..common import (
    Destination,
    FileError,
    InputError,
    __version__,
    holding_interrupts,
    replacing,
    require_memory,
)
from ..results import Group
from ._values import ArraySink, Tree, little_endian, raw_bytes

FORMAT = 2
OWN_GROUP = "smallarea"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_RESTORE = "Copy it again from its source, or fit and save the model again."
# netCDF allows a name 256 bytes of UTF-8. The rest is for the suffix that tells like names apart.
_LONGEST_NAME = 240
# These tell of the system's trouble. A seek to a damaged address gives other numbers.
_NOT_THE_FILES_FAULT = {errno.EIO, errno.ESTALE, errno.EACCES, errno.EAGAIN, errno.ETIMEDOUT}


def netcdf_name(name: str) -> str:
    """Without spaces either, which would split it in a list of coordinates."""
    plain = re.sub(r"^\W|^$|[/\s\x00-\x1f\x7f\ud800-\udfff]", "_", name[:200])
    return plain.encode()[:_LONGEST_NAME].decode(errors="ignore")


def _netcdf_text(value: Any) -> str:
    return re.sub(r"[\x00\ud800-\udfff]", "\ufffd", str(value))


class _Forgiving:
    """HDF5 cannot close a file after a failed write, and may crash. So it is told of none."""

    def __init__(self, file: BinaryIO, heed_interrupt: Callable[[], None]) -> None:
        self._file, self._position, self._end = file, 0, 0
        self._heed_interrupt = heed_interrupt
        self.error: BaseException | None = None

    def _attempt(self, method: str, *arguments: Any) -> Any:
        try:
            if self.error is None:
                self._heed_interrupt()
                self._file.seek(self._position)
                return getattr(self._file, method)(*arguments)
        except BaseException as error:  # Ctrl-C too
            self.error = error
        return None

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._end)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        data: bytes = (self._attempt("read", size) or b"").ljust(size, b"\0")
        self._position += size
        return data

    def write(self, data: Any) -> int:
        self._attempt("write", data)
        self._position += len(data)
        self._end = max(self._end, self._position)
        return len(data)

    def truncate(self, size: int) -> None:
        self._attempt("truncate", size)
        self._end = size

    def flush(self) -> None:
        self._attempt("flush")


@contextmanager
def _netcdf(file: BinaryIO) -> Iterator[Any]:
    import h5netcdf

    is_direct = file.seekable() and file.readable() and file.tell() == 0
    buffer = io.BytesIO()
    with holding_interrupts() as heed_interrupt:
        guarded = _Forgiving(file if is_direct else buffer, heed_interrupt)
        try:
            # From this version on, HDF5 keeps checksums of its own structures.
            with h5netcdf.File(guarded, "w", libver=("v108", "v108")) as root:
                yield root
        finally:
            if guarded.error is not None:
                raise guarded.error from None
    if is_direct:
        file.seek(0, io.SEEK_END)
    else:
        file.write(buffer.getbuffer())


def _write_group(target: Any, group: Group) -> None:
    import h5py

    target.attrs.update(group.attributes)
    target.dimensions = {
        name: len(values)
        for name, (dimensions, values) in group.coordinates.items()
        if dimensions == (name,)
    }
    if levels := [name for name in group.coordinates if name not in target.dimensions]:
        target.attrs["coordinates"] = " ".join(levels)
    for name, (dimensions, values) in (group.coordinates | group.variables).items():
        if values.dtype.kind not in "iuf":
            labels = np.array(list(map(_netcdf_text, values)), dtype=object)
            target.create_variable(name, dimensions, h5py.string_dtype(), labels)
            continue
        variable = target.create_variable(name, dimensions, little_endian(values))
        for part in range(len(values)) if values.ndim == 3 else [slice(None)]:
            variable[part] = values[part]  # a chain at a time, since a view is copied


def _checksum(array: np.ndarray) -> int:
    checksum = 0
    for part in array if array.ndim == 3 else [array]:
        checksum = zlib.crc32(raw_bytes(part).data, checksum)
    return checksum


def _write_own(target: Any, content: Tree, sink: ArraySink, shown: Mapping[int, str]) -> None:
    """Arrays that ArviZ's groups show are not written again."""
    entries, packed, end = [], [], 0
    for array in sink.arrays:
        entry = {"type": little_endian(array).str, "shape": array.shape, "crc32": _checksum(array)}
        entries.append(entry | {"at": shown.get(id(array), end)})
        if id(array) not in shown and array.size:
            packed.append((end, array))
            end += array.nbytes
    manifest = json.dumps({"content": content, "arrays": entries}).encode()
    target.dimensions = {"character": len(manifest), "byte": max(end, 1)}
    target.attrs["crc32"] = np.int64(zlib.crc32(manifest))
    target.create_variable("manifest", ("character",), "u1", np.frombuffer(manifest, "u1"))
    arrays = target.create_variable("arrays", ("byte",), "u1")
    # Each write has a cost, and most arrays are a table's short columns.
    start, waiting = 0, list[np.ndarray]()
    for place, (offset, array) in enumerate(packed, 1):
        waiting.append(raw_bytes(array))
        stop = offset + array.nbytes
        if stop - start > 2**22 or place == len(packed) or packed[place][1].nbytes > 2**22:
            arrays[start:stop] = waiting[0] if len(waiting) == 1 else np.concatenate(waiting)
            start, waiting = stop, []


def write_file(
    destination: Destination,
    content: Tree,
    sink: ArraySink,
    groups: Mapping[str, Group],
    attributes: Mapping[str, str],
) -> None:
    """`attributes` are for other programs: loading relies on the format's number alone."""
    draws = groups["posterior"].variables if groups else {}
    shown = {id(values): f"posterior/{name}" for name, (_, values) in draws.items()}
    with replacing(destination) as file, _netcdf(file) as root:
        root.attrs["smallarea_format"] = np.int32(FORMAT)
        for name, text in attributes.items():
            root.attrs[name] = np.bytes_(text.encode("ascii", "backslashreplace"))
        for name, group in groups.items():
            _write_group(root.create_group(name), group)
        _write_own(root.create_group(OWN_GROUP), content, sink, shown)


@dataclass(frozen=True)
class Stored:
    """All that a file holds. It does not need the file any more."""

    path: Path
    format: int
    content: Tree
    arrays: list[np.ndarray]

    def array(self, reference: Tree) -> np.ndarray:
        return self.arrays[reference]


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Explains a failure to make sense of a file's contents, which have matched their checksums."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # The decoders raise many kinds.
        raise InputError(
            f"{str(path)!r} matches its checksums, but its contents cannot be used here ({error}). "
            "Open it with the libraries that saved it, or fit and save the model again."
        ) from None


@contextmanager
def _finding_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # HDF5 raises many kinds.
        if isinstance(error, OSError) and error.errno in _NOT_THE_FILES_FAULT:
            raise _unreadable(path, error, "Check its disk, and try again.") from None
        if "truncated file" in str(error):
            raise _truncated(path) from None
        raise InputError(f"{str(path)!r} is damaged ({error}). {_RESTORE}") from None


def _unreadable(path: Path, error: OSError, remedy: str) -> FileError:
    return FileError(f"{str(path)!r} cannot be read: {error.strerror}. {remedy}")


def _truncated(path: Path) -> InputError:
    return InputError(f"{str(path)!r} is truncated: its end is missing. {_RESTORE}")


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{str(path)!r} was not written by smallarea's save(). For a table, use read_table; for "
        "another sampler's draws, Estimates.from_arviz."
    )


def _require_hdf5(path: Path, start: bytes) -> None:
    if not _SIGNATURE.startswith(start[:8]):
        raise _foreign(path)
    if len(start) < 64:
        raise _truncated(path)


def _known_format(path: Path, attributes: Any) -> int:
    if "smallarea_format" not in attributes:
        raise _foreign(path)
    if (number := int(np.squeeze(attributes["smallarea_format"]))) > FORMAT:
        writer = attributes.get("smallarea_version", "?")
        writer = writer.decode() if isinstance(writer, bytes) else writer
        raise InputError(
            f"{str(path)!r} is of the newer format {number}, from smallarea {writer}. This is "
            f"smallarea {__version__}, which reads up to format {FORMAT}. Upgrade smallarea."
        )
    return number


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


def _read_stored(path: Path, file: BinaryIO, heed_interrupt: Callable[[], None]) -> Stored:
    import h5py

    with _finding_damage(path), h5py.File(file, "r") as root:
        number = _known_format(path, root.attrs)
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
        arrays = []
        for entry in entries:
            heed_interrupt()
            arrays.append(_read_array(root, packed, entry))
    return Stored(path, number, manifest["content"], arrays)


def read_file(path: Path) -> Stored:
    """HDF5 gets an open file and not its name, so it takes no lock and shares no handle.

    Network disks may refuse a lock, and ArviZ may have the file open with other settings.
    """
    try:
        with open(path, "rb") as file, holding_interrupts() as heed_interrupt:
            _require_hdf5(path, file.read(64))
            return _read_stored(path, file, heed_interrupt)
    except FileError:
        raise
    except OSError as error:
        raise _unreadable(path, error, "Check the name.") from None
