import warnings

import pytest

import smallarea as sa
from smallarea.io._table import read_table


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes or a path. Each of `warns` must be in a warning, and no other may come."""

    def read(contents, *warns, name="table.csv", **options):
        path = contents
        if isinstance(contents, str | bytes):
            path = tmp_path / name
            path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = read_table(path, **options)
        messages = [str(each.message) for each in caught]
        assert all(each.category is sa.DataWarning for each in caught), messages
        assert all(any(part in message for message in messages) for part in warns), messages
        assert all(any(part in message for part in warns) for message in messages), messages
        return table

    return read
