import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from smallarea import _core

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def awkward_chains(chains, draws, seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(9, chains, draws))
    slow, antithetic = lfilter([1], [1, -0.9], noise[0]), lfilter([1], [1, 0.6], noise[1])
    number = np.arange(chains)[:, None]
    series = [
        *(slow, antithetic, noise[2], np.exp(3 * noise[3]), -(noise[4] ** 2)),
        *(noise[5] + number, noise[6] * (1 + number), noise[7].round(), noise[8].cumsum(axis=1)),
    ]
    return np.stack(series, axis=-1)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("shape", [(4, 1000), (2, 301), (3, 24), (2, 9)])
def test_convergence_figures_match_arviz(shape):
    import arviz

    draws = awkward_chains(*shape, seed=1)
    posterior = arviz.convert_to_dataset(draws)
    expected = [
        arviz.rhat(posterior),
        arviz.ess(posterior, method="bulk"),
        arviz.ess(posterior, method="tail", prob=(0.05, 0.95)),
        arviz.mcse(posterior, method="mean"),
    ]
    np.testing.assert_allclose(_core.convergence(draws, 2), [e["x"] for e in expected], rtol=1e-7)


def test_a_large_offset_costs_no_digits():
    draws = awkward_chains(4, 200, seed=3)[..., :3]
    figures = _core.convergence(draws + 1e6, 1)[1:]
    np.testing.assert_allclose(figures, _core.convergence(draws, 1)[1:], rtol=1e-7)


def test_degenerate_draws_give_nan_and_never_crash():
    draws = np.random.default_rng(2).normal(size=(2, 50, 3))
    draws[0, 3, 0], draws[..., 1] = np.nan, 7
    figures = _core.convergence(draws, 1)
    assert np.isnan(figures[:, 0]).all()
    np.testing.assert_array_equal(figures[:, 1], [1, 100, 100, 0])
    assert np.isnan(_core.convergence(draws[:, :3], 1)).all()


@given(st.integers(1, 3), st.integers(2, 40), st.integers(1, 600), st.integers(1, 3))
def test_summaries_match_numpy(chains, count, areas, threads):
    draws = np.random.default_rng(count).normal(size=(chains, count, areas)).round(1)
    probabilities, pooled = np.array([0, 0.025, 0.5, 0.9, 1]), draws.reshape(-1, areas)
    expected = [pooled.mean(0), pooled.std(0, ddof=1), *np.quantile(pooled, probabilities, axis=0)]
    np.testing.assert_allclose(_core.summarise(draws, probabilities, threads), expected, atol=1e-12)


@pytest.mark.parametrize("count", [511, 512, 1280, 4001])
def test_tail_quantiles_are_exact_however_the_draws_are_arranged(count):
    values = np.random.default_rng(count).standard_cauchy(count)
    probed = np.arange(count) % (count // 128) == 0  # these mislead the search for the tail
    arrangements = [values, np.sort(values), values.round(), np.zeros(count), np.cumsum(values)]
    draws = np.column_stack([*arrangements, values - 1e6 * probed, values + 1e6 * probed])
    probabilities = np.array([0, 0.001, 0.025, 0.19, 0.81, 0.975, 0.999, 1])
    found = _core.summarise(draws[None], probabilities, 1)[2:]
    np.testing.assert_allclose(found, np.quantile(draws, probabilities, axis=0), rtol=1e-10)
