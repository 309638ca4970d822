"""The report's table of estimates, as the text of its cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._checks import OUTLYING
from ._numbers import decimals_for, fixed
from ._reliability import as_text, id_columns, impossible, percent
from ._subject import Subject
from ._wording import PARTLY_SAMPLED


@dataclass(frozen=True)
class Column:
    heading: str
    kind: str  # "text", "number" or "flag": how it is aligned and sorted
    cells: list[str]
    meaning: str = ""

    @property
    def is_long(self) -> bool:
        """Such text would be squeezed to a word a line."""
        return self.kind == "text" and sum(map(len, self.cells)) > 14 * len(self.cells)


def _in_units(subject: Subject, name: str) -> list[str]:
    estimate, sd, values = (subject.values(each) for each in ("estimate", "sd", name))
    factor, suffix = (100, "%") if subject.noun == "relative change" else (1, "")
    cells = np.empty(len(subject), dtype=object)
    for rows in subject.outcomes.values():
        decimals = decimals_for(factor * estimate[rows], factor * sd[rows])
        cells[rows] = fixed(factor * values[rows], decimals, suffix)
    return list(cells)


def _remarks(subject: Subject) -> list[str]:
    marks = {"impossible value": impossible(subject.values("estimate"), subject.estimates._limits)}
    if "sampled" in subject.table:
        marks["no direct estimate"] = ~subject.table["sampled"].to_numpy(dtype=bool)
        marks["no direct estimate"] &= ~subject.partly_sampled
        marks["partly sampled"] = subject.partly_sampled
    if subject.fit is not None and subject.modelled_rows is not None:
        residuals = subject.fit.diagnostics().residuals.to_numpy()[subject.modelled_rows]
        marks["outlying"] = np.abs(residuals) > OUTLYING
    if subject.is_change:
        marks["excludes zero"] = (subject.values("lower") > 0) | (subject.values("upper") < 0)
    return [
        ", ".join(mark for mark, applies in zip(marks, row, strict=True) if applies)
        for row in zip(*marks.values(), strict=True)
    ]


def table_columns(subject: Subject) -> list[Column]:
    ids, level = subject.estimates._ids, percent(subject.level)
    columns = [Column(name, "text", as_text(values)) for name, values in id_columns(ids)]
    if subject.labels is not None and subject.label not in ids.names:
        columns.append(Column(str(subject.label), "text", subject.labels))

    def add(heading: str, name: str, meaning: str) -> None:
        if name in subject.table:
            columns.append(Column(heading, "number", _in_units(subject, name), meaning))

    def add_cv(heading: str, values: np.ndarray, meaning: str) -> None:
        if not subject.is_change:
            columns.append(Column(heading, "number", fixed(100 * values, 1, "%"), meaning))

    error = "The estimate's standard error: its posterior standard deviation."
    if subject.estimates._moved_to is not None:
        error = "The standard error, with the adjustment: the root posterior mean squared error."
    error += " Exported tables call it sd."
    later = ", under the later of its two periods" * subject.is_change
    add("Estimate", "estimate", f"The {subject.noun}{later}.")
    columns.append(Column("Reliability", "flag", subject.table["reliability"].tolist()))
    add("Lower", "lower", f"The lower end of the {level} interval.")
    add("Upper", "upper", f"The upper end of the {level} interval.")
    add("SE", "sd", error)
    add_cv("CV", subject.values("cv"), "Coefficient of variation: the SE over the estimate.")
    add("Before benchmark", "unbenchmarked", "The model's estimate, before it was adjusted.")
    if subject.has_direct:
        add("Direct", "direct", "The survey's own estimate, without the model.")
        add("Direct SE", "direct_se", "Its standard error, as given.")
        add_cv("Direct CV", subject.direct_cv, "Its coefficient of variation.")
    if any(remarks := _remarks(subject)):
        meaning = f"Partly sampled: {PARTLY_SAMPLED}" * bool(subject.partly_sampled.any())
        columns.append(Column("Remarks", "text", remarks, meaning))
    return columns
