"""A file's bytes: unpacking them, recognising their format, and decoding their text."""

from __future__ import annotations

import codecs
import errno
import importlib
import io
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..common import FileError, InputError, bare, option, require_memory
from ..data import listing, unknown_name
from ._reading import Findings, Request

SPLIT_IT = "Split the file, or save only the rows and columns that you need."
_HEAD = 1024
_CHUNK = 2**24
_COPIES = 3  # a file's bytes are held this many times while they are decoded and scanned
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
# Agencies pack these beside a table: first files that are no tables, and then tables of notes.
_NOT_THE_TABLE = (
    r"\.(pdf|docx?|rtf|html?|xml|json|md|png|jpe?g|cbk|do|dc[ft]|map|fr[qw]|sas|sps|r|log)$",
    r"(?<![a-z])(m[e\xe9]ta[-_ ]?(data|daten|donn[e\xe9]es)|meta(?=_)|varmod(?=_)|read[-_ ]?me|"
    r"lisez[-_ ]?moi|notes|footnotes|codebook|dictionary|licen[cs]e)(?![a-z])",
)

BYTE_ORDER_MARKS = {  # UTF-32 comes first, because its byte-order mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1256", "cp850", "mac_roman")
_EAST_ASIAN = ("cp932", "gb18030", "cp949")
_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}")
# Other code pages, read as the Western one, give runs of accents or symbols inside words.
_NOT_WESTERN = re.compile(
    "[^\\x00-\\x7f\\xa0]{4}|[\\ufffd\\u0192\\u201a\\u2020\\u2021\\u02c6\\u02dc\\xa4\\xa6\\xa8\\xac\\xaf\\xb8]|[^\\W\\d][\\xa1-\\xa9\\xb1-\\xb3\\xb6\\xb9\\xbc-\\xbf\\xd7\\xf7\\u201d\\u201e][^\\W\\d]|[a-z][\\xc0-\\xde\\u017d]"
)
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c\x1d]")
_SAMPLE = 2**16
_LONGEST_LINE = 2**26
_REMEDIES = {
    errno.ENOENT: "It does not exist: check its name and its folder.",
    errno.EISDIR: "It is a folder: give the name of a file.",
    errno.EACCES: "Permission is denied: close any program that has it open, or ask for access.",
}


@contextmanager
def naming(file: Path | Callable[[], str]) -> Iterator[None]:
    """Names the file in any error. A function can also name a sheet that is chosen meanwhile."""
    place = file if callable(file) else lambda: repr(str(file))
    try:
        yield
    except InputError as error:
        raise error.within(f"{place()}: ") from None
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, f"{error.strerror or error}.")
        refusal = FileError(f"{place()} cannot be read. {remedy}")
        refusal.errno = error.errno
        raise refusal from None


def damaged(kind: str, error: object) -> InputError:
    return InputError(
        f"It cannot be read as {kind} ({str(error).strip() or type(error).__name__}). It may be "
        "damaged or cut short: copy or export it again."
    )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report as damage whatever another library's parser raises, which can be of any type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(f"Reading {kind} needs a library that does not load: {error}.") from None
    except Exception as error:
        raise damaged(kind, error) from None


def optional_library(name: str, kind: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {kind} needs {name.partition('.')[0]}. Install it with: "
            'pip install "smallarea[files]"'
        ) from None


