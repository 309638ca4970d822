"""A run's directory: a folder for each fit, whose record says what its files must hold."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ..common import PARTIAL, InputError, __version__, replacing, write_error
from ._keeping import file_digest, set_aside
from ._locking import exclusive
from ._task import Record

FORMAT = 1
RUN_FILE = "smallarea-run.json"
RECORD_FILE = "smallarea-record.json"
FAILURE_FILE = "smallarea-FAILED.txt"
_RESERVED = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # on Windows's disks


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise write_error(path, error) from None


def _read(path: Path) -> dict[str, Any]:
    """What cannot be read counts as absent, and is then made again."""
    try:
        content = json.loads(path.read_bytes())
        is_newer = content["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if is_newer:
        raise InputError(
            f"{str(path)!r} is of the newer format {content['format']}, from smallarea "
            f"{content.get('version')}. Upgrade smallarea, or use another directory."
        )
    return dict(content)


def _write(path: Path, **content: Any) -> None:
    text = json.dumps({"format": FORMAT, "version": __version__, **content}, indent=1)
    with replacing(path) as file:
        file.write(text.encode())


def _as_record(fields: Mapping[str, Any]) -> Record:
    return Record(**{**fields, **{name: tuple(fields[name]) for name in ("warnings", "files")}})


def _make_way(folder: Path, digests: Mapping[str, str]) -> tuple[dict[str, str], list[str]]:
    """The digests of the files that may be replaced, and a notice of each that was set aside."""
    stored = _read(folder / RECORD_FILE)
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
    records = _read(directory / RUN_FILE).get("records")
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
        with _writing(self._path):
            if self._path.exists() and not self._path.is_dir():
                raise InputError(f"{str(self._path)!r} is a file. A run needs a directory.")
            self._path.mkdir(parents=True, exist_ok=True)
            os.listdir(self._path)  # it must be readable too
        with exclusive(self._path):
            self._tidy(self._path)
            yield

    def earlier_seed(self) -> int | None:
        seed = _read(self._path / RUN_FILE).get("seed")
        return seed if isinstance(seed, int) else None

    def describe(self, seed: int, records: list[Record] | None) -> None:
        """A run without records has not ended."""
        listed = None if records is None else list(map(asdict, records))
        _write(self._path / RUN_FILE, seed=seed, records=listed)

    def folder_for(self, name: str) -> str:
        """The name itself if every system allows it, and does not take it for another's."""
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
        """The earlier record, if it is of the same task and every one of its files is whole."""
        path = self._path / folder
        stored = _read(path / RECORD_FILE)
        if stored.get("key") != key:
            return None
        try:
            record = _as_record(stored["record"])
        except (KeyError, TypeError):
            return None
        if any(file_digest(path / name) != digest for name, digest in record.digests.items()):
            return None
        with suppress(OSError):
            (path / FAILURE_FILE).unlink()
        return replace(record, status="reused", folder=folder)

    def store(self, record: Record, key: str, files: Mapping[str, bytes]) -> Record:
        """The record goes first, so that a later run knows every file here for its own or not."""
        path = self._path / record.folder
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        record = replace(record, files=tuple(files), digests=digests)
        with _writing(path):
            path.mkdir(exist_ok=True)
            self._tidy(path)
            replaced, notices = _make_way(path, digests)
            _write(path / RECORD_FILE, key=key, record=asdict(record), replaced=replaced)
            for name, data in files.items():
                with replacing(path / name) as file:
                    file.write(data)
            (path / FAILURE_FILE).unlink(missing_ok=True)
        return replace(record, warnings=(*record.warnings, *notices))

    def mark_failure(self, record: Record) -> None:
        """An earlier run's files stay, but must not pass for this one's."""
        path = self._path / record.folder
        if (path / RECORD_FILE).exists():
            with replacing(path / FAILURE_FILE) as file:
                text = (
                    f"The last run FAILED, so the files here are out of date.\n\n{record.error}\n"
                )
                file.write(text.encode("utf-8", "replace"))
