"""The stepwise search against brute force, and variance inflation against regressions."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import smallarea as sa

TERMS = ["x0", "x1", "x2", "x3", "x4", "x5", "g", "h", "x0:x1", "g:x2"]
FORMULA = "y ~ " + " + ".join(TERMS)


def data(seed, count=80, effect_sd=0.5):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(count, 6)) + rng.normal(size=(count, 1))).add_prefix("x")
    table = table.assign(g=rng.choice(list("abc"), count), h=rng.choice(list("pqrs"), count))
    table = table.assign(id=np.arange(count), area=np.arange(count) % 12, weight=1.0)
    table["se"] = np.exp(rng.normal(-0.3, 0.5, count))
    mean = 0.4 * table["x0"] * table["x1"] + 0.25 * table["x3"] + 0.6 * (table["g"] == "b")
    effects = rng.normal(0, effect_sd, count) + rng.normal(0, effect_sd, 12)[table["area"]]
    return table.assign(y=rng.normal(mean + effects, table["se"]))


def area_model(table, formula=FORMULA, **options):
    return sa.AreaModel(formula, table, area="id", se="se", **options)


def unit_model(table, formula=FORMULA, **options):
    population = {"population": table, "population_kind": "units", "method": "unweighted"}
    design = sa.Design(table, weight="weight")
    return sa.UnitModel(formula, design, area="area", **population, **options)


def columns_of(table, term):
    if ":" in term:
        first, second = (columns_of(table, name) for name in term.split(":"))
        return first * second
    return pd.get_dummies(table[[term]], drop_first=True).to_numpy(float)


def dense_criterion(table, terms, penalty, is_unit):
    """Maximises the likelihood with the whole covariance matrix."""
    x = np.hstack([np.ones((len(table), 1)), *(columns_of(table, term) for term in terms)])
    y, count, area = table["y"].to_numpy(), len(table), table["area"].to_numpy()

    def deviance(sd):
        covariance = np.diag(table["se"].to_numpy() ** 2 + sd**2)
        if is_unit:
            covariance = np.eye(count) + sd**2 * (area == area[:, None])
        root = np.linalg.cholesky(covariance)
        whitened = np.linalg.solve(root, np.column_stack([x, y]))
        squares = np.linalg.qr(whitened, mode="r")[-1, -1] ** 2
        misfit = count * (1 + np.log(squares / count)) if is_unit else squares
        return misfit + 2 * np.log(np.diag(root)).sum() + count * np.log(2 * np.pi)

    least = optimize.minimize_scalar(deviance, bounds=(0, 3)).fun
    return least + penalty * (x.shape[1] + 1 + is_unit)


def brute_force(table, penalty, direction, is_unit):
    chosen = set() if direction == "forward" else set(TERMS)
    path = [("", dense_criterion(table, chosen, penalty, is_unit))]
    while True:
        found = {
            term: dense_criterion(table, chosen ^ {term}, penalty, is_unit)
            for term in TERMS
            if direction != ("forward" if term in chosen else "backward")
            and all(set(each.split(":")) <= chosen ^ {term} for each in chosen ^ {term})
        }
        best = min(found, key=found.get, default=None)
        if best is None or found[best] >= path[-1][1]:
            return path
        chosen ^= {best}
        path.append((best, found[best]))


@pytest.mark.parametrize("build", [area_model, unit_model])
@pytest.mark.parametrize(
    ("criterion", "penalty", "direction", "effect_sd"),
    [("aic", 2, "both", 0.5), ("bic", np.log(80), "backward", 0), ("kic", 3, "forward", 0.3)],
)
def test_the_search_follows_brute_force(build, criterion, penalty, direction, effect_sd):
    table = data(1, effect_sd=effect_sd)
    steps = build(table).stepwise(criterion, direction=direction).steps
    terms, values = zip(*brute_force(table, penalty, direction, build is unit_model), strict=True)
    assert len(terms) > 1
    assert tuple(steps["term"]) == terms
    assert np.allclose(steps[criterion], values, rtol=0, atol=1e-5)


def test_the_search_does_not_depend_on_units():
    table = data(2)
    other = table.assign(y=1e7 * table["y"] + 1e9, se=1e7 * table["se"], x3=table["x3"] + 1e5)
    first, second = (area_model(each).stepwise().steps for each in (table, other))
    assert first["term"].equals(second["term"])
    assert np.allclose(np.diff(first["aic"]), np.diff(second["aic"]), atol=1e-5)


def test_the_chosen_model_keeps_its_options_and_tells_of_the_search(tmp_path):
    table = data(3).rename(columns={"x5": "two words", "y": "the outcome"})
    kept = ["x2 : g", "two words", "I(x4**2)", "x3 + 1"]
    formula = "`the outcome` ~ x0 + x1 + g * x2 + C(h) + `two words` + I(x4**2) + {x3 + 1}"
    priors = sa.Priors(coefficients={"C(h)": sa.Normal(0, 1), "x2": sa.Normal(5, 1e-3)})
    chosen = area_model(table, formula, priors=priors).stepwise("bic", keep=kept)
    assert chosen.candidates == ("x0", "x1", "C(h)")
    assert "C(h)" not in chosen.terms
    assert {"g", "x2", "g:x2"} < set(chosen.terms)
    plain = area_model(table, formula).stepwise("bic", keep=kept).model.eblup("ml")
    assert plain.bic == pytest.approx(chosen.steps["bic"].iloc[-1])
    fit = chosen.model.fit(seed=1)
    assert fit.parameters.summary().loc["x2", "estimate"] == pytest.approx(5, abs=0.01)
    fit.save(tmp_path / "fit.nc")
    for k, result in enumerate([sa.load(tmp_path / "fit.nc"), plain]):
        result.report(tmp_path / f"{k}.html")
        assert "of 3 candidate terms, on the same data" in (tmp_path / f"{k}.html").read_text()


def test_a_wide_search_calls_for_caution():
    verdict = area_model(data(4)).stepwise().model.fit(seed=1).verdict()
    assert any("of 10 candidate terms" in reason for reason in verdict.reasons)


def test_categories_that_stand_for_the_intercept_stay():
    chosen = area_model(data(5), "y ~ 0 + h + x4 + x5").stepwise("bic")
    assert chosen.candidates == ("x4", "x5")
    assert chosen.formula.startswith("y ~ 0 + h")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"criterion": "dic"}, "criterion"),
        (FORMULA, {"direction": "up"}, "direction"),
        (FORMULA, {"keep": "x9"}, "not a term"),
        ("y ~ 1", {}, "no term to choose"),
        ("y ~ 0 + x0 + x1", {"direction": "forward"}, "no intercept"),
        ("y ~ g:x0 + h:x0", {}, "share the margin"),
    ],
)
def test_a_search_that_cannot_work_is_refused(formula, options, message):
    with pytest.raises(sa.InputError, match=message):
        area_model(data(6), formula).stepwise(**options)


@pytest.mark.parametrize("build", [area_model, unit_model])
def test_inflation_factors_match_their_definitions(build):
    table, terms = data(7), ["x0", "x1", "h", "x0:x1"]
    found = build(table, "y ~ " + " + ".join(terms)).vif()
    assert list(found.index) == terms
    assert list(found["columns"]) == [1, 1, 3, 1]
    for term in terms:
        own = columns_of(table, term)
        others = np.hstack([np.ones((80, 1)), *(columns_of(table, t) for t in terms if t != term)])
        left, centred = own - others @ np.linalg.lstsq(others, own)[0], own - own.mean(axis=0)
        expected = np.linalg.det(centred.T @ centred) / np.linalg.det(left.T @ left)
        assert found.loc[term, "vif"] == pytest.approx(expected)


def test_collinear_terms_have_infinite_factors():
    priors = sa.Priors(coefficients=sa.Horseshoe())
    found = area_model(data(8), "y ~ x0 + x1 + I(x0 - x1) + x2", priors=priors).vif()
    assert list(np.isinf(found["vif"])) == [True, True, True, False]
    assert area_model(data(8), "y ~ 1").vif().empty
