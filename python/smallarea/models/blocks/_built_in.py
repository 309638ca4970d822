"""Benchmarks that are built into the model, as covariates whose coefficients meet them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...benchmarking import group_values
from ...common import Floats, InputError, Mask, as_list, bare, option, warn
from ...data import DesignMatrix, Grouping, listing, show
from ...spec import AreaData, BuiltIn
from ._geography import Geography
from ._marginal import Marginal
from ._observations import LevelData

_MOST_TOTALS = 100
_TOLERANCE = 1e-10
_LARGE_FACTOR = 2
_ABSURD_FACTOR = 1e4


@dataclass(frozen=True)
class Constraint:
    name: str
    whole: Mask  # marks the groups of the area whose total is given
    members: Mask  # marks those of them that add up to the target
    target: float
    is_synthetic: bool


def _constraints_of(request: BuiltIn, geography: Geography, data: AreaData) -> list[Constraint]:
    areas = Grouping.of(geography.table, request.by, "built_in")
    split = geography.groups.straddles(areas)
    if split.any():
        raise InputError(
            f"{bare('built_in')} needs totals of whole groups, but {areas.name} varies within "
            f"{geography.groups.describe(split)}.",
            remedy="Use a level, or a column that is constant in each group.",
        )
    if len(areas) > _MOST_TOTALS:
        raise InputError(
            f"built_in has {len(areas):,} totals by {areas.name}, and the limit is {_MOST_TOTALS}. "
            "It is meant for a few reliable ones: use a coarser level."
        )
    parents = geography.groups.within(areas)
    occupied = geography.groups.sums(geography.all_sizes) > 0
    has_people = parents.sums(occupied.astype(float)) > 0
    if request.totals is None:
        targets, bound = parents.sums(np.nan_to_num(data.direct)), data.sampled
    else:
        targets, bound = group_values(request.totals, areas.labels, "totals"), occupied
    for wrong, reason in (
        (has_people & (parents.sums(data.sampled.astype(float)) == 0), "no group has a sample"),
        (np.where(has_people, targets <= 0, targets != 0), "no positive blocks can add up to it"),
    ):
        if wrong.any():
            raise InputError(
                f"The built-in benchmark has no solution for {areas.describe(wrong)}: {reason}. "
                "Join it to another, or use a coarser level."
            )
    synthetic = request.of == "synthetic"
    return [
        Constraint(
            f"built_in({'total' if request.by is None else f'{areas.name} {show(areas.labels[k])}'}"
            + (")" if synthetic else ", quasi-likelihood)"),
            parents.codes == k,
            bound & (parents.codes == k),
            targets[k],
            synthetic,
        )
        for k in np.flatnonzero(has_people).tolist()
    ]


def _is_implied(new: Constraint, kept: list[Constraint], sampled: Mask) -> bool:
    """Whether `new` follows from the others, as a national total does from the regions'."""
    if not kept:
        return False
    members = np.array([other.members for other in kept], dtype=float).T
    weights = np.linalg.lstsq(members[sampled], new.members[sampled].astype(float))[0]
    misses = np.abs(members @ weights - new.members) > 1e-8
    if misses[sampled].any():
        return False
    implied = weights @ [other.target for other in kept]
    if misses.any() or abs(implied / new.target - 1) > 10 * _TOLERANCE:
        partners = [other.name for other, w in zip(kept, weights, strict=True) if abs(w) > 1e-8]
        raise InputError(
            f"The built-in benchmarks have no solution: {new.name} is {new.target:.10g}, but "
            f"{listing(partners, str)} cover the same sampled groups and make it {implied:.10g}. "
            "Make them agree, or keep one of the two."
        )
    return True


def read_constraints(built_in: Any, geography: Geography, data: AreaData) -> list[Constraint]:
    kept: list[Constraint] = []
    for given in as_list(built_in):
        if not isinstance(given, BuiltIn | str | list | tuple):
            raise InputError(
                f"built_in takes a list such as ['region'] or [BuiltIn(...)], not {given!r}."
            )
        request = given if isinstance(given, BuiltIn) else BuiltIn(given)
        for constraint in _constraints_of(request, geography, data):
            if kept and constraint.is_synthetic != kept[0].is_synthetic:
                raise InputError(
                    "built_in binds either the synthetic or the quasi-likelihood estimates, since "
                    "the two kinds of total seldom have a solution together.",
                    remedy=f"Use one {option('built_in.of')} throughout.",
                )
            if not _is_implied(constraint, kept, data.sampled):
                kept.append(constraint)
    return kept


