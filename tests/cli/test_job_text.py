"""Job files as people save them."""

import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import smallarea as sa
from smallarea.jobs._text import as_toml, read_toml
from tests.support import refused

TEXT = """\
# L'année "dernière"
title = "Région “Nord” # 1"
data = 'a.csv'
bounds = [-1, 2]
report = true
"""
PLAIN = tomllib.loads(TEXT)


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "job.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_toml(path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(read, encoding, ending):
    assert read(TEXT.replace("\n", ending).encode(encoding)) == PLAIN


def test_a_code_page_warns_only_if_a_value_depends_on_it(read):
    with pytest.warns(sa.DataWarning, match="Windows-1252.*Région"):
        assert read(TEXT.encode("cp1252")) == PLAIN
    assert read("# année\na = 1".encode("cp1252")) == {"a": 1}


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        ("'a.csv'", "“a.csv”"),
        ("'a.csv'", "„a.csv“"),
        ("'a.csv'", "\u2018a.csv\u2019"),
        ("'a.csv'", '"a.csv”'),
        ("data = ", "data\u00a0=\u00a0"),
        ("-1", "\u22121"),
        ("true", "TRUE"),
        ("é", "e\u0301"),
    ],
)
def test_what_a_word_processor_substitutes(read, plain, typed):
    assert read(TEXT.replace(plain, typed)) == PLAIN


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r'"data\new\table.csv"', r"data\new\table.csv"),
        (r'"C:\Users\x.csv"', r"C:\Users\x.csv"),
        (r'"data\\new.csv"', r"data\new.csv"),
        (r"'data\new.csv'", r"data\new.csv"),
        ('"out\\"', "out\\"),
        (r'"caf\u00e9.csv"', "café.csv"),
    ],
)
def test_a_backslash_in_a_path_is_no_escape(read, typed, meant):
    assert read(f'file = {typed}\ndelimiter = "\\t"') == {"file": meant, "delimiter": "\t"}


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("target = 1,234", "without separators"),
        ("target = 0,16", "decimal point"),
        ("target = 16%", "or units"),
        ("kind = mean", "in quotation marks"),
        ("kind =", "a value"),
        ("version = 1", "once"),
    ],
)
def test_a_slip_gets_its_line_and_remedy(read, line, hint):
    with refused("Line 2", line, hint):
        read(f"version = 1\n{line}\n")


@pytest.mark.parametrize("content", [b"PK\3\4\0\0" + b"x" * 50, rb"{\rtf1 version = 1}"])
def test_other_kinds_of_file_are_named(read, content):
    with refused("is not a job"):
        read(content)


@given(st.text(st.characters(exclude_categories=["Cs"])))
def test_written_text_reads_back(text):
    assert tomllib.loads(f"a = {as_toml({text: [text]})}") == {"a": {text: [text]}}
