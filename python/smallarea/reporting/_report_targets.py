"""The report's tables of a benchmark's targets."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data import Grouping
from ..results import TargetTable
from ._numbers import decimals_for, fixed
from ._report_table import Column
from ._subject import Subject
from ._wording import PARTLY_SAMPLED


def _columns(table: TargetTable) -> list[Column]:
    figures = np.array([(row.direct, row.before, row.target) for row in table.rows], dtype=float)
    # By row, since outcomes may differ in their units; and one digit more, to show small gaps.
    cells = [fixed(row, decimals_for(row[1:] / 10, np.zeros(2))) for row in figures]
    direct, before, target = map(list, zip(*cells, strict=True))
    direct = [
        "partly sampled" if row.partly_sampled else cell
        for row, cell in zip(table.rows, direct, strict=True)
    ]
    adjustments = 100 * np.array([row.adjustment for row in table.rows])
    heading = "Areas" if table.by == Grouping.WHOLE else table.by
    return [
        Column(heading, "text", [row.group for row in table.rows]),
        Column("Direct", "number", direct),
        Column("Model estimate", "number", before),
        Column("Target", "number", target),
        Column("Adjustment", "number", fixed(adjustments, 1, "%")),
    ]


def _guide(table: TargetTable) -> str:
    text = "The model estimate is from before this benchmark, and the adjustment is a share of it."
    if len(table.rows) < table.count:
        text += f" These are the {len(table.rows)} most adjusted of {table.count:,} groups."
    elif table.count > 1:
        text += " The most adjusted groups come first."
    if any(row.partly_sampled for row in table.rows):
        text += f" Partly sampled: {PARTLY_SAMPLED}"
    return text


def target_sections(subject: Subject) -> list[dict[str, Any]]:
    return [
        {"by": table.by, "guide": _guide(table), "columns": _columns(table)}
        for table in subject.estimates._provenance.targets
    ]
