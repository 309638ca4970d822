"""Numbers, lists and models in words, for a reader who does not write Python."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from ..common import Floats
from ..results import Provenance, format_number
from ..spec import FAMILIES

MISSING = "\N{EN DASH}"
MOST_DECIMALS = 8
_MOST_NAMED = 5
PARTLY_SAMPLED = (
    "some of its areas have a direct estimate and some do not, so the whole has none. Its "
    "estimate uses the survey wherever there is one."
)
_KINDS = {
    "AreaModel": (
        "An area-level model. It blends each area's survey estimate with a prediction from "
        "{covariates}, and leans more on the prediction where the survey is less precise."
    ),
    "UnitModel": (
        "A unit-level model. It predicts the sampled units' values from {covariates}, allows each "
        "area to differ, and applies that to the area's population."
    ),
    "BlockModel": (
        "A block model. It predicts each block from {covariates}, and corrects the predictions "
        "by the survey's totals for groups of blocks."
    ),
    "CellModel": (
        "A cell model. It predicts the respondents' answers from {covariates}, and weights each "
        "kind of respondent by its share of the area's population."
    ),
}
_LINKS = {
    "log": " It works on a log scale, which keeps the predictions positive.",
    "logit": " It works on the log-odds scale, which keeps shares between 0 and 1.",
    "undercount": " It models the share of each area's population that was missed.",
}
# A term runs up to the next plus sign that is not in quotes or brackets.
_TERM = re.compile(r"(?:`[^`]*`|\((?:[^()]|\([^()]*\))*\)|[^+])+")


def decimals_for(estimate: Floats, sd: Floats) -> int:
    """Enough decimals to show two digits of nearly every sd, and three of a typical estimate."""
    size = np.abs(estimate)
    sds, sizes = sd[np.isfinite(sd) & (sd > 1e-9 * size)], size[np.isfinite(size) & (size > 0)]
    wanted = [0]
    if len(sds):
        wanted.append(1 - int(np.floor(np.log10(np.quantile(sds, 0.1)))))
    if len(sizes):
        wanted.append(2 - int(np.floor(np.log10(np.median(sizes)))))
    return max(wanted)


def fixed(values: Floats, decimals: int, suffix: str = "") -> list[str]:
    style = f"z,.{decimals}f" if decimals <= MOST_DECIMALS else ".3e"
    finite = np.isfinite(values).tolist()
    return [
        format(value, style) + suffix if is_finite else MISSING
        for value, is_finite in zip(values.tolist(), finite, strict=True)
    ]


def roughly(value: float) -> str:
    """Two significant digits, for a figure that is itself only a rough estimate."""
    return format_number(float(f"{value:.2g}"))


def quoted(text: str) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{text}\N{RIGHT DOUBLE QUOTATION MARK}"


def _quoted_term(term: str) -> str:
    return quoted(term.replace("`", ""))


def _covariates(formula: str) -> str:
    if formula.count("~") != 1:
        return "the covariates in its formulas"
    terms = [term.strip() for term in _TERM.findall(formula.partition("~")[2])]
    named = [_quoted_term(term) for term in terms if term not in ("", "0", "1")]
    if not named:
        return "the overall level"
    return " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))


def model_in_words(provenance: Provenance) -> str | None:
    sentence = _KINDS.get((provenance.model or "").partition("(")[0])
    if sentence is None:
        return None
    options = provenance.options
    formula = options.get("formula", "")
    if provenance.eblup is not None:
        return (
            "The estimates are empirical best linear unbiased predictions (EBLUPs). Each weighs "
            f"the area's own sample against a regression on {_covariates(formula)}, and trusts "
            f"the sample more where it is more precise. {provenance.eblup}"
        )
    text = sentence.format(covariates=_covariates(formula))
    if formula.count("~") == 1 and (outcome := formula.partition("~")[0].strip()):
        text = text.replace(" model.", f" model of {_quoted_term(outcome)}.", 1)
    link = options.get("link", "")
    if "effective_n" in options:
        link = FAMILIES[options["family"]].link.name
        text += (
            " The survey's precision follows from the effective sample sizes, by the "
            f"{options['family']} distribution."
        )
    text += _LINKS.get(link, "")
    if "transform" in options:
        text += (
            " It works on transformed incomes, and simulates every household of the census once "
            "for each draw. Each indicator is computed from those simulated incomes."
        )
    if "choice" in options:
        text += f" {options['choice']}"
    if "time" in options:
        text += f" An area's periods, in {_quoted_term(options['time'])}, inform each other."
    if "effects" in options:
        text += " It has further shared effects, which are among the options."
    return text


def some_of(names: Iterable[str]) -> str:
    """Lists the first few names. Semicolons part them, since a name may hold commas."""
    every = list(names)
    hidden = len(every) - _MOST_NAMED
    return "; ".join(every[:_MOST_NAMED]) + (f"; and {hidden:,} more" if hidden > 0 else "")


def percent(share: float) -> str:
    """Writes a threshold or a level as a percentage, with all the digits that the user gave."""
    return f"{100 * share:.6g}%"
