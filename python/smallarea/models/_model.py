"""What the four kinds of model share: they remember their arguments, and are fitted alike."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, ClassVar, Concatenate, Generic, ParamSpec, Self, TypeVar, cast

import numpy as np
import pandas as pd

from ..common import InputError, recording
from ..data import COPIES_ON_WRITE
from ..fits import FITS, Eblup, Estimates, Fit
from ..inference import Settings, fit
from ..results import EblupResults, FitData, Provenance, Recipe, Targets
from ..spec import JointPredictor, LinearPredictor, Specification, describing_graphs
from ..storage import data_fingerprint
from ..survey import SampleFacts, design_in_words
from ._selection import inflation_factors
from ._sizes import UncertainSizes

_Arguments = ParamSpec("_Arguments")
_Model = TypeVar("_Model", bound="Model[Fit]")
_Fit_co = TypeVar("_Fit_co", bound=Fit, covariant=True)

_LONGEST_OPTION = 300


def snapshot(value: Any) -> Any:
    """A copy that the user's later edits do not reach."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.copy(deep=not COPIES_ON_WRITE)
    if isinstance(value, Estimates):
        copy = Estimates._copy_of(value)
        copy._areas = snapshot(value.areas)
        return copy
    if isinstance(value, Mapping):
        return {key: snapshot(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if isinstance(value, np.ndarray) or hasattr(value, "tocsr"):
        return value.copy()
    return value.clone() if hasattr(value, "clone") else value  # a Polars table


def _in_words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_in_words, value))
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_in_words(each)}" for key, each in value.items())
    if isinstance(value, Fit | Estimates):
        return "earlier estimates"
    shape = getattr(value, "shape", ())
    return f"a table of {shape[0]:,} rows" if shape else str(value)


def _options(recipe: Recipe) -> dict[str, str]:
    given = dict(recipe.arguments)
    options = _options(given.pop("previous")) if recipe.call == "update" else {}
    options.pop("survey design", None)  # An earlier period's design need not be this one's.
    for name, value in (given.pop("changes", {}) | given).items():
        text = "" if value is None else _in_words(value)
        is_long = len(text) > _LONGEST_OPTION and name != "formula"
        options[name] = text[:_LONGEST_OPTION] + "..." if is_long else text
        if design := design_in_words(value):
            options["survey design"] = design
    return {name: text for name, text in options.items() if text}


