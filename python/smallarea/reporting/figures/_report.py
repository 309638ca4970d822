"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from ...common import Destination, InputError, Message, __version__, bare, message_of, write_whole
from ...data import Grouping, counted
from ...results import BlockDiagnostics, TargetTable, format_number
from .._checks import QUOTED_WARNINGS, findings_of
from .._context import (
    CAUTION,
    FLAGS,
    RELIABLE,
    UNRELIABLE,
    ReportContext,
    as_text,
    id_columns,
    impossible,
)
from .._export import require_binary
from .._residual_checks import OUTLYING
from .._sample_checks import unchecked
from .._sets import IndicatorSet
from .._verdict import SEVERITY, Finding, Verdict
from .._wording import (
    MISSING,
    PARTLY_SAMPLED,
    decimals_for,
    fixed,
    model_in_words,
    percent,
)
from ._gallery import gallery, indicator_galleries, model_gallery

_ROWS_PER_PAGE, _MOST_UNPAGED = 50, 60
_ROWS_PER_SECTION = 20  # A report of several indicators would otherwise be mostly tables.


@dataclass(frozen=True)
class Column:
    heading: str
    kind: str  # "text", "number" or "flag" decides how the column is aligned and sorted.
    cells: list[str]
    meaning: str = ""

    @property
    def is_long(self) -> bool:
        """Whether the column needs extra width, so as not to be squeezed to a word a line."""
        return self.kind == "text" and sum(map(len, self.cells)) > 14 * len(self.cells)


def _in_units(context: ReportContext, name: str) -> list[str]:
    estimate, sd, values = (context.values(each) for each in ("estimate", "sd", name))
    factor, suffix = (100, "%") if context.noun == "relative change" else (1, "")
    cells = np.empty(len(context), dtype=object)
    for rows in context.outcomes.values():
        decimals = decimals_for(factor * estimate[rows], factor * sd[rows])
        cells[rows] = fixed(factor * values[rows], decimals, suffix)
    return list(cells)


def _remarks(context: ReportContext) -> list[str]:
    marks = {"impossible value": impossible(context.values("estimate"), context.estimates._limits)}
    if "sampled" in context.table:
        marks["no direct estimate"] = ~context.table["sampled"].to_numpy(dtype=bool)
        marks["no direct estimate"] &= ~context.partly_sampled
        marks["partly sampled"] = context.partly_sampled
    if context.fit is not None and context.modelled_rows is not None:
        residuals = context.fit.diagnostics.residuals.to_numpy()[context.modelled_rows]
        marks["outlying"] = np.abs(residuals) > OUTLYING
    if context.is_change:
        marks[f"excludes {context.no_difference}"] = context.is_clear
    return [
        ", ".join(mark for mark, applies in zip(marks, row, strict=True) if applies)
        for row in zip(*marks.values(), strict=True)
    ]


def _estimate_columns(context: ReportContext) -> list[Column]:
    ids, level = context.estimates._ids, percent(context.level)
    columns = [Column(name, "text", as_text(values)) for name, values in id_columns(ids)]
    if context.labels is not None and context.label not in ids.names:
        columns.append(Column(str(context.label), "text", context.labels))

    def add(heading: str, name: str, meaning: str) -> None:
        if name in context.table:
            columns.append(Column(heading, "number", _in_units(context, name), meaning))

    def add_cv(heading: str, values: np.ndarray, meaning: str) -> None:
        if not context.is_change:
            columns.append(Column(heading, "number", fixed(100 * values, 1, "%"), meaning))

    error = "The estimate's standard error: its posterior standard deviation."
    if context.estimates._moved_to is not None:
        error = "The standard error, with the adjustment: the root posterior mean squared error."
    if context.is_eblup:
        adjusted = ", with the adjustment" * (context.estimates._moved_to is not None)
        error = f"The estimate's standard error{adjusted}: its root mean squared error."
    error += " Exported tables call it sd."
    later = ", under the later of its two periods" if context.comparison == "change" else ""
    if compared := context.estimates._provenance.options.get("comparison"):
        later += f" ({compared})"
    add("Estimate", "estimate", f"The {context.noun}{later}.")
    columns.append(Column("Reliability", "flag", context.table["reliability"].tolist()))
    add("Lower", "lower", f"The lower end of the {level} interval.")
    add("Upper", "upper", f"The upper end of the {level} interval.")
    add("SE", "sd", error)
    add_cv("CV", context.values("cv"), "Coefficient of variation: the SE over the estimate.")
    add("Before benchmark", "unbenchmarked", "The model's estimate, before it was adjusted.")
    if context.has_direct:
        add("Direct", "direct", "The survey's own estimate, without the model.")
        source = "as given" if context.has_stated_errors else "from its value and effective size"
        if context.indicator is not None:
            source = "from the survey's design; with few clusters it is rough, and may be missing"
        add("Direct SE", "direct_se", f"Its standard error, {source}.")
        add_cv("Direct CV", context.direct_cv, "Its coefficient of variation.")
    if "left_out" in context.table:
        meaning = "The share with a simulated income of zero or less, which this index leaves out."
        add_cv("Left out", context.values("left_out"), meaning)
    if any(remarks := _remarks(context)):
        meaning = f"Partly sampled: {PARTLY_SAMPLED}" if context.partly_sampled.any() else ""
        columns.append(Column("Remarks", "text", remarks, meaning))
    return columns


