"""The joint likelihood's gradient against finite differences. A wrong one only slows sampling."""

import numpy as np
import pytest

import smallarea as sa
from smallarea import _core
from tests.block_support import block_model, quick_fit
from tests.outcome_support import direct_of, formula_of, se_of, small_blocks

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chains have not", "ignore::smallarea.DataWarning"
)

RATES = {"b": 0.3, "a": 0.5, "c": 0.2}


@pytest.fixture
def built(monkeypatch):
    """The arguments and the result of the last call of each constructor."""
    calls = {}

    def watch(name):
        constructor = getattr(_core, name)

        def call(*arguments):
            calls[name] = arguments, constructor(*arguments)
            return calls[name][1]

        monkeypatch.setattr(_core, name, call)

    watch("OutcomeModel")
    watch("approximate_multivariate")
    return calls


@pytest.mark.parametrize(
    ("case", "response"),
    [
        ("identity areas", "predictor"),
        ("log areas", "predictor"),
        ("logit areas that add up", "shares"),
        ("blocks", "exponential"),
        ("blocks with an inverse Wishart", "exponential"),
        ("blocks that add up", "shares"),
        ("updated blocks that add up", "shares"),
    ],
)
def test_the_gradient_matches_finite_differences(case, response, built, instruction_set):
    blocks, formula = small_blocks(), formula_of(RATES)
    direct = direct_of(blocks, RATES, 0.2)
    direct.loc[1, list(RATES)] = np.nan
    options = {"se": se_of(RATES), "error_correlation": 0.3, "add_up": "add up" in case}
    options["effects"] = [sa.IID("state")]
    if "Wishart" in case:
        options["priors"] = sa.Priors(covariance=sa.InverseWishart(4, np.eye(3) + 0.5))
    if "areas" in case:
        groups = blocks.groupby("group").agg({"x": "mean", "size": "sum", "state": "first"})
        options |= {"area": "group", "size": "size", "kind": "total", "link": case.split()[0]}
        model = sa.AreaModel(formula, direct.join(groups, on="group"), **options)
    else:
        model = block_model(blocks, direct, formula, levels=["group"], **options)
    fit = quick_fit(model, 4, 1, threads=1)
    if "updated" in case:
        blocks.loc[0, "size"] = 0
        later = direct_of(blocks, RATES, 0.2, seed=1)
        fit.update(blocks, later, previous_correlation=0.4, draws=4, chains=1, seed=1, threads=1)

    (_, designs, _, used), likelihood = (
        built["OutcomeModel"][0],
        built["approximate_multivariate"][1].joint_likelihood(),
    )
    assert used.name == response
    size = designs[0].shape[1] + len(designs) * designs[0].shape[0]
    x = np.random.default_rng(0).normal(0, 0.5, size)
    slopes = [
        (likelihood.evaluate(x + step, [])[0] - likelihood.evaluate(x - step, [])[0]) / 2e-5
        for step in 1e-5 * np.eye(size)
    ]
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(likelihood.evaluate(x, [])[1], slopes, rtol=1e-6, atol=1e-6)
