"""Damaged files, and writes that fail."""

import errno
import os
import resource
import signal
import stat
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

import smallarea as sa
from smallarea.common._atomic import replacing
from tests.storage.kinds import SAVED
from tests.support import all_draws, refused

WHOLE = (SAVED / "format-1/area.nc").read_bytes()


@pytest.fixture
def path(tmp_path):
    (tmp_path / "fit.nc").write_bytes(WHOLE)
    return tmp_path / "fit.nc"


@contextmanager
def room_for(size):
    """Writes past that size fail in the system, as they do on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("length", [0, 5, 40, 100, 5000, len(WHOLE) // 2, len(WHOLE) - 1])
def test_a_truncated_file(path, length):
    path.write_bytes(WHOLE[:length])
    with refused("fit.nc", "truncated", "Copy it again"):
        sa.load(path)


def test_a_changed_byte_is_noticed_or_changes_nothing(path):
    expected, noticed = sa.load(path), 0
    for place in np.random.default_rng(0).integers(0, len(WHOLE), 60):
        damaged = bytearray(WHOLE)
        damaged[place] ^= 0x10
        path.write_bytes(damaged)
        try:
            loaded = sa.load(path)
        except sa.InputError:
            noticed += 1
            continue
        np.testing.assert_array_equal(all_draws(loaded), all_draws(expected))
        assert loaded.estimates.summary().equals(expected.estimates.summary())
    assert noticed > 0


def test_a_changed_draw_is_noticed(path):
    with h5py.File(path, "r+") as file:
        file["posterior/estimate"][0, 0, 0] += 1e-9
    with refused("damaged", "checksum"):
        sa.load(path)


def test_a_newer_format(path):
    with h5py.File(path, "r+") as file:
        file.attrs.update(smallarea_format=99, smallarea_version="31.0")
        del file["smallarea"]
    with refused("newer format 99", "smallarea 31.0", "Upgrade"):
        sa.load(path)


def test_other_files(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    h5py.File(tmp_path / "other.nc", "w").close()
    for name in ("table.csv", "other.nc"):
        with refused(name, "not written by smallarea"):
            sa.load(tmp_path / name)
    for missing in (tmp_path / "absent.nc", tmp_path):
        with refused("cannot be read"):
            sa.load(missing)
    with refused("file's name"):
        sa.load(3)


@pytest.mark.parametrize("room", [0, 3000, 200_000])
def test_a_failed_write_leaves_the_earlier_file(fit, path, room):
    with room_for(room), refused("fit.nc", "cannot be written", "earlier file is unchanged"):
        fit.save(path)
    assert path.read_bytes() == WHOLE
    assert os.listdir(path.parent) == ["fit.nc"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="the system has no /dev/full")
def test_a_full_disk(fit):
    with pytest.raises(sa.FileError, match="The disk is full") as caught:
        fit.save("/dev/full")
    assert caught.value.errno == errno.ENOSPC
    assert stat.S_ISCHR(os.stat("/dev/full").st_mode)


def test_places_that_cannot_be_written(fit, tmp_path):
    with refused("folder does not exist"):
        fit.save(tmp_path / "absent/fit.nc")
    with refused("It is a folder"):
        fit.save(tmp_path)


def test_replacing_keeps_links_and_permissions(path):
    path.chmod(0o640)
    (link := path.with_name("link.nc")).symlink_to(path)
    with replacing(link) as file:
        file.write(b"new")
        assert path.read_bytes() == WHOLE
    assert (link.is_symlink(), path.read_bytes()) == (True, b"new")
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
