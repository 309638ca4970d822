"""The area-level model: one direct estimate per area."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...common import InputError, one_of, option, recording
from ...data import OUTCOME, split_formulas
from ...fits import Fit
from ...results import Targets
from ...spec import (
    FAMILIES,
    LINKS,
    NORMAL,
    Effect,
    Family,
    Priors,
    Specification,
    listed_effects,
    resolve_kind,
)
from ...survey import DomainEstimates, ModelInput, by_level
from .._microdata import any_family
from .._model import Model, remembered
from .._outcomes import Columns, VarianceModels, about, checked_add_up, for_each_outcome
from ._data import AREA_EFFECTS, AreaOutcome, AreaRows
from ._targets import Areas, SeveralOutcomes


class AreaModel(Model[Fit]):
    """A hierarchical model for one direct estimate per area.

    The direct estimate has the mean `theta` on the natural scale, and
    ``link(theta) = x'beta + effects + an independent area effect``.

    Parameters
    ----------
    formula : str or list of str
        ``"direct ~ x1 + log(x2) + region"``. An area whose direct estimate is missing is predicted.
        ``"a + b ~ x"``, or a list, gives several outcomes with correlated effects. `se`, `variance`
        and `moe` then take a list or a mapping by outcome, as `effective_n`, `size`, `priors` and
        `variance_model` may.
    data : pandas, Polars or Arrow table
        A row per area, or per area and period. It is copied, and its order changes no result.
    area : str
        The column of unique ids.
    se, variance, moe : str
        The column that holds the sampling errors. Give one of these, or `covariance`.
    covariance : DataFrame, list of DataFrames, or (matrix, ids)
        The sampling covariance, labelled by id: whole, as independent blocks, or sparse.
    moe_level : float
        The confidence level of `moe`, such as 0.90.
    family : {"normal", "binomial", "gamma", "poisson"}
        How a direct estimate varies about `theta`. Normal errors have the variance that you state.
        The others suit shares, positive amounts and rates, whose variance depends on `theta`.
    effective_n : str
        For those three, in place of the sampling errors: the column of effective sample sizes,
        which need not be whole. They are the respondents over the design effect, and also over the
        respondents' squared coefficient of variation (gamma) or variance-to-mean ratio (Poisson).
    link : {"identity", "log", "logit", "undercount"}
        If it is left out, a binomial model has the logit, and a gamma or Poisson model the log.
    size : str, optional
        The column of population sizes. For totals the link applies to ``theta / size``; for means
        the size only weights aggregates.
    kind : {"mean", "total"}
        What the direct estimates are. It must be stated with `size`, and is otherwise "mean".
    time : str, optional
        The column of periods. Each area then has an effect, and so has each area and period.
    error_correlation : number, DataFrame, function or mapping, optional
        Between the sampling errors of one area's periods, or of its outcomes: one number for all
        pairs, a labelled matrix, or a function of the gap between two periods. With both, a mapping
        from the `time` column and from "outcome" to those.
    add_up : bool
        The outcomes are categories that add up to `size`, or for means to one, in every draw.
    area_effect : {"normal", "student"}
        The distribution of the areas' own effects. Student's t, whose degrees of freedom are
        estimated, lets a few areas be truly unusual.
    effects : list of IID, SAR, BYM2, RandomWalk or AR1
        Effects that areas share, such as ``IID("state")``. A spatial one on the `area` column
        replaces the areas' own.
    priors : Priors, optional
        The defaults are weak and proper, and do not depend on the units of any column.
    variance_model : SmoothedVariance or ValueDependentVariance, optional
        By default the sampling variances are taken as given.
    """

    _kind = "area"
    covariance_treatment = "The sampling errors are used as given."

    @remembered
    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        area: str,
        se: Columns = None,
        variance: Columns = None,
        moe: Columns = None,
        covariance: Any = None,
        moe_level: float | None = None,
        family: str = "normal",
        effective_n: Columns = None,
        link: str = "identity",
        size: Columns = None,
        kind: str | None = None,
        time: str | None = None,
        error_correlation: Any = None,
        add_up: bool = False,
        area_effect: str = "normal",
        effects: Iterable[Effect] = (),
        priors: Priors | Mapping[str, Priors | None] | None = None,
        variance_model: VarianceModels = None,
    ) -> None:
        one_of("link", link, LINKS)
        one_of("area_effect", area_effect, AREA_EFFECTS)
        distribution = checked_family(family, self._recipe.arguments)
        link = link if distribution is NORMAL else distribution.link.name
        self._formula, self._family, self._link = formula, family, link
        if distribution is not NORMAL:
            self.covariance_treatment = (
                "The sampling errors are independent, and their variances follow from the "
                f"{family} family and the effective sizes."
            )
        formulas = split_formulas(formula)
        names = list(formulas)
        options = for_each_outcome(
            names,
            se=se,
            variance=variance,
            moe=moe,
            covariance=covariance,
            moe_level=moe_level,
            effective_n=effective_n,
            size=size,
            priors=priors,
            variance_model=variance_model,
        )
        for name, own in zip(names, options, strict=True):  # a list may hold None for one outcome
            with about(name, names):
                checked_family(family, {**self._recipe.arguments, **own})
        add_up = checked_add_up(add_up, names, [each["size"] for each in options])
        _require_link_for(link, len(names), add_up)
        kinds = [resolve_kind(kind, each["size"], LINKS[link]) for each in options]
        rows, effects = AreaRows.read(data, area, time), listed_effects(effects)
        rows.require_series_in_time(effects)
        levels = [] if time is None else [time]
        if len(names) > 1:
            levels.append(OUTCOME)
        correlations = by_level(error_correlation, levels, covariance)
        if time is not None and callable(correlations.get(time)):  # a function cannot be saved
            correlations[time] = rows.tabulated(correlations[time])
            arguments = {**self._recipe.arguments, "error_correlation": dict(correlations)}
            self._recipe = replace(self._recipe, arguments=arguments)
        between_rows = None if time is None else rows.correlation(correlations.get(time))

        # Shares that add up are observed on the scale of their logs.
        observed = LINKS["log" if add_up else link]
        self._outcomes = []
        for name, own_kind, own in zip(names, kinds, options, strict=True):
            with about(name, names):
                self._outcomes.append(
                    AreaOutcome.read(
                        rows,
                        name,
                        formulas[name],
                        distribution,
                        observed,
                        own_kind,
                        between_rows,
                        area_effect=area_effect,
                        **own,
                    )
                )
        self._targets: Areas | SeveralOutcomes
        if len(names) == 1:
            self._targets = Areas.of(self._outcomes[0], effects)
        else:
            self._targets = SeveralOutcomes.of(
                self._outcomes, effects, covariance, correlations.get(OUTCOME), between_rows, add_up
            )

    @classmethod
    def from_direct(
        cls,
        formula: str,
        direct: DomainEstimates,
        data: Any = None,
        *,
        covariance: str = "auto",
        **options: Any,
    ) -> AreaModel:
        """The model of a design's estimates. Its `covariance_treatment` says how it took them.

        Parameters
        ----------
        formula : str
            ``"~ x1 + x2"``, in the columns of `data`.
        direct : DomainEstimates
            By one column, which is then the `area`.
        data : table, optional
            A row per area, sampled or not, with that column and the covariates.
        covariance : {"auto", "full", "shrunk", "diagonal"}
        **options
            The others of `AreaModel`. With a `family`, `effective_n` names a column of `data`, or
            is "n" for the design's respondents, and the design's variances only check it.
        """
        with recording() as raised:
            given = ModelInput.of(direct, formula, covariance, options)
            model = cls(given.formula, given.joined_to(data), area=given.area, **given.options)
            if given.unused_variance is not None:
                model._outcomes[0].warn_of_wrong_sizes(
                    given.unused_variance, options["effective_n"]
                )
        model.covariance_treatment, model._warnings = given.treatment, raised
        return model

    def __repr__(self) -> str:
        count = sum(len(outcome.rows) for outcome in self._outcomes)
        unsampled = count - sum(int(outcome.data.sampled.sum()) for outcome in self._outcomes)
        family = "" if self._family == "normal" else f"{self._family}, "
        return (
            f"AreaModel({self._formula!r}, {family}{self._link} link, "
            f"{count:,} {self._outcomes[0].kind}s"
            + (f", {unsampled:,} unsampled)" if unsampled else ")")
        )

    def _specification(self) -> Specification[Targets]:
        return self._targets.specification


def checked_family(name: Any, given: Mapping[str, Any]) -> Family:
    """Refuses the options that were `given` and make no sense for that family."""
    takers = [
        key for key, each in FAMILIES.items() if key == each.name and each.takes_effective_size
    ]
    choices = any_family(takers)
    if isinstance(name, str) and name in FAMILIES and name not in (*takers, "normal"):
        raise InputError(
            f"{option('family', name)} describes single respondents, as in UnitModel and "
            f"CellModel. For a direct estimate use {choices}, with {option('effective_n')}."
        )
    family = FAMILIES[one_of("family", name, ["normal", *takers])]
    stated = [key for key, value in given.items() if value is not None]
    if family is NORMAL:
        if "effective_n" in stated:
            raise InputError(
                f"{option('effective_n')} needs {choices}, which says how the variance follows "
                f"from it. Normal errors take {option('se')} or {option('variance')}."
            )
        return family
    if "effective_n" not in stated:
        raise InputError(
            f"{option('family', name)} needs {option('effective_n')}, the column of each area's "
            "respondents over the design effect, and for rates and amounts also over the "
            "respondents' own dispersion. With standard errors alone, use "
            f"{option('family', 'normal')}."
        )
    for key in (
        "se",
        "variance",
        "moe",
        "moe_level",
        "covariance",
        "error_correlation",
        "variance_model",
    ):
        if key in stated:
            raise InputError(
                f"With {option('family', name)} the errors are independent, and their variances "
                f"follow from {option('effective_n')}.",
                remedy=f"Leave {option(key)} out, or use {option('family', 'normal')} with "
                "standard errors.",
            )
    if given.get("link", family.link.name) != family.link.name:
        raise InputError(
            f"{option('family', name)} has the {family.link.name} link.",
            remedy=f"Say {option('link', family.link.name)}, or use {option('family', 'normal')} "
            f"with standard errors for {option('link', given['link'])}.",
        )
    if given.get("add_up"):
        raise InputError(
            f"Outcomes that add up have correlated errors, which need {option('family', 'normal')} "
            "with standard errors.",
            remedy=f"Use that, or leave {option('add_up')} out.",
        )
    if family.amount == "trials" and given.get("kind") == "total" and "size" not in stated:
        raise InputError(
            f"{option('family', name)} describes shares, so totals need the population of each "
            f"area: name its column in {option('size')}. For counts with no upper limit, use "
            f"{option('family', 'poisson')}."
        )
    return family


def _require_link_for(link: str, outcomes: int, add_up: bool) -> None:
    if add_up and link != "logit":
        raise InputError(
            "Outcomes that add up have the multinomial logit link.",
            remedy=f"Say {option('link', 'logit')}.",
        )
    if outcomes > 1 and link == "undercount":
        raise InputError(
            "The undercount link takes one outcome.",
            remedy=f"Fit them apart, or use {option('link', 'log')}.",
        )
