import re
import threading

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from smallarea.data._formula import design_matrix, split_formula
from smallarea.data._safe_formula import TRANSFORMS, only_safe_formulas
from tests.support import ROOT, area_model, refused, small_table

X = np.random.default_rng(0).uniform(0.1, 0.9, 24)
TABLE = pd.DataFrame({"x": X, "z": X[::-1], "g": list("abc") * 8, "code": [7, 8] * 12})
CENTRED = X - X.mean()


def columns(terms, table=TABLE):
    with only_safe_formulas():
        return design_matrix(split_formula(f"y ~ {terms}")[1], table).values[:, 1:]


VALUES = {
    "log(x)": np.log(X),
    "np.log(x)": np.log(X),
    "log2(x)": np.log2(X),
    "log10(x)": np.log10(X),
    "log1p(x)": np.log1p(X),
    "exp(x)": np.exp(X),
    "sqrt(x)": np.sqrt(X),
    "abs(x - 0.5)": abs(X - 0.5),
    "logit(x)": np.log(X / (1 - X)),
    "center(x)": CENTRED,
    "scale(x)": CENTRED / X.std(ddof=1),
    "I(x ** 2 / z - 1)": X**2 / X[::-1] - 1,
    "I(x ** (1 / 3))": np.cbrt(X),
    "{x * z}": X * X[::-1],
    "I((x > 0.5) & (g != 'a'))": (X > 0.5) & (TABLE["g"] != "a"),
    "I(1 * (x > 0.3) + 1 * (x > 0.6))": np.digitize(X, [0.3, 0.6]),
    "C(code)": TABLE["code"] == 8,
    "C(code, levels=[8, 7])": TABLE["code"] == 7,
    "Q('x')": X,
}
# Each spans every polynomial of that degree, in that many columns.
CURVES = {
    "poly(x, 2)": (2, 2),
    "poly(x, degree=3, raw=True)": (3, 3),
    "bs(x, df=4)": (3, 4),
    "bs(x, knots=[0.5], degree=2, lower_bound=0, upper_bound=1)": (2, 3),
    "cr(x, df=3, constraints='center')": (1, 3),
}


@pytest.mark.parametrize("term", VALUES)
def test_a_transform_gives_its_values(term):
    assert np.allclose(columns(term)[:, 0], VALUES[term])


@pytest.mark.parametrize("term", CURVES)
def test_a_curve_spans_its_polynomials(term):
    degree, width = CURVES[term]
    basis = np.column_stack([np.ones(len(X)), columns(term)])
    assert np.linalg.matrix_rank(basis) == basis.shape[1] == 1 + width
    assert np.allclose(basis @ np.linalg.lstsq(basis, X**degree)[0], X**degree)


def test_every_transform_is_tested_and_documented():
    page = (ROOT / "docs" / "jobs.md").read_text().split("## Formulas")[1].split("\n## ")[0]
    for text in (" ".join([*VALUES, *CURVES]), page):
        assert set(TRANSFORMS) <= set(re.findall(r"(\w+)\(", text))


@pytest.mark.parametrize(
    "name", ["a b", "rate (%)", "it's", 'a "b"', "2020", "log", "a.b", "größe", "a!!b~c", "x^2"]
)
def test_backticks_name_an_awkward_column(name):
    table = pd.DataFrame({name: X})
    assert np.allclose(columns(f"`{name}` + sqrt(`{name}`)", table).T, [X, np.sqrt(X)])
    assert np.allclose(columns(f"center(`{name}`)", table)[:, 0], CENTRED)


@pytest.mark.parametrize("name", ["m²", "µg", "class"])
def test_q_names_what_python_cannot(name):
    both = columns(f"`{name}` + sqrt(Q('{name}'))", pd.DataFrame({name: X}))
    assert np.allclose(both.T, [X, np.sqrt(X)])


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "I(open('made', 'w'))",
        "{open('made', 'w')}",
        "log(x):I(x.to_csv('made'))",
        "np.savetxt('made', x)",
        "x | open('made', 'w')",
        "C(g, levels=[open('made', 'w')])",
        "C(g, contr.sum)",
        "I([each for each in x])",
        "I((lambda: x)())",
        "I(x[0])",
        "I(x.values)",
        "I(f'{x}')",
        "I((z := x))",
        "I(__builtins__)",
        "log(*x)",
        "scale(x, _context=1)",
        "log(x, where=0)",
        "log(x, 10)",
        "poly(x, 100000)",
        "bs(x, df=100000)",
        "I(x + 9 ** 9 ** 9)",
        "I(x + (9 ** 99) ** 99)",
        "I(x + (1 << 99))",
        """center(x * (g == "it's"))""",
        """Q('a "b"')""",
    ],
)
def test_other_code_is_refused_and_not_run(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with refused("not allowed in a formula from a file"):
        columns(term)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "term",
    [
        "I((x > 0.3) + (x > 0.6))",
        "I(-(x > 0.3))",
        "I(abs(x > 0.3) + (z > 0.6))",
        "I(C(x > 0.3) + (z > 0.6))",
    ],
)
def test_comparisons_are_not_quietly_added_as_truth_values(term):
    with refused("1 * (x > 0)"):
        columns(term)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("I(code == 7 | 8)", "(year == 2020) | (year == 2021)"),
        ("I((code == 7) | 8)", "whole comparison"),
        ("poly(x, 2, raw='False')", "without quotation marks"),
    ],
)
def test_what_would_mean_something_else_is_refused(term, remedy):
    with refused(remedy):
        columns(term)


def test_every_formula_of_a_model_is_restricted():
    table, unsafe = small_table(), "I(n.abs())"
    with only_safe_formulas():
        with refused("not allowed"):
            area_model(table, ["y ~ x", f"pop ~ {unsafe}"], se=["se", "se"])
        with refused("not allowed"):
            area_model(table, variance_model=sa.SmoothedVariance(f"~ {unsafe}"))


def test_the_restriction_ends_with_its_block_and_binds_no_other_thread():
    found = []
    with only_safe_formulas():
        thread = threading.Thread(target=lambda: found.append(split_formula("y ~ I(x.abs())")))
        thread.start()
        thread.join()
    assert found[0][0] == split_formula("y ~ I(x.abs())")[0] == "y"
