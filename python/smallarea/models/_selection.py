"""Choosing covariates: a stepwise search over a formula's terms, and variance inflation factors."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ..common import InputError, Mask, one_of, option
from ..data import DesignMatrix, listing, syntax_tree, triangle_of, unknown_name
from ..inference import SubsetLikelihood, SubsetSearch
from ..spec import Priors, constant_combination

_Model_co = TypeVar("_Model_co", covariant=True)

_PENALTIES: dict[str, Callable[[int], float]] = {
    "aic": lambda _: 2,
    "bic": math.log,
    "kic": lambda _: 3,
}
_DIRECTIONS = ("both", "backward", "forward")
_LEAST_GAIN = 1e-7  # a smaller fall in the criterion may be rounding
_INTERCEPT = "1"


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Generic[_Model_co]):
    """The result of a stepwise search.

    Attributes
    ----------
    formula : str
        The chosen one.
    terms, candidates : tuple of str
        Its terms, and all those that the search was free to choose. Neither lists the intercept.
    steps : DataFrame
        A row for the start and for each step: the `action`, its `term`, and then the model's number
        of `coefficients` and its criterion, in a column of that name.
    model : AreaModel or UnitModel
        The model of the chosen formula, with the same options. Its verdicts and reports say that
        its covariates were selected.
    """

    formula: str
    terms: tuple[str, ...]
    candidates: tuple[str, ...]
    steps: pd.DataFrame
    model: _Model_co

    def __repr__(self) -> str:
        chosen = len(set(self.terms) & set(self.candidates))
        name = str(self.steps.columns[-1])
        return (
            f"Selection of {chosen} of {len(self.candidates)} terms, with {name.upper()} "
            f"{self.steps[name].iloc[-1]:.2f}: {self.formula}"
        )


@contextmanager
def needing_likelihood() -> Iterator[None]:
    """Explains why a search refuses the models that have no EBLUP."""
    try:
        yield
    except InputError as error:
        raise error.within(
            before="A stepwise search compares the likelihoods of EBLUPs. ",
            after="A Horseshoe prior needs no search.",
        ) from None


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _spelling(factor: Any) -> str:
    """The text from which the formula library reads that factor again."""
    text = str(factor.expr)
    if factor.eval_method.value == "lookup":
        return _quoted(text)
    if factor.eval_method.value == "literal":
        return text
    is_call = isinstance(syntax_tree(text), ast.Call) and text.partition("(")[0].isidentifier()
    return text if is_call else f"{{{text}}}"


class _Terms:
    """A formula's terms, and the steps between subsets of them that respect their margins."""

    def __init__(self, design: DesignMatrix, keep: str | Iterable[str]) -> None:
        self._design = design
        self._parsed = {str(term): term for term, _, columns in design.recipe.structure if columns}
        self.names = list(self._parsed)
        self._factors = {
            name: frozenset(factor.expr for factor in term.factors)
            for name, term in self._parsed.items()
        }
        self._margins = {
            name: {other for other in self.names if self._factors[other] < self._factors[name]}
            for name in self.names
        }
        self._require_stable_coding()
        kept = {self._named(each) for each in ([keep] if isinstance(keep, str) else keep)}
        if (constant := constant_combination(design.values)) is not None:
            kept |= {design.terms[j] for j in np.flatnonzero(constant)}
        self.fixed = frozenset(kept.union(*(self._margins[name] for name in kept)))

    def _named(self, given: Any) -> str:
        """Spaces, backticks and the order of an interaction's factors do not count."""

        def parts(name: str) -> list[str]:
            return sorted(name.replace(" ", "").replace("`", "").split(":"))

        for name in self.names:
            if parts(name) == parts(str(given)):
                return name
        raise InputError(
            f"{option('stepwise.keep')} names {given!r}, which is not a term of the formula. "
            + unknown_name(str(given), self.names)
        )

    def _require_stable_coding(self) -> None:
        """Where interactions share a missing margin, dropping one changes the other's columns."""
        categories = {factor.expr for factor in self._design.recipe.factor_contrasts}
        for name, factors in self._factors.items():
            for margin in (factors - {category} for category in factors & categories):
                sharing = [other for other in self.names if margin <= self._factors[other]]
                if margin and len(sharing) > 1 and margin not in self._factors.values():
                    raise InputError(
                        f"The terms {listing(sharing)} share the margin "
                        f"{':'.join(sorted(margin))!r}, which the formula lacks, so {name!r} "
                        "would change its meaning during a search. Add that term."
                    )

    def columns(self, chosen: frozenset[str]) -> Mask:
        return np.array([term in chosen for term in self._design.terms])

    def movable(self, chosen: frozenset[str], direction: str) -> list[str]:
        """The terms that can be added or dropped next. The last column is never dropped."""
        held = self.fixed.union(*(self._margins[name] for name in chosen))
        can_drop = direction != "forward" and len(chosen) > 1
        return [
            name
            for name in self.names
            if (name in chosen and can_drop and name not in held)
            or (name not in chosen and direction != "backward" and self._margins[name] <= chosen)
        ]

    def formula(self, outcome: str, chosen: frozenset[str]) -> str:
        spelt = [
            ":".join(map(_spelling, term.factors))
            for name, term in self._parsed.items()
            if name in chosen and name != _INTERCEPT
        ]
        right = spelt if _INTERCEPT in chosen else ["0", *spelt]
        return f"{_quoted(outcome)} ~ {' + '.join(right) or _INTERCEPT}"

    def priors(self, priors: Priors, chosen: frozenset[str]) -> Priors:
        """Leaves out the priors that name a dropped term."""
        if not isinstance(priors.coefficients, Mapping):
            return priors
        dropped = {
            label.replace(" ", "")
            for name, term in zip(self._design.names, self._design.terms, strict=True)
            for label in (name, term)
            if term not in chosen
        }
        given = priors.coefficients.items()
        kept = {key: prior for key, prior in given if str(key).replace(" ", "") not in dropped}
        return replace(priors, coefficients=kept)


