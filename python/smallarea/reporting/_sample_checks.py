"""The checks of the sample against its estimator, which are the same for every kind of model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common import marked, option
from ..data import counted, listing
from ..survey import BEYOND_CHANCE, Handling, SampleFacts, is_material
from ._context import ReportContext
from ._income_checks import transformed_sd, unseen_in_incomes
from ._verdict import SEVERITY, Finding, Result
from ._wording import roughly

# If those who did not answer differ from the rest by half an sd, this share of them moves the
# mean of 100 respondents by half of its standard error.
_MOST_MISSING = 0.1
LEAST_COVERAGE = 0.9  # a 95% interval that covers less misses twice as often as it claims
_LARGEST_CLUSTER_EFFECT = 1.4  # ignoring it lowers a 95% interval's coverage to 90%
_FEWEST_FREEDOM = 10  # a pooled variance with fewer has a relative standard error of over 45%
_FEWEST_EVENTS = 10  # a rate that rests on fewer has a CV of over 30%
_FEWEST_FOR_NORMAL = 5  # the usual condition for taking a count as normal
# The skewness of an area's mean is about the bias, in standard errors, that comes from trusting
# the area's own variance.
_MOST_SKEW = 0.5
_SUSPECT = 2  # this many standard errors suffice for a bias that shares and amounts often have


class _Judged(NamedTuple):
    result: Result
    text: str
    cure: str = ""


def _nonresponse(facts: SampleFacts, handling: Handling, sd: float) -> _Judged | None:
    if facts.missing is None or facts.respondents is None:
        return None
    if facts.missing == 0:
        return _Judged("passed", "Every sampled unit has an answer.")
    sampled = facts.missing + facts.respondents
    text = (
        f"The answer or the area is missing for {facts.missing:,} of {sampled:,} sampled units "
        f"({facts.missing / sampled:.1%}), which are left out."
    )
    if facts.missing <= _MOST_MISSING * sampled:
        return _Judged("note", f"{text} That is too few to move the estimates far.")
    return _Judged(
        "caution",
        f"{text} The estimates are biased if those differ from the rest, which the data cannot "
        "show.",
        f"Impute their answers, or leave them out and give a {option('weight')} that is adjusted "
        "for them.",
    )


def _stray_codes(facts: SampleFacts, handling: Handling, sd: float) -> _Judged | None:
    if not facts.stray_codes:
        return None
    return _Judged(
        "caution",
        "Nearly all the answers are one of two values, as for yes or no, but some are "
        f"{listing(facts.stray_codes, '{:g}'.format)}. The model takes those as amounts.",
        "If they are codes for 'refused' or 'not known', make them missing.",
    )


def _freedom(facts: SampleFacts, handling: Handling, sd: float) -> _Judged | None:
    # Samples of unequal sizes can pass for two or more degrees of freedom, but hardly for one.
    if handling.given_variances is not None and facts.apparent_freedom == 1:
        return _Judged(
            "caution",
            "The standard errors scatter as if each had about 1 degree of freedom, as with two "
            "clusters in an area. The model takes them as known, so its intervals are too narrow.",
            handling.given_variances,
        )
    if facts.freedom is None or facts.nominal_coverage is None:
        return None
    if facts.freedom < _FEWEST_FREEDOM:
        return _Judged(
            "caution",
            f"Within its areas the sample has {counted(int(facts.freedom), 'degree')} of freedom "
            "in all, so it can hardly tell sampling error from real differences between them.",
            f"Check the column in {option('psu')}, or use larger areas.",
        )
    degrees = f"{facts.typical_freedom:,.0f}"
    text = f"The typical area's variance has {degrees} degree{'s' * (degrees != '1')} of freedom."
    if handling.given_variances is None:
        return _Judged("passed", f"{text} The model does not rest on it alone.")
    if facts.nominal_coverage >= LEAST_COVERAGE:
        return _Judged("passed", text)
    return _Judged(
        "caution",
        f"{text} The model takes such variances as known, and then a 95% interval may cover as "
        f"little as {facts.nominal_coverage:.0%}.",
        handling.given_variances,
    )


def _following(facts: SampleFacts, handling: Handling, sd: float) -> _Judged | None:
    if handling.given_variances is None or facts.following_z is None:
        return None
    if facts.errors_follow_estimates(BEYOND_CHANCE if facts.has_both_signs else _SUSPECT):
        return _Judged("caution", facts.following_in_words, handling.given_variances)
    return _Judged("passed", "The standard errors do not follow the estimates enough to bias them.")


def _events(facts: SampleFacts, handling: Handling, sd: float) -> _Judged | None:
    if facts.events is None or facts.typical_events is None:
        return None
    noun = "cases of the rarer answer" if facts.is_binary else "events"
    if facts.events < _FEWEST_EVENTS:
        return _Judged(
            "caution",
            f"The number of {noun} is {facts.events:.0f} in the whole sample, so the estimates "
            "rest heavily on the priors.",
            f"Add other periods' samples, or state what is known in {option('priors')}.",
        )
    text = f"The number of {noun} is {facts.typical_events:,.0f} in the typical area."
    if facts.typical_events < _FEWEST_FOR_NORMAL and handling.given_variances is not None:
        text += " That is too few for its own standard error to be trusted."
        return _Judged("caution", text, handling.given_variances)
    return _Judged("passed", text) if facts.is_binary else None


def _skewness(facts: SampleFacts, handling: Handling, sd: float) -> _Judged | None:
    cure = handling.ignored_skewness
    if cure is None or facts.is_binary or facts.skewness is None or not facts.typical_n:
        return None
    of_mean = facts.skewness / np.sqrt(facts.typical_n)
    text = (
        f"The answers have a skewness of {facts.skewness:z.1f}, which leaves {of_mean:z.1f} in the "
        f"mean of a typical area's {facts.typical_n:,.0f}."
    )
    if abs(of_mean) <= _MOST_SKEW:
        return _Judged("passed", text)
    text += " The model takes that mean as normal"
    if handling.given_variances is None:
        return _Judged("note", f"{text}, so its intervals miss more often on one side.", cure)
    return _Judged("caution", f"{text}, with a known variance, and is then biased.", cure)


def _weights(facts: SampleFacts, handling: Handling, sd: float) -> _Judged | None:
    if handling.ignored_weights is None or not facts.weight_bias or facts.weight_z is None:
        return None
    if abs(facts.weight_z) <= BEYOND_CHANCE:
        return _Judged("passed", "The weights say nothing of the answers that the model does not.")
    text = (
        "The weights are related to the answers, and the estimator does not correct for that. "
        f"Leaving them out moves an area's mean by about {roughly(abs(facts.weight_bias))}, "
        f"where the median standard error is {roughly(sd)}."
    )
    if np.isinf(facts.level):
        text += " Both are on the transformed scale."
    is_harmful = is_material(facts.weight_bias, facts.level, sd)
    return _Judged("caution" if is_harmful else "note", text, handling.ignored_weights)


def _clusters(facts: SampleFacts, handling: Handling, sd: float) -> _Judged | None:
    if handling.ignored_clusters is None or facts.cluster_effect is None or facts.cluster_z is None:
        return None
    if facts.cluster_z <= BEYOND_CHANCE:
        return _Judged("passed", "There is no sign of clusters whose respondents are alike.")
    text = (
        "Respondents of one cluster are alike, which makes the variance of a mean "
        f"{facts.cluster_effect:.1f} times as large. The model takes them as independent, so its "
        "intervals are too narrow."
    )
    is_harmful = facts.cluster_effect > _LARGEST_CLUSTER_EFFECT
    return _Judged("caution" if is_harmful else "note", text, handling.ignored_clusters)


_CHECKS: dict[str, tuple[Callable[[SampleFacts, Handling, float], _Judged | None], str]] = {
    "Nonresponse": (
        _nonresponse,
        f"Caution if over {_MOST_MISSING:.0%} of the sampled units are left out.",
    ),
    "Stray codes": (
        _stray_codes,
        "Caution if over 85% of the answers are two adjacent whole numbers, and the rest are up to "
        "four others, each at least 3 away.",
    ),
    "Degrees of freedom": (
        _freedom,
        f"Caution if there are under {_FEWEST_FREEDOM} in all; or if variances are taken as known "
        f"that have so few that 95% intervals cover under {LEAST_COVERAGE:.0%}.",
    ),
    "Errors that follow the estimates": (
        _following,
        "Caution if the bias from that is over 3% or half a standard error, and over "
        f"{_SUSPECT} of its own standard errors; {BEYOND_CHANCE} for a quantity of both signs.",
    ),
    "Few events": (
        _events,
        f"Caution if there are under {_FEWEST_EVENTS} in all; or under {_FEWEST_FOR_NORMAL} in the "
        "typical area, and its variance is taken as known.",
    ),
    "Skewness": (
        _skewness,
        f"Caution if a normal model is given means with a skewness over {_MOST_SKEW}, and "
        "their variances are taken as known.",
    ),
    "Informative weights": (
        _weights,
        "Caution if ignoring the weights gives a bias of over 3% or half a standard error, and "
        f"over {BEYOND_CHANCE} of its own standard errors.",
    ),
    "Clusters": (
        _clusters,
        f"Caution if ignored clusters have a design effect over {_LARGEST_CLUSTER_EFFECT}, and "
        "chance does not explain it.",
    ),
}


def sample_findings(context: ReportContext) -> list[Finding]:
    """With several outcomes, each check reports the one that it finds gravest."""
    if not context.samples:
        return []
    areas, samples, findings = context.modelled, context.samples, []
    # A rare category has far smaller errors than the rest.
    parts = areas.outcomes.values() if areas.is_of_categories else [slice(None)] * len(samples)
    each_sds = (areas.values("sd")[rows] for rows in parts)
    sds = [float(np.median(each[each > 0])) if (each > 0).any() else 0.0 for each in each_sds]
    if context.fit is not None and context.income_checks is not None:
        # The facts are of the transformed incomes, whose level is no yardstick for a bias.
        samples = tuple(replace(each, level=np.inf) for each in samples)
        sds = [transformed_sd(context.fit)]
    for name, (check, rule) in _CHECKS.items():
        judged = [
            (found, facts.outcome)
            for facts, sd in zip(samples, sds, strict=True)
            if (found := check(facts, facts.handling or Handling(), sd)) is not None
        ]
        if judged:
            found, outcome = min(judged, key=lambda each: SEVERITY.index(each[0].result))
            if areas.is_of_categories and all(each == found for each, _ in judged):
                outcome = ""
            words = [f"For {outcome}:" if outcome else "", found.text, found.cure]
            findings.append(
                Finding(name, found.result, " ".join(map(marked, filter(None, words))), rule)
            )
    return findings


def _unseen_in(facts: SampleFacts) -> list[str]:
    handling = facts.handling or Handling()
    is_table, is_given = facts.missing is None, handling.given_variances is not None
    gaps = {
        "nonresponse": is_table,
        "units that never answered and are not in the data": not is_table,
        "whether the stated sampling errors allow for the survey's design": is_table,
        "their degrees of freedom": is_given and facts.freedom is None,
        "whether the errors follow the estimates": is_given and facts.following_z is None,
        "the number of events": is_table and facts.typical_n is None,
        "skewness": bool(handling.ignored_skewness) and facts.skewness is None,
        "unequal chances of selection": bool(handling.ignored_weights) and not facts.weight_bias,
        "clustering": bool(handling.ignored_clusters) and facts.cluster_effect is None,
    }
    return [gap for gap, applies in gaps.items() if applies]


def unchecked(context: ReportContext) -> tuple[str, ...]:
    """What no check can see, and then what this input did not let the checks see."""
    gaps = ["whether the survey's frame covers the population", "errors of measurement"]
    gaps += [gap for facts in context.samples for gap in _unseen_in(facts)]
    if context.estimates._provenance.options.get("family") == "ordinal":
        gaps.append("departures from proportional odds that are too small for this sample to show")
    if not context.samples:
        gaps.append("the sample itself, of which these results keep no description")
    if not context.modelled.table.get("sampled", np.True_).all():
        gaps.append("whether the unsampled areas are like the sampled ones")
    return tuple(dict.fromkeys([*gaps, *unseen_in_incomes(context)]))
