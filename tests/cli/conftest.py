import shutil

import pytest

from tests.cli.support import write_survey


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    return write_survey(tmp_path_factory.mktemp("survey"))


@pytest.fixture
def folder(survey, tmp_path, monkeypatch):
    """The current folder, with the files that the documentation's examples name."""
    shutil.copytree(survey, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path