def require_room_for_table(rows: int, columns: int, needed: int) -> None:
    remedy = "List only those that you need in columns, or split the file."
    require_memory(needed, f"Its {rows:,} rows of {columns:,} columns", remedy)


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
    """A stream does not state its size, so a large one's is projected from the part read."""
    require_room(unpacked, consumed)
    if unpacked > _LARGE:
        require_room(unpacked * packed // consumed, packed)


def _only_table(archive: zipfile.ZipFile, wanted: str | None) -> str | None:
    """The member to read, or None if the archive is itself a workbook."""
    names = archive.namelist()
    if "xl/workbook.bin" in names or "content.xml" in names:
        raise InputError("It is an .xlsb or OpenDocument file. Save it as .xlsx or CSV.")
    if "[Content_Types].xml" in names:
        return None
    files = [name for name in names if not re.search(r"/$|^__MACOSX|(^|/)\.", name)]
    if wanted is not None:
        tables = [name for name in files if name == wanted]
        if not (tables := tables or [name for name in files if name.endswith(f"/{wanted}")]):
            raise InputError(f"It has no file {wanted!r}. {unknown_name(wanted, files)}")
    else:
        tables = [name for name in files if name.endswith("-Data.csv")] or files  # data.census.gov
        for pattern in _NOT_THE_TABLE:
            tables = [name for name in tables if not re.search(pattern, name, re.I)] or tables
    if len(tables) != 1:
        raise InputError(
            f"It is an archive of {len(files)} files ({listing(files)}). Unpack the one to read.",
            remedy=f"Or name it, as in {option('member', tables[0], double=True)}."
            if tables
            else "",
        )
    return tables[0]


def _packer(head: bytes) -> Any:
    found = (name for signature, name in _PACKERS.items() if re.match(signature, head))
    return next(map(importlib.import_module, found), None)


def _unpacked(source: Source, wanted: str | None, findings: Findings) -> bytes | None:
    if (packer := _packer(source.head)) is not None:
        with source.open() as file, parsing("a compressed file"):
            return _drain(
                packer.open(file),
                lambda size: _require_room_for_stream(size, file.tell(), source.size),
            )
    if source.head.startswith(_ZIP):
        with source.open() as file, parsing("a workbook or zip archive"):
            archive = zipfile.ZipFile(file)
            if (member := _only_table(archive, wanted)) is not None:
                findings.attrs["member"] = member
                require_room(archive.getinfo(member).file_size, source.size)
                return _drain(archive.open(member), lambda size: require_room(size, source.size))
    return None


@contextmanager
def _unpacking(path: Path, wanted: str | None) -> Iterator[tuple[IO[bytes], bool]]:
    """A stream of the file's contents, and whether they are being unpacked."""
    with path.open("rb") as file:
        head = file.read(_HEAD)
        file.seek(0)
        if (packer := _packer(head)) is not None:
            with parsing("a compressed file"):
                yield packer.open(file), True
            return
        if head.startswith(_ZIP):
            with parsing("a workbook or zip archive"):
                archive = zipfile.ZipFile(file)
                if (member := _only_table(archive, wanted)) is not None:
                    yield archive.open(member), True
                    return
            file.seek(0)
        yield file, False


def head_of(path: Path, member: str | None) -> tuple[bytes, bool]:
    """The first bytes of a file's contents, and whether the file is compressed."""
    with _unpacking(path, member) as (stream, is_packed):
        if not (head := stream.read(_HEAD)):
            raise InputError("It is empty. Copy or export it again.")
        return head, is_packed


def open_source(path: Path, member: str | None, findings: Findings) -> Source:
    with path.open("rb") as file:
        piped = (
            None if os.path.isfile(path) else _drain(file, lambda size: require_room(size, size))
        )
        source = Source(path, file.read(_HEAD) if piped is None else piped[:_HEAD], piped)
    if (contents := _unpacked(source, member, findings)) is not None:
        source = Source(path, contents[:_HEAD], contents)
    if member is not None and "member" not in findings.attrs:
        raise InputError(f"{bare('member')} applies only to a zip archive. Leave it out.")
    if not source.head:
        raise InputError("It is empty. Copy or export it again.")
    return source


def format_of(source: Source) -> str:
    """Recognise the format by the contents, since programs give names such as .xls to anything."""
    for signature, format in _SIGNATURES.items():
        if re.match(signature, source.head, re.DOTALL):
            return format
    for signature, what in _FOREIGN.items():
        if re.match(signature, source.head, re.DOTALL):
            raise InputError(
                f"It is {what}, not a table that can be read.",
                remedy="Save the table as CSV or .xlsx. If it is delimited text after all, give "
                f"{option('format', 'csv', double=True)}.",
            )
    if (named := _SUFFIXES.get(source.path.suffix.lower())) is not None:
        raise InputError(
            f"It is named as a {named} file, but does not begin as one.",
            remedy="Copy it again, or if it is delimited text, give "
            f"{option('format', 'csv', double=True)}.",
        )
    return "csv"


def _line_at(data: bytes, offset: int, before: int) -> int:
    return before + 1 + (data.count(b"\n", 0, offset) or data.count(b"\r", 0, offset))


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or UTF-16's zero bytes reveal, if any."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:_SAMPLE:2], data[1:_SAMPLE:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 3 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def _require_text(data: bytes) -> None:
    sample = re.sub(rb"(?<=[ -~])\x00+", b"", data[:_SAMPLE])  # NULs after text are padding
    if len(_BINARY.findall(sample)) > 1 + len(sample) / 50:
        raise InputError(
            "It is neither text nor a workbook, Parquet, Stata, SAS or SPSS file. If it is "
            "damaged, copy it again; otherwise save the table as CSV or .xlsx."
        )


def _code_page(data: bytes, offset: int, before: int, findings: Findings) -> str:
    """Assume Western European for text that is not UTF-8, or refuse it if that reads badly."""
    start = max(offset - 20, 0)
    words = _WORD.findall(data, start, start + 16 * _SAMPLE)
    western = [word.decode("cp1252", "replace") for word in words]
    line = _line_at(data, offset, before)
    if not data[:offset].isascii():
        raise InputError(
            f"It is in UTF-8 up to line {line}, and there is cut short or in another encoding. "
            "Export it again, all in one encoding."
        )
    odd = [word for word, text in zip(words, western, strict=True) if _NOT_WESTERN.search(text)]
    if odd:
        readings = []
        for encoding in (*_CODE_PAGES, *_EAST_ASIAN):
            with suppress(UnicodeError):
                readings.append(
                    f"{odd[0].decode(encoding)!r} with {option('encoding', encoding, double=True)}"
                )
        raise InputError(
            "It is not in UTF-8, and does not say which encoding it is in. Line "
            f"{_line_at(data, data.find(odd[0], start), before)} has {', '.join(readings)}. "
            "Give the encoding that spells it right."
        )
    if accented := [text for text in western if re.search(r"[^\W\x00-\x7f]", text)]:
        findings.doubt(
            f"It is not in UTF-8 (line {line}), and was read as Western European, which gives "
            f"{accented[0]!r}. If that is right, give {option('encoding', 'cp1252', double=True)}; "
            'if not, give another, such as "cp1250" for Central European.'
        )
    return "cp1252"


def _not_valid(line: int, encoding: str) -> InputError:
    return InputError(
        f"Line {line} is not valid {encoding}. The file is cut short, or in another encoding: give "
        f"that, as in {option('encoding', 'cp1252', double=True)}."
    )


def _recoded(data: bytes, encoding: str, before: int) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        raise _not_valid(_line_at(data, getattr(error, "start", 0), before), encoding) from None


def _with_line_feeds(data: bytes) -> bytes:
    codes = np.frombuffer(data, np.uint8)
    returns = np.flatnonzero(codes == ord("\r"))
    if (codes.take(returns + 1, mode="clip") == ord("\n")).all():
        return data.replace(b"\r", b"")  # one byte is found much faster than two
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _known_encoding(data: bytes, given: str | None) -> str | None:
    # A byte-order mark is surer than an option that was written for last year's file.
    is_marked = data.startswith(tuple(BYTE_ORDER_MARKS))
    return _evident_encoding(data) if given is None or is_marked else given


def as_utf8(data: bytes, given: str | None, findings: Findings, before: int = 0) -> bytes:
    """The text in UTF-8, with line feeds as its only line ends. It follows `before` other lines."""
    if (encoding := _known_encoding(data, given)) is None:
        _require_text(data)
        encoding = "utf-8"
        try:
            if not data.isascii():
                data.decode()
        except UnicodeDecodeError as error:
            encoding = _code_page(data, error.start, before, findings)
            data = _recoded(data, encoding, before)
    else:
        data = _recoded(data, encoding, before)
        _require_text(data)
    findings.attrs["encoding"] = encoding
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS's end of file
    if b"\r" in data:
        data = _with_line_feeds(data)
    if (offset := data.find(b"\0")) >= 0:
        findings.doubt(
            f"Line {_line_at(data, offset, before)} has NUL bytes, and all such were left out. "
            "They are padding, or a sign of damage: check that line."
        )
        data = data.replace(b"\0", b"")
    return data


def text_blocks(path: Path, size: int, request: Request, findings: Findings) -> Iterator[bytes]:
    """What `as_utf8` would make of a whole file, in blocks of whole lines."""
    with _unpacking(path, request.member) as (stream, _):
        data, rest, before = stream.read(size), b"", 0
        known = _known_encoding(data, request.encoding)
        # Wide encodings have no line feed of one byte, so they are decoded before they are cut.
        decoder = None if known is None else codecs.getincrementaldecoder(known)()
        encoding = None if known is None else "utf-8"
        while data:
            following = stream.read(size)
            try:
                rest += data if decoder is None else decoder.decode(data, not following).encode()
            except UnicodeError as error:
                line = _line_at(data, getattr(error, "start", 0), before)
                raise _not_valid(line, str(known)) from None
            last_line_end = rest.rfind(b"\n") + 1 or rest.rfind(b"\r", 0, -1) + 1
            end = last_line_end if following else len(rest)
            if end == 0 and len(rest) > _LONGEST_LINE:
                raise InputError(f"Line {before + 1} has no end. Copy or export it again.")
            if end:
                lines, rest = as_utf8(rest[:end], encoding, findings, before), rest[end:]
                if encoding is None and not lines.isascii():  # the first accent settles it
                    encoding = findings.attrs["encoding"]
                before += lines.count(b"\n")
                yield lines
            data = following
