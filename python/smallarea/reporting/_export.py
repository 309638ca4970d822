"""The published table as a file: CSV, Parquet or an Excel workbook."""

from __future__ import annotations

import io
import json
import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..common import Destination, InputError, __version__, as_path, one_of, replacing
from ..results import Estimates, Provenance
from ._checks import judge
from ._csv import csv_bytes
from ._reliability import CvLimits, as_text, display_names, flagged, id_columns, percent
from ._subject import Subject
from ._wording import PARTLY_SAMPLED

if TYPE_CHECKING:
    from ..results import BlockEstimates

_FORMATS = ("csv", "parquet", "xlsx")


def _format_of(path: Destination, given: str | None) -> str:
    is_open = not isinstance(path, str | os.PathLike) and hasattr(path, "write")
    suffix = "" if is_open else as_path(path).suffix.lower().removeprefix(".")
    if given is None and suffix not in _FORMATS:
        what = "An open file" if is_open else f"The name {str(path)!r}"
        raise InputError(
            f"{what} does not tell the format. Use a name that ends in .csv, .parquet or .xlsx, "
            "or give format='csv', 'parquet' or 'xlsx'."
        )
    chosen = suffix if given is None else one_of("format", given, _FORMATS)
    if suffix in _FORMATS and suffix != chosen:
        raise InputError(f"format={given!r} contradicts the name {str(path)!r}. Change one.")
    return chosen


def require_binary(path: Destination) -> None:
    if isinstance(path, io.TextIOBase):
        raise InputError("The file is open for text. Open it with mode 'wb', or give its name.")


def _flat(table: pd.DataFrame, label: str | None, labels: list[str] | None) -> pd.DataFrame:
    """The ids and labels become the first columns. Ids that are not numbers become text."""
    leading: list[tuple[str, str, Any]] = []
    for name, values in id_columns(table.index):
        if isinstance(values, pd.CategoricalIndex):
            values = pd.Index(list(values))
        is_number = pd.api.types.is_numeric_dtype(values.dtype)
        leading.append((name, "_id", values.to_numpy() if is_number else as_text(values)))
    if label is not None and label not in table.index.names:
        leading.append((label, "_label", labels))
    flat = table.reset_index(drop=True)
    for place, (name, suffix, cells) in enumerate(leading):
        while name in flat:  # school districts may well be called "sd"
            name += suffix
        flat.insert(place, name, cells)
    return flat


def _notes(estimates: Any, level: float, limits: CvLimits) -> list[tuple[str, str]]:
    provenance: Provenance = getattr(estimates, "_provenance", Provenance())
    change = getattr(getattr(estimates, "_panel", None), "change", None)
    notes = [
        ("Estimates of", f"{change or getattr(estimates, 'kind', 'total')}s"),
        ("Intervals", f"{percent(level)}, from lower to upper"),
        *((f"Flag: {flag}", meaning) for flag, meaning in limits.meanings().items()),
    ]
    if provenance.model is not None:
        notes += [("Model", provenance.model), ("Seed", str(provenance.seed))]
        notes += [(f"Option: {name}", text) for name, text in provenance.options.items()]
        notes.append(("Fitted by", f"smallarea {provenance.version}"))
    notes += [("Benchmark", text) for text in provenance.benchmarks]
    notes += [("Warning", str(warning)) for warning in provenance.warnings]
    return [*notes, ("Written by", f"smallarea {__version__}")]


def _for_readers(
    estimates: Estimates | BlockEstimates, level: float, cv_limits: Any, label: str | None
) -> list[tuple[str, str]]:
    """A workbook is passed on without its report, so it must carry the verdict."""
    if not isinstance(estimates, Estimates):
        return [("Verdict", "Blocks get none of their own. See the report of their model.")]
    subject = Subject.of(estimates, None, level, cv_limits, label)
    verdict = judge(subject)
    notes = [("Verdict", verdict.headline)]
    notes += [(f"Reason {k}", reason) for k, reason in enumerate(verdict.reasons, 1)]
    notes.append(("Column: sd", "The estimate's standard error, which the report calls SE"))
    if (partly := subject.partly_sampled).any():
        text = f"{subject.naming(partly)}. For each, sampled is FALSE: {PARTLY_SAMPLED}"
        notes.append(("Partly sampled", text))
    return notes


def _parquet(table: pd.DataFrame, notes: list[tuple[str, str]]) -> bytes:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "Writing Parquet needs PyArrow. Run `pip install pyarrow`, or export to .csv or .xlsx."
        ) from None
    arrow = pyarrow.Table.from_pandas(table, preserve_index=False)
    file = io.BytesIO()
    pyarrow.parquet.write_table(
        arrow.replace_schema_metadata({"smallarea": json.dumps(notes)}), file
    )
    return file.getvalue()


def export(
    estimates: Estimates | BlockEstimates,
    path: Destination,
    format: str | None,
    level: float,
    cv_limits: Any,
    label: str | None,
) -> None:
    require_binary(path)
    chosen, limits = _format_of(path, format), CvLimits.of(cv_limits)
    summary = flagged(estimates, level, limits)
    table = _flat(summary, label, display_names(estimates.areas, summary.index, label))
    if chosen == "csv":
        content = csv_bytes(table)
    elif chosen == "parquet":
        content = _parquet(table, _notes(estimates, level, limits))
    else:
        from ._workbook import workbook

        notes = _for_readers(estimates, level, cv_limits, label) + _notes(estimates, level, limits)
        content = workbook(table, notes)
    with replacing(path) as file:
        file.write(content)