def remembered(
    constructor: Callable[Concatenate[_Model, _Arguments], None],
) -> Callable[Concatenate[_Model, _Arguments], None]:
    positional = list(inspect.signature(constructor).parameters)[1:]
    call = constructor.__qualname__.split(".")[0]

    @wraps(constructor)
    def construct(self: _Model, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        kwargs.update({k: list(v) for k, v in kwargs.items() if isinstance(v, Iterator)})
        self._recipe = Recipe(call, dict(zip(positional, args, strict=False)) | kwargs)
        with recording() as self._warnings, describing_graphs() as self._graphs:
            constructor(self, *args, **kwargs)
        self._recipe = Recipe(call, snapshot(self._recipe.arguments))  # not what was too large

    return construct


@dataclass(frozen=True, eq=False)
class InMemory:
    """The `Source` of a fit that was made in this process."""

    made: Model[Fit]

    @cached_property
    def fingerprint(self) -> str:
        return data_fingerprint(self.made._recipe)

    def recipe(self) -> Recipe:
        return self.made._recipe

    def model(self) -> Model[Fit]:
        return self.made

    def specified(self, fit: FitData) -> FitData:
        return fit


class Model(ABC, Generic[_Fit_co]):
    """A reader of users' tables. It checks them, and turns them into a specification."""

    _kind: ClassVar[str]  # as saved fits name it
    _recipe: Recipe
    _warnings: list[Warning]
    _graphs: Collection[str] = ()  # the pieces and islands of each graph, in words
    _search: Mapping[str, str] = {}  # the record of a search that chose its covariates
    _uncertain: UncertainSizes | None = None  # the sizes of a population that is an earlier fit

    @abstractmethod
    def _specification(self) -> Specification[Targets]: ...

    @abstractmethod
    def _sample_facts(self) -> list[SampleFacts]:
        """What each outcome's sample shows, for the verdict to judge."""

    def _choices(self) -> dict[str, str]:
        """What the model chose for itself, in words. A report lists it among the options."""
        return {}

    @property
    def _neighbours(self) -> dict[str, str]:
        """What its graphs turned out to hold. A report lists it among the options."""
        return {"neighbours": "; ".join(self._graphs)} if self._graphs else {}

    @property
    def _neighbours_line(self) -> str:
        return "".join(f"\nNeighbours: {text}." for text in self._neighbours.values())

    def _predictors(self) -> dict[str, LinearPredictor]:
        """The linear predictor of each modelled outcome. A single one has no name."""
        predictor = self._specification().predictor
        if isinstance(predictor, JointPredictor):
            names = [predictor.outcomes[k] for k in predictor.modelled]
            return dict(zip(names, predictor.periods[-1], strict=True))
        assert isinstance(predictor, LinearPredictor)
        return {"": predictor}

    def vif(self) -> pd.DataFrame:
        """Variance inflation factors, which show how far the other terms explain each term.

        They describe the unweighted covariates of the rows that have data.

        Returns
        -------
        DataFrame
            A row per term, or per outcome and term, with its number of `columns` and its `vif`.
            For several columns that is the generalised factor, and its root `vif_per_column` is the
            one to compare with the usual limits. A collinear term's is infinite.
        """
        tables = {
            outcome: inflation_factors(predictor.observed_design())
            for outcome, predictor in self._predictors().items()
        }
        return tables[""] if "" in tables else pd.concat(tables, names=["outcome"])

    def _selected(self, changes: Mapping[str, Any], record: Mapping[str, str]) -> Self:
        """The same model with the formula that a search chose."""
        model = type(self)(**{**self._recipe.arguments, **changes})
        # The result of a second search still owes its covariates to the first.
        sentences = [each["selection"] for each in (self._search, record) if each]
        model._search = {**record, **self._search, "selection": " ".join(sentences)}
        return model

    def fit(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> _Fit_co:
        """Sample the posterior. Warm-up and thinning are chosen automatically.

        Parameters
        ----------
        draws : int
            The number kept per chain.
        chains : int
        seed : int, optional
            It fixes the draws, whatever the number of threads. `Fit.seed` records the one used.
        threads : int, optional
            By default, all the available cores.
        progress : bool, optional
            By default a bar appears in a terminal or notebook once a fit has taken two seconds.

        Warns
        -----
        ConvergenceWarning, DataWarning
            When the result should not be published as it is.
        """
        return self._fitted(Settings.checked(draws, chains, seed, threads, progress))

    def eblup(self, *args: Any, **options: Any) -> Eblup:
        """Only area and unit models have an EBLUP. For this one it raises an `InputError`."""
        raise InputError(
            f"A {type(self).__name__} has no EBLUP, since its areas' values are sums of nonlinear "
            f"predictions for {self._kind}s, and an EBLUP is linear in a normal area effect.",
            remedy="Use its Bayesian fit, or the EBLUP of an AreaModel of the direct estimates.",
        )

    def _as_eblup(self, results: EblupResults, raised: list[Warning]) -> Eblup:
        """Adds the model's history and its sample's facts to a fit by likelihood."""
        if not results.checks.samples:
            checks = replace(results.checks, samples=tuple(self._sample_facts()))
            results = replace(results, checks=checks)
        provenance = Provenance(
            repr(self), _options(self._recipe) | self._neighbours | dict(self._search)
        )
        signed = provenance.after([*self._warnings, *raised])
        return Eblup(results.as_fit(self._kind, signed, InMemory(self)))

    def _fitted(self, settings: Settings) -> _Fit_co:
        with recording() as raised:
            data = fit(self._specification(), settings, self._kind, InMemory(self))
        options = _options(self._recipe) | self._choices() | self._neighbours | dict(self._search)
        if self._uncertain is not None:
            options["estimated population"] = self._uncertain.in_words
        provenance = Provenance(repr(self), options, settings.seed, origin=data.digest)
        signed = replace(data, provenance=provenance.after([*self._warnings, *raised]))
        return cast(_Fit_co, FITS[self._kind](signed))
