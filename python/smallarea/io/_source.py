"""A file's bytes, unpacked if they are compressed, and the format that they are in."""

from __future__ import annotations

import importlib
import io
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ..common import InputError, require_memory
from ..data import listing

SPLIT_IT = "Split the file, or save only the rows and columns that you need."
_HEAD = 1024
_CHUNK = 2**24
_COPIES = 3  # of a file's bytes, while they are decoded and scanned
# Real tables pack to a few per cent of their size at best. Large ones that do far better are
# refused before they fill the memory.
_LARGE, _MOST_EXPANSION = 2**28, 500

_PACKERS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"
_SIGNATURES = {
    _ZIP + b"|" + OLD_WORKBOOK: "excel",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00-\x08]": "stata",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": "sas",
    rb"\$FL[23]|.{0,200}SPSS PORT FILE": "spss",
}
_FOREIGN = {
    rb"%PDF": "a PDF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table|head|meta|body)": "a web page or XML",
    rb'(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*")': "JSON",
    rb"RD[XAB][23]\n|X\n\x00\x00": "an R data file",
    rb"SQLite format": "a database",
    rb"ARROW1": "an Arrow (Feather) file",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive that must be unpacked first",
    rb"version https://git-lfs": "a Git LFS pointer to data that were not fetched",
}
_SUFFIXES = {
    ".parquet": "parquet",
    ".dta": "stata",
    ".sas7bdat": "sas",
    ".xpt": "sas",
    ".sav": "spss",
    ".zsav": "spss",
    ".por": "spss",
}


def damaged(kind: str, error: object) -> InputError:
    return InputError(
        f"It cannot be read as {kind} ({str(error).strip() or type(error).__name__}). It may be "
        "damaged or cut short: copy or export it again."
    )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Other libraries' parsers meet a damaged file with exceptions of every type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged(kind, error) from None


def require_room(unpacked: int, packed: int) -> None:
    require_memory(_COPIES * unpacked, "Its contents", SPLIT_IT)
    if unpacked > max(_LARGE, _MOST_EXPANSION * packed):
        raise InputError(
            f"{packed:,} of its bytes unpack to {unpacked:,}, as no real table does. "
            "If you trust it, unpack it yourself or save it as CSV."
        )


@dataclass
class Source:
    path: Path
    head: bytes
    unpacked: bytes | None  # None if the file on disk is the thing to read

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.unpacked is None else len(self.unpacked)

    def read(self) -> bytes:
        require_room(self.size, self.size)
        return self.path.read_bytes() if self.unpacked is None else self.unpacked

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)

    @contextmanager
    def on_disk(self) -> Iterator[str]:
        if self.unpacked is None:
            yield str(self.path)
            return
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "table")).write_bytes(self.unpacked)
            yield str(copy)


def _drain(stream: IO[bytes], check: Callable[[int], None]) -> bytes:
    held = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        held.write(chunk)
        check(held.tell())
    return held.getvalue()


def _require_room_for_stream(unpacked: int, consumed: int, packed: int) -> None:
    """A stream does not state its size, but a large start foretells it."""
    require_room(unpacked, consumed)
    if unpacked > _LARGE:
        require_room(unpacked * packed // consumed, packed)


def _only_table(archive: zipfile.ZipFile) -> str | None:
    """The member to read, or None if the archive is itself a workbook."""
    names = archive.namelist()
    if "xl/workbook.bin" in names or "content.xml" in names:
        raise InputError("It is an .xlsb or OpenDocument file. Save it as .xlsx or CSV.")
    if "[Content_Types].xml" in names:
        return None
    files = [name for name in names if not re.search(r"/$|^__MACOSX|(^|/)\.", name)]
    # data.census.gov packs its notes beside the table.
    tables = [name for name in files if name.endswith("-Data.csv")] or files
    if len(tables) != 1:
        raise InputError(
            f"It is an archive of {len(files)} files ({listing(files)}). Unpack the one to read."
        )
    return tables[0]


def _unpacked(source: Source) -> bytes | None:
    for signature, packer in _PACKERS.items():
        if re.match(signature, source.head):
            with source.open() as file, parsing("a compressed file"):
                return _drain(
                    importlib.import_module(packer).open(file),
                    lambda size: _require_room_for_stream(size, file.tell(), source.size),
                )
    if source.head.startswith(_ZIP):
        with source.open() as file, parsing("a workbook or zip archive"):
            archive = zipfile.ZipFile(file)
            if (member := _only_table(archive)) is not None:
                require_room(archive.getinfo(member).file_size, source.size)
                return _drain(archive.open(member), lambda size: require_room(size, source.size))
    return None


def open_source(path: Path) -> Source:
    with path.open("rb") as file:
        piped = (
            None if os.path.isfile(path) else _drain(file, lambda size: require_room(size, size))
        )
        source = Source(path, file.read(_HEAD) if piped is None else piped[:_HEAD], piped)
    if (contents := _unpacked(source)) is not None:
        source = Source(path, contents[:_HEAD], contents)
    if not source.head:
        raise InputError("It is empty. Copy or export it again.")
    return source


def format_of(source: Source) -> str:
    """The contents decide, because many programs give a name such as .xls to anything."""
    for signature, format in _SIGNATURES.items():
        if re.match(signature, source.head, re.DOTALL):
            return format
    for signature, what in _FOREIGN.items():
        if re.match(signature, source.head, re.DOTALL):
            raise InputError(
                f"It is {what}, not a table that can be read. Save the table as CSV or .xlsx. "
                'If it is delimited text after all, give format="csv".'
            )
    if (named := _SUFFIXES.get(source.path.suffix.lower())) is not None:
        raise InputError(
            f"It is named as a {named} file, but does not begin as one. Copy it again, or if it "
            'is delimited text, give format="csv".'
        )
    return "csv"
