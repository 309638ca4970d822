"""What the public report shows of one outcome. It is given only the rows that are published."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...common import Floats, Integers, Mask, recording
from ...data import Grouping, apart_from
from ...results import EstimatesData
from .._context import ReportContext
from .._suppression import only_rows
from . import _public_charts as charts
from ._public_words import FLAGS, STANDINGS, Unit, chance, likelier, nature, standings

MOST_NAMED = 60  # A chart of more areas has no room for their names.
LEADING = 10
WITHHELD, ABSENT = "Not published", "No estimate"
_AVERAGE = "the average area"
_MOVES = (
    "Very likely fell",
    "Probably fell",
    "No clear change",
    "Probably rose",
    "Very likely rose",
)


class Cell(NamedTuple):
    text: str
    detail: str = ""
    style: str = ""


@dataclass(frozen=True, eq=False)
class Published:
    """A table of one outcome, by area and period. Of a withheld row it knows only the place."""

    names: list[str]  # of the areas
    periods: list[str]
    rows: Integers  # (area, period): a row of `shown`, or -1
    is_withheld: Mask  # (area, period)
    shown: ReportContext | None
    kept: Integers  # the rows of the user's estimates that are `shown`
    sources: Integers  # a row of the user's estimates for each area

    @classmethod
    def of(
        cls, context: ReportContext, hidden: Mask, outcome: str, *, by_name: bool = False
    ) -> Published:
        ids, rows = context.estimates._ids, context.outcomes[outcome]
        codes = pd.factorize(apart_from(ids, context.estimates._panel.levels).codes[rows])[0]
        places = context.places()
        sources = rows[Grouping.numbered(codes).members()]
        if by_name:
            order = np.array(sorted(range(len(sources)), key=lambda k: _plain(places[sources[k]])))
            sources, codes = sources[order], np.argsort(order)[codes]
        periods = {name: np.isin(rows, each) for name, each in context.periods.items()}
        periods = {name: here for name, here in periods.items() if here.any()}
        grid = np.full((len(sources), len(periods)), -1)
        for k, here in enumerate(periods.values()):
            grid[codes[here], k] = rows[here]
        is_withheld = (grid >= 0) & hidden[grid]
        is_shown = (grid >= 0) & ~is_withheld & np.isfinite(context.values("estimate"))[grid]
        kept = np.sort(grid[is_shown])
        return cls(
            [places[row] or "All" for row in sources],
            [*periods],
            np.where(is_shown, np.searchsorted(kept, grid), -1),
            is_withheld,
            only_rows(context, kept) if len(kept) else None,
            kept,
            sources,
        )

    def values(self, name: str) -> Floats:
        """A column of the summary by area and period, with NaN where nothing is shown."""
        column = np.empty(0) if self.shown is None else self.shown.values(name)
        grid: Floats = np.append(column, np.nan)[self.rows]
        return grid

    def cells(self, unit: Unit, period: int = -1) -> list[Cell]:
        estimate, lower, upper = (self.values(k)[:, period] for k in ("estimate", "lower", "upper"))
        is_wide = np.array(unit.texts(lower)) != np.array(unit.texts(upper))
        texts = zip(unit.texts(estimate), unit.ranges(lower, upper), is_wide, strict=True)
        return [
            Cell(text, span * bool(is_open))
            if row >= 0
            else Cell(WITHHELD if is_withheld else ABSENT, "", "gap")
            for (text, span, is_open), row, is_withheld in zip(
                texts, self.rows[:, period], self.is_withheld[:, period], strict=True
            )
        ]

    def notes(self) -> list[str]:
        """What the reader should know of each area's latest estimate."""
        if self.shown is None:
            return [""] * len(self.names)
        table = self.shown.table
        has_survey = table.get("sampled", pd.Series(True, table.index)) | self.shown.partly_sampled
        texts = [
            "; ".join(filter(None, [FLAGS.get(flag), "" if is_sampled else "no local survey data"]))
            for flag, is_sampled in zip(table["reliability"], has_survey, strict=True)
        ]
        return [texts[row].capitalize() if row >= 0 else "" for row in self.rows[:, -1]]

    def moves(self, unit: Unit) -> list[Cell]:
        """Each area's change from the first period to the last."""
        cells = [Cell("")] * len(self.names)
        areas = np.flatnonzero((self.rows[:, [0, -1]] >= 0).all(axis=1))
        if self.shown is None or not len(areas):
            return cells
        ends: Any = only_rows(self.shown, self.rows[areas][:, [-1, 0]].T.ravel()).estimates
        last, first = ends._ids.get_level_values(ends.time)[[0, -1]]
        rises, estimate = ends.contrast(last, first, of=ends.time), self.values("estimate")[areas]
        places = standings(*_chances(rises, 0))
        sizes = unit.changes(estimate[:, -1] - estimate[:, 0])
        for area, place, size in zip(areas, places, sizes, strict=True):
            cells[area] = Cell(_MOVES[place], size)
        return cells


