"""A job's stepwise search, its horseshoe, and the variance inflation factors of its check."""

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from tests.cli.support import JOB, QUICK, assert_error, assert_published, job, ran, table

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::smallarea.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::smallarea.DataWarning"),
]
TERMS = "log(income) + log(people) + jobless + I(income > 30000)"
WIDE = JOB.replace("log(income)", TERMS)
QUICKER = WIDE.replace("draws = 100, chains = 2, ", "")
UNITS = """\
version = 1
data = "people.csv"
population = "cells.csv"
design = { weight = "weight" }
output = { report = false, aggregates = "state" }

[model]
type = "unit"
formula = "earnings ~ age + sex"
area = "county"
population_kind = "cells"
size = "people"
method = "pseudo"
"""


def model(name="poor", **options):
    options |= {"area": "county", "se": f"{name}_se", "kind": "mean", "size": "people"}
    return sa.AreaModel(f"{name} ~ {TERMS}", table("counties"), **options)


def test_the_chosen_formula_is_fitted_printed_and_recorded():
    text = QUICKER + 'stepwise = { criterion = "bic", direction = "forward", keep = "jobless" }\n'
    text += '[eblup]\ntransform = "log"\n'
    chosen = model().stepwise("bic", "forward", "jobless", transform="log")
    assert len(chosen.terms) < 4
    for result in (job("check", text), ran(text)):
        assert f"The search by BIC chose: {chosen.formula}\n" in result.out
    assert_published("estimates", chosen.model.eblup(transform="log").estimates)
    steps = pd.read_csv("job-results/selection.csv")
    np.testing.assert_allclose(steps["bic"][:-1], chosen.steps["bic"])
    assert steps.iloc[-1][["action", "term"]].tolist() == ["chosen", chosen.formula]
    assert "(unchanged)" in ran(text).out


def test_each_indicator_has_its_own_search():
    text = QUICKER.replace("poor", "{name}") + 'stepwise = "aic"\n[eblup]\n'
    ran(text + '[[indicators]]\nname = ["poor", "uninsured"]\n')
    formulas = set()
    for name in ("poor", "uninsured"):
        chosen = model(name).stepwise()
        assert_published(f"{name}/estimates", chosen.model.eblup().estimates)
        formulas.add(chosen.terms)
    assert len(formulas) == 2


def test_a_unit_model_is_searched_and_has_its_eblup():
    ran(UNITS + 'stepwise = "bic"\n[eblup]\nmethod = "ml"\nbootstrap = 60\n[fit]\nseed = 3\n')
    options = {"area": "county", "population_kind": "cells", "size": "people", "method": "pseudo"}
    design = sa.Design(table("people"), weight="weight")
    whole = sa.UnitModel("earnings ~ age + sex", design, population=table("cells"), **options)
    chosen = whole.stepwise("bic")
    assert chosen.terms == ("age",)
    wanted = chosen.model.eblup("ml", bootstrap=60, seed=3).estimates
    assert_published("estimates", wanted)
    assert_published("by-state", wanted.aggregate("state"))
    assert {"variance(county)", "variance(unit)"} < set(table("job-results/likelihood.csv"))


def test_check_prints_the_inflation_factors():
    counties = table("counties")
    correlation = np.corrcoef(counties["income"], np.log(counties["income"]))[0, 1]
    factor = f"{1 / (1 - correlation**2):,.1f}"
    printed = job("check", JOB.replace("log(income)", "log(income) + income")).out
    assert f"log(income) {factor}" in printed
    assert f" income {factor}" in printed
    assert "inflation" not in job("check", JOB).out


def test_the_horseshoe():
    ran(WIDE + 'priors.coefficients = "Horseshoe(1, slab=2)"\n')
    fit = model(priors=sa.Priors(coefficients=sa.Horseshoe(1, slab=2))).fit(**QUICK)
    assert_published("estimates", fit.estimates)


@pytest.mark.parametrize(
    ("text", "fragments"),
    [
        (WIDE + 'stepwise = "aicc"\n', ["model.stepwise.criterion", '"aic"']),
        (WIDE + 'stepwise.keep = "jobles"\n', ["model.stepwise.keep", "'jobless'"]),
        (
            WIDE.replace("poor", "uninsured") + 'stepwise.transform = "logit"\n',
            ['model.stepwise.transform = "identity"'],
        ),
        (WIDE + 'stepwise = {}\npriors.coefficients = "Horseshoe()"\n', ["model.stepwise"]),
        (WIDE + 'priors.coefficients = "Horseshoe(9)"\n', ["expects 9"]),
        (WIDE + 'priors.sd = "Horseshoe()"\n', ["model.priors.sd"]),
        (UNITS + '[eblup]\nmethod = "amrl"\n', ['eblup.method = "ml"']),
        (UNITS + '[eblup]\ntransform = "log"\n', ["eblup.transform is for an area model"]),
        (UNITS + 'family = "gamma"\n[eblup]\n', ['model.family = "gamma"']),
        (UNITS.replace("aggregates", "domains") + "[eblup]\n", ["output.domains"]),
    ],
)
def test_check_refuses_in_the_jobs_own_keys(text, fragments):
    assert_error(job("check", text), *fragments)
