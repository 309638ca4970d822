"""Whether a fit converged, and whether the model fits the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats
from ..data import listing
from ..survey import SampleFacts
from ._convergence import convergence_table, failures, free_part
from ._display import Displayed
from ._estimates import EstimatesData
from ._moran import Moran, moran

_OUTLYING = 4
_RESIDUALS = ("residual", "cholesky", "one_step", "two_step", "effect")
_FEWEST_TO_TEST = 8
_PLOTTED_QUANTILES = 200


@dataclass(frozen=True)
class ModelChecks:
    posterior_predictive_p: float
    areas: pd.DataFrame  # synthetic, residual, shrinkage
    # An area-level model lists the covariates that are far outside the sampled areas' range.
    extrapolated: pd.DataFrame | None = field(default=None, kw_only=True)
    # A model of respondents gives each area's trials, exposure or number of them. Its shrinkage is
    # no measure of that, since it also depends on the area's own outcomes.
    sample_sizes: Floats | None = field(default=None, kw_only=True)
    # There is one for each outcome, and none in a file of format 1.
    samples: tuple[SampleFacts, ...] = field(default=(), kw_only=True)


class Diagnostics(Displayed):
    """The result of `Fit.diagnostics`.

    Attributes
    ----------
    converged : bool
        Every parameter and area has an R-hat of at most 1.05, and bulk and tail effective sample
        sizes of at least 100 per chain (400 suffice).
    parameters : DataFrame
        `r_hat`, `ess_bulk`, `ess_tail`, and the Monte Carlo standard error of the mean, `mcse`.
    areas : DataFrame
        The same, with each area's `synthetic` estimate, `residual` and `shrinkage`.
    posterior_predictive_p : float
        The chance that replicated data fit worse than the observed. Near 0 or 1 means a poor model.
    sampler : DataFrame
        What each chain's warm-up chose, and its acceptance rates.
    """

    def __init__(
        self,
        estimates: EstimatesData,
        parameters: EstimatesData,
        checks: ModelChecks,
        sampler: pd.DataFrame,
        threads: int,
    ) -> None:
        self.parameters = convergence_table(parameters.draws, parameters.areas.index, threads)
        areas = convergence_table(estimates.draws, estimates.areas.index, threads)
        self._judge([self.parameters, free_part(areas, estimates)], len(estimates.draws))
        self.areas = pd.concat([areas, checks.areas], axis="columns")
        self.posterior_predictive_p = checks.posterior_predictive_p
        self.sampler, self._estimates = sampler, estimates

    def _judge(self, tables: list[pd.DataFrame], chains: int) -> None:
        self._all = pd.concat(tables)
        self._failed = failures(self._all, chains).index
        self.converged = len(self._failed) == 0

    @property
    def residuals(self) -> pd.Series:
        """Direct minus synthetic estimate, over its model and sampling error: about N(0, 1)."""
        return self.areas["residual"]

    @property
    def shrinkage(self) -> pd.Series:
        """The weight on the synthetic estimate: 0 keeps the direct estimate, 1 ignores it."""
        return self.areas["shrinkage"]

    def moran(
        self,
        graph: Any,
        *,
        by: str | None = None,
        outcome: Any = None,
        islands: bool | Iterable[Any] = False,
        snap: float | None = None,
    ) -> Moran:
        """Test whether neighbours have similar residuals, which calls for a spatial effect.

        Parameters
        ----------
        graph
            A table of edges, a pair (matrix, ids), a mapping from each id to its neighbours, a
            libpysal Graph or W, or a GeoDataFrame.
        by : str, optional
            The column or index level of the estimates' `areas` that holds the graph's ids; by
            default the first level. Residuals with one id are summed, over the root of their count.
        outcome : optional
            The outcome to test, if there are several.
        islands : bool or list
            The ids that the graph may lack; with True, any.
        snap : float, optional
            Polygons within this distance, in the map's units, are neighbours.
        """
        return moran(self._estimates, self.residuals, graph, by, outcome, islands, snap)

    def _residual_lines(self) -> list[str]:
        outlying = self.residuals.abs().sort_values(ascending=False).loc[lambda r: r > _OUTLYING]
        return [
            f"Standardised residuals: mean {self.residuals.mean():.2f}, sd "
            f"{self.residuals.std():.2f}"
            + (f"; areas beyond {_OUTLYING}: {listing(outlying.index)}" if len(outlying) else ""),
            f"Median shrinkage: {self.shrinkage.median():.2f}",
        ]

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        verdict = "Converged" if self.converged else f"NOT converged for {listing(self._failed)}"
        lines = [
            f"{verdict}: largest R-hat {self._all['r_hat'].max():.3f}, smallest ESS "
            f"{self._all['ess_bulk'].min():,.0f} (bulk) and {self._all['ess_tail'].min():,.0f} "
            "(tail)",
            f"Posterior predictive p-value: {self.posterior_predictive_p:.3f}",
        ]
        return [*lines, *self._residual_lines()], self.parameters


class EblupDiagnostics(Diagnostics):
    """The result of `Eblup.diagnostics`. There are no chains, and so no figures of convergence.

    Attributes
    ----------
    areas : DataFrame
        Each area's `synthetic` estimate, `residual` and `shrinkage`. The last two are on the scale
        of any transformation.
    p_value : float
        The chance of larger residuals than an area model's, by the chi-squared distribution. Near
        1, the sampling errors are overstated.
    """

    def __init__(self, estimates: EstimatesData, checks: ModelChecks) -> None:
        self.areas, self._estimates = checks.areas.copy(), estimates
        self.p_value = checks.posterior_predictive_p

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        tested = [] if np.isnan(self.p_value) else [f"Chi-squared p-value: {self.p_value:.3f}"]
        return [*tested, *self._residual_lines()], self.areas


@dataclass(frozen=True)
class BlockChecks(ModelChecks):
    levels: pd.DataFrame
    block_effects: pd.DataFrame
    independent_effects: Mapping[str, str]  # maps each effect's name to that of its sd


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


def _standardised(effect: EstimatesData, sd: np.ndarray) -> pd.Series:
    """Scales posterior means, whose variance is the prior variance less the posterior one."""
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
        `effect_missing`), the inner `sweeps` per draw and their autocorrelation, `memory`, and the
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
        levels: Mapping[str, EstimatesData],
        domains: Iterable[EstimatesData],
        parameters: EstimatesData,
        effects: Mapping[str, EstimatesData],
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


def _normal_plot(values: Floats) -> pd.DataFrame:
    """Many residuals are thinned to ranks that are evenly spaced on the normal scale."""
    from scipy.special import ndtr, ndtri

    count = len(values)
    ranks = np.arange(count)
    if count > _PLOTTED_QUANTILES:
        edge = ndtri(0.5 / count)
        places = count * ndtr(np.linspace(edge, -edge, _PLOTTED_QUANTILES))
        ranks = np.unique(places.astype(int))
    expected = ndtri((ranks + 0.5) / max(count, 1))
    return pd.DataFrame({"expected": expected, "residual": np.sort(values)[ranks]})


@dataclass(frozen=True)
class IncomeChecks(ModelChecks):
    """The checks of a model of transformed incomes. They hold summaries, and no microdata."""

    covariates: pd.DataFrame  # the survey against the census
    levels: pd.DataFrame  # the residuals' moments, by level
    quantiles: pd.DataFrame  # level, expected, residual
    patterns: Mapping[str, float] = field(default_factory=dict)  # how the areas' residuals differ

    @classmethod
    def of(
        cls, base: ModelChecks, covariates: pd.DataFrame, residuals: Mapping[str, Floats]
    ) -> IncomeChecks:
        """`residuals` are standardised, on the transformed scale, and NaN where there is none."""
        known = {name: values[np.isfinite(values)] for name, values in residuals.items()}
        levels = pd.DataFrame(
            [{"n": len(values), **_normality(pd.Series(values))} for values in known.values()],
            index=pd.Index(list(known), name="level"),
        )
        plots = [_normal_plot(values).assign(level=name) for name, values in known.items()]
        quantiles = pd.concat(plots, ignore_index=True)
        return cls(**vars(base), covariates=covariates, levels=levels, quantiles=quantiles)


class IncomeDiagnostics(Diagnostics):
    """The result of `UnitFit.diagnostics` for a model with a `transform`.

    The areas' `residual` and `shrinkage` are on the transformed scale.

    Attributes
    ----------
    covariates : DataFrame
        A row per covariate: its `survey_mean` with its `survey_se`, its `survey_sd` with its
        `survey_sd_se`, its `census_mean` and `census_sd`, the census's share `outside` the survey's
        range, and whether it `varies_within_areas`.
    levels : DataFrame
        For the units, the areas and any level between: the number `n` of standardised residuals on
        the transformed scale, their moments, and Shapiro and Wilk's p-value.
    """

    def __init__(
        self,
        estimates: EstimatesData,
        parameters: EstimatesData,
        checks: IncomeChecks,
        sampler: pd.DataFrame,
        threads: int,
    ) -> None:
        super().__init__(estimates, parameters, checks, sampler, threads)
        self.covariates, self.levels = checks.covariates.copy(), checks.levels.copy()

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        lines, table = super()._display()
        lines += [
            f"Residuals of level {name!r}: skewness {row['skewness']:z.2f}, excess kurtosis "
            f"{row['excess_kurtosis']:z.2f} (see .levels)"
            for name, row in self.levels.iterrows()
        ]
        sources = self.covariates
        gaps = ((sources["census_mean"] - sources["survey_mean"]) / sources["survey_sd"]).abs()
        if gaps.notna().any():
            lines.append(
                f"Survey against census: the means of {gaps.idxmax()!r} differ most, by "
                f"{gaps.max():.2f} sd (see .covariates)"
            )
        return lines, table
