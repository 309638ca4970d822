"""The building-block model: small blocks, observed only as totals of groups."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import InputError, as_list, one_of, option, recording
from ...data import OUTCOME, listing, split_formulas
from ...fits import BlockFit
from ...results import Recipe, Targets
from ...spec import (
    CATEGORY_FAMILIES,
    FAMILIES,
    BuiltIn,
    Effect,
    Priors,
    Specification,
    listed_effects,
)
from ...survey import (
    ERROR_FORMS,
    ERROR_OPTIONS,
    DesignSamples,
    DomainEstimates,
    ModelInput,
    SampleFacts,
    by_level,
)
from .._choice import Request, explanation
from .._model import Model, remembered, snapshot
from .._outcomes import (
    Columns,
    VarianceModels,
    about,
    checked_add_up,
    for_each_outcome,
    largest_outcome,
    take_covariance_prior,
)
from ._geography import Geography
from ._history import History, Period
from ._joint import JointHierarchy, require_alike
from ._outcome import BlockOutcome, Hierarchy

_FIXED = ("levels", "block", "effects", "add_up")  # these cannot change between periods
_ERRORS = (*ERROR_FORMS, "covariance")
# These options may differ between the outcomes, and the shared ones may not.
_BY_OUTCOME = (*ERROR_OPTIONS, "covariance", "n", "size", "total", "priors", "variance_model")
_SHARED = (
    "formula",
    "levels",
    "crossed",
    "block",
    "error_correlation",
    "built_in",
    "domains",
    "add_up",
)


class BlockModel(Model[BlockFit]):
    """One model for small blocks, which gives consistent estimates at every level above them.

    A block's total is ``size * exp(x'beta + effects + an independent block effect)``, and a
    group's direct estimate is normal about the sum over its blocks.

    Parameters
    ----------
    formula : str or list of str
        ``"direct ~ age + race + x"``. The left side names the column of `direct` that holds the
        estimated totals, by default "direct"; the right side names columns of `blocks`. Several
        outcomes are written as for `AreaModel`, and `total` is then a mapping by outcome.
    blocks : pandas, Polars or Arrow table
        A row per block.
    direct : pandas, Polars or Arrow table
        A row per group, keyed by the last of `levels`. A group that is absent, or whose estimate
        is missing, is predicted.
    size : str
        The column of the blocks' population sizes. A block of size zero has a total of zero.
    levels : list of str
        Columns of `blocks`, each nested in the one before it, and ending with the groups.
    crossed : list, optional
        Levels that cut across those, each a column or a list of columns, as ``[["state", "age"]]``.
        Each must be made of whole groups. It is estimated from its own direct totals, and all the
        levels are raked to agree.
    block : str, optional
        The column of the blocks' ids. By default they are known by the table's index.
    se, variance, moe, covariance, moe_level, error_correlation
        The groups' sampling errors, as for `AreaModel`.
    rse, rse_unit, ci_lower, ci_upper, ci_level
        Or their relative standard errors or confidence limits, likewise.
    n : str, optional
        The column of `direct` that counts each group's respondents. The variances are then pooled.
    family : {"auto", "normal"}, optional
        Whether the stated variances are pooled, or taken as known. By default they are pooled if
        `n` is given.
    total : number or Series, optional
        The known grand total, or those of the first level's areas. Every draw meets it.
    built_in : list of str or BuiltIn, optional
        Groupings whose totals the synthetic estimates reproduce.
    domains : list, optional
        Further groupings of the blocks to estimate, each a column or a tuple of columns to cross.
    add_up : bool
        The outcomes are categories that add up to each block's size in every draw.
    effects : list of IID, SAR, BYM2, RandomWalk, AR1, SpaceTime or Smooth
        Effects that blocks share, such as ``IID("state")``.
    priors : Priors, optional
    variance_model : SmoothedVariance or ValueDependentVariance, optional
        Its formula can use the columns of `direct`, those that a group's blocks share, and the
        group's summed `size`.
    """

    _kind = "block"
    covariance_treatment = "The sampling errors are used as given."

    @remembered
    def __init__(
        self,
        formula: str | Sequence[str],
        blocks: Any,
        direct: Any,
        *,
        size: Columns,
        levels: Sequence[str],
        crossed: Sequence[str | Sequence[str]] = (),
        block: str | None = None,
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
        n: Columns = None,
        family: str | None = None,
        error_correlation: Any = None,
        total: Any = None,
        built_in: Sequence[str | Sequence[str] | BuiltIn] | BuiltIn | None = None,
        domains: Sequence[str | Sequence[str]] = (),
        add_up: bool = False,
        effects: Iterable[Effect] = (),
        priors: Priors | Mapping[str, Priors | None] | None = None,
        variance_model: VarianceModels = None,
    ) -> None:
        stated = dict(locals())  # Only the arguments exist so far.
        formulas = split_formulas(formula, default_outcome="direct")
        names, effects = list(formulas), listed_effects(effects)
        self._options = {k: stated[k] for k in (*_BY_OUTCOME, *_SHARED, "family")} | {
            "effects": effects
        }
        options = for_each_outcome(names, **{k: stated[k] for k in _BY_OUTCOME})
        between_effects = take_covariance_prior(options)
        add_up = checked_add_up(add_up, names, [each["size"] for each in options])
        correlation = by_level(error_correlation, [OUTCOME] if len(names) > 1 else [], covariance)
        if built_in and len(names) > 1 and (add_up or _has_known_totals(built_in)):
            raise InputError(
                "With several outcomes, built_in takes neither known totals nor add_up.",
                remedy=f"Use {option('total')} for known totals.",
            )
        is_correlated = len(names) > 1 and (covariance is not None or OUTCOME in correlation)
        outcomes, geographies = {}, dict[str, Geography]()
        for name, given in zip(names, options, strict=True):
            with about(name, names):
                if (key := repr(column := given.pop("size"))) not in geographies:
                    geographies[key] = Geography.read(
                        blocks, column, levels, block, crossed, domains
                    )
                outcomes[name] = BlockOutcome(
                    geographies[key],
                    direct,
                    name,
                    formulas[name],
                    block_effect=block or "block",
                    effects=effects,
                    built_in=built_in,
                    pools=_pools(family, given),
                    is_correlated=is_correlated or add_up,
                    **given,
                )
        require_alike(outcomes, add_up)
        if any(each.groups.pooled is not None for each in outcomes.values()):
            self.covariance_treatment = "The variances are pooled, and any correlations are kept."
        reference = largest_outcome([each.data for each in outcomes.values()]) if add_up else None
        self._continue(
            History.starting(
                Period(
                    outcomes,
                    effects,
                    reference,
                    covariance,
                    correlation.get(OUTCOME),
                    between_effects,
                )
            )
        )

    def _continue(self, history: History) -> None:
        self._history, outcomes = history, list(history.periods[-1].outcomes.values())
        is_joint = len(history.periods) * len(outcomes) > 1
        self._targets = JointHierarchy(history) if is_joint else Hierarchy(outcomes[0])

    @classmethod
    def from_direct(
        cls,
        formula: str,
        blocks: Any,
        direct: DomainEstimates,
        *,
        covariance: str = "auto",
        **options: Any,
    ) -> BlockModel:
        """The model of a design's totals. Its `covariance_treatment` says how it took them.

        Parameters
        ----------
        formula : str
            ``"~ x1 + x2"``, in the columns of `blocks`.
        blocks : pandas, Polars or Arrow table
            A row per block.
        direct : DomainEstimates
            Totals by the last of `levels`.
        covariance : {"auto", "full", "shrunk", "diagonal"}
        **options
            The others of `BlockModel`. The variances are pooled, unless these name
            ``family="normal"`` or a variance model, or the covariance is "full" or "shrunk".
        """
        with recording() as raised:
            given = _model_input(direct, formula, covariance, options)
            model = cls(given.formula, blocks, given.joined_to(None), **given.options)
        model.covariance_treatment, model._warnings = given.treatment, raised
        return model

    def __repr__(self) -> str:
        periods = self._history.periods
        geography = periods[-1].geography
        unsampled = sum(
            int(np.sum(each.group_table[each.geography.size_column] > 0))
            - len(each.observations.direct)
            for each in periods[-1].outcomes.values()
        )
        reasons = self._choices().get("choice")
        return (
            f"BlockModel({self._options['formula']!r}, {len(geography.table):,} blocks in "
            f"{len(geography.groups):,} groups"
            + (f" ({unsampled:,} unsampled)" if unsampled else "")
            + f", levels {' > '.join(geography.levels)}"
            + (f", crossed with {' and '.join(geography.crossed)}" if geography.crossed else "")
            + (f", period {len(periods)})" if len(periods) > 1 else ")")
            + (f"\n{reasons}" if reasons else "")
            + self._neighbours_line
        )

    def _options_after(self, changes: dict[str, Any]) -> dict[str, Any]:
        changes = {
            name: given
            for name, given in changes.items()
            if not (
                name in _FIXED
                and isinstance(given, list | str | bool)
                and given == self._options[name]
            )
        }
        if wrong := [name for name in changes if name in _FIXED or name not in self._options]:
            allowed = [name for name in self._options if name not in _FIXED]
            raise InputError(
                f"An update cannot change {listing(wrong)}. It can change {', '.join(allowed)}."
            )
        options = dict(self._options)
        if any(changes.get(name) is not None for name in _ERRORS):
            options |= dict.fromkeys(_ERRORS)
            for form, others in ERROR_FORMS.items():
                options |= {} if changes.get(form) else dict.fromkeys(others)
            if changes.get("covariance") is not None:
                options["error_correlation"] = None
        if isinstance(options["n"], DesignSamples):  # it describes the previous period's sample
            options["n"] = None
        stale = [name for name in ("covariance", "total") if options[name] is not None]
        if _has_known_totals(options["built_in"]):
            stale.append("built_in")
        if stale := [name for name in stale if name not in changes]:
            raise InputError(
                f"The option {listing(stale)} holds figures of the previous period. Give update() "
                "the new period's, or None."
            )
        options |= changes
        # A prior that suits a whole effect would be far too wide, or too high, for its change.
        is_of_changes = "priors" in changes or len(self._history.periods) > 1
        return options | {"priors": _for_update(options["priors"], is_of_changes)}

    def _from_design(
        self, direct: DomainEstimates, changes: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """A new period's table and changes of options, from its design's totals."""
        options: dict[str, Any] = {k: self._options[k] for k in ("family", "variance_model")}
        options |= changes
        formula = options.pop("formula", self._options["formula"])
        given = _model_input(direct, formula, options.pop("covariance", "auto"), options)
        return given.joined_to(None), changes | {"covariance": None} | given.options

    def _updated(
        self,
        blocks: Any,
        direct: Any,
        previous_correlation: Any,
        previous_covariance: Any,
        changes: dict[str, Any],
    ) -> BlockModel:
        """The model of this period and the next."""
        with recording() as raised:
            if isinstance(direct, DomainEstimates):
                direct, changes = self._from_design(direct, changes)
            model = BlockModel(blocks=blocks, direct=direct, **self._options_after(changes))
            new = replace(model._history.periods[0], reference=self._history.periods[-1].reference)
            model._continue(
                self._history.followed_by(new, previous_correlation, previous_covariance)
            )
        given = {"previous": self._recipe, "blocks": blocks, "direct": direct, "changes": changes}
        given |= {
            "previous_correlation": previous_correlation,
            "previous_covariance": previous_covariance,
        }
        model._recipe, model._warnings = Recipe("update", snapshot(given)), raised
        return model

    def _choices(self) -> dict[str, str]:
        groups = [each.groups for each in self._history.periods[-1].outcomes.values()]
        reasons = [explanation(each.samples, each.pooled) for each in groups if each.pooled]
        return {"choice": " ".join(reasons)} if reasons else {}

    def _sample_facts(self) -> list[SampleFacts]:
        outcomes = self._history.periods[-1].outcomes
        return [
            replace(each.facts, outcome=name if len(outcomes) > 1 else "")
            for name, each in outcomes.items()
        ]

    def _specification(self) -> Specification[Targets]:
        return self._targets.specification


def _model_input(
    direct: DomainEstimates, formula: str, covariance: str, options: dict[str, Any]
) -> ModelInput:
    if isinstance(direct, DomainEstimates) and direct.table.index.nlevels > 1:
        raise InputError("direct must be by one column. To cross several, first join them in one.")
    given = ModelInput.of(direct, formula, covariance, {"kind": "total", **options})
    del given.options["kind"]
    return given


def _pools(family: str | None, options: Mapping[str, Any]) -> bool:
    """Whether an outcome's stated variances are to be pooled."""
    given = {name: options[name] for name in ("n", "variance_model")}
    if isinstance(family, str) and family != "normal" and family in (*FAMILIES, *CATEGORY_FAMILIES):
        raise InputError(
            f"A block model takes {option('family', 'auto')}, which pools the standard errors, or "
            f"{option('family', 'normal')}, which takes them as known. It has no "
            f"{option('family', family)}."
        )
    if family is not None:
        given["family"] = one_of("family", family, ("auto", "normal"))
    return Request.of(given).pools(given["n"], None, given["variance_model"])


def _for_update(priors: Any, is_of_changes: bool) -> Any:
    if isinstance(priors, Mapping):
        return {name: _for_update(each, is_of_changes) for name, each in priors.items()}
    if isinstance(priors, list | tuple):
        return [_for_update(each, is_of_changes) for each in priors]
    if not isinstance(priors, Priors):
        return priors
    return priors._of_changes() if is_of_changes else Priors(coefficients=priors.coefficients)


def _has_known_totals(built_in: Any) -> bool:
    return any(isinstance(each, BuiltIn) and each.totals is not None for each in as_list(built_in))
