"""The seven workloads beside nutpie, and beside the paper's sampler in NumPy, in one run.

    python -m bench.speed [--write] [workload ...]

`--write` puts the tables and the chart in the docs. Imports do not count, as the peer's
compilation does not. The sides take turns, and each figure is a median over seeds.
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

NAMES = (*cases.NAMES, *cases.BLOCK_NAMES, *cases.CELL_NAMES)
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

    figure = Figure((6.5, 3), layout="constrained")
    axes = figure.subplots()
    found = {name: each.ratio() for name, each in races.items()}
    names = sorted(found, key=found.get)
    bars = axes.barh(names, [found[name] for name in names], color="#3b6ea5")
    axes.bar_label(bars, fmt="%.0f", padding=3)
    axes.set_xlabel("Effective draws per second, over nutpie's")
    axes.spines[["top", "right"]].set_visible(False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "smallarea"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def _write(tables: list[str]) -> None:
    """They replace the page's first tables."""
    page, waiting = DOCS / "performance.md", iter(tables)
    text = re.sub(r"(?m)(^\|.*\n)+", lambda _: next(waiting), page.read_text(), count=len(tables))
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
        print(f"{name}: {races[name].ratio():.0f} times nutpie", flush=True)
    tables = [ratios(races), costs(races)]
    print(*tables, sep="\n")
    if given.write:
        _write(tables)
        chart(races, DOCS / "speed.svg")


if __name__ == "__main__":
    main()
