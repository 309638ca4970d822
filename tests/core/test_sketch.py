import numpy as np
import pytest

from smallarea import _core


@pytest.mark.parametrize("draws", [5, 24, 1000])
def test_sketches_match_the_draws(draws, instruction_set):
    rng = np.random.default_rng(0)
    shape = 3, draws, 20
    two_modes = rng.normal(size=shape) + 8 * (rng.random(shape) < 0.2)
    logs = [
        1e-6 * rng.normal(size=shape),
        2 * rng.normal(size=shape),
        two_modes,
        np.log(rng.exponential(size=shape)),
    ]
    values = 1e4 * np.exp(np.concatenate(logs, axis=-1))
    probabilities = np.array([0.025, 0.25, 0.5, 0.975])
    mean, sd, *quantiles = _core.Sketches(values).summarise(probabilities, 2)
    np.testing.assert_allclose(mean, values.mean(axis=(0, 1)), rtol=1e-12)
    np.testing.assert_allclose(sd, values.std(axis=(0, 1), ddof=1), rtol=1e-8)
    # The share of draws below each quantile is right to about its Monte Carlo error, and one draw.
    for probability, quantile in zip(probabilities, quantiles, strict=True):
        error = np.sqrt(probability * (1 - probability) / (3 * draws))
        assert np.abs(
            (values < quantile).mean(axis=(0, 1)) - probability
        ).max() < 2.5 * error + 1 / (3 * draws)
