"""Sorts a streamed census into batches of whole groups, in memory or in a temporary file."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ....common import FileError, Floats, InputError, Integers

Records = NDArray[Any]  # Each household has one record, as `Households.records` makes it.

_BYTES_IN_MEMORY = 2**28  # More records than this go to a temporary file.
_BATCH_HOUSEHOLDS = 2**15  # Small groups are joined up to this size.
_BATCH_GROUPS = 256
_PIECE_BYTES = 2**26  # A larger group is read in pieces.


@dataclass(frozen=True)
class Households:
    """Some households of a census. Each array has a row for each of them."""

    numbers: Integers  # A household's place in the whole census fixes its error in each draw.
    columns: Floats  # They should be centred, since products are made in single precision.
    variance_columns: Floats
    levels: Integers  # Each entry of each effect has a column here, and in `slopes`.
    slopes: Floats | None
    weights: Floats | None
    lines: Floats  # Each of the request's `line_columns` has a column.
    groups: Integers  # Each grouping has a column.

    def records(self) -> Records:
        """The households as the core reads them, with a field for the group that is left unset."""
        count = len(self.numbers)
        fields = {
            "number": (np.int64, self.numbers[:, None]),
            "weight": (
                np.float64,
                np.ones((count, 1)) if self.weights is None else self.weights[:, None],
            ),
            "lines": (np.float64, self.lines),
            "levels": (np.int64, self.levels),
            "columns": (np.float32, self.columns),
            "variance_columns": (np.float32, self.variance_columns),
            "slopes": (np.float32, np.empty((count, 0)) if self.slopes is None else self.slopes),
        }
        layout = [(name, kind, values.shape[1:]) for name, (kind, values) in fields.items()]
        records = np.zeros(count, np.dtype([*layout, ("group", np.int32)], align=True))
        for name, (_, values) in fields.items():
            # The bound leaves room in single precision for products with the coefficients.
            if values.size and not -1e20 < values.min() <= values.max() < 1e20:
                raise InputError(
                    "Some households of the census have a covariate, a weight or a line that is "
                    "missing, infinite or far out of scale with the survey's.",
                    remedy="Check that the census and the survey have the same units and codes.",
                )
            records[name] = values
        return records


def _in_order(records: Records, keys: Integers) -> Records:
    """The records by rising key. Those of one key keep their order."""
    if (keys[1:] >= keys[:-1]).all():
        return records
    # NumPy sorts short integers in linear time, and copies plain bytes faster than fields.
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
    return records.view(f"V{records.itemsize}").take(order).view(records.dtype)


@contextmanager
def _using_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(
            "The census is too large to sort in memory, and the temporary folder "
            f"{f'{tempfile.tempdir!r} ' if tempfile.tempdir else ''}cannot hold it: "
            f"{error.strerror or error}.",
            remedy="Free some space there, or name another in the environment variable TMPDIR.",
        ) from None


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive whole groups. Only a batch of one group can have more than one piece."""

    groups: slice
    sizes: Integers
    pieces: list[range]  # These are the places of its records in the store.


class GroupStore:
    """The census sorted by one grouping. The groups' sizes give each batch its place in advance."""

    def __init__(self, counts: Integers, record: np.dtype[Any], file: IO[bytes]) -> None:
        self._counts, self._record, self._file = counts, record, file
        starts = np.concatenate([[0], np.cumsum(counts)])
        # The pieces decide how a sum is rounded, and so depend on nothing that a request changes.
        width = 8 + sum(record[name].shape[0] for name in ("columns", "variance_columns"))
        piece = max(_PIECE_BYTES // (4 * width), 1)
        self.batches: list[Batch] = []
        first = 0
        while first < len(counts):
            fitting = np.searchsorted(
                starts, starts[first] + min(_BATCH_HOUSEHOLDS, piece), "right"
            )
            end = int(np.clip(fitting - 1, first + 1, first + _BATCH_GROUPS))
            rows = range(starts[first], starts[end])
            pieces = [rows[at : at + piece] for at in range(0, max(len(rows), 1), piece)]
            self.batches.append(Batch(slice(first, end), counts[first:end], pieces))
            first = end
        self._batch_of_group = np.repeat(
            np.arange(len(self.batches)), [len(batch.sizes) for batch in self.batches]
        )
        self._next_place = np.array([batch.pieces[0].start for batch in self.batches], np.int64)
        self._seen = np.zeros(len(counts), np.int64)

    def add(self, records: Records, groups: Integers) -> None:
        self._seen += np.bincount(groups, minlength=len(self._seen))
        records["group"] = groups
        batches = self._batch_of_group[groups]
        counts = np.bincount(batches, minlength=len(self.batches))
        content, ends = _in_order(records, batches).view(np.uint8), np.cumsum(counts)
        size = self._record.itemsize
        with _using_disk():
            for batch in np.flatnonzero(counts):
                self._file.seek(int(self._next_place[batch]) * size)
                self._file.write(
                    content[(ends[batch] - counts[batch]) * size : ends[batch] * size].data
                )
            self._file.flush()
        self._next_place += counts

    @property
    def is_complete(self) -> bool:
        return bool((self._seen == self._counts).all())

    def read(self, piece: range) -> Records:
        """The records of a piece by group, and within each group in the census's order."""
        records = np.empty(len(piece), self._record)
        with _using_disk():
            self._file.seek(piece.start * self._record.itemsize)
            self._file.readinto(records.view(np.uint8))  # type: ignore[attr-defined]
        return _in_order(records, records["group"] - records["group"].min(initial=2**31 - 1))


@contextmanager
def _closing_quietly(file: IO[bytes]) -> Iterator[IO[bytes]]:
    try:
        yield file
    finally:
        with suppress(OSError):  # A full disk refuses the buffer again, and has been reported.
            file.close()


def open_stores(
    counts: list[Integers], record: np.dtype[Any], stack: ExitStack
) -> list[GroupStore]:
    """An empty store for each grouping, which lasts as long as the `stack`.

    A temporary file has no name, so that it goes even if the process is killed.
    """
    fits = sum(int(each.sum()) for each in counts) * record.itemsize <= _BYTES_IN_MEMORY
    stores = []
    for each in counts:
        with _using_disk():
            file = io.BytesIO() if fits else tempfile.TemporaryFile(prefix="smallarea-")  # noqa: SIM115
        stores.append(GroupStore(each, record, stack.enter_context(_closing_quietly(file))))
    return stores
