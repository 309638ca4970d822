"""The report for the public: one HTML file that needs nothing else, and holds nothing withheld."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...common import (
    Destination,
    InputError,
    Mask,
    bare,
    finite_number,
    in_python,
    true_or_false,
    warn,
)
from ...data import apart_from, listing
from ...results import EstimatesData
from .._context import ReportContext
from .._export import require_binary
from .._sets import IndicatorSet
from .._suppression import (
    Suppression,
    companions,
    fixed_sums,
    overall_of,
    published_verdict,
    withheld,
)
from .._verdict import Verdict
from .._wording import percent
from ._maps import Shapes, shapes_by_name
from ._public_charts import outlines
from ._public_view import MOST_NAMED, Published, View, contest
from ._public_words import (
    FLAGS,
    STANDINGS,
    Unit,
    joined,
    method,
    spoken,
    warning_signs,
    withholding,
)
from ._report import write_page

_COLOURS = 6  # No more categories than this can be told apart by everyone.


@dataclass(frozen=True)
class Presentation:
    """The options of `public_report` that say what the page holds, as the user gave them."""

    title: Any
    notes: Any
    geometry: Any
    measure: Any
    unit: Any
    decimals: Any
    target: Any
    overall: Any
    overall_label: Any
    tables: Any
    predictors: Any
    suppress: Any
    allow_unfit: Any


def _text(name: str, given: Any) -> str:
    if given is not None and not isinstance(given, str):
        raise InputError(f"{bare(name)} must be text, not {given!r}.")
    return given or ""


def _paragraphs(notes: Any) -> list[str]:
    given = notes if isinstance(notes, list | tuple) else [notes]
    parts = (part for each in given for part in re.split(r"\n\s*\n", _text("notes", each)))
    return [part.strip() for part in parts if part.strip()]


def _is_about(other: ReportContext, main: ReportContext) -> bool:
    names = [each.indicator and each.indicator.name for each in (other, main)]
    is_alike = all(
        getattr(other.estimates._panel, name) == getattr(main.estimates._panel, name)
        for name in ("change", "rate")
    )
    return (
        is_alike
        and names[0] == names[1]
        and other.estimates.kind == main.estimates.kind
        and bool(other.outcomes.keys() & main.outcomes.keys())
    )


def _require_place(argument: str, other: ReportContext, main: Mapping[str, ReportContext]) -> None:
    if not any(_is_about(other, each) for each in main.values()):
        raise InputError(
            f"{argument} does not measure what the estimates do, so it cannot be shown in their "
            "units. It needs the same kind, and the same outcomes or indicator."
        )


def _further(tables: Any, main: Mapping[str, ReportContext]) -> list[tuple[str, ReportContext]]:
    if not isinstance(tables or {}, Mapping):
        raise InputError(
            f"{in_python(bare('tables'))} must be a dict from headings to Estimates, such as "
            "{'By age': fit.domain('age')}."
        )
    first, found = next(iter(main.values())), []
    for heading, given in (tables or {}).items():
        argument = f"The table {heading!r}"
        for context in companions(argument, given, first):
            _require_place(argument, context, main)
            if context.estimates._provenance.run != first.estimates._provenance.run:
                raise InputError(
                    f"{argument} does not come from the same fit as the estimates, and a report "
                    "describes one model. Publish them apart."
                )
            found.append((_text("Each heading of tables", heading), context))
    return found


def _wholes(overall: Any, main: Mapping[str, ReportContext]) -> list[ReportContext]:
    if overall is False:
        return []
    if overall is None:
        return [whole for each in main.values() if (whole := overall_of(each)) is not None]
    wholes = [*companions("overall", overall, next(iter(main.values())))]
    for whole in wholes:
        _require_place("overall", whole, main)
        estimates = whole.estimates
        groups = apart_from(estimates._ids, estimates._panel.levels)
        if len(groups) > 1 or all(estimates.time != each.estimates.time for each in main.values()):
            raise InputError(
                f"{in_python(bare('overall'))} must have one row for each period and outcome of "
                f"the estimates, as their aggregate() has. Its ids are {listing(estimates._ids)}."
            )
    # Whatever the one group is called, it holds every area.
    return [replace(whole, estimates=_as_whole(whole.estimates)) for whole in wholes]


def _as_whole(estimates: EstimatesData) -> EstimatesData:
    groups = estimates._panel.groups(estimates.areas, None)
    table = groups.common_columns(estimates.areas)
    return estimates._linear(groups.matrix(), table, None, estimates._panel)


class _ByOutcome:
    """An option that is given once for all, or as a dict by outcome or indicator."""

    def __init__(self, argument: str, given: Any, main: Mapping[str, ReportContext]) -> None:
        self._given = given
        if isinstance(given, Mapping):
            self._given = {str(key): value for key, value in given.items()}
            known = {key for name, each in main.items() for key in (name, *each.outcomes) if key}
            if unknown := sorted(self._given.keys() - known):
                raise InputError(
                    f"{bare(argument)} names {listing(unknown)}, which the estimates do not have. "
                    f"Their outcomes and indicators are: {listing(sorted(known)) or 'none'}."
                )

    def of(self, *keys: str) -> Any:
        if not isinstance(self._given, dict):
            return self._given
        return next((self._given[key] for key in keys if key in self._given), None)


def _is_share(context: ReportContext, adds_up: bool) -> bool:
    estimates = context.estimates
    if context.noun == "relative change" or context.is_of_poverty:
        return True
    if estimates.kind != "mean" or estimates._panel.change == "ratio" or context.indicator:
        return False
    lower, upper = estimates._limits
    is_bounded = (lower >= -context.is_change - 1e-9).all() and (upper <= 1 + 1e-9).all()
    return bool(is_bounded) or adds_up


def _target(given: Any, areas: Published, unit: Unit) -> float | None:
    if given is None:
        return None
    target = finite_number("target", given)
    if unit.factor > 1 and areas.shown is not None and not areas.shown.is_change:
        largest = np.abs(areas.shown.values("upper")).max()
        if abs(target) > max(np.sqrt(unit.factor) * largest, 1) or (unit.sign and target > 1):
            raise InputError(
                f"{bare('target')} is in the estimates' own units, and {given} would be shown as "
                f"{unit.in_full(target)}. Did you mean {target / unit.factor:g}?"
            )
    return target


def _views(
    main: Mapping[str, ReportContext],
    wholes: list[ReportContext],
    further: list[tuple[str, ReportContext]],
    hidden: Mapping[ReportContext, Mask],
    given: Presentation,
) -> Iterator[tuple[str, View, bool]]:
    """Each outcome of each indicator, and whether it is one of several shares of a whole."""
    measure, units, decimals, target = (
        _ByOutcome(name, getattr(given, name), main)
        for name in ("measure", "unit", "decimals", "target")
    )
    label = _text("overall_label", given.overall_label) or "the overall figure"
    for entry, context in main.items():
        adds_up = fixed_sums(context.estimates, hidden[context], total=1.0) is not None
        for outcome in context.outcomes:
            keys = outcome, entry
            areas = Published.of(context, hidden[context], outcome, by_name=True)
            unit = Unit.of(
                units.of(*keys), decimals.of(*keys), areas.shown, _is_share(context, adds_up)
            )
            overall, *_ = (
                *(
                    Published.of(each, hidden[each], outcome)
                    for each in wholes
                    if _is_about(each, context) and outcome in each.outcomes
                ),
                None,
            )
            tables = [
                (heading, Published.of(each, hidden[each], outcome))
                for heading, each in further
                if _is_about(each, context) and outcome in each.outcomes
            ]
            name = outcome or _name_of(entry, context)
            if isinstance(given.measure, Mapping):
                name = _text("measure", measure.of(*keys)) or name
            goal = _target(target.of(*keys), areas, unit)
            yield entry, View(name, areas, overall, label, unit, goal, tables), adds_up


def _name_of(entry: str, context: ReportContext) -> str:
    """An indicator goes by its description, unless the user has named the entry."""
    if context.indicator is None or not entry.startswith(context.indicator.name):
        return entry
    text = context.indicator.description
    return text[0].upper() + text[1:] + spoken(entry.removeprefix(context.indicator.name))


def _maps(
    geometry: Any, main: Mapping[str, ReportContext], views: list[tuple[str, View, bool]]
) -> tuple[list[dict[str, Any]], list[dict[str, Any] | None]]:
    """The outlines, which the views share, and for each view those of its areas."""
    if geometry is None:
        return [], [None] * len(views)
    shapes = (
        shapes_by_name(geometry, main)
        if len(main) > 1
        else {name: Shapes.of(geometry, each) for name, each in main.items()}
    )
    atlas: dict[int, dict[str, Any]] = {}
    for each in shapes.values():
        if id(each) not in atlas:
            paths, box = outlines(each)
            atlas[id(each)] = {"prefix": f"m{len(atlas)}-", "paths": paths, "box": box}
    return [*atlas.values()], [
        atlas[id(shapes[entry])] | {"shapes": shapes[entry].row_paths[view.areas.sources].tolist()}
        if entry in shapes
        else None
        for entry, view, _ in views
    ]


def _checks(verdict: Verdict, context: ReportContext) -> str:
    if verdict.status == "fit":
        return "The estimates passed the software's automatic checks."
    if verdict.status == "unfit":
        return "The estimates failed at least one of the software's automatic checks."
    if context.fit is None:
        return "The software could make only some of its automatic checks. None of those failed."
    return (
        "None of the software's automatic checks failed, though they raised points for the "
        "authors to consider."
    )


def write_public_report(
    subject: ReportContext | IndicatorSet, path: Destination, given: Presentation
) -> Verdict:
    require_binary(path)
    title, notes = _text("title", given.title), _paragraphs(given.notes)
    allow_unfit, rules = (
        true_or_false("allow_unfit", given.allow_unfit),
        Suppression._of(given.suppress),
    )
    main = subject.contexts if isinstance(subject, IndicatorSet) else {"": subject}
    first = next(iter(main.values()))
    wholes, further = _wholes(given.overall, main), _further(given.tables, main)
    hidden = withheld(rules, [*main.values()], wholes, further)
    verdict = published_verdict(main, further, hidden)
    views = [*_views(main, wholes, further, hidden, given)]
    atlas, shapes = _maps(given.geometry, main, views)
    is_contest = len(views) > 1 and len(main) == 1 and views[0][2]
    sections = method(first, [each for _, each in further], _text("predictors", given.predictors))
    if any(each.table["reliability"][~mask].isin([*FLAGS]).any() for each, mask in hidden.items()):
        sections["What the likely range means"].append(warning_signs(first))
    is_withholding = any(mask.any() for mask in hidden.values())
    if is_withholding:
        sections["Figures that are not published"] = [withholding(rules)]
    sections["Checks"] = [_checks(verdict, first)]
    measure = "" if isinstance(given.measure, Mapping) else _text("measure", given.measure)
    grouping = [spoken(name) for name in first.estimates._ids.names if name]
    write_page(
        "public",
        path,
        title=title or measure or (f"Estimates by {joined(grouping)}" if grouping else "Estimates"),
        measure=measure if title else "",
        notes=notes,
        views=[*zip((view for _, view, _ in views), shapes, strict=True)],
        contest=contest(first, [view for _, view, _ in views], _COLOURS) if is_contest else None,
        atlas=atlas,
        method=sections,
        level=percent(first.level),
        standings=STANDINGS,
        most_named=MOST_NAMED,
        is_withholding=is_withholding,
        notice=None if verdict.publishable else "doubtful" if allow_unfit else "draft",
    )
    if not verdict.publishable:
        marked = "warns its readers" if allow_unfit else "is marked as a draft"
        warn(
            f"These estimates are not fit to publish, so the public report {marked}. "
            f"{verdict.reasons[0]} The reviewer's report gives every check."
        )
    return verdict
