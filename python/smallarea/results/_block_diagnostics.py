"""The diagnostics of a block model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..data import listing
from ._convergence import convergence_table, free_part
from ._diagnostics import Diagnostics, ModelChecks
from ._estimates import Estimates

_RESIDUALS = ("residual", "cholesky", "one_step", "two_step", "effect")
_FEWEST_TO_TEST = 8


@dataclass(frozen=True)
class BlockChecks(ModelChecks):
    levels: pd.DataFrame
    block_effects: pd.DataFrame
    independent_effects: Mapping[str, str]  # the name of each one's sd


def _normality(values: pd.Series) -> dict[str, float]:
    from scipy.stats import shapiro

    values = values.dropna()
    # The test's p-value is calibrated up to 5,000 values, so more are thinned evenly.
    tested = values.iloc[:: len(values) // 5000 + 1]
    can_test = len(tested) >= _FEWEST_TO_TEST and tested.std() > 0
    return {
        "mean": values.mean(),
        "sd": values.std(),
        "skewness": values.skew(),
        "excess_kurtosis": values.kurt(),
        "beyond_1.96": (values.abs() > 1.96).mean(),
        "p_value": shapiro(tested).pvalue if can_test else np.nan,
    }


def _standardised(effect: Estimates, sd: np.ndarray) -> pd.Series:
    """A posterior mean varies by the prior variance less the posterior one."""
    mean, variance = effect.draws.mean(axis=(0, 1)), effect.draws.var(axis=(0, 1))
    explained = np.mean(sd**2) - variance
    informed = explained > 0.1 * np.mean(sd**2)
    return pd.Series(mean / np.sqrt(np.where(informed, explained, np.nan)), effect.areas.index)


class BlockDiagnostics(Diagnostics):
    """The result of `BlockFit.diagnostics`. `converged` covers every level and domain too.

    Attributes
    ----------
    areas : DataFrame
        A row per group. Beside the convergence figures: its `synthetic` and `quasi_likelihood`
        estimates, its plain `posterior_mean` and its `shrinkage`; the standardised `residual`,
        `cholesky`, `one_step` and `two_step` residuals and `effect`; and its `precision_rank`.
    normality : DataFrame
        For each kind of residual and effect: its moments, and Shapiro and Wilk's p-value.
    levels : DataFrame
        For each level above the groups: the test for a missing effect (`z`, `p_value`,
        `effect_missing`), the inner `sweeps` per draw and the `memory` left after them, and the
        worst `r_hat` and `ess_bulk`.
    missing_effects : list of str
        The levels at which the model needs an effect.
    effects : dict of Series
        Each further independent effect, standardised.
    block_effects : DataFrame
        A row per block: the log of its `posterior` mean, and of its `quasi_likelihood` estimate,
        over its synthetic one.
    """

    def __init__(
        self,
        levels: Mapping[str, Estimates],
        domains: Iterable[Estimates],
        parameters: Estimates,
        effects: Mapping[str, Estimates],
        checks: BlockChecks,
        sampler: pd.DataFrame,
        threads: int,
    ) -> None:
        *coarser, groups = levels.values()
        super().__init__(groups, parameters, checks, sampler, threads)
        tables = [
            free_part(
                convergence_table(each.draws, each.areas.index.to_flat_index(), threads), each
            )
            for each in [*coarser, *domains]
        ]
        self._judge([self._all, *tables], len(groups.draws))
        # With several outcomes, each has a row for each level.
        level = pd.factorize(checks.levels.index.get_level_values(0))[0]
        self.levels = checks.levels.assign(
            r_hat=[tables[k]["r_hat"].max() for k in level],
            ess_bulk=[tables[k]["ess_bulk"].min() for k in level],
        )
        missing = self.levels.query("effect_missing").index.get_level_values(0)
        self.missing_effects = list(missing.unique())
        self.block_effects = checks.block_effects
        names = parameters.areas.index
        self.effects = {
            name: _standardised(effects[name], parameters.draws[..., names.get_loc(sd)])
            for name, sd in checks.independent_effects.items()
        }
        standardised = {name: self.areas[name] for name in _RESIDUALS}
        standardised |= {f"effect({name})": values for name, values in self.effects.items()}
        self.normality = pd.DataFrame(
            {name: _normality(each) for name, each in standardised.items()}
        ).T

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        lines, table = super()._display()
        relative = self.areas[["posterior_mean", "quasi_likelihood"]].div(
            self.areas["synthetic"], axis=0
        )
        lines.append(
            "Posterior mean against quasi-likelihood: median gap "
            f"{relative.diff(axis=1).iloc[:, 1].abs().median():.1%} of the synthetic estimate"
        )
        if self.missing_effects:
            lines.append(f"An effect is MISSING at the level {listing(self.missing_effects)}")
        elif len(tested := self.levels["p_value"].dropna()):
            lines.append(f"No sign of a missing effect at the level {listing(tested.index)}")
        return lines, table