@dataclass(frozen=True)
class Search:
    """The checked options of a stepwise search."""

    criterion: str
    direction: str
    keep: str | Iterable[str]
    priors: Priors

    def __post_init__(self) -> None:
        one_of("criterion", self.criterion, _PENALTIES)
        one_of("direction", self.direction, _DIRECTIONS)
        if not isinstance(self.keep, Iterable):
            raise InputError(f"{option('stepwise.keep')} takes a list of terms, not {self.keep!r}.")
        if self.priors._horseshoes:
            raise InputError(
                "A Horseshoe already weighs every covariate, and a search would throw that away. "
                "Fit the model as it is, or search with the default priors."
            )

    def _path(
        self, terms: _Terms, likelihood: SubsetLikelihood
    ) -> tuple[frozenset[str], pd.DataFrame]:
        chosen = terms.fixed if self.direction == "forward" else frozenset(terms.names)
        if not chosen:
            raise InputError(
                "A forward search needs a model to start from, and the formula has no intercept. "
                f"Add one, or name a term in {option('stepwise.keep')}."
            )
        penalty = _PENALTIES[self.criterion](likelihood.observations)
        search = SubsetSearch(likelihood, penalty, terms.columns(terms.fixed))
        value = search.criterion(terms.columns(chosen))
        steps = [("start", "", terms.columns(chosen).sum(), value)]
        while names := terms.movable(chosen, self.direction):
            candidates = [terms.columns(chosen ^ {name}) for name in names]
            place, best = search.best(terms.columns(chosen), candidates)
            if best > value - _LEAST_GAIN:
                break
            action = "drop" if names[place] in chosen else "add"
            chosen, value = chosen ^ {names[place]}, best
            steps.append((action, names[place], candidates[place].sum(), value))
        table = pd.DataFrame(steps, columns=["action", "term", "coefficients", self.criterion])
        return chosen, table.rename_axis("step")

    def run(
        self,
        outcome: str,
        design: DesignMatrix,
        likelihood: SubsetLikelihood,
        rebuilt: Callable[[dict[str, Any], dict[str, str]], _Model_co],
    ) -> Selection[_Model_co]:
        """`rebuilt` makes the model with some arguments changed, and a record of the search."""
        terms = _Terms(design, self.keep)
        candidates = tuple(name for name in terms.names if name not in terms.fixed)
        if not candidates:
            raise InputError(
                "The search has no term to choose. Put every candidate in the formula, and name in "
                f"{option('stepwise.keep')} only those that must stay."
            )
        chosen, steps = self._path(terms, likelihood)
        changes: dict[str, Any] = {"formula": terms.formula(outcome, chosen)}
        if isinstance(self.priors.coefficients, Mapping):
            changes["priors"] = terms.priors(self.priors, chosen)
        free = np.count_nonzero(~terms.columns(terms.fixed))
        record = {
            "selection": (
                f"A stepwise search by {self.criterion.upper()} chose {len(chosen - terms.fixed)} "
                f"of {len(candidates)} candidate terms, on the same data."
            ),
            "candidate columns per observation": f"{free / likelihood.observations:.3g}",
        }
        listed = tuple(name for name in terms.names if name in chosen and name != _INTERCEPT)
        return Selection(changes["formula"], listed, candidates, steps, rebuilt(changes, record))


def inflation_factors(design: DesignMatrix) -> pd.DataFrame:
    """Fox and Monette's generalised factor for each term, which is infinite if it is collinear."""
    is_kept = np.ones(len(design.names), dtype=bool)
    if (constant := constant_combination(design.values)) is not None:
        is_kept[np.argmax(np.abs(constant * design.values).sum(axis=0))] = False
    centred = design.values[:, is_kept] - design.values[:, is_kept].mean(axis=0)
    triangle = triangle_of([centred / np.linalg.norm(centred, axis=0)])
    _, values, axes = np.linalg.svd(triangle)
    rank = np.count_nonzero(values > 1e-9)
    inverse_root, terms = axes[:rank] / values[:rank, None], np.array(design.terms)[is_kept]
    found = {}
    for term in dict.fromkeys(terms.tolist()):
        own = terms == term
        logs = sum(np.linalg.slogdet(a.T @ a)[1] for a in (triangle[:, own], inverse_root[:, own]))
        is_collinear = np.linalg.norm(axes[rank:, own]) > 1e-7
        found[term] = own.sum(), np.inf if is_collinear else np.exp(logs)
    table = pd.DataFrame(found.values(), pd.Index(found, name="term"), ["columns", "vif"])
    return table.assign(vif_per_column=table["vif"] ** (1 / table["columns"]))
