"""Over many areas the survey is precise, and the model should not contradict it."""

from __future__ import annotations

import numpy as np

from ..data import weights_in
from ._subject import Subject
from ._verdict import GRAVITY, Finding, Result

_CHECK = "Agreement with the survey"
_RULE = "Fails if the gap is over 5% and over 4 standard errors; only caution if a target was met."


def _compared(subject: Subject, what: str, is_benchmarked_later: bool = False) -> Finding | None:
    """Over the rows that have a direct estimate, if any do."""
    from scipy import sparse

    estimates, direct = subject.estimates, subject.estimates._direct
    if direct is None or subject.is_change:
        return None
    weight = np.isfinite(direct.values).astype(float)
    if estimates.kind == "mean" and estimates._size is not None:
        weight *= weights_in(estimates.areas, estimates._size, "size")
    parts = subject.split(estimates._panel.levels)
    rows = np.concatenate([*parts.values()])
    part = np.repeat(np.arange(len(parts)), [len(each) for each in parts.values()])
    matrix = sparse.csr_array((weight[rows], (part, rows)), shape=(len(parts), len(weight)))
    matrix.eliminate_zeros()
    summed = direct.aggregate(matrix).columns(np.ones(len(parts)))
    se = summed.get("smoothed_se", summed["direct_se"])
    gap, scale = matrix @ subject.values("estimate") - summed["direct"], matrix @ abs(direct.values)
    usable = (se > 0) & (scale > 0) & np.isfinite(gap)
    if not usable.any():
        return None
    relative, z = (
        np.abs(np.divide(gap, by, out=np.zeros(len(gap)), where=usable)) for by in (scale, se)
    )
    if relative.max() < 0.0005:
        return Finding(_CHECK, "passed", f"Taken together, {what} match the direct ones.", _RULE)
    far = (relative > 0.05) & (z > 4)
    worst = int(np.argmax(z * (far if far.any() else usable)))
    where = f" ({[*parts][worst]}, the furthest)" if len(parts) > 1 else ""
    text = (
        f"Taken together, {what} are {relative[worst]:,.1%} "
        f"{'above' if gap[worst] > 0 else 'below'} the direct ones{where}, which is "
        f"{z[worst]:,.1f} of the survey's standard errors."
    )
    result: Result
    if far.any() and is_benchmarked_later:
        result, why = "caution", "The published rows cannot show whether the benchmark cured that."
    elif far.any() and (subject.is_benchmarked or "total" in estimates._provenance.options):
        result, why = "caution", "Check that the target measures the same thing."
    elif far.any():
        result, why = "failed", "The model is biased; smoothed variances often cure that."
    elif z[worst] > 4:
        result = "note"
        why = "That is more than chance explains, and passes only because it is within 5%."
    else:
        result, why = "passed", "That passes, since it is within 4 of them."
    return Finding(_CHECK, result, f"{text} {why}", _RULE)


def agreement(subject: Subject) -> Finding | None:
    areas = subject if subject.fit is None else subject.modelled
    # A cell model's direct estimates are of a sample whose bias it is meant to remove.
    if areas.estimates._direct is None or areas.estimates._shares:
        return None
    own = _compared(subject, "the estimates")
    found = [own]
    # Aggregating or selecting can hide a bias, but only a benchmark can remove it.
    is_cured = subject.is_benchmarked and own is not None and not subject.partly_sampled.any()
    if areas is not subject and not is_cured:
        what = "the model's estimates for its own areas"
        what += ", before benchmarking," * subject.is_benchmarked
        found.append(_compared(areas, what, subject.is_benchmarked))
    if made := [finding for finding in found if finding is not None]:
        return min(made, key=lambda finding: GRAVITY.index(finding.result))
    if subject.fit is None:
        text = "These rows cannot be compared with the survey, and the model's own are not at hand."
        return Finding(_CHECK, "not checked", text, _RULE)
    text = "The survey's overall figure is zero or has no sampling error, so this was not checked."
    return Finding(_CHECK, "note", text, _RULE)
