"""A run's directory: a folder for each fit, whose record says what its files must hold."""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ..common import (
    PARTIAL,
    InputError,
    Message,
    __version__,
    texts_in,
    with_texts,
    write_whole,
    writing,
)
from ._working import Record

_held_locks = set[int]()
_FORMAT = 1
_RUN_FILE = "smallarea-run.json"
_RECORD_FILE = "smallarea-record.json"
_FAILURE_FILE = "smallarea-FAILED.txt"
_RESERVED = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # Windows forbids these.


def file_digest(path: Path) -> str | None:
    """The file's SHA-256, or None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def set_aside(path: Path) -> str:
    """Renames the file to the first free "<stem>.kept-<k><suffix>", and returns that name."""
    names = (path.with_name(f"{path.stem}.kept-{k}{path.suffix}") for k in itertools.count(1))
    free = next(name for name in names if not os.path.lexists(name))
    path.rename(free)
    return free.name


def _drop_locks() -> None:
    """A forked worker that outlives a killed run must not keep its directory locked."""
    while _held_locks:
        os.close(_held_locks.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_locks)


@contextmanager
def _exclusive(directory: Path) -> Iterator[None]:
    """Keeps a second run out of the directory, where the system can lock directories."""
    descriptor = None
    try:
        with suppress(ImportError, OSError):  # Windows and some network disks have no such locks.
            import fcntl

            _held_locks.add(descriptor := os.open(directory, os.O_RDONLY))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another run is using {str(directory)!r}. Wait for it to end, or use another "
                    "directory."
                ) from None
        yield
    finally:
        if descriptor is not None:
            _held_locks.discard(descriptor)
            os.close(descriptor)


def _read(path: Path) -> dict[str, Any]:
    """Reads a JSON record. One that cannot be read counts as absent, and is then made again."""
    try:
        content = json.loads(path.read_bytes())
        is_newer = content["format"] > _FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if is_newer:
        raise InputError(
            f"{str(path)!r} is of the newer format {content['format']}, from smallarea "
            f"{content.get('version')}. Upgrade smallarea, or use another directory."
        )
    return dict(content)


def _write(path: Path, **content: Any) -> None:
    text = json.dumps({"format": _FORMAT, "version": __version__, **content}, indent=1)
    write_whole(path, text.encode())


def _as_record(fields: Mapping[str, Any]) -> Record:
    return Record(**{**fields, **{name: tuple(fields[name]) for name in ("warnings", "files")}})


def _make_way(folder: Path, digests: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """Sets aside the files that no run wrote as they stand, or that are no longer outputs.

    Returns the digests of the files that may be replaced, and a notice for each one set aside.
    """
    stored = _read(folder / _RECORD_FILE)
    earlier = stored.get("record", {}).get("digests", {})
    # A killed run leaves some of its own files, and some that it was about to replace.
    generations = digests, earlier, stored.get("replaced", {})
    replaced, notices = {}, []
    for name in sorted({*digests, *earlier}):
        if Path(name).name != name or name in ("", "..") or not os.path.lexists(folder / name):
            continue
        digest = file_digest(folder / name)
        if name in digests and digest and digest in [each.get(name) for each in generations]:
            replaced[name] = digest
        else:
            why = "was not as a run left it" if name in digests else "is no longer an output"
            notices.append(f"{name!r} {why}, and is kept as {set_aside(folder / name)!r}.")
    return replaced, notices


def finished_records(directory: Path) -> list[Record]:
    records = _read(directory / _RUN_FILE).get("records")
    if records is None:
        raise InputError(
            f"{str(directory)!r} holds no finished run. Start the run again: it resumes."
        )
    return list(map(_as_record, records))


class RunDirectory:
    def __init__(self, path: Path, flat: bool) -> None:
        self._path, self._flat, self._taken = path, flat, set[str]()

    @contextmanager
    def locked(self) -> Iterator[None]:
        with writing(self._path):
            if self._path.exists() and not self._path.is_dir():
                raise InputError(f"{str(self._path)!r} is a file. A run needs a directory.")
            self._path.mkdir(parents=True, exist_ok=True)
            os.listdir(self._path)  # It must be readable too.
        with _exclusive(self._path):
            self._tidy(self._path)
            yield

    def earlier_seed(self) -> int | None:
        seed = _read(self._path / _RUN_FILE).get("seed")
        return seed if isinstance(seed, int) else None

    def describe(self, seed: int, records: list[Record] | None) -> None:
        """Writes the run's own file. It has no records until the run has ended."""
        listed = None if records is None else list(map(asdict, records))
        _write(self._path / _RUN_FILE, seed=seed, records=listed)

    def folder_for(self, name: str) -> str:
        """Uses the task's name, unless some system forbids it or confuses it with another."""
        if self._flat:
            return ""
        folder = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60].lstrip("-")
        if folder != name or not name or _RESERVED.fullmatch(name) or name.lower() in self._taken:
            digest = hashlib.sha256(name.encode("utf-8", "surrogatepass")).hexdigest()
            folder = f"{folder.strip('_') or 'fit'}.{digest[:10]}"
        self._taken.add(folder.lower())
        return folder

    @staticmethod
    def _tidy(folder: Path) -> None:
        for partial in folder.glob(PARTIAL):
            with suppress(OSError):
                partial.unlink()

    def reusable(self, folder: str, key: str) -> Record | None:
        """The earlier record, if it is for the same task and every one of its files is whole."""
        path = self._path / folder
        stored = _read(path / _RECORD_FILE)
        if stored.get("key") != key:
            return None
        try:
            messages = {str(each): each for each in map(Message.of, stored.get("messages", []))}
            # The messages get their options again, for a front end to word.
            record = _as_record(with_texts(stored["record"], lambda text: messages.get(text, text)))
        except (KeyError, TypeError):
            return None
        if any(file_digest(path / name) != digest for name, digest in record.digests.items()):
            return None
        with suppress(OSError):
            (path / _FAILURE_FILE).unlink()
        return replace(record, status="reused", folder=folder)

    def store(self, record: Record, key: str, files: Mapping[str, bytes]) -> Record:
        """Writes the record before the files, so that a later run can tell which files are ours."""
        path = self._path / record.folder
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        record = replace(record, files=tuple(files), digests=digests)
        with writing(path):
            path.mkdir(exist_ok=True)
            self._tidy(path)
            replaced, notices = _make_way(path, digests)
            fields = asdict(record)
            messages = [each.parts for each in texts_in(fields) if isinstance(each, Message)]
            _write(
                path / _RECORD_FILE, key=key, record=fields, replaced=replaced, messages=messages
            )
            for name, data in files.items():
                write_whole(path / name, data)
            (path / _FAILURE_FILE).unlink(missing_ok=True)
        return replace(record, warnings=(*record.warnings, *notices))

    def mark_failure(self, record: Record) -> None:
        """Marks an earlier run's files as out of date, so that they do not pass for this one's."""
        path = self._path / record.folder
        if (path / _RECORD_FILE).exists():
            text = f"The last run FAILED, so the files here are out of date.\n\n{record.error}\n"
            write_whole(path / _FAILURE_FILE, text.encode("utf-8", "replace"))
