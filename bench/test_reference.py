"""Time for 1,000 draws of one chain, beside the paper's sampler: `pytest bench`."""

import numpy as np
import pytest

from bench.cases import case
from smallarea import _core


@pytest.mark.parametrize("name", ["counties_identity", "counties_log"])
@pytest.mark.parametrize("sampler", ["smallarea", "numpy_gibbs"])
def test_one_chain(benchmark, name, sampler):
    problem = case(name)
    run = {
        "smallarea": lambda: problem.fit(chains=1).estimates.draws[0],
        "numpy_gibbs": lambda: problem.reference_chain()[:, : len(problem.table)],
    }[sampler]
    benchmark.group = name
    draws = benchmark.pedantic(run, rounds=3, warmup_rounds=1)
    benchmark.extra_info["least_ess_of_areas"] = _core.convergence(draws[None], 2)[1].min()

    # Both are timed on the real job: they must beat the direct estimates.
    errors = (
        np.array([draws.mean(axis=0), problem.table["direct"]]) - problem.table["truth"].to_numpy()
    )
    model, direct = np.sqrt(np.mean(errors**2, axis=1))
    assert model < 0.7 * direct
