import subprocess
import sys

import pytest

import smallarea as sa
from tests.reference.published import CANADA


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)


def test_the_demo_prints_the_papers_table():
    result = run("-m", "smallarea", "demo", "--year", "1996")
    assert (result.returncode, result.stderr) == (0, "")
    rows = {
        line.split()[0]: line.split()[1:] for line in result.stdout.splitlines() if line.strip()
    }
    assert rows["Total"][0] == rows["Total"][4] == "719,439"
    assert int(rows["ONT"][2].replace(",", "")) == pytest.approx(CANADA[1996]["hb"][5], rel=0.01)


def test_an_error_is_one_line():
    result = run("-m", "smallarea", "demo", "--year", "2001")
    assert (result.returncode, result.stderr) == (
        1,
        "Error: year must be 1991 or 1996, not 2001.\n",
    )


def test_version():
    assert run("-m", "smallarea", "--version").stdout == f"smallarea {sa.__version__}\n"


def test_importing_the_package_loads_no_heavy_library():
    loaded = run("-c", "import sys, smallarea; print(*sys.modules)").stdout.split()
    assert "smallarea._core" in loaded
    assert not {"scipy", "formulaic", "arviz", "xarray", "rich", "typer"} & set(loaded)
