import numpy as np
import pytest

import smallarea as sa
from tests.support import TOLERANCE, area_model, mcse, refused, small_table


def test_categories_interactions_and_transforms_recover_their_coefficients():
    table = small_table(60).rename(columns={"n": "sample size"})
    first, second, third = (table["state"] == f"0{k}" for k in (1, 2, 3))
    columns = {
        "Intercept": np.ones(60),
        "state[T.02]": second,
        "state[T.03]": third,
        "log(`sample size`)": np.log(table["sample size"]),
        "I(x ** 2)": table["x"] ** 2,
        "sqrt(pop)": np.sqrt(table["pop"]),
        **{f"state[0{k + 1}]:x": s * table["x"] for k, s in enumerate([first, second, third])},
    }
    formula = "y ~ state + log(`sample size`) + I(x**2) + sqrt(pop) + state:x"
    priors = sa.Priors(coefficients=sa.Flat())
    fit = area_model(table.assign(se=0.03), formula, priors=priors).fit(seed=1)
    assert list(fit.parameters.areas.index) == [*columns, "sd(id)"]
    # With equal errors and flat priors, the posterior mean is the least-squares fit.
    expected = np.linalg.lstsq(np.array(list(columns.values()), float).T, table["y"])[0]
    draws = fit.parameters.draws[..., :-1]
    assert (abs(draws.mean(axis=(0, 1)) - expected) < TOLERANCE * mcse(draws)).all()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 0 + x",
        "y ~ center(x)",
        "y ~ (x + n)**2 + {x**3}",
        "y ~ bs(x, df=4)",
        "y ~ I(state == '01') + I(x > 0)",
        "y ~ C(state, contr.treatment('02'))",
        "y ~ 0 + C(n > 100):x + state",
    ],
)
def test_valid_formulas_converge(formula):
    assert area_model(small_table(30), formula).fit(seed=1).diagnostics().converged


@pytest.mark.parametrize(
    ("formula", "fragments"),
    [
        ("~ x", ["must have the form"]),
        ("y ~ x | state", ["IID('column')"]),
        ("y ~ x + (1 | state)", ["IID('column')"]),
        ("y ~ log(n) + x**2", ["I(x**2)"]),
        ("y ~ log(y + 1)", ["'y' is on both sides"]),
        ("y ~ x +", ["cannot be read"]),
        ("log(y) ~ x", ["one column", "link='log'"]),
        ("y ~ 0", ["no terms"]),
        ("y ~ popn", ["'popn'", "Did you mean 'pop'"]),
        ("y ~ log(z)", ["'z'", "lacks"]),
        ("y ~ nothing(x)", ["cannot be evaluated"]),
        ("y ~ log(x)", ["'log(x)' is not finite", "'002'"]),
        ("y ~ log(state)", ["'state' must hold numbers"]),
        ("y ~ id", ["'id[T.002]'", "too few areas"]),
        ("y ~ x + n + I(2 * x + 1)", ["'I(2 * x + 1)' is collinear with 'Intercept', 'x' in"]),
        ("y ~ I(0 * x)", ["'I(0 * x)' is zero"]),
        ("y ~ C(state, levels=['01', '02'])", ["cannot be evaluated", "03"]),
    ],
)
def test_bad_formulas(table, formula, fragments):
    with refused(*fragments):
        area_model(table, formula)


def test_numbers_stored_as_text_never_become_categories(table):
    for text in (
        table["x"].astype(str),
        (table["pop"] % 3).astype(str),
        table["pop"].map("{:,}".format),
    ):
        with refused("'z' must hold numbers", "C(z)"):
            area_model(table.assign(z=text), "y ~ z")


def test_a_gap_inside_a_transform_is_named(table):
    table.loc[4, "x"] = np.nan
    with refused("covariate 'x' is missing", "'005'"):
        area_model(table, "y ~ center(x)")


@pytest.mark.parametrize("state", ["01", "03"])
def test_a_category_seen_only_in_unsampled_areas(table, state):
    table.loc[table["state"] == state, "y"] = np.nan
    with refused(f"'state' has the category '{state}'", f"'0{state}'", "IID('state')"):
        area_model(table, "y ~ x + state")
