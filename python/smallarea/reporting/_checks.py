"""The checks of the sampler and the model, and the verdict that all checks add up to."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..common import ConvergenceWarning, Mask, available_cores
from ..results import LARGEST_R_HAT, BlockDiagnostics, convergence_table, failures
from ._estimate_checks import ESTIMATE_CHECKS
from ._input_checks import INPUT_CHECKS
from ._subject import Subject, counted, some_of
from ._verdict import Finding, Result, Verdict

OUTLYING, _GROSS = 4, 8
QUOTED = 3  # warnings, in a verdict; the report lists any more
_FEWEST_DRAWS = 8  # per chain: split halves of fewer give no figures


def _plain(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _own_figures(subject: Subject) -> pd.DataFrame:
    """Of the published draws, without those that are constant but for rounding."""
    draws = subject.estimates._posterior
    moves: Mask = np.ptp(draws, axis=(0, 1)) > 1e-10 * np.abs(subject.estimates._mean)
    return convergence_table(draws, pd.Index(subject.names()), available_cores())[moves]


def _convergence(subject: Subject) -> Finding:
    rule = (
        f"Fails if any R-hat is over {LARGEST_R_HAT}, or any effective sample size is under 100 "
        "per chain (400 suffice)."
    )
    draws, fit = subject.estimates._posterior, subject.fit
    chains, length, _ = draws.shape
    if length < _FEWEST_DRAWS:
        text = f"With {counted(length, 'draw')} per chain, the figures are mostly simulation noise."
        return Finding("Convergence", "failed", text, rule)
    tables, failed = [], []
    if fit is not None:
        tables, failed = [fit.diagnostics()._all], [*map(_plain, fit.diagnostics()._failed)]
    if fit is None or draws is not fit.estimates._posterior:
        tables.append(_own_figures(subject))
        failed += list(failures(tables[-1], chains).index)
    figures = pd.concat([table.reset_index(drop=True) for table in tables])
    if figures.empty:
        return Finding("Convergence", "not checked", "The draws do not vary at all.", rule)
    worst = (
        f"largest R-hat is {figures['r_hat'].max():.3f}, and the smallest effective sample size "
        f"{figures[['ess_bulk', 'ess_tail']].min().min():,.0f}."
    )
    if failed:
        text = (
            "The simulation has not settled, so another run could give other figures, for "
            f"{some_of(dict.fromkeys(failed))}. The {worst} Fit again with more draws."
        )
        return Finding("Convergence", "failed", text, rule)
    return Finding("Convergence", "passed", f"The simulation has settled. The {worst}", rule)


def _predictive(subject: Subject) -> Finding | None:
    if subject.fit is None:
        return None
    rule = (
        "Caution if the posterior predictive p-value is under 0.025 or over 0.975; fails under "
        "0.001."
    )
    p = subject.fit.diagnostics().posterior_predictive_p
    shown = "p < 0.001" if p < 0.001 else "p > 0.999" if p > 0.999 else f"p = {p:.3f}"
    result: Result = "passed"
    text = f"The survey's figures look like those that the model would produce ({shown})."
    if np.isnan(p):
        result, text = "not checked", "The predictive check has no value for these data."
    elif p < 0.025:
        result = "failed" if p < 0.001 else "caution"
        text = (
            f"The survey's figures lie further from the model than it allows ({shown}). The model "
            "may be wrong, or the sampling errors understated."
        )
    elif p > 0.975:
        result = "caution"
        text = (
            f"The survey's figures lie closer to the model than their sampling errors allow "
            f"({shown}). Those may be overstated, as when margins of error are given as standard "
            "errors."
        )
    return Finding("Fit to the data", result, text, rule)


def _residuals(subject: Subject) -> Finding | None:
    if subject.fit is None:
        return None
    # A log link skews the residuals, so a right model leaves up to 1% of them beyond the limit.
    rule = (
        f"Caution if over 1% of the standardised residuals are beyond {OUTLYING}, or any is beyond "
        f"{_GROSS}; fails if over 5%, and at least three, are beyond {OUTLYING}."
    )
    size = np.abs(subject.fit.diagnostics().residuals.to_numpy())
    tested, outlying = int(np.sum(~np.isnan(size))), size > OUTLYING
    if tested == 0:
        return Finding("Outlying areas", "not checked", "No area has a residual.", rule)
    count, largest = int(outlying.sum()), np.nanmax(size)
    if count == 0:
        text = f"No area is far from what the model expects. The largest residual is {largest:.1f}."
        return Finding("Outlying areas", "passed", text, rule)
    result: Result = "caution" if count > 0.01 * tested or largest > _GROSS else "note"
    if count > 0.05 * tested and count >= 3:
        result = "failed"
    text = (
        f"The survey is far from what the model expects for {count:,} of {tested:,} areas, by up "
        f"to {largest:.1f} standard deviations: {subject.modelled.naming(outlying, size)}. Check "
        "their data, since the model may pull their estimates too far."
    )
    return Finding("Outlying areas", result, text, rule)


def _missing_effects(subject: Subject) -> Finding | None:
    diagnostics = None if subject.fit is None else subject.fit.diagnostics()
    if not isinstance(diagnostics, BlockDiagnostics):
        return None
    rule = "Caution if a level's test has p < 0.001; fails if that level is the one published."
    missing = diagnostics.missing_effects
    if missing:
        is_published = any(name in subject.estimates._ids.names for name in missing)
        text = (
            f"The groups within one {' or one '.join(map(str, missing))} err alike, which the "
            "model does not allow for, so the intervals at that level are too narrow. Add an "
            "effect or a covariate for it."
        )
        return Finding("Missing effects", "failed" if is_published else "caution", text, rule)
    tested = diagnostics.levels["p_value"].dropna().index.get_level_values(0).unique()
    if len(tested) == 0:
        return None
    text = f"There is no sign that the model lacks an effect of {' or '.join(map(str, tested))}."
    return Finding("Missing effects", "passed", text, rule)


def _absent_fit(subject: Subject) -> Finding | None:
    if subject.fit is not None:
        return None
    cause = "The fit that made these estimates was not at hand"
    remedy = "Write the report from the fit to have them."
    if subject.estimates._provenance.model is None:
        cause, remedy = "These draws came without their model", "Check it where it was fitted."
    text = (
        f"{cause}, so these checks could not be made: the convergence of its parameters, its fit "
        "to the data, outlying areas, missing effects, its covariates and the units of its "
        f"errors. {remedy}"
    )
    return Finding("The model", "not checked", text, "Caution if the model cannot be checked.")


def _warnings(subject: Subject) -> Finding | None:
    provenance = subject.estimates._provenance
    raised = provenance.warnings
    rule = "Caution after a warning about the data; fails after one about the draws."
    if not raised:
        text = "Building, fitting and any benchmarking gave no warning."
        return None if provenance.model is None else Finding("Warnings", "passed", text, rule)
    grave = [each for each in raised if isinstance(each, ConvergenceWarning)]
    ordered = [*grave, *(each for each in raised if each not in grave)]
    quoted = [
        f"\N{LEFT DOUBLE QUOTATION MARK}{each}\N{RIGHT DOUBLE QUOTATION MARK}" for each in ordered
    ]
    lead = (
        f"The run gave {counted(len(raised), 'warning')}{', among them' * (len(raised) > QUOTED)}"
    )
    text = f"{lead}: {' '.join(quoted[:QUOTED])}"
    return Finding("Warnings", "failed" if grave else "caution", text, rule)


def findings_of(subject: Subject) -> list[Finding]:
    of_model = (_convergence, _predictive, _residuals, _missing_effects, _absent_fit)
    found = (check(subject) for check in (*of_model, *INPUT_CHECKS, *ESTIMATE_CHECKS, _warnings))
    return [finding for finding in found if finding is not None]


def judge(subject: Subject) -> Verdict:
    return Verdict._from(findings_of(subject))
