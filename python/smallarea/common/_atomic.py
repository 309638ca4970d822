"""Writing a file so that it is either whole or as it was."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from ._errors import FileError, InputError
from ._messages import bare

Destination = str | os.PathLike[str] | BinaryIO

PARTIAL = ".smallarea-*.part"  # what a killed write leaves behind
_REMEDIES = {
    errno.ENOSPC: "The disk is full: free some space, or write elsewhere.",
    errno.EDQUOT: "The disk quota is used up: free some space, or write elsewhere.",
    errno.EFBIG: "It would be larger than the system allows: write elsewhere.",
    errno.ENOENT: "Its folder does not exist: create it first.",
    errno.EISDIR: "It is a folder: give the name of a file.",
    errno.EACCES: "Permission is denied: close any program that has it open, or write elsewhere.",
}


def as_path(given: Any, argument: str = "path") -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in str(given):
        raise InputError(f"{bare(argument)} must be a file's name or a Path, not {given!r}.")
    return Path(os.path.expanduser(given))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's refusal to write `path` into an error with a remedy."""
    try:
        yield
    except FileError:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, f"{error.strerror or error}: write elsewhere.")
        kept = " The earlier file is unchanged." if os.path.isfile(path) else ""
        refusal = FileError(f"{str(path)!r} cannot be written. {remedy}{kept}")
        refusal.errno = error.errno
        raise refusal from None


@contextmanager
def _beside(target: Path) -> Iterator[BinaryIO]:
    exists = target.exists()
    if exists and not os.access(target, os.W_OK):  # renaming would override the protection
        raise OSError(errno.EACCES, "")
    partial = target.with_name(PARTIAL.replace("*", secrets.token_hex(8)))
    try:
        with open(partial, "x+b") as file:
            if exists:
                with suppress(OSError):  # some file systems have no modes
                    shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def replacing(destination: Destination) -> Iterator[BinaryIO]:
    """A file that takes the place of `destination` once it is whole. An open one is used as is."""
    if not isinstance(destination, str | os.PathLike) and hasattr(destination, "write"):
        yield destination
        return
    with writing(path := as_path(destination)):
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            with open(path, "wb") as stream:
                yield stream
        else:
            with _beside(Path(os.path.realpath(path))) as file:
                yield file


def write_whole(destination: Destination, content: bytes) -> None:
    with replacing(destination) as file:
        file.write(content)
