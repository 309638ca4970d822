"""A census on disk, which is known by its contents and read in chunks."""

from __future__ import annotations

import hashlib
import os
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ..common import InputError, as_path, in_python
from ._reading import Findings, Request, checked_request
from ._source import naming
from ._streams import Stream, open_stream, streamed_format

_OPTIONS = dict.fromkeys(each.name for each in Request.__dataclass_fields__.values())
_CLOCK_STEP = 2  # seconds; some file systems record the time of a change no more finely

_Stamps = list[tuple[Path, int, int, int]]


def _in_natural_order(file: Path) -> list[Any]:
    """Sorts part-2 before part-10."""
    pieces = re.split(r"([0-9]+)", file.as_posix())
    return [[int(each) if place % 2 else each for place, each in enumerate(pieces)], file]


def _files(path: Path) -> list[Path]:
    """The file itself, or a folder's parts without the notes that writers leave beside them."""
    if not path.is_dir():
        return [path]
    found = [
        Path(folder, name)
        for folder, _, names in os.walk(path, onerror=_raise, followlinks=True)
        for name in names
    ]
    parts = [
        file
        for file in found
        if not any(name[0] in "._" and "=" not in name for name in file.relative_to(path).parts)
    ]
    if not parts:
        raise InputError("It is a folder with no files of data. Check its name.")
    return sorted(parts, key=_in_natural_order)


def _raise(error: OSError) -> None:
    raise error


def _stamps(path: Path) -> _Stamps:
    """What the system knows of the files, which changes whenever they are written."""
    found = ((file, file.stat()) for file in _files(path))
    return [(file, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for file, each in found]


def _digest(path: Path, stamps: _Stamps) -> str:
    digests = {}
    for file, *_ in stamps:
        if not file.is_file():
            raise InputError("It is a pipe or a device, and a census is read more than once.")
        with file.open("rb") as stream:
            digests[file] = hashlib.file_digest(stream, "sha256").hexdigest()
    if path in digests:
        return digests[path]
    lines = (f"{each} {file.relative_to(path).as_posix()}\n" for file, each in digests.items())
    return hashlib.sha256(os.fsencode("".join(lines))).hexdigest()


@dataclass
class _Known:
    """What has been found out about a file in this process."""

    stamps: _Stamps | None = None  # as they were when the digest last agreed
    stream: Stream | None = None


@dataclass(frozen=True)
class CensusFile:
    """A Parquet file or folder, or a CSV file, that is read in chunks and never held whole.

    A model makes one from a path. Call `CensusFile.of` yourself only to say how to read the file.

    Attributes
    ----------
    path : str
        The absolute path.
    digest : str
        The SHA-256 digest of its contents. A file that no longer has it is refused.
    options : dict
    """

    path: str
    digest: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, path: str | os.PathLike[str] | CensusFile, **options: Any) -> CensusFile:
        """The file as it is now.

        Parameters
        ----------
        path : path
        **options
            Those of `read_table`, such as `encoding`, `decimal`, `text` and `missing`.
        """
        if isinstance(path, CensusFile):
            return replace(path, options={**path.options, **options}) if options else path
        if unknown := options.keys() - _OPTIONS.keys():
            raise TypeError(f"CensusFile.of() got an unexpected keyword argument {min(unknown)!r}")
        checked_request(**_OPTIONS | options)
        file = Path(os.path.abspath(as_path(path)))
        with naming(file):
            stamps = _stamps(file)
            made = cls(str(file), _digest(file, stamps), options)
        made._trust(stamps)
        return made

    @staticmethod
    def can_stream(path: str | os.PathLike[str]) -> bool:
        """Whether it is a folder, Parquet or delimited text, and so can be read in chunks."""
        file = as_path(path)
        try:
            return (file.is_file() or file.is_dir()) and bool(streamed_format(file))
        except (InputError, OSError):
            return False

    def __str__(self) -> str:
        return Path(self.path).name

    @cached_property
    def _known(self) -> _Known:
        return _Known()

    def _trust(self, stamps: _Stamps) -> None:
        # A file that was written a moment ago could be written again under the same time.
        age = time.time() - max(changed for _, _, changed, _ in stamps) / 1e9
        self._known.stamps = stamps if abs(age) > _CLOCK_STEP else None

    def _verified(self) -> _Stamps:
        path = Path(self.path)
        if not path.exists():
            raise InputError(
                "The census is not there.",
                remedy="If it has moved, put it back"
                + in_python(", or open the saved fit with load(path, census=its_new_path).", "."),
                code="census moved",
            )
        if (stamps := _stamps(path)) != self._known.stamps:
            if _digest(path, stamps) != self.digest:
                raise InputError(
                    "Its contents are not those of the census that the model read.",
                    remedy="If it has changed, restore it, or make and fit the model again.",
                    code="census changed",
                )
            self._trust(stamps)
        return stamps

    def moved_to(self, path: str | os.PathLike[str]) -> CensusFile:
        """The same census in another place. A file with other contents is refused."""
        moved = replace(self, path=os.path.abspath(as_path(path)))
        moved.require_unchanged()
        return moved

    def require_unchanged(self) -> None:
        with naming(Path(self.path)):
            self._verified()

    @contextmanager
    def _reading(self) -> Iterator[tuple[Stream, _Stamps]]:
        path = Path(self.path)
        with naming(path):
            stamps, findings = self._verified(), Findings()
            try:
                if self._known.stream is None:
                    request = checked_request(**_OPTIONS | dict(self.options))
                    files = [file for file, *_ in stamps]
                    stream = open_stream(path, files, request, findings)
                    self._verified()
                    self._known.stream = stream
                yield self._known.stream, stamps
            except (InputError, OSError):
                self._verified()  # a change is the cause of whatever else it makes go wrong
                raise
        findings.warn(repr(self.path))

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        if self._known.stream is not None:
            return self._known.stream.names
        with self._reading() as (stream, _):
            return stream.names

    def require_numbers(self, names: Sequence[str]) -> None:
        """Names any rows whose words make one of these columns text. A chunk could not tell."""
        with self._reading() as (stream, _):
            for name in names:
                stream.require_numbers(name)

    def preview(self, rows: int, needed: Sequence[str] = ()) -> pd.DataFrame:
        """The first rows, with the `needed` columns and all the others that can be read."""
        with self._reading() as (stream, _):
            names = list(dict.fromkeys([*needed, *stream.readable]))
            return next(stream.chunks(names, rows, Findings()))

    def chunks(self, names: Sequence[str], rows: int) -> Iterator[pd.DataFrame]:
        """These columns, at most so many rows at a time, indexed by the file's row numbers."""
        findings = Findings()
        with self._reading() as (stream, stamps):
            for chunk in stream.chunks(names, rows, findings):
                # A folder may have thousands of parts, so those are looked at only in the end.
                if len(stamps) == 1 and _stamps(Path(self.path)) != stamps:
                    stamps = self._verified()
                findings.warn(repr(self.path))
                findings.forget_doubts()
                yield chunk
            self._verified()
