"""A quick slice of `bench.calibration` and `bench.stress`, and a check of the former's bands."""

import warnings

import numpy as np
import pytest

import smallarea as sa
from bench import stress
from bench.calibration.ranks import KEPT, p_value
from bench.calibration.study import least_uniform, ranks

SLICE = ["large area log plain", "cell negative_binomial plain", "block plain"]


def test_the_bands_reject_uniform_ranks_as_often_as_they_say():
    samples = np.random.default_rng(1).integers(0, KEPT + 1, (120, 30))
    rate = np.mean([p_value(sample) <= 0.25 for sample in samples])
    assert abs(rate - 0.25) < 3.5 * np.sqrt(0.25 * 0.75 / len(samples))


@pytest.mark.long
@pytest.mark.parametrize("name", SLICE)
def test_the_truth_has_a_uniform_rank(name):
    quantity, p = least_uniform(ranks(name, range(60)))
    assert p > 0.01 / len(SLICE), quantity


@pytest.mark.long
def test_a_dropped_jacobian_is_caught():
    quantity, p = least_uniform(ranks("dropped Jacobian", range(200)))
    assert quantity == "sd(area)"
    assert p < 0.01 / len(SLICE)


@pytest.mark.long
def test_the_first_awkward_problems_converge():
    assert {stress.outcome(number)["result"] for number in range(8)} == {"converged"}


@pytest.mark.parametrize("number", [172, 498, 722, 847])
def test_a_gross_outlier_does_not_slow_the_chains(number):
    problem = stress.problem(number)
    assert (problem.link, problem.troubles[-1]) == ("logit", "outlier")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.DataWarning)
        checks = problem.model().fit(seed=1, progress=False).diagnostics()
    assert checks.converged
    assert checks.sampler["sweeps_per_draw"].max() <= 2
