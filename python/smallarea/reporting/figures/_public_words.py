"""Figures, chances and the method in words for the public, who know no statistics."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from ...common import Floats, InputError, Integers, bare, positive_number, whole_number
from ...data import Grouping
from .._context import CAUTION, UNRELIABLE, ReportContext
from .._suppression import Suppression
from .._wording import MOST_DECIMALS, fixed, percent

VERY_LIKELY, PROBABLY = 0.95, 0.8
STANDINGS = (
    "Very likely lower",
    "Probably lower",
    "Too close to call",
    "Probably higher",
    "Very likely higher",
)
FLAGS = {CAUTION: "Use with caution", UNRELIABLE: "Very uncertain"}
_MOST_PREDICTORS = 8
# A name in a formula is in backticks, or is a word that is no function, module or keyword.
_NAME = re.compile(r"`([^`]+)`|'[^']*'|\"[^\"]*\"|(?<![\w.])([^\W\d]\w*)(?![\w.]|\s*[(=])")
_GROUPING_EFFECT = re.compile(r"\b(?:IID|Smooth)\((?:\w+=)?['\"]([^'\"]+)")
_MODELS = {
    "AreaModel": (
        "A statistical model blends each area's own survey result with what would be expected "
        "from {}. The less precise an area's own result, the more the model leans on that."
    ),
    "UnitModel": (
        "A statistical model learns from the whole survey how the answers vary with {}. It applies "
        "that pattern to each area's population, and adjusts it by the area's own answers."
    ),
    "CellModel": (
        "A statistical model learns from the whole survey how the answers vary with {}. It "
        "estimates the result for each kind of person in each area, and combines these according "
        "to how many people of each kind live there."
    ),
    "BlockModel": (
        "A statistical model predicts each small block from {}, and corrects these predictions by "
        "the survey's results for groups of blocks."
    ),
}


@dataclass(frozen=True)
class Unit:
    """How the figures of one outcome are written."""

    factor: float
    sign: str  # It follows each figure.
    name: str  # Captions give it.
    decimals: int

    @classmethod
    def of(
        cls, given: Any, decimals: int | None, shown: ReportContext | None, is_share: bool
    ) -> Unit:
        """The decimals follow from the published rows, so that they tell nothing of the others."""
        is_difference = shown is not None and shown.estimates._panel.change in (
            "change",
            "difference",
        )
        if given in ("percent", "%") or (given is None and is_share):
            factor, sign, name = (
                (100.0, "", "percentage points") if is_difference else (100.0, "%", "")
            )
        elif given is None or isinstance(given, str):
            factor, sign, name = 1.0, "", given or ""
        else:
            factor, sign = positive_number("unit", given), ""
            name = "" if factor == 1 else f"per {factor:,.10g}"
        if decimals is not None:
            return cls(factor, sign, name, whole_number("decimals", decimals, 0, MOST_DECIMALS))
        if shown is None:
            return cls(factor, sign, name, 1)
        sizes = factor * np.abs(shown.values("estimate"))
        if sign and np.median(sizes) > 100 and not shown.is_change:
            raise InputError(
                f"{bare('unit')} 'percent' multiplies by 100, and these estimates are mostly above "
                "1. If they are percentages already, give the unit as 'per cent'."
            )
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 1
        wanted = 2 - int(np.floor(np.log10(typical))) - bool(1 <= typical < 10 and sign)
        return cls(factor, sign, name, min(max(wanted, 0), MOST_DECIMALS))

    def texts(self, values: Floats, *, signed: bool = True) -> list[str]:
        written = fixed(self.factor * values, self.decimals, self.sign if signed else "")
        return [text.replace("-", "\N{MINUS SIGN}") for text in written]

    def text(self, value: float) -> str:
        return self.texts(np.array([value]))[0]

    def in_full(self, value: float) -> str:
        return f"{self.text(value)} {self.name}".rstrip()

    def ranges(self, lower: Floats, upper: Floats) -> list[str]:
        ends = zip(self.texts(lower), self.texts(upper), strict=True)
        return [f"{low} to {high}" for low, high in ends]

    def changes(self, values: Floats) -> list[str]:
        texts = zip(values, self.texts(values, signed=False), strict=True)
        points = " points" if self.sign else ""
        return [f"{'+' * bool(v > 0 and text.strip('0.'))}{text}{points}" for v, text in texts]


def chance(probability: float) -> str:
    """No chance is given as 0% or 100%, since a model is never certain."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{100 * probability:.0f}%"


