"""However a command ends, it prints no traceback."""

import errno
import io
import os
import subprocess
import sys
import warnings
from contextlib import redirect_stdout

import pytest

from smallarea.cli import _console, _run
from tests.cli.support import JOB, job, smallarea

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (MemoryError(), 1, "Error: The memory ran out."),
        (OSError(errno.EIO, "Input/output error", "a.csv"), 1, "Error: Input/output error, for"),
        (
            ZeroDivisionError("[red]"),
            1,
            "Error: Something unexpected happened (ZeroDivisionError: [r",
        ),
    ],
)
def test_any_error_is_one_line(monkeypatch, error, code, message):
    def fail(_):
        raise error

    monkeypatch.setattr(_run, "read_job", fail)
    result = smallarea("run job.toml")
    assert (result.code, result.err.count("\n")) == (code, 1)
    assert result.err.startswith(message)


def test_a_full_disk(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    for result in (job("run", JOB), smallarea("init counties.csv")):
        assert (result.code, result.err.count("\n")) == (1, 1)
        assert "The disk is full" in result.err


def test_a_closed_pipe_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "smallarea", "init", "counties.csv"]
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert (result.returncode, result.stderr) == (141, b"")


def test_a_librarys_warning_is_a_plain_line(monkeypatch):
    read = _run.read_job
    monkeypatch.setattr(
        _run, "read_job", lambda path: warnings.warn("Odd", stacklevel=1) or read(path)
    )
    assert job("check", JOB).err == "Warning: Odd\n"


def test_a_mistaken_flag_has_its_own_code():
    result = smallarea("run job.toml --[red]")
    assert result.code == 2
    assert "--[red]" in result.err


def test_text_cannot_steer_the_terminal_or_break_its_encoding():
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")) as out:
        _console.say("\x1b[2Jé")
    assert out.buffer.getvalue() == b"\\x1b[2J\\xe9\n"
