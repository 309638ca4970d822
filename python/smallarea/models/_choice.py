"""An area model's family and link: those that the user names, or those that suit the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, Mask, one_of, option
from ..data import refuse_rows
from ..spec import CATEGORY_FAMILIES, FAMILIES, LINKS, NORMAL, Family
from ..survey import ERROR_OPTIONS, DesignSamples, Dispersions, Samples
from ._microdata import any_family

AUTO = "auto"
FAMILY_OF_COUNTS = {"logit": FAMILIES["binomial"], "log": FAMILIES["poisson"]}  # by link
_MEASURE_OF_FAMILY = {"binomial": "share", "gamma": "amount", "poisson": "rate"}
_CORRELATIONS = ("covariance", "error_correlation")


def _families_of_areas() -> list[str]:
    return [key for key, each in FAMILIES.items() if key == each.name and each.takes_effective_size]


def _has_respondents(n: Any) -> bool:
    return n is not None and not (isinstance(n, DesignSamples) and n.table is None)


def require_one_size(table: pd.DataFrame, sampled: Mask, n: Any, effective_n: str) -> None:
    refuse_rows(
        table,
        sampled & _has_respondents(n),
        f"Both {option('n', n)} and {option('effective_n', effective_n)} give a sample's size",
        f"Keep {option('n')} with the standard errors, or {option('effective_n')} without them.",
    )


@dataclass(frozen=True)
class Request:
    """The family and the link that were asked for. Either may be "auto"."""

    family: str
    link: str
    add_up: bool

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Request:
        """Takes the options that the user gave, and refuses those that contradict each other."""
        stated = {key for key, value in given.items() if value is not None}
        takers = _families_of_areas()
        name = given.get("family", AUTO if _has_respondents(given.get("n")) else "normal")
        others = {*FAMILIES, *CATEGORY_FAMILIES} - {*takers, "normal"}
        if isinstance(name, str) and name in others:
            raise InputError(
                f"{option('family', name)} describes single respondents, as in UnitModel and "
                f"CellModel. For a direct estimate use {option('family', AUTO)} with standard "
                f"errors, or {any_family(takers)} with those or with {option('effective_n')}."
            )
        one_of("family", name, [AUTO, "normal", *takers])
        follows_family = name in takers or (name == AUTO and "effective_n" in stated)
        link = one_of(
            "link", given.get("link", AUTO if follows_family else "identity"), [AUTO, *LINKS]
        )
        if name in takers and link == AUTO:
            link = FAMILIES[name].link.name
        request = cls(name, link, given.get("add_up") is True)
        if _has_respondents(given.get("n")) and "variance_model" in stated:
            raise InputError(
                f"{option('n')} and {option('variance_model')} both replace the stated variances.",
                remedy="Leave one of them out.",
            )
        if "effective_n" in stated and not _has_respondents(given.get("n")):
            request._require_sizes_alone(stated)
        if name in takers:
            request._require_suitable(FAMILIES[name], stated, given.get("kind"))
        return request

    def _require_sizes_alone(self, stated: set[str]) -> None:
        if self.family == "normal":
            raise InputError(
                f"{option('effective_n')} needs {any_family(_families_of_areas())}, which says how "
                f"the variance follows from it. Normal errors take {option('se')} or "
                f"{option('variance')}."
            )
        for key in (*ERROR_OPTIONS, *_CORRELATIONS, "variance_model"):
            if key in stated:
                raise InputError(
                    f"With {option('effective_n')} the errors are independent, and their variances "
                    "follow from the family.",
                    remedy=f"Leave {option(key)} out, or use {option('family', 'normal')} with "
                    f"standard errors in place of {option('effective_n')}.",
                )

    def _require_suitable(self, family: Family, stated: set[str], kind: Any) -> None:
        named = option("family", family.name)
        if not stated & {*ERROR_OPTIONS, *_CORRELATIONS, "effective_n"}:
            raise InputError(
                f"{named} needs the standard errors in {option('se')}, best with the respondents "
                f"in {option('n')}; or else each area's effective size in {option('effective_n')}."
            )
        for key in (*_CORRELATIONS, "variance_model"):
            if key in stated:
                raise InputError(
                    f"With {named} the errors are independent, and their variances follow the "
                    "unknown values.",
                    remedy=f"Leave {option(key)} out, or use {option('family', AUTO)}.",
                )
        if self.link != family.link.name:
            raise InputError(
                f"{named} has the {family.link.name} link.",
                remedy=f"Say {option('link', family.link.name)}, or use {option('family', AUTO)} "
                f"with standard errors for {option('link', self.link)}.",
            )
        if self.add_up:
            raise InputError(
                "Outcomes that add up have correlated errors, which need "
                f"{option('family', AUTO)} or {option('family', 'normal')} with standard errors.",
                remedy=f"Use that, or leave {option('add_up')} out.",
            )
        if family.amount == "trials" and kind == "total" and "size" not in stated:
            raise InputError(
                f"{named} describes shares, so totals need the population of each area: name its "
                f"column in {option('size')}. For counts with no upper limit, use "
                f"{option('family', 'poisson')}."
            )

    def require_link_for(self, outcomes: int) -> None:
        if self.add_up and self.link not in ("logit", AUTO):
            raise InputError(
                "Outcomes that add up have the multinomial logit link.",
                remedy=f"Say {option('link', 'logit')}.",
            )
        if outcomes > 1 and self.link == "undercount":
            raise InputError(
                "The undercount link takes one outcome.",
                remedy=f"Fit them apart, or use {option('link', 'log')}.",
            )

    @property
    def measure(self) -> str | None:
        """What a named family says that the estimates are."""
        return _MEASURE_OF_FAMILY.get(self.family)

    @property
    def needs_measure(self) -> bool:
        return AUTO in (self.family, self.link)

    def pools(self, n: Any, effective_n: Any, variance_model: Any) -> bool:
        """Whether the stated variances are to be replaced by pooled ones."""
        if effective_n is not None or variance_model is not None:
            return False
        return self.family != "normal" or _has_respondents(n)

    def chosen_link(self, samples: Sequence[Samples]) -> str:
        """Outcomes of different kinds share the narrowest link that holds them all."""
        if self.link != AUTO:
            return self.link
        wanted = {each.measure.link for each in samples}
        return (
            "logit" if self.add_up else next(k for k in ("identity", "log", "logit") if k in wanted)
        )

    def chosen_family(
        self, samples: Sequence[Samples], link: str, *, needs_normal: bool, has_sizes: bool
    ) -> Family:
        """`has_sizes` says that effective sizes were given, which only a family can use."""
        if self.family != AUTO:
            return FAMILIES[self.family]
        functions = [each.measure.function for each in samples]
        name = "gamma" if all(each.square > 0 for each in functions) else "poisson"
        family = FAMILIES["binomial" if link == "logit" else name]
        values = np.concatenate([each.value / unit_under(link, each) for each in samples])
        is_signed = any(each.is_constant for each in functions)
        is_possible = bool(family.is_possible(values[~np.isnan(values)]).all())
        suits = family.link.name == link and is_possible and not is_signed
        if has_sizes and (not suits or self.add_up or family.name == "poisson"):
            raise InputError(
                f"The meaning of {option('effective_n')} depends on the family, which these "
                "estimates and options do not settle.",
                remedy=f"Say {any_family(_families_of_areas())}, or give standard errors.",
            )
        return family if suits and not (needs_normal or self.add_up) else NORMAL


def unit_under(link: str, samples: Samples | None) -> float:
    """Only the logit needs percentages as shares. Other links keep the user's units."""
    return samples.measure.unit if samples is not None and link == "logit" else 1


def explanation(samples: Samples | None, pooled: Dispersions | None) -> str:
    """Says in words how one outcome was read, and where its sampling variances come from."""
    if samples is None:
        return ""
    measure = samples.measure.description
    text = f"The estimates of {samples.outcome!r} are read as {measure}, {samples.reason}."
    if pooled is None:
        return text
    low, high = np.nanmin(pooled.own_share), np.nanmax(pooled.own_share)
    return (
        f"{text} Their sampling variances come from a dispersion that is pooled over the areas, "
        "so that an area which is low by chance does not look precise. An area's own dispersion "
        f"counts for {low:.0%} to {high:.0%}, as its degrees of freedom grow."
    )


def explained_choice(request: Request, family: Family, link: str, is_correlated: bool) -> str:
    if request.family != AUTO:
        return f"So the link is the {link}." if request.link == AUTO else ""
    if family is not NORMAL:
        return f"So the family is {family.name}, with the {link} link."
    if is_correlated or request.add_up:
        return f"The link is the {link}, and the errors are normal, which keeps their correlations."
    if request.link == "identity":
        return (
            "The link is the identity, so the errors are normal. The logit would keep shares in "
            "their range, and the log amounts."
        )
    return f"So the errors are normal, with the {link} link."