def standings(above: Floats, below: Floats) -> Integers:
    """Places in `STANDINGS`. They follow the rounded chances, which are what the reader sees."""
    higher, lower = (
        np.digitize(np.round(each, 2), [PROBABLY, VERY_LIKELY]) for each in (above, below)
    )
    places: Integers = 2 + higher - lower
    return places


def likelier(above: float, below: float) -> str:
    if above == below == 0:
        return "the same"
    return (
        f"{chance(above)} chance it is higher"
        if above >= below
        else f"{chance(below)} chance it is lower"
    )


def joined(words: Sequence[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def spoken(name: Any) -> str:
    return str(name).replace("_", " ")


def _predictors(context: ReportContext) -> str:
    options, model = context.estimates._provenance.options, context.modelled.estimates
    formula = options.get("formula", "")
    terms = formula.partition("~")[2] if formula.count("~") == 1 else ""
    names = [quoted or plain for quoted, plain in _NAME.findall(terms)]
    names += _GROUPING_EFFECT.findall(options.get("effects", ""))
    apart = ("", "True", "False", options.get("area"), *model._ids.names)
    names = [*dict.fromkeys(spoken(name) for name in names if name not in apart)]
    if not names:
        return "the other areas" if "~" in formula else "other information about the areas"
    if len(names) > _MOST_PREDICTORS:
        names = [*names[: _MOST_PREDICTORS - 1], f"{len(names) - _MOST_PREDICTORS + 1} more"]
    return f"other information ({joined(names)})"


def _responses(context: ReportContext) -> int | None:
    options, model = context.estimates._provenance.options, context.modelled
    if {"exposure", "effective_n"} & options.keys():
        return None
    if "trials" in options or "n" in options or "time" in options:
        sizes = model.sample_sizes
        return (
            None if sizes is None else round(max(sizes[k].sum() for k in model.outcomes.values()))
        )
    return max((each.respondents or 0 for each in context.samples), default=0)


def _model(context: ReportContext, predictors: str) -> list[str]:
    provenance = context.estimates._provenance
    if (sentence := _MODELS.get((provenance.model or "").partition("(")[0])) is None:
        return ["The figures are estimates from a statistical model. They are not counts."]
    size = f" of {count:,} responses" if (count := _responses(context)) else ""
    if size and (periods := len(context.modelled.periods)) > 1:
        size += f" over {periods} periods"
    start = (
        f"The figures are estimates, made from a survey{size}. A survey reaches too few in each "
        "small area to measure it well alone, so the areas borrow information from each other."
    )
    text, effects = (
        sentence.format(predictors or _predictors(context)),
        provenance.options.get("effects", ""),
    )
    text = text.replace("vary with the other areas", "vary")
    if re.search(r"\b(BYM2|SAR|SpaceTime)\(", effects):
        text += " It allows for neighbouring areas being alike."
    if context.modelled.estimates.time and (
        "time" in provenance.options or re.search(r"\b(AR1|RandomWalk|SpaceTime)\(", effects)
    ):
        text += " It also draws on each area's results in other periods."
    if context.is_of_categories:
        text += " It estimates all the categories together, so that their shares add up to 100%."
    if "estimated population" in provenance.options:
        text += " How many people each group holds is estimated too, and it allows for that."
    if "transform" in provenance.options:
        text += " It estimates an income for every household, and works out the figures from those."
    return [start, f"{text} An area that is truly unusual may therefore look less so here."]


def nature(context: ReportContext) -> dict[str, str]:
    """What was done to the rates, if they are not plain ones: a short name and its explanation."""
    estimates, found = context.estimates, {}
    options, change = estimates._provenance.options, estimates._panel.change
    for key, standard in options.items():
        if (by := spoken(key.removeprefix("standardised by "))) != spoken(key):
            found[f"standardised for {by}"] = (
                f"The figures are standardised for {by}. Each is what the area's figure would be "
                f"if its people had the same mix by {by} as a standard population, so that areas "
                "can be compared fairly. It is not the area's actual figure. The standard mix is "
                f"{standard}."
            )
    if change in ("change", "relative change"):
        relative = ", as a share of the earlier figure" * (change == "relative change")
        since = options.get("changes since", "an earlier period")
        found[f"{change} since {since}"] = (
            f"Each figure is the change since {since}{relative}. Above zero is a rise."
        )
    elif change is not None:
        sides = options.get("comparison", "one estimate and another")
        found[f"{change}s: {sides}"] = (
            f"Each figure is a {change}: {sides}. "
            f"A {change} of {estimates._panel.no_difference:g} means that the two are equal."
        )
    return found


def _adjustment(context: ReportContext, further: Sequence[ReportContext]) -> list[str]:
    provenance = context.estimates._provenance
    if not provenance.benchmarks:
        return []
    groups = [
        table.by
        if table.by == Grouping.WHOLE
        else f"each {spoken(table.by).replace(' by ', ' and ')}"
        for table in provenance.targets
    ]
    where = f" for {joined([*dict.fromkeys(groups)])}" if groups else ""
    text = f"The estimates were then brought into line with figures that were already known{where}."
    if any(not each.estimates._provenance.benchmarks for each in further):
        text += " Not all the further tables were adjusted, so they may not add up to the same."
    return [text]


def warning_signs(context: ReportContext) -> str:
    """Explains the flags, with the limits of the CV turned into widths of the likely range."""
    z = NormalDist().inv_cdf((1 + context.level) / 2)
    first, second = (f"{z * cv:.0%}" for cv in (context.limits.reliable, context.limits.usable))
    opens, closes = "\N{LEFT DOUBLE QUOTATION MARK}", "\N{RIGHT DOUBLE QUOTATION MARK}"
    return (
        f"{opens}{FLAGS[CAUTION]}{closes} marks an estimate that could well be out by more than "
        f"about {first} of its own size, and {opens}{FLAGS[UNRELIABLE]}{closes} by more than about "
        f"{second}."
    )


def withholding(rules: Suppression) -> str:
    """Gives the rules, but never which of them applies to a row."""
    counts = {
        "respondents": "it rests on fewer than {:,.10g} survey responses",
        "cases": "it rests on fewer than {:,.10g} cases",
        "population": "its population is under {:,.10g}",
    }
    reasons = [counts[name].format(least) for name, least in rules.least.items()]
    reasons += ["it is too uncertain to be useful"] * rules.unreliable
    reasons += ["the authors chose to withhold it"] * bool(rules.rows)
    text = f"A figure is not published if {joined(reasons, 'or if')}."
    if rules.secondary:
        text += " Others may be withheld too, so that none can be worked out by subtraction."
    return (
        f"{text} Withheld figures play no part in the maps, the charts or the ranks, but they do "
        "count towards any overall figure."
    )


def method(
    context: ReportContext, further: Sequence[ReportContext], predictors: str
) -> dict[str, list[str]]:
    """Paragraphs under their headings. They hold nothing that is particular to one row."""
    level = percent(context.level)
    meaning = f"Given the survey and the model, there is a {level} chance that the true figure lies"
    if context.is_eblup:
        meaning = f"In about {level} of cases, the true figure lies"
    made = [*nature(context).values()]
    return ({"What the figures are": made} if made else {}) | {
        "Where the figures come from": [
            *_model(context, predictors),
            *_adjustment(context, further),
        ],
        "What the likely range means": [
            f"Each estimate has a likely range. {meaning} within this range. A wide range means "
            "that less is known. The range does not allow for faults in the data, such as people "
            "who answered wrongly, or who differ from those who did not answer."
        ],
        "How figures are compared": [
            f"\N{LEFT DOUBLE QUOTATION MARK}Very likely\N{RIGHT DOUBLE QUOTATION MARK} means a "
            f"chance of at least {percent(VERY_LIKELY)}, and \N{LEFT DOUBLE QUOTATION MARK}"
            f"probably\N{RIGHT DOUBLE QUOTATION MARK} at least {percent(PROBABLY)}. Anything less "
            "is too close to call, which does not mean that there is no difference. A difference "
            "between areas does not show what caused it."
        ],
    }
