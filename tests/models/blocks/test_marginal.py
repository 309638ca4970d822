"""The log-normal marginal model: moments, quasi-likelihood, residuals and tests by level."""

import numpy as np
import pytest

import smallarea as sa
from smallarea import _core
from tests.block_support import LEVELS, block_model, block_tables, group_covariance, quick_fit
from tests.reference import blocks as reference
from tests.support import TOLERANCE

CASES = [((), 1), ((), 4), (("state",), 1), (("sex", "county", "state"), 100)]


def test_moments_match_simulation():
    rng, count = np.random.default_rng(0), 400_000
    log_median, variances = rng.normal(size=6), np.array([0.09, 0.16, 0.04])
    levels = [
        np.array(codes) for codes in ([0, 0, 0, 1, 1, 1], [0, 1, 0, 1, 0, 1], [0, 0, 1, 2, 2, 3])
    ]
    effects = sum(
        np.sqrt(variance) * rng.normal(size=(count, 4))[:, codes]
        for variance, codes in zip(variances, levels, strict=True)
    )
    totals = np.exp(log_median + effects + 0.4 * rng.normal(size=(count, 6)))
    partitions = [_core.Partition(4, codes) for codes in levels]
    moments = _core.LogNormalMoments(log_median, 0.16, partitions, variances)
    covariance = np.diag(moments.own) + (moments.loadings @ moments.loadings.T).toarray()
    errors = totals - moments.mean
    for gap in (errors, errors[:, :, None] * errors[:, None, :] - covariance):
        assert np.abs(gap.mean(axis=0) / gap.std(axis=0)).max() * np.sqrt(count) < TOLERANCE


class Dense:
    """A fit, and its marginal model at the posterior means, written out in full."""

    def __init__(self, effects, span, total=None):
        self.blocks, direct = block_tables(3, 2, 3, seed=1)
        direct.loc[[2, 6, 7, 8], "direct"] = np.nan
        self.errors = group_covariance(direct, span)
        self.direct, self.seen = direct["direct"].dropna().to_numpy(), direct["direct"].notna()
        effects = {name: sa.IID(name) for name in effects}
        options = {"covariance": self.errors, "effects": effects.values(), "total": total}
        self.fit = quick_fit(block_model(self.blocks, direct, **options))

        draws = self.fit.parameters.draws.reshape(-1, 3 + len(effects))
        self.x = np.column_stack([np.ones(len(self.blocks)), self.blocks["x"]])
        kernels = [reference.indicators(self.blocks[name]) for name in ["id", *effects]]
        shared = sum(
            v * k.T @ k for v, k in zip(np.mean(draws[:, 2:] ** 2, 0), kernels, strict=True)
        )
        log_median = np.log(self.blocks["size"].to_numpy()) + self.x @ draws[:, :2].mean(axis=0)
        self.mean, self.covariance = reference.lognormal_moments(log_median, shared)
        self.adding = reference.indicators(self.blocks["group"])[self.seen]


@pytest.mark.parametrize(("effects", "span"), CASES)
def test_quasi_likelihood_matches_dense_algebra(effects, span):
    dense = Dense(effects, span, total=4000)
    members = [reference.indicators(dense.blocks[level]) for level in [*LEVELS, "id"]]
    estimates = []
    for level, to_units in zip(LEVELS, members, strict=False):
        summing = (to_units @ dense.adding.T > 0).astype(float)
        sampled = summing.any(axis=1)
        adding = summing[sampled] @ dense.adding
        errors = summing[sampled] @ dense.errors.to_numpy() @ summing[sampled].T
        direct = summing[sampled] @ dense.direct
        blocks = reference.quasi_likelihood(dense.mean, dense.covariance, adding, direct, errors)
        estimates.append(to_units @ blocks)
        shrinkage = np.ones(len(to_units))
        shrinkage[sampled] = np.diag(errors) / np.diag(
            errors + adding @ dense.covariance @ adding.T
        )
        sd = np.sqrt(np.diag(to_units @ dense.covariance @ to_units.T))
        expected = np.array([to_units @ dense.mean, sd, shrinkage, estimates[-1]]).T
        np.testing.assert_allclose(dense.fit.quasi_likelihood(level).iloc[:, :4], expected, 1e-9)

    parents = [np.ones((1, 3)), *(members[k] @ members[k + 1].T > 0 for k in range(3))]
    _, *adjusted = reference.top_down([np.array([4000.0]), *estimates, blocks], parents)
    for level, expected in zip(LEVELS, adjusted, strict=False):
        np.testing.assert_allclose(dense.fit.quasi_likelihood(level)["adjusted"], expected, 1e-9)
    expected = np.array([dense.mean, blocks, adjusted[-1]]).T
    np.testing.assert_allclose(dense.fit.blocks.quasi_likelihood(), expected, 1e-9)


