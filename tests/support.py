"""Helpers shared by the tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smallarea as sa
from bench import DATA
from smallarea import _core

ROOT = Path(__file__).parents[1]
# Monte Carlo standard errors. Over the suite's few thousand comparisons, a correct sampler
# exceeds this about once in a hundred seeds.
TOLERANCE = 4.5


def real_data(name, **options):
    path = DATA / name
    if not path.exists():
        pytest.skip(f"{name} is absent; set SMALLAREA_DATA to the folder of public data sets")
    return pd.read_csv(path, **options)


def all_draws(fit):
    return np.concatenate([fit.estimates.draws, fit.parameters.draws], axis=-1)


def mcse(draws):
    return _core.convergence(np.ascontiguousarray(draws), 1)[3]


def assert_moments(draws, expected):
    """Means and variances match a `Moments` to within the tolerance."""
    squares = (draws - expected.mean) ** 2
    for what, values, wanted, error in (
        ("mean", draws, expected.mean, expected.mean_error),
        ("variance", squares, expected.sd**2, expected.variance_error),
    ):
        z = (values.mean(axis=(0, 1)) - wanted) / np.hypot(mcse(values), error)
        assert np.abs(z).max() < TOLERANCE, f"{what}s are off by {z.round(1)} standard errors"


def small_table(count=12, seed=0):
    """Rates near 0.2 in three states, with a covariate."""
    rng = np.random.default_rng(seed)
    x, se = rng.normal(size=count), rng.uniform(0.02, 0.06, count)
    truth = 0.2 * np.exp(0.2 * x + rng.normal(0, 0.2, count))
    return pd.DataFrame(
        {
            "id": [f"{i + 1:03d}" for i in range(count)],
            "state": [f"0{i % 3 + 1}" for i in range(count)],
            "x": x,
            "n": rng.integers(20, 200, count),
            "pop": rng.integers(1000, 9000, count),
            "y": rng.normal(truth, se),
            "se": se,
        }
    )


def area_model(table, formula="y ~ x", **options):
    if not {"variance", "moe", "covariance"} & options.keys():
        options.setdefault("se", "se")
    return sa.AreaModel(formula, table, area="id", **options)


def block_covariance(table, correlation):
    """A labelled covariance with equal correlations within each state."""
    state, se = table["state"].to_numpy(), table["se"].to_numpy()
    shape = correlation * (state[:, None] == state) + (1 - correlation) * np.eye(len(table))
    return pd.DataFrame(shape * np.outer(se, se), index=table["id"], columns=table["id"])


def refused(*fragments):
    """Expects an InputError whose message has every fragment."""

    def has_all(error):
        return all(fragment in str(error) for fragment in fragments)

    return pytest.raises(sa.InputError, check=has_all)
