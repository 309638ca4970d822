"""Writing the netCDF file: ArviZ's groups, and beside them a manifest with its arrays."""

from __future__ import annotations

import io
import json
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from ..common import Destination, replacing
from ..results import Group
from ._arrays import ArraySink, Tree, little_endian, raw_bytes

FORMAT = 1
OWN_GROUP = "smallarea"


def netcdf_name(name: str) -> str:
    """Without spaces either, which would split it in a list of coordinates."""
    return re.sub(r"^\W|^$|[/\s\x00-\x1f\x7f\ud800-\udfff]", "_", name[:200])


def _netcdf_text(value: Any) -> str:
    return re.sub(r"[\x00\ud800-\udfff]", "\ufffd", str(value))


class _Forgiving:
    """HDF5 cannot close a file after a failed write, and may crash. So it is told of none."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._position, self._end = file, 0, 0
        self.error: BaseException | None = None

    def _attempt(self, method: str, *arguments: Any) -> Any:
        try:
            if self.error is None:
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
    guarded = _Forgiving(file if is_direct else buffer)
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