def _target_columns(table: TargetTable) -> list[Column]:
    figures = np.array([(row.direct, row.before, row.target) for row in table.rows], dtype=float)
    # Outcomes may differ in units, so each row gets its own decimals. One more shows small gaps.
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


def _target_guide(table: TargetTable) -> str:
    text = "The model estimate is from before this benchmark, and the adjustment is a share of it."
    if len(table.rows) < table.count:
        text += f" These are the {len(table.rows)} most adjusted of {table.count:,} groups."
    elif table.count > 1:
        text += " The most adjusted groups come first."
    if any(row.partly_sampled for row in table.rows):
        text += f" Partly sampled: {PARTLY_SAMPLED}"
    return text


def _target_sections(context: ReportContext) -> list[dict[str, Any]]:
    return [
        {"by": table.by, "guide": _target_guide(table), "columns": _target_columns(table)}
        for table in context.estimates._provenance.targets
    ]


@cache
def _source(name: str) -> str:
    return (resources.files(__package__) / "templates" / name).read_text(encoding="utf-8")


@jinja2.pass_context
def _worded(page: Any, value: Any) -> Any:
    return page["wording"](value) if isinstance(value, Message) else value


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        finalize=_worded,
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.from_string(_source(name))


def _policy_hash(name: str) -> str:
    """The hash by which the page's security policy lets only its own style and script act."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(_source(name).encode()).digest()).decode()}'"


def write_page(name: str, path: Destination, **content: Any) -> None:
    """Fills the template of this name, and puts its style and its script inside it."""
    style, script = f"{name}.css", f"{name}.js"
    page = _template(f"{name}.html").render(
        {"wording": str} | content,
        style=_source(style),
        script=_source(script),
        permits={"style": _policy_hash(style), "script": _policy_hash(script)},
        version=__version__,
    )
    write_whole(path, page.encode(errors="replace"))


def _subject(context: ReportContext) -> str:
    ids, indicator = context.estimates._ids, context.indicator
    noun = context.noun if indicator is None or context.is_change else "estimate"
    what = counted(len(ids), f"benchmarked {noun}" if context.is_benchmarked else noun)
    if indicator is not None:
        what += f" of the {indicator.description}"
    if all(ids.names):
        what += ", by " + " and ".join(name for name, _ in id_columns(ids))
    return what


def _derived_from(context: ReportContext) -> str:
    if (
        context.fit is None
        or context.indicator is not None
        or (context.modelled_rows is not None and len(context) == len(context.modelled))
    ):
        return ""
    return counted(len(context.modelled), "estimate")


def _record(context: ReportContext, benchmarks: list[str]) -> list[tuple[str, str]]:
    """What the report records of the model, its benchmarks and its draws."""
    provenance, fit = context.estimates._provenance, context.fit
    unknown = "Not known: the draws were supplied without it"
    # Any further lines explain the model's choices, which the report gives in its own words.
    record = [("Specification", (provenance.model or unknown).partition("\n")[0])]
    details = {} if fit is None else fit.results.details
    if "estimator" in details:
        record.append(("Estimator", details["estimator"]))
    if details.get("counted") is not None:
        record.append(("Estimated", f"The share whose outcome is {details['counted']}"))
    record += [("Benchmark", text) for text in benchmarks or ["None"]]
    if not context.is_eblup:
        chains, draws, _ = context.estimates._posterior.shape
        record.append(("Draws", f"{counted(chains, 'chain')} of {draws:,}"))
    elif fit is not None:
        record.append(("Log-likelihood", f"{details['log_likelihood']:.2f}"))
        record += [(name.upper(), f"{details[name]:.2f}") for name in ("aic", "bic")]
    if provenance.seed is not None:
        record.append(("Seed", str(provenance.seed)))
    if provenance.model is not None:
        record.append(("Fitted by", f"smallarea {provenance.version}"))
        known = "Not known without the fit" if fit is None else fit.source.fingerprint
        record.append(("Data fingerprint", known))
    return record


def _headed_ids(ids: pd.Index) -> list[Column]:
    return [Column(name.capitalize(), "text", as_text(values)) for name, values in id_columns(ids)]


def _parameters(context: ReportContext) -> list[Column]:
    if context.fit is None:
        return []
    summary = context.fit.parameters.summary(context.level)
    headings = {"estimate": "Estimate", "lower": "Lower", "upper": "Upper", "sd": "SE"}
    columns = [
        *_headed_ids(summary.index),
        *(
            Column(text, "number", [*map(format_number, summary[k])])
            for k, text in headings.items()
        ),
    ]
    if context.is_eblup:
        return columns
    figures = context.fit.diagnostics.parameters
    return [
        *columns,
        Column("R-hat", "number", fixed(figures["r_hat"].to_numpy(), 3)),
        Column("Bulk ESS", "number", fixed(figures["ess_bulk"].to_numpy(), 0)),
        Column("Tail ESS", "number", fixed(figures["ess_tail"].to_numpy(), 0)),
    ]


def _levels(context: ReportContext) -> list[Column]:
    diagnostics = None if context.fit is None else context.fit.diagnostics
    if not isinstance(diagnostics, BlockDiagnostics) or diagnostics.levels.empty:
        return []
    levels = diagnostics.levels
    found = np.where(levels["effect_missing"], "yes", "no sign")
    p_values = ["< 0.001" if p < 0.001 else f"{p:.3f}" for p in levels["p_value"]]
    return [
        *_headed_ids(levels.index),
        Column(
            "Effect missing", "text", [*np.where(levels["p_value"].isna(), "not tested", found)]
        ),
        Column("p-value", "number", [text.replace("nan", MISSING) for text in p_values]),
        Column("Largest R-hat", "number", fixed(levels["r_hat"].to_numpy(), 3)),
        Column("Smallest ESS", "number", fixed(levels["ess_bulk"].to_numpy(), 0)),
    ]


def _residuals(context: ReportContext) -> list[Column]:
    if context.income_checks is None:
        return []
    levels = context.income_checks.levels
    headings = {"sd": "SD", "skewness": "Skewness", "excess_kurtosis": "Excess kurtosis"}
    return [
        *_headed_ids(levels.index),
        Column("Number", "number", fixed(levels["n"].to_numpy(), 0)),
        *(Column(text, "number", fixed(levels[k].to_numpy(), 2)) for k, text in headings.items()),
        Column("Beyond 1.96", "number", fixed(100 * levels["beyond_1.96"].to_numpy(), 1, "%")),
    ]


def _covariates(context: ReportContext) -> list[Column]:
    if context.income_checks is None or context.income_checks.covariates.empty:
        return []
    table = context.income_checks.covariates
    headings = {
        "survey_mean": "Survey mean",
        "survey_se": "SE",
        "census_mean": "Census mean",
        "survey_sd": "Survey SD",
        "census_sd": "Census SD",
    }
    # Covariates differ in units, so each row gets its own decimals.
    rows = [
        fixed(row, decimals_for(row[3:], row[1:2].repeat(2)))
        for row in table[[*headings]].to_numpy(float)
    ]
    return [
        *_headed_ids(table.index),
        *(
            Column(text, "number", [row[k] for row in rows])
            for k, text in enumerate(headings.values())
        ),
        Column("Outside", "number", fixed(100 * table["outside"].to_numpy(float), 1, "%")),
    ]


def _flags(context: ReportContext) -> list[dict[str, Any]]:
    counts, meanings = context.table["reliability"].value_counts(), context.limits.meanings()
    always_shown = () if context.is_change else (RELIABLE, CAUTION, UNRELIABLE)
    return [
        {"name": flag, "count": f"{counts.get(flag, 0):,}", "meaning": meanings[flag]}
        for flag in FLAGS
        if flag in counts or flag in always_shown
    ]


def _as_data(columns: list[Column]) -> str:
    """The cells as JSON that cannot end its script element, or open a comment in it."""
    cells = json.dumps([each.cells for each in columns], ensure_ascii=False, separators=(",", ":"))
    return cells.replace("<", "\\u003c")


def _gravest_first(findings: list[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda each: SEVERITY.index(each.result))


def _part(context: ReportContext, name: str = "", suffix: str = "") -> dict[str, Any]:
    """What the page shows of one set of estimates. The `suffix` ends the ids of its elements."""
    columns, paged = _estimate_columns(context), _ROWS_PER_SECTION if name else _ROWS_PER_PAGE
    return {
        "name": name,
        "suffix": suffix,
        "subject": _subject(context),
        "scope": f"{_subject(context)}, with {percent(context.level)} intervals",
        "flags": _flags(context),
        "benchmarks": context.estimates._provenance.benchmarks,
        "targets": _target_sections(context),
        "columns": columns,
        "count": len(context),
        "rows_per_page": paged if len(context) > _MOST_UNPAGED else _MOST_UNPAGED,
        "data": _as_data(columns),
    }


def _of_estimates(context: ReportContext, geometry: Any) -> dict[str, Any]:
    findings, whole = findings_of(context), _part(context)
    return {
        "scope": whole["scope"],
        "verdict": Verdict._from(findings, unchecked(context)),
        "findings": _gravest_first(findings),
        "shared": _gravest_first(findings),
        "record": _record(context, list(whole["benchmarks"])),
        "pictures": gallery(context, geometry),
        "whole": whole,
        "parts": [],
    }


def _of_indicators(indicators: IndicatorSet, geometry: Any) -> dict[str, Any]:
    galleries, first = indicator_galleries(indicators, geometry), indicators.first
    parts: list[dict[str, Any]] = [
        _part(context, name, f"-{number}")
        | {
            "verdict": indicators.verdict_of(name),
            "findings": _gravest_first(indicators.findings[name]),
            "pictures": galleries[name],
        }
        for number, (name, context) in enumerate(indicators.contexts.items(), 1)
    ]
    benchmarks = [f"{part['name']}: {text}" for part in parts for text in part["benchmarks"]]
    # An indicator's own notes wait for its section.
    notable = [
        each
        for each in indicators.named_findings
        if each.result != "note" or each in indicators.shared
    ]
    return {
        "scope": f"{counted(len(parts), 'indicator')}, with {percent(first.level)} intervals",
        "verdict": indicators.verdict,
        "findings": _gravest_first(notable),
        "shared": _gravest_first(indicators.shared),
        "record": _record(first, benchmarks),
        "pictures": model_gallery(first),
        "parts": parts,
    }


def write_report(
    subject: ReportContext | IndicatorSet,
    path: Destination,
    title: str | None,
    geometry: Any,
    wording: Callable[[str], str] = str,
) -> Verdict:
    """`wording` puts the advice in the reader's terms, such as a job's keys."""
    require_binary(path)
    if title is not None and not isinstance(title, str):
        raise InputError(f"{bare('title')} must be text, not {title!r}.")
    if isinstance(subject, IndicatorSet):
        contexts, content = [*subject.contexts.values()], _of_indicators(subject, geometry)
    else:
        contexts, content = [subject], _of_estimates(subject, geometry)
    context, provenance = contexts[0], contexts[0].estimates._provenance
    warnings = (
        message_of(raised) for each in contexts for raised in each.estimates._provenance.warnings
    )
    write_page(
        "report",
        path,
        **content,
        wording=wording,
        title=title or "Small area estimates",
        rated=(RELIABLE, CAUTION, UNRELIABLE),
        is_eblup=context.is_eblup,
        in_words=model_in_words(provenance),
        options={name: text for name, text in provenance.options.items() if name != "choice"},
        warnings=list(dict.fromkeys(warnings)),
        quoted=QUOTED_WARNINGS,
        derived_from=_derived_from(context),
        level=percent(context.level),
        parameters=_parameters(context),
        levels=_levels(context),
        residuals=_residuals(context),
        covariates=_covariates(context),
    )
    verdict: Verdict = content["verdict"]
    return verdict
