"""The names of columns, from the rows of a header."""

from __future__ import annotations

from collections import Counter

from ._cells import Row, as_text, cell_at, letter
from ._findings import Findings


def joined_names(rows: list[Row], width: int, *, briefly: bool) -> list[str]:
    """A heading spans the empty cells to its right. `briefly` uses it only to tell names apart."""
    paths: list[list[str]] = [[] for _ in range(width)]
    for depth, row in enumerate(rows):
        parents, spanning = [tuple(path) for path in paths], ""
        for place in range(width):
            text = " ".join(as_text(cell_at(row, place)).split())
            is_heading = any(cell_at(lower, place) != "" for lower in rows[depth + 1 :])
            if place and parents[place] != parents[place - 1]:
                spanning = ""
            spanning = text or (spanning if is_heading else "")
            if spanning and spanning not in paths[place][-1:]:
                paths[place].append(spanning)
    ends = Counter(path[-1] for path in paths if path)
    return [
        " ".join(path[-1:] if briefly and path and ends[path[-1]] == 1 else path) for path in paths
    ]


def unique_names(names: list[str], findings: Findings) -> list[str]:
    """A column's letter stands in for a name, and tells apart those of one name."""
    counts, result = Counter(names), []
    for place, name in enumerate(names):
        new = name
        while not new or counts[new] > (new == name):
            new = f"{new or 'column'}_{letter(place)}"
        if name and new != name:
            findings.doubt_column(
                "repeated",
                name,
                f"occurs {counts[name]} times, so each has its column's letter added, as in "
                f"{new!r}. If the row above tells them apart, list both rows in header.",
            )
        result.append(new)
    return result