@pytest.mark.parametrize(("effects", "span"), CASES)
def test_residuals_match_dense_algebra(effects, span):
    dense = Dense(effects, span)
    found, errors = dense.fit.diagnostics().areas, dense.errors.to_numpy()
    assert found.loc[~dense.seen.to_numpy(), ["residual", "one_step"]].isna().all(axis=None)
    found, mean = found[dense.seen.to_numpy()], dense.adding @ dense.mean
    total = dense.adding @ dense.covariance @ dense.adding.T + errors
    residual, jacobian = dense.direct - mean, dense.adding @ (dense.mean[:, None] * dense.x)
    matrix = reference.projection(total, jacobian)
    order = np.argsort(np.diag(errors) / mean**2)

    def predicted(lag):
        return [
            reference.prediction_residual(
                residual, total, jacobian, target, order[: max(k + 1 - lag, 0)]
            )
            for k, target in enumerate(order)
        ]

    # Two coefficients leave the residuals' covariance singular in its last two rows.
    kept = order[:-2]
    cholesky = np.linalg.solve(
        np.linalg.cholesky(matrix[np.ix_(kept, kept)]), matrix[kept] @ residual
    )
    expected = {
        "residual": (errors @ matrix @ residual / np.sqrt(np.diag(errors @ matrix @ errors)))[
            order
        ],
        "effect": (matrix @ residual / np.sqrt(np.diag(matrix)))[order],
        "cholesky": [*cholesky, np.nan, np.nan],
        "one_step": predicted(1),
        "two_step": predicted(2),
        "precision_rank": np.arange(len(order)) + 1,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name].iloc[order], values, atol=1e-6, err_msg=name)


def with_effect_at(level, sd, seed=0):
    blocks, direct = block_tables(12, 6, 4, sd=0.2, cv=0.15, seed=seed)
    units = blocks.groupby("group")[level].first().factorize()[0]
    factor = np.random.default_rng(seed + 1).lognormal(0, sd, units.max() + 1)[units]
    truth = blocks.groupby("group")["truth"].sum().to_numpy()
    return blocks, direct.assign(direct=direct["direct"] + truth * (factor - 1))


@pytest.mark.long
@pytest.mark.parametrize("level", ["state", "county"])
def test_a_missing_effect_is_named_until_it_is_added(level):
    tables = with_effect_at(level, 0.2)
    with pytest.warns(sa.DataWarning, match=f"missing at the level '{level}'.*IID"):
        diagnostics = quick_fit(block_model(*tables), draws=50).diagnostics()
    assert diagnostics.missing_effects == [level]
    assert f"MISSING at the level '{level}'" in repr(diagnostics)

    diagnostics = quick_fit(block_model(*tables, effects=[sa.IID(level)]), draws=90).diagnostics()
    assert diagnostics.missing_effects == []
    effects = diagnostics.effects[level]
    assert abs(effects.std() - 1) < TOLERANCE / np.sqrt(2 * len(effects))


@pytest.mark.long
def test_a_true_model_has_standard_residuals_and_agrees_with_quasi_likelihood():
    model = block_model(*with_effect_at("state", 0))
    diagnostics = quick_fit(model, draws=400).diagnostics()
    assert diagnostics.missing_effects == []
    normality, count = diagnostics.normality, len(diagnostics.areas)
    assert list(normality.index) == ["residual", "cholesky", "one_step", "two_step", "effect"]
    assert (normality["mean"].abs() < TOLERANCE / np.sqrt(count)).all()
    assert ((normality["sd"] - 1).abs() < TOLERANCE / np.sqrt(2 * count)).all()
    assert 0.01 < diagnostics.posterior_predictive_p < 0.99
    ratio = diagnostics.areas["posterior_mean"] / diagnostics.areas["quasi_likelihood"]
    assert (ratio - 1).abs().median() < 0.02
    assert diagnostics.block_effects.corr().iloc[0, 1] > 0.95
    assert (diagnostics.sampler["hamiltonian_acceptance"] > 0.8).all()  # the gradient is right
