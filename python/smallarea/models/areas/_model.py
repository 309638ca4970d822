"""The area-level model: one direct estimate per area."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from ...common import one_of, recording
from ...data import OUTCOME, split_formulas
from ...fits import Eblup, Fit
from ...inference import SubsetLikelihood
from ...results import Targets
from ...spec import (
    LINKS,
    NORMAL,
    Effect,
    Priors,
    Specification,
    listed_effects,
    resolve_kind,
)
from ...survey import DomainEstimates, ModelInput, SampleFacts, by_level
from .._choice import FAMILY_OF_COUNTS, Request, explained_choice, explanation, unit_under
from .._model import Model, remembered
from .._outcomes import (
    Columns,
    VarianceModels,
    about,
    checked_add_up,
    for_each_outcome,
    take_covariance_prior,
)
from .._selection import Search, Selection, needing_likelihood
from ._data import AREA_EFFECTS, AreaOutcome, AreaRows, Stated
from ._eblup import area_eblup
from ._eblup_problem import LikelihoodProblem
from ._targets import Areas, SeveralOutcomes


class AreaModel(Model[Fit]):
    """A hierarchical model for one direct estimate per area.

    The direct estimate has the mean `theta` on the natural scale, and
    ``link(theta) = x'beta + effects + an independent area effect``.

    Parameters
    ----------
    formula : str or list of str
        ``"direct ~ x1 + log(x2) + region"``. An area whose direct estimate is missing is predicted.
        ``"a + b ~ x"``, or a list, gives several outcomes with correlated effects. The columns of
        errors then take a list or a mapping by outcome, as `n`, `effective_n`, `size`, `priors` and
        `variance_model` may.
    data : pandas, Polars or Arrow table
        A row per area, or per area and period. It is copied, and its order changes no result.
    area : str
        The column of unique ids.
    se, variance, moe : str
        The column that holds the sampling errors. Give one of these, `rse`, the limits, or
        `covariance`.
    covariance : DataFrame, list of DataFrames, or (matrix, ids)
        The sampling covariance, labelled by id: whole, as independent blocks, or sparse.
    moe_level : float
        The confidence level of `moe`, such as 0.90.
    rse : str
        The column of relative standard errors, or coefficients of variation.
    rse_unit : {"percent", "fraction"}
        Whether an `rse` of a tenth is 10 or 0.1.
    ci_lower, ci_upper : str
        The columns of the direct estimates' confidence limits.
    ci_level : float
        Their confidence level, such as 0.95.
    family : {"auto", "normal", "binomial", "gamma", "poisson"}
        How a direct estimate varies about `theta`. "auto" pools the sampling errors over the areas,
        and chooses the family that suits the estimates and the link. It is the default with `n`.
        Without `n`, the default is normal errors whose variances are known.
    n : str, optional
        The column of respondents, beside the sampling errors. It says how far each area's own error
        can be trusted, so that an area which is low by chance does not look precise.
    effective_n : str, optional
        In place of the sampling errors: the column of effective sample sizes, which need not be
        whole. They are the respondents over the design effect, and also over the respondents'
        squared coefficient of variation (gamma) or variance-to-mean ratio (Poisson).
    link : {"auto", "identity", "log", "logit", "undercount"}
        "auto" is the logit for shares, the log for positive amounts, and otherwise the identity.
        If it is left out, a binomial, gamma or Poisson model has its family's own.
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
    effects : list of IID, SAR, BYM2, RandomWalk, AR1, SpaceTime or Smooth
        Effects that areas share, such as ``IID("state")``. A spatial one on the `area` column
        replaces the areas' own.
    priors : Priors, optional
        The defaults are weak and proper, and do not depend on the units of any column.
    variance_model : SmoothedVariance or ValueDependentVariance, optional
        A function of your own that smooths the sampling variances, in place of pooling them.

    Attributes
    ----------
    family, link : str
        Those that the model has, whether they were named or chosen.
    explanation : str
        Why they were chosen, and where the sampling variances come from. It is empty if the model
        chose nothing.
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
        rse: Columns = None,
        rse_unit: str | None = None,
        ci_lower: Columns = None,
        ci_upper: Columns = None,
        ci_level: float | None = None,
        family: str = "normal",
        n: Columns = None,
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
        one_of("area_effect", area_effect, AREA_EFFECTS)
        request = Request.of(self._recipe.arguments)
        formulas = split_formulas(formula)
        names = list(formulas)
        options = for_each_outcome(
            names,
            se=se,
            variance=variance,
            moe=moe,
            covariance=covariance,
            moe_level=moe_level,
            rse=rse,
            rse_unit=rse_unit,
            ci_lower=ci_lower,
            ci_upper=ci_upper,
            ci_level=ci_level,
            n=n,
            effective_n=effective_n,
            size=size,
            priors=priors,
            variance_model=variance_model,
        )
        between_effects = take_covariance_prior(options)
        for name, own in zip(names, options, strict=True):  # a list may hold None for one outcome
            with about(name, names):
                Request.of({**self._recipe.arguments, **own})
        add_up = checked_add_up(add_up, names, [each["size"] for each in options])
        request.require_link_for(len(names))
        named_link = LINKS.get(request.link, NORMAL.link)
        kinds = [resolve_kind(kind, each["size"], named_link) for each in options]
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

        stated = []
        for name, own_kind, own in zip(names, kinds, options, strict=True):
            with about(name, names):
                terms = formulas[name]
                stated.append(
                    Stated.read(rows, name, terms, request, own_kind, between_rows, **own)
                )
        is_correlated = any(each.is_correlated for each in stated)
        if len(names) > 1:
            is_correlated |= covariance is not None or OUTCOME in correlations
        self._formula = formula
        self._choose(request, stated, area_effect, is_correlated)
        self._targets: Areas | SeveralOutcomes
        if len(names) == 1:
            self._targets = Areas.of(self._outcomes[0], effects)
        else:
            self._targets = SeveralOutcomes.of(
                self._outcomes,
                effects,
                covariance,
                correlations.get(OUTCOME),
                between_rows,
                add_up,
                between_effects,
            )

    def _choose(
        self, request: Request, stated: Sequence[Stated], area_effect: str, is_correlated: bool
    ) -> None:
        """Settles the family and the link, reads each outcome under them, and says why."""
        samples = [each.samples for each in stated if each.samples is not None]
        has_sizes = any(each.effective_n is not None for each in stated)
        needs_normal = is_correlated or any(each.variance_model is not None for each in stated)
        self.link = request.chosen_link(samples)
        family = request.chosen_family(
            samples, self.link, needs_normal=needs_normal, has_sizes=has_sizes
        )
        choice = explained_choice(request, family, self.link, is_correlated)
        is_free = request.family == "auto" or "family" not in self._recipe.arguments
        may_count = is_free and self.link in FAMILY_OF_COUNTS and not is_correlated
        if (
            may_count
            and not request.add_up
            and all(each.has_few_events(LINKS[self.link]) for each in stated)
        ):
            family = FAMILY_OF_COUNTS[self.link]
            choice = (
                "Most areas have too few events for normal errors, which would pass chance off as "
                f"real differences. So the family is {family.name}, with the modelled variances."
            )
        self.family, self._outcomes = family.name, []
        # Shares that add up are observed on the scale of their logs.
        observed = LINKS["log" if request.add_up else self.link]
        for each in stated:
            with about(each.outcome, [other.outcome for other in stated]):
                unit = unit_under(self.link, each.samples)
                self._outcomes.append(AreaOutcome.of(each, family, observed, unit, area_effect))
                if not self._outcomes[-1].smoothed:
                    self._outcomes[-1].facts.warn_of_following_errors()
        reasons = [explanation(each.stated.samples, each.pooled) for each in self._outcomes]
        self.explanation = " ".join(filter(None, [*reasons, choice]))
        if has_sizes:
            self.covariance_treatment = (
                "The sampling errors are independent, and their variances follow from the "
                f"{family.name} family and the effective sizes."
            )
        elif any(each.pooled is not None for each in self._outcomes):
            self.covariance_treatment = "The variances are pooled, and any correlations are kept."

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
        """The model of a design's estimates. Printing it says how it took them.

        The sampling errors are pooled, as by ``family="auto"``, unless the options name another
        family or a variance model, or `covariance` is "full" or "shrunk".

        Parameters
        ----------
        formula : str
            ``"~ x1 + x2"``, in the columns of `data`.
        direct : DomainEstimates
            By one column, which is then the `area`; or by the area and the period.
        data : table, optional
            A row per area, sampled or not, with its id and the covariates. With periods, it may
            have a row for each area and period.
        covariance : {"auto", "full", "shrunk", "diagonal"}
        **options
            The others of `AreaModel`, of which ``link="auto"`` is the one to give.
        """
        with recording() as raised:
            given = ModelInput.of(direct, formula, covariance, options, data)
            model = cls(given.formula, given.joined_to(data), area=given.area, **given.options)
            if given.unused_variance is not None:
                model._outcomes[0].warn_of_wrong_sizes(
                    given.unused_variance, options["effective_n"]
                )
        model.covariance_treatment, model._warnings = given.treatment, raised
        if model.explanation:
            model.explanation += f" {given.treatment}"
        return model

    def eblup(
        self,
        method: str = "reml",
        *,
        transform: str | None = None,
        backtransform: str | None = None,
        variances: str | None = None,
        mse: str | None = None,
        bootstrap: int | None = None,
        seed: int | None = None,
    ) -> Eblup:
        """The Fay-Herriot EBLUP, with its mean squared error. It needs no sampling.

        Parameters
        ----------
        method : {"reml", "ml", "moments", "amrl", "ampl", "amrl_yl", "ampl_yl"}
            How the variance of the area effects is estimated. "fh" also means "moments". The last
            four are adjusted likelihoods, which never give zero. A `SAR` takes the first two.
        transform : {"identity", "log", "logit", "arcsine"}, optional
            What is done to the direct estimates before fitting. By default, the model's link.
        backtransform : str, optional
            By default "bias_corrected": the mean of the area's value, given the data. "naive"
            inverts the transformation, and "corrected_if_sampled" does so in unsampled areas only.
            The log also has "crude", and "slud_maiti", which is another name for its default.
        variances : {"stated", "smoothed"}, optional
            The sampling variances to take as known. By default they are the stated ones, even if
            the Bayesian fit pools them; with a `variance_model`, they are that model's.
        mse : {"analytic", "bootstrap"}, optional
            By default it is analytic, if there is a formula and `bootstrap` is not given.
        bootstrap : int, optional
            The number of replicates of that bootstrap: by default 500, or 200 with a `SAR`.
        seed : int, optional
            Of the bootstrap. By default it is 0, so that the same call gives the same figures.

        Returns
        -------
        Eblup

        Raises
        ------
        InputError
            If the model has no EBLUP. The message says which part stands in the way.

        Warns
        -----
        DataWarning
            When the variance is estimated as zero.
        """
        with recording() as raised:
            problem = self._likelihood_problem(transform, variances)
            results = area_eblup(problem, method, backtransform, mse, bootstrap, seed)
        return self._as_eblup(results, raised)

    def stepwise(
        self,
        criterion: str = "aic",
        direction: str = "both",
        keep: str | Iterable[str] = (),
        *,
        transform: str | None = None,
        variances: str | None = None,
    ) -> Selection[AreaModel]:
        """Choose among the formula's terms, by a stepwise search on maximum likelihood fits.

        A category's columns move together, and an interaction keeps its margins. The chosen model's
        intervals do not allow for the search, so with many candidates prefer a `Horseshoe`.

        Parameters
        ----------
        criterion : {"aic", "bic", "kic"}
            A parameter costs 2, the log of the number of sampled areas, or 3.
        direction : {"both", "backward", "forward"}
            The first two start from the whole formula, and "forward" from the terms that are kept.
        keep : str or list of str
            Terms that must stay, as the intercept does.
        transform, variances : str, optional
            As for `eblup`. They apply to the search, and not to the chosen model.
        """
        search = Search(criterion, direction, keep, self._outcomes[0].priors)
        # Priors have no part in a likelihood, and pass on to the chosen model.
        plain = [replace(o, stated=replace(o.stated, priors=Priors())) for o in self._outcomes]
        effects = listed_effects(self._recipe.arguments.get("effects", ()))
        with needing_likelihood():
            problem = LikelihoodProblem.of(plain, effects, transform, variances)
        likelihood = SubsetLikelihood.of_areas(problem.model("ml"), problem.outcome)
        return search.run(problem.data.outcome, problem.design, likelihood, self._selected)

    def _selected(self, changes: Mapping[str, Any], record: Mapping[str, str]) -> Self:
        """Carries over what `from_direct` said of the design's estimates."""
        model = super()._selected(changes, record)
        if model.covariance_treatment != self.covariance_treatment:
            model.covariance_treatment = self.covariance_treatment
            if model.explanation:
                model.explanation += f" {self.covariance_treatment}"
            model._warnings += self._warnings
        return model

    def _likelihood_problem(
        self, transform: str | None = None, variances: str | None = None
    ) -> LikelihoodProblem:
        effects = listed_effects(self._recipe.arguments.get("effects", ()))
        return LikelihoodProblem.of(self._outcomes, effects, transform, variances)

    def __repr__(self) -> str:
        count = sum(len(outcome.rows) for outcome in self._outcomes)
        unsampled = count - sum(int(outcome.data.sampled.sum()) for outcome in self._outcomes)
        family = "" if self.family == "normal" else f"{self.family}, "
        return (
            f"AreaModel({self._formula!r}, {family}{self.link} link, "
            f"{count:,} {self._outcomes[0].kind}s"
            + (f", {unsampled:,} unsampled)" if unsampled else ")")
            + (f"\n{self.explanation}" if self.explanation else "")
            + self._neighbours_line
        )

    def _choices(self) -> dict[str, str]:
        if not self.explanation:
            return {}
        return {"family": self.family, "link": self.link, "choice": self.explanation}

    def _sample_facts(self) -> list[SampleFacts]:
        if len(self._outcomes) == 1:
            return [self._outcomes[0].facts]
        return [replace(each.facts, outcome=each.data.outcome) for each in self._outcomes]

    def _specification(self) -> Specification[Targets]:
        return self._targets.specification
