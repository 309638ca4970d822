"""The model and the table's terms, for a reader who does not write Python."""

from __future__ import annotations

import re

from ..results import Provenance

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


def _plain(term: str) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{term.replace('`', '')}\N{RIGHT DOUBLE QUOTATION MARK}"


def _covariates(formula: str) -> str:
    if formula.count("~") != 1:
        return "the covariates in its formulas"
    terms = [term.strip() for term in _TERM.findall(formula.partition("~")[2])]
    named = [_plain(term) for term in terms if term not in ("", "0", "1")]
    if not named:
        return "the overall level"
    return " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))


def model_in_words(provenance: Provenance) -> str | None:
    sentence = _KINDS.get((provenance.model or "").partition("(")[0])
    if sentence is None:
        return None
    options = provenance.options
    formula = options.get("formula", "")
    text = sentence.format(covariates=_covariates(formula))
    if formula.count("~") == 1 and (outcome := formula.partition("~")[0].strip()):
        text = text.replace(" model.", f" model of {_plain(outcome)}.", 1)
    text += _LINKS.get(options.get("link", ""), "")
    if "time" in options:
        text += f" An area's periods, in {_plain(options['time'])}, inform each other."
    if "effects" in options:
        text += " It has further shared effects, which are among the options."
    return text