@dataclass(frozen=True)
class BuiltInCovariates:
    """A pilot fit fixes the covariates. Refreshing them diverges if variances follow the data."""

    constraints: list[Constraint]
    values: Floats  # (group, constraint)
    unconstrained: Floats  # the groups' synthetic estimates at the pilot

    @classmethod
    def at(
        cls, pilot: Marginal, constraints: list[Constraint], level: LevelData, data: AreaData
    ) -> BuiltInCovariates:
        model, observed = pilot.given(level), level.observed_areas
        members = np.array([each.members[observed] for each in constraints], dtype=float).T
        variance = level.by_area(level.variance, fill=0)
        products = data.errors.covariance(variance)[observed][:, observed] @ members
        if constraints[0].is_synthetic:
            adding = level.adding(np.ones(len(level.areas.codes)))
            products += adding @ model.block_covariance_times(members)
        values = np.zeros((len(level.areas), len(constraints)))
        values[observed] = products / model.mean[:, None]
        unconstrained = level.areas.sums(model.block_means)
        for each, column in zip(constraints, values.T, strict=True):
            # A group with no sample has no variance to go by, and moves with the rest of its area.
            seen = each.whole & data.sampled
            column[each.whole & ~seen] = np.average(column[seen], weights=unconstrained[seen])
        return cls(constraints, values / np.abs(values).max(axis=0), unconstrained)

    def added_to(self, design: DesignMatrix, level: LevelData) -> DesignMatrix:
        names = [each.name for each in self.constraints]
        return replace(
            design,
            values=np.hstack([design.values, self.values[level.areas.codes]]),
            names=[*design.names, *names],
            terms=[*design.terms, *["built_in"] * len(names)],
        )

    def solved(self, start: Marginal, level: LevelData) -> Marginal:
        """Moves only these coefficients, which to first order meets the totals at least cost."""
        from scipy.optimize import root

        members = np.array([each.members for each in self.constraints], dtype=float)
        targets = np.array([each.target for each in self.constraints])

        def moved(coefficients: Floats) -> Marginal:
            return start.shifted(np.clip(self.values @ coefficients, -30, 30)[level.areas.codes])

        def misses(coefficients: Floats) -> Floats:
            marginal = moved(coefficients)
            is_synthetic = self.constraints[0].is_synthetic
            blocks = (
                marginal.synthetic if is_synthetic else marginal.given(level).quasi_likelihood()
            )
            relative: Floats = members @ level.areas.sums(blocks) / targets - 1
            return relative

        found = root(misses, np.zeros(len(targets)), tol=1e-14, options={"factor": 0.5}).x
        if not np.abs(misses(found)).max() < _TOLERANCE:
            # Least squares may yet succeed, and otherwise leaves the misses where they belong.
            settings = {"factor": 0.5, "maxiter": 40 * (len(targets) + 1), "ftol": 1e-14}
            found = root(misses, np.zeros(len(targets)), method="lm", tol=1e-14, options=settings).x
        left = np.abs(misses(found))
        failed = ~(left < max(_TOLERANCE, 0.1 * left.max()))
        failed |= np.abs(self.values * found).max(axis=0) > np.log(_ABSURD_FACTOR)
        if failed.any():
            names = [each.name for each, bad in zip(self.constraints, failed, strict=True) if bad]
            raise InputError(
                "The built-in benchmarks have no solution: no coefficients meet "
                f"{listing(names, str)}.",
                remedy="Check those totals and their units, smooth the variances with "
                f"{option('variance_model')}, or use fewer and coarser totals.",
            )
        return moved(found)

    def solved_or_warned(self, start: Marginal, level: LevelData) -> Marginal:
        """Warns in place of failing, since an error after sampling would lose the fit."""
        try:
            return self.solved(start, level)
        except InputError as error:
            unmet = "The fit's synthetic and quasi-likelihood estimates do not meet them."
            warn(error.within(after=unmet).message)
            return start

    def warn_of_large_moves(self, solved: Marginal, groups: Grouping) -> None:
        occupied = self.unconstrained > 0
        factor = groups.sums(solved.synthetic) / np.where(occupied, self.unconstrained, 1)
        size = np.abs(np.log(np.where(occupied, factor, 1)))
        if size.max() > np.log(_LARGE_FACTOR):
            warn(
                "The built-in benchmarks change the synthetic estimate by a factor of more than "
                f"{_LARGE_FACTOR} (at worst {factor[np.argmax(size)]:.3g}) for "
                f"{groups.describe(size > np.log(_LARGE_FACTOR))}. The model is far from those "
                f"totals: smooth the variances with {option('variance_model')}, or add a covariate "
                "or an effect."
            )
