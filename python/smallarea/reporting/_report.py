"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import base64
import hashlib
import json
from functools import cache
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from ..common import Destination, InputError, __version__, replacing
from ..results import BlockDiagnostics, CellFit, format_number
from ._checks import QUOTED, findings_of
from ._export import require_binary
from ._gallery import gallery
from ._numbers import MISSING, fixed
from ._reliability import FLAGS, as_text, id_columns, percent
from ._report_table import Column, table_columns
from ._report_targets import target_sections
from ._subject import Subject, counted
from ._verdict import GRAVITY, Verdict
from ._wording import model_in_words

_ROWS_PER_PAGE, _MOST_UNPAGED = 50, 60


@cache
def _source(name: str) -> str:
    return (resources.files(__package__) / "templates" / name).read_text(encoding="utf-8")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(_source("report.html"))


def _permit(name: str) -> str:
    """The page's security policy lets only its own style and script act."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(_source(name).encode()).digest()).decode()}'"


def _scope(subject: Subject) -> str:
    ids = subject.estimates._ids
    by = " and ".join(name for name, _ in id_columns(ids))
    what = counted(len(ids), f"{'benchmarked ' * subject.is_benchmarked}{subject.noun}")
    return f"{what}{f', by {by}' * all(ids.names)}, with {percent(subject.level)} intervals"


def _derived_from(subject: Subject) -> str:
    if subject.fit is None or (
        subject.modelled_rows is not None and len(subject) == len(subject.modelled)
    ):
        return ""
    return counted(len(subject.modelled), "estimate")


def _record(subject: Subject) -> list[tuple[str, str]]:
    provenance, fit = subject.estimates._provenance, subject.fit
    chains, draws, _ = subject.estimates._posterior.shape
    unknown = "Not known: the draws were supplied without it"
    record = [("Specification", provenance.model or unknown)]
    if isinstance(fit, CellFit):
        record.append(("Estimator", fit.estimator))
        record += [("Estimated", f"The share whose outcome is {fit.counted}")] * (
            fit.counted is not None
        )
    record += [("Benchmark", text) for text in provenance.benchmarks or ["None"]]
    record.append(("Draws", f"{counted(chains, 'chain')} of {draws:,}"))
    if provenance.model is not None:
        record += [("Seed", str(provenance.seed)), ("Fitted by", f"smallarea {provenance.version}")]
        known = "Not known without the fit" if fit is None else fit.fingerprint
        record.append(("Data fingerprint", known))
    return record


def _labelled(ids: pd.Index) -> list[Column]:
    return [Column(name.capitalize(), "text", as_text(values)) for name, values in id_columns(ids)]


def _parameters(subject: Subject) -> list[Column]:
    if subject.fit is None:
        return []
    summary = subject.fit.parameters.summary(subject.level)
    figures = subject.fit.diagnostics().parameters
    headings = {"estimate": "Estimate", "lower": "Lower", "upper": "Upper", "sd": "SE"}
    return [
        *_labelled(summary.index),
        *(
            Column(text, "number", [*map(format_number, summary[k])])
            for k, text in headings.items()
        ),
        Column("R-hat", "number", fixed(figures["r_hat"].to_numpy(), 3)),
        Column("Bulk ESS", "number", fixed(figures["ess_bulk"].to_numpy(), 0)),
        Column("Tail ESS", "number", fixed(figures["ess_tail"].to_numpy(), 0)),
    ]


def _levels(subject: Subject) -> list[Column]:
    diagnostics = None if subject.fit is None else subject.fit.diagnostics()
    if not isinstance(diagnostics, BlockDiagnostics) or diagnostics.levels.empty:
        return []
    levels = diagnostics.levels
    found = np.where(levels["effect_missing"], "yes", "no sign")
    p_values = ["< 0.001" if p < 0.001 else f"{p:.3f}" for p in levels["p_value"]]
    return [
        *_labelled(levels.index),
        Column(
            "Effect missing", "text", [*np.where(levels["p_value"].isna(), "not tested", found)]
        ),
        Column("p-value", "number", [text.replace("nan", MISSING) for text in p_values]),
        Column("Largest R-hat", "number", fixed(levels["r_hat"].to_numpy(), 3)),
        Column("Smallest ESS", "number", fixed(levels["ess_bulk"].to_numpy(), 0)),
    ]


def _flags(subject: Subject) -> list[dict[str, Any]]:
    counts, meanings = subject.table["reliability"].value_counts(), subject.limits.meanings()
    shown = FLAGS[2:] if subject.is_change else FLAGS
    return [
        {"name": flag, "count": f"{counts.get(flag, 0):,}", "meaning": meanings[flag]}
        for flag in shown
        if flag in counts or (flag != FLAGS[3] and not subject.is_change)
    ]


def _as_data(columns: list[Column]) -> str:
    """JSON that cannot end its script element, or open a comment in it."""
    cells = json.dumps([each.cells for each in columns], ensure_ascii=False, separators=(",", ":"))
    return cells.replace("<", "\\u003c")


def write_report(subject: Subject, path: Destination, title: str | None, geometry: Any) -> Verdict:
    require_binary(path)
    if title is not None and not isinstance(title, str):
        raise InputError(f"title must be text, not {title!r}.")
    findings, provenance = findings_of(subject), subject.estimates._provenance
    verdict, columns = Verdict._from(findings), table_columns(subject)
    page = _template().render(
        title=title or "Small area estimates",
        scope=_scope(subject),
        verdict=verdict,
        findings=sorted(findings, key=lambda each: GRAVITY.index(each.result)),
        flags=_flags(subject),
        record=_record(subject),
        in_words=model_in_words(provenance),
        targets=target_sections(subject),
        options=provenance.options,
        warnings=[str(each) for each in provenance.warnings],
        quoted=QUOTED,
        derived_from=_derived_from(subject),
        level=percent(subject.level),
        parameters=_parameters(subject),
        levels=_levels(subject),
        pictures=gallery(subject, geometry),
        columns=columns,
        count=len(subject),
        rows_per_page=_ROWS_PER_PAGE if len(subject) > _MOST_UNPAGED else _MOST_UNPAGED,
        data=_as_data(columns),
        style=_source("report.css"),
        script=_source("report.js"),
        permits={"style": _permit("report.css"), "script": _permit("report.js")},
        version=__version__,
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
    return verdict
