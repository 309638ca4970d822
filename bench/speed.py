"""The eight workloads beside nutpie, and beside the paper's sampler in NumPy, in one run.

    python -m bench.speed [--write] [workload ...]

`--write` puts the tables and the chart in the docs. Imports do not count, as the peer's
compilation does not, so we make one untimed fit. The sides take turns, and each figure is a median
over five seeds of ours, and three of the peer's or as many as start within a minute.
"""

from __future__ import annotations

import argparse
import re
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import smallarea as sa
from smallarea import _core

from . import cases, peers
from .scores import Score, median, rate, score

NAMES = (*cases.NAMES, *cases.BLOCK_NAMES, *cases.CELL_NAMES, *cases.CATEGORY_NAMES)
DOCS = Path(__file__).parents[1] / "docs"
_SEEDS = range(1, 6)
_PEER_SECONDS = 60  # after which the peer gets no further seed
_CHUNK = 2**14


@dataclass(frozen=True)
class Race:
    ours: list[Score]
    nutpie: list[Score]
    numpy: list[Score]
    floor: float

    def ratio(self, kind: str = "bulk") -> float:
        return rate(self.ours, kind) / rate(self.nutpie, kind)


def _reference(problem: cases.Case, seed: int) -> Score:
    start = time.perf_counter()
    chains = [problem.reference_chain(2 * seed + chain) for chain in range(2)]
    seconds = (time.perf_counter() - start) / 2  # as if each chain had had its own core
    return Score.of(np.array(chains), seconds)


def _floor(numbers: float) -> float:
    """Seconds for each of two cores to generate and store half that many normals."""
    random, start = _core.Random(1, 0), time.perf_counter()
    for row in np.empty((round(numbers / 2 / _CHUNK), _CHUNK)):
        row[:] = random.normal(_CHUNK)
    return time.perf_counter() - start


def _unknowns(problem: object, fit: sa.Fit) -> int:
    if isinstance(problem, cases.BlockCase):
        return len(fit.parameters) + len(problem.blocks)
    if isinstance(problem, cases.CellCase):
        return len(fit.parameters) + sum(map(len, fit.effects.values()))
    return len(fit.parameters) + len(fit.estimates)


def race(name: str) -> Race:
    is_area, is_block = name in cases.NAMES, name in cases.BLOCK_NAMES
    problem = (cases.case if is_area else cases.block_case if is_block else cases.cell_case)(name)
    unknowns = _unknowns(problem, problem.fit(0))  # this fit also makes the imports
    ours, nutpie, numpy = [], [], []
    for seed in _SEEDS:
        ours.append(score(problem, seed))
        if seed <= 3 and sum(each.seconds for each in nutpie) < _PEER_SECONDS:
            nutpie.append(peers.measure(name, seed))
            numpy += [_reference(problem, seed)] if is_area else []
    floor = min(_floor(median(ours).bulk * unknowns) for _ in range(3))
    return Race(ours, nutpie, numpy, floor)


def _table(header: str, rows: list[list[str]]) -> str:
    lines = [header.split(", "), ["---"] + ["---:"] * header.count(", "), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def ratios(races: dict[str, Race]) -> str:
    rows = [
        [
            f"`{name}`",
            *(
                text
                for side in (median(each.ours), median(each.nutpie))
                for text in (f"{side.bulk:,.0f}", f"{side.seconds:.3g}")
            ),
            f"{each.ratio():,.0f}",
            f"{each.ratio('tail'):,.0f}",
            f"{rate(each.ours) / rate(each.numpy):,.0f}" if each.numpy else "",
        ]
        for name, each in races.items()
    ]
    means = np.exp(np.log([[each.ratio(), each.ratio("tail")] for each in races.values()]).mean(0))
    rows.append(["Geometric mean", *[""] * 4, *(f"{mean:.0f}" for mean in means), ""])
    header = "Workload, Our ESS, Seconds, nutpie's ESS, Seconds, Ratio, By tail ESS, Over NumPy"
    return _table(header, rows)


def costs(races: dict[str, Race]) -> str:
    rows = []
    for name, each in races.items():
        ess, _, seconds, passes = median(each.ours)
        figures = f"{passes / ess:.1f}", f"{2e6 * seconds / passes:,.0f}", f"{each.floor:.2g}"
        rows.append([f"`{name}`", *figures, f"{seconds / each.floor:.0f}"])
    header = "Workload, Passes per effective draw, µs per pass, Floor in seconds, Time over floor"
    return _table(header, rows)


def chart(races: dict[str, Race], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure((6.5, 3.5), layout="constrained")
    axes = figure.subplots()
    names = sorted(races, key=lambda name: races[name].ratio())
    for kind, height, colour in (("bulk", 0.4, "#3b6ea5"), ("tail", -0.4, "#a9c1dd")):
        found = [races[name].ratio(kind) for name in names]
        bars = axes.barh(names, found, height, align="edge", color=colour, label=f"By {kind} ESS")
        axes.bar_label(bars, fmt="%.0f", padding=3, fontsize=8)
    axes.legend(frameon=False, loc="lower right")
    axes.set_xlabel("Effective draws per second, over nutpie's")
    axes.spines[["top", "right"]].set_visible(False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "smallarea"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def _write(tables: list[str]) -> None:
    """Each replaces the table that has its header."""
    page = DOCS / "performance.md"
    text = page.read_text()
    for table in tables:
        header = re.escape(table.splitlines(keepends=True)[0])
        text, found = re.subn(rf"(?m)^{header}(\|.*\n)*", table, text)
        assert found == 1, f"{page} needs one table that starts as this does:\n{table}"
    page.write_text(text)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("workloads", nargs="*", default=NAMES)
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", sa.DataWarning)  # `arizona` has raw variances, as the peer does
    races = {}
    for name in given.workloads:
        races[name] = race(name)
        bulk, tail, least = map(races[name].ratio, ("bulk", "tail", "least"))
        others = f"{tail:.0f} by tail ESS, and {least:.0f} by the smaller of the two"
        print(f"{name}: {bulk:.0f} times nutpie, {others}", flush=True)
    tables = [ratios(races), costs(races)]
    print(*tables, sep="\n")
    if given.write:
        _write(tables)
        chart(races, DOCS / "speed.svg")


if __name__ == "__main__":
    main()