def _chances(estimates: Any, threshold: EstimatesData | float) -> tuple[Floats, Floats]:
    """The chances of being above and of being below, which need not add up to one if they tie."""
    return tuple(estimates.exceedance(threshold, below=k).to_numpy() for k in (False, True))


def _plain(name: str) -> list[Any]:
    """Sorts names without regard to accents or case, and "Ward 2" before "Ward 10"."""
    letters = "".join(
        each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each)
    )
    return [word.zfill(12) if word.isdigit() else word for word in letters.casefold().split()]


@dataclass(frozen=True, eq=False)
class View:
    """One outcome's areas, with what they are compared with. Most of it is of the latest period."""

    name: str
    areas: Published
    overall: Published | None
    overall_label: str
    unit: Unit
    target: float | None
    tables: Sequence[tuple[str, Published]]

    @property
    def caption(self) -> str:
        """What a heading must say for the figures not to be misread."""
        made = [] if self.areas.shown is None else nature(self.areas.shown)
        return ", ".join(filter(None, [*made, self.unit.name]))

    @cached_property
    def present(self) -> Integers:
        """The areas that have a published figure, from the highest to the lowest."""
        estimate = self.areas.values("estimate")[:, -1]
        return np.argsort(-estimate, kind="stable")[: np.isfinite(estimate).sum()]

    @cached_property
    def latest(self) -> ReportContext:
        assert self.areas.shown is not None
        return only_rows(self.areas.shown, self.areas.rows[self.present, -1])

    @cached_property
    def _overall_row(self) -> int:
        period = self.areas.periods[-1]
        if self.overall is None or period not in self.overall.periods:
            return -1
        return int(self.overall.rows[0, self.overall.periods.index(period)])

    @cached_property
    def headline(self) -> Cell | None:
        if self.overall is None or self._overall_row < 0:
            return None
        return self.overall.cells(self.unit, self.overall.periods.index(self.areas.periods[-1]))[0]

    @cached_property
    def reference(self) -> tuple[str, EstimatesData | float]:
        """What the areas are held against. A total is no yardstick for its own parts."""
        estimates = self.latest.estimates
        if estimates._panel.change:
            what = "change" if "change" in estimates._panel.change else "difference"
            return f"no {what}", estimates._panel.no_difference
        whole = self.overall and self.overall.shown
        if whole and self._overall_row >= 0 and estimates.kind == "mean":
            return self.overall_label, only_rows(whole, np.array([self._overall_row])).estimates
        panel = replace(estimates._panel, not_additive=None, rate=None)
        groups = panel.groups(estimates.areas, None)
        averaging = groups.matrix(np.full(len(estimates), 1 / len(estimates)))
        table = pd.DataFrame(index=groups.labels)
        return _AVERAGE, estimates._linear(averaging, table, None, estimates._panel)

    @cached_property
    def level_of_reference(self) -> float:
        against = self.reference[1]
        return float(
            against.summary()["estimate"].iloc[0] if isinstance(against, EstimatesData) else against
        )

    def _judged(self, threshold: EstimatesData | float) -> list[Cell]:
        # Totals are warned of when they are held against one total, but this one is their mean.
        with recording(silently=threshold is self.reference[1] and self.reference[0] == _AVERAGE):
            above, below = _chances(self.latest.estimates, threshold)
        return [
            Cell(STANDINGS[place], likelier(*chances), f"s{place}")
            for place, *chances in zip(standings(above, below), above, below, strict=True)
        ]

    @property
    def is_compared(self) -> bool:
        return len(self.present) > 1

    @cached_property
    def compared(self) -> list[Cell]:
        return self._judged(self.reference[1])

    @cached_property
    def against_target(self) -> list[Cell]:
        return [] if self.target is None or not len(self.present) else self._judged(self.target)

    @cached_property
    def ranks(self) -> pd.DataFrame:
        """The ranks among the published areas. Each range takes in the rank of the estimate."""
        estimates: Any = self.latest.estimates
        spans = estimates.ranks(self.latest.level)
        rank = self.latest.table["estimate"].rank(method="min", ascending=False).astype(int)
        ends = {
            "lower": np.minimum(spans["lower"], rank),
            "upper": np.maximum(spans["upper"], rank),
        }
        return pd.DataFrame({"rank": rank, **ends})

    def _spread(self, cells: Sequence[Cell]) -> list[Cell]:
        """Puts the published areas' cells in the order of all the areas."""
        found = dict(zip(self.present.tolist(), cells, strict=True))
        return [found.get(area, Cell("")) for area in range(len(self.areas.names))]

    @cached_property
    def columns(self) -> dict[str, list[Cell]]:
        columns = {"Estimate": self.areas.cells(self.unit)}
        if self.is_compared:
            columns[f"Compared with {self.reference[0]}"] = self._spread(self.compared)
            ranks = self.ranks.to_numpy().tolist()
            columns["Rank"] = self._spread([Cell(f"{k:,}", _span(a, b)) for k, a, b in ranks])
        if self.against_target:
            columns["Compared with the target"] = self._spread(self.against_target)
        if len(self.areas.periods) > 1 and not (self.areas.shown and self.areas.shown.is_change):
            columns[f"Since {self.areas.periods[0]}"] = self.areas.moves(self.unit)
        return columns

    def count(self, cells: Sequence[Cell], *places: int) -> int:
        return sum(cell.text == STANDINGS[place] for cell in cells for place in places)

    def maps(self) -> list[dict[str, Any]]:
        """The areas by class, with their legends. Those without a figure are in no class."""
        if not len(self.present):
            return []
        classes, legend = charts.shades(self.latest.values("estimate"), self.unit)
        drawn = [("The estimates", classes, legend)]
        if self.is_compared:
            places = np.array([STANDINGS.index(cell.text) for cell in self.compared])
            legend = [(f"s{k}", name) for k, name in enumerate(STANDINGS)]
            drawn.append((f"Compared with {self.reference[0]}", places, legend))
        return [
            coloured(title, self.present, codes, legend, len(self.areas.names))
            for title, codes, legend in drawn
        ]

    def chart(self) -> dict[str, Any]:
        """The areas in order, each with its range, against the reference and any target."""
        estimate, lower, upper = (self.latest.values(k) for k in ("estimate", "lower", "upper"))
        marks = {"reference": self.level_of_reference}
        marks |= {} if self.target is None else {"target": self.target}
        axis = charts.Axis.of(np.r_[lower, upper, [*marks.values()]], self.unit)
        drawn = {"axis": axis, "marks": {name: axis.at(value) for name, value in marks.items()}}
        count = len(estimate)
        if count <= MOST_NAMED:
            places = (axis.at(each).tolist() for each in (lower, estimate, upper))
            return drawn | {"rows": [*zip(self.present, self.compared, *places, strict=True)]}
        styles, order = np.array([cell.style for cell in self.compared]), np.arange(count)[::-1]
        strokes = {
            style: charts.strokes(axis, lower[here], upper[here], order[here], count)
            for style in sorted(set(styles))
            if (here := styles == style).any()
        }
        across = np.round(100 * (order + 0.5) / count, 2)
        return drawn | {"strokes": strokes, "line": charts.line(across, axis.at(estimate))}

    def league(self) -> list[tuple[str, charts.Axis, list[Any]]]:
        """The highest and the lowest areas, with the chance that each really is among them."""
        estimates: Any = self.latest.estimates
        size, ends = min(LEADING, len(self.present) // 2), []
        for name, step in (("highest", 1), ("lowest", -1)):
            rows = np.arange(len(self.present))[::step][:size]
            chances = estimates.top(size, ascending=name == "lowest").to_numpy()[rows]
            ranks = self.ranks[["lower", "rank", "upper"]].to_numpy()[rows]
            axis = charts.Axis.of_ranks(ranks.min(), ranks.max())
            lines = [
                (area, Cell(f"{row[1]:,}", _span(row[0], row[2])), chance(odds), axis.at(row))
                for area, row, odds in zip(self.present[rows], ranks, chances, strict=True)
            ]
            ends.append((f"{size} {name}" if size > 1 else name, axis, lines))
        return ends

    def trend(self) -> dict[str, Any] | None:
        periods, estimate = self.areas.periods, self.areas.values("estimate")
        if len(periods) < 2 or self.areas.shown is None:
            return None
        times = pd.to_numeric(pd.Series(periods), errors="coerce").to_numpy(dtype=float)
        times = times if (np.diff(times) > 0).all() else np.arange(len(periods), dtype=float)
        across = np.round(100 * (times - times[0]) / np.ptp(times), 1)
        whole = np.full((3, len(periods)), np.nan)
        if self.overall is not None and self.areas.shown.estimates.kind == "mean":
            places = pd.Index(self.overall.periods).get_indexer(pd.Index(periods))
            figures = [self.overall.values(k)[0] for k in ("lower", "estimate", "upper")]
            whole = np.where(places >= 0, np.array(figures)[:, places], np.nan)
        target = [] if self.target is None else [self.target]
        is_few = len(estimate) <= MOST_NAMED
        # Among thousands of areas, a few extreme ones would flatten the chart for all the rest.
        ends = np.nanquantile(estimate, [0, 1] if is_few else [0.005, 0.995])
        axis = charts.Axis.of(np.r_[ends, whole.ravel(), target], self.unit)
        middle = pd.DataFrame(estimate).quantile([0.1, 0.9]).to_numpy()
        labelled = np.unique(
            np.linspace(0, len(periods) - 1, 5 if len(periods[0]) < 7 else 3).round()
        )
        return {
            "axis": axis,
            "across": across.tolist(),
            "ticks": [(across[k], periods[k]) for k in labelled.astype(int)],
            "areas": "".join(charts.line(across, axis.at(row)) for row in estimate if is_few),
            "middle": "" if is_few else charts.band(across, *axis.at(middle)),
            "band": charts.band(across, axis.at(whole[0]), axis.at(whole[2])),
            "line": charts.line(across, axis.at(whole[1])),
            "target": axis.at(np.array(target)),
            "sentence": self._overall_move(),
            "columns": {name: self.areas.cells(self.unit, k) for k, name in enumerate(periods)},
        }

    def _overall_move(self) -> str:
        overall = self.overall
        if overall is None or len(overall.periods) < 2 or (overall.rows[0, [0, -1]] < 0).any():
            return ""
        first, last = (self.unit.in_full(each) for each in overall.values("estimate")[0, [0, -1]])
        if overall.shown is None or overall.shown.is_change:
            return ""
        move = overall.moves(self.unit)[0].text
        ending = (
            "There was no clear change" if move == _MOVES[2] else f"The true figure {move.lower()}"
        )
        return (
            f"Overall, the estimate was {first} in {overall.periods[0]}, and {last} in "
            f"{overall.periods[-1]}. {ending}."
        )

    def further(self) -> list[dict[str, Any]]:
        """The further tables, each with a chart of its latest period."""
        drawn = []
        for heading, table in self.tables:
            figures = np.array([table.values(k)[:, -1] for k in ("lower", "estimate", "upper")])
            axis = None if np.isnan(figures).all() else charts.Axis.of(figures.ravel(), self.unit)
            places = (figures if axis is None else axis.at(figures)).T.tolist()
            rows = zip(table.names, table.cells(self.unit), table.notes(), places, strict=True)
            drawn.append(
                {"heading": heading, "period": table.periods[-1], "axis": axis, "rows": rows}
            )
        return drawn


def _span(lower: int, upper: int) -> str:
    return "" if lower == upper else f"{lower:,} to {upper:,}"


def coloured(
    title: str, areas: Integers, classes: Integers, legend: Sequence[tuple[str, str]], count: int
) -> dict[str, Any]:
    """A map of `count` areas. They are drawn in the table's order, which tells nothing."""
    groups = [(*entry, np.sort(areas[classes == k]).tolist()) for k, entry in enumerate(legend)]
    if len(rest := np.setdiff1d(np.arange(count), areas)):
        groups.append(("none", WITHHELD, rest.tolist()))
    return {"title": title, "groups": groups}


def _outweigh_the_rest(views: Sequence[View]) -> Mask:
    """Marks the areas whose largest published share surely exceeds all the others that are not."""
    lower, estimate, upper = (
        np.nan_to_num([each.areas.values(name)[:, -1] for each in views])
        for name in ("lower", "estimate", "upper")
    )
    # The root of the summed squares overstates the error, since shares vary against each other.
    rest = 1 - estimate.sum(axis=0) + np.linalg.norm(upper - estimate, axis=0)
    found: Mask = lower.max(axis=0) > rest
    return found


def contest(
    context: ReportContext, views: Sequence[View], most_colours: int
) -> dict[str, Any] | None:
    """Which of the categories leads in each area, unless a withheld one could."""
    first = views[0].areas
    if any(
        (each.areas.names, each.areas.periods) != (first.names, first.periods) for each in views
    ):
        return None
    is_shown = np.array([each.areas.rows[:, -1] >= 0 for each in views])
    areas = np.flatnonzero(is_shown.all(axis=0) | _outweigh_the_rest(views))
    is_shown = is_shown[:, areas]
    columns = {each.name: each.areas.cells(each.unit) for each in views}
    leaders, maps = [Cell("")] * len(first.names), []
    if len(areas):
        rows = [
            each.areas.kept[each.areas.rows[areas[here], -1]]
            for each, here in zip(views, is_shown, strict=True)
        ]
        shares: Any = context.estimates._copy_of(only_rows(context, np.concatenate(rows)).estimates)
        shares._areas = shares.areas.assign(contest=np.nonzero(is_shown)[1])
        chances = np.zeros(is_shown.shape)
        chances[is_shown] = shares.top(1, by="contest", pool=shares.outcome)
        best, sureness = chances.argmax(axis=0), chances.max(axis=0)
        is_clear = standings(sureness, 0 * sureness) > 2
        for area, k, sure, clear in zip(areas, best, sureness, is_clear, strict=True):
            name, odds = views[k].name, f"{chance(sure)} chance"
            leaders[area] = Cell(name, odds) if clear else Cell(STANDINGS[2], f"{name}: {odds}")
        winners = np.unique(best[is_clear])
        if len(winners) <= most_colours:
            legend = [(f"c{k}", views[winner].name) for k, winner in enumerate(winners)]
            classes = np.where(is_clear, np.searchsorted(winners, best), len(winners))
            legend.append(("s2", STANDINGS[2]))
            maps = [coloured("The largest share", areas, classes, legend, len(first.names))]
    return {"columns": {"Largest share": leaders} | columns, "maps": maps}
