"""Prior distributions, and their assignment to parameters by name."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from .. import _core
from ..common import Floats, InputError, finite_number, in_python, option, positive_number
from ..data import unknown_name
from ._complexity import PC, distance_from_constant, distance_from_independent
from ._wishart import InverseWishart


@dataclass(frozen=True)
class Flat:
    """A constant density. Under a nonlinear link it leaves the posterior improper."""


@dataclass(frozen=True)
class Normal:
    """A normal prior for a coefficient, in the units of the formula's term.

    Parameters
    ----------
    mean : float
    sd : float
        The standard deviation, and not the variance.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        finite_number("Normal's mean", self.mean)
        positive_number("Normal's sd", self.sd)


@dataclass(frozen=True)
class Horseshoe:
    """A regularised horseshoe: a prior for many coefficients, of which few are thought to matter.

    It pulls small coefficients almost to zero and leaves large ones nearly alone. It applies to
    standardised columns, so it does not depend on units, and it never shrinks the intercept.

    Parameters
    ----------
    expected : float, optional
        A guess at how many of the coefficients matter, which the data can overrule. The default is
        the square root of their number, and at most half of them.
    slab : float
        The prior sd of a coefficient that escapes shrinkage, per sd of its covariate. It is in sds
        of the outcome under the identity link, and otherwise on the link's scale.
    """

    expected: float | None = None
    _: KW_ONLY
    slab: float = 2.5

    def __post_init__(self) -> None:
        if self.expected is not None:
            positive_number("Horseshoe's expected", self.expected)
        positive_number("Horseshoe's slab", self.slab)

    def _global_scale(self, coefficients: int, rows: int) -> float:
        """Piironen and Vehtari's scale: the odds that a coefficient matters, times its error."""
        expected = self.expected or min(math.sqrt(coefficients), coefficients / 2)
        if expected >= coefficients:
            raise InputError(
                f"The Horseshoe expects {expected:g} coefficients to matter, but shrinks only "
                f"{coefficients}. Expect fewer, or use the default priors."
            )
        return expected / (coefficients - expected) / math.sqrt(rows)


@dataclass(frozen=True)
class _HalfDistribution:
    scale: float
    _: KW_ONLY
    upper: float | None = None

    def __post_init__(self) -> None:
        positive_number(f"{type(self).__name__}'s scale", self.scale)
        if self.upper is not None:
            positive_number(f"{type(self).__name__}'s upper", self.upper)


class HalfNormal(_HalfDistribution):
    """The positive half of a normal distribution, for an effect's sd or variance.

    Parameters
    ----------
    scale : float
        That of the whole normal distribution.
    upper : float, optional
        Where the prior is cut off.
    """


class HalfCauchy(_HalfDistribution):
    """The positive half of a Cauchy distribution, for an effect's sd or variance.

    Parameters
    ----------
    scale : float
        That of the whole Cauchy distribution.
    upper : float, optional
        Where the prior is cut off.
    """


@dataclass(frozen=True)
class InverseGamma:
    """The density ``x ** -(shape + 1) * exp(-scale / x)``, usually for a variance.

    Parameters
    ----------
    shape, scale : float
        Both positive.
    """

    shape: float
    scale: float

    def __post_init__(self) -> None:
        positive_number("InverseGamma's shape", self.shape)
        positive_number("InverseGamma's scale", self.scale)


CovarianceDistribution = Flat | InverseWishart
CoefficientDistribution = Flat | Normal | Horseshoe
ScaleDistribution = Flat | HalfNormal | HalfCauchy | InverseGamma | PC


@dataclass(frozen=True)
class ScalePrior:
    """The prior of one effect's standard deviation."""

    distribution: ScaleDistribution
    on_variance: bool = False
    shape: float = 1  # a half-normal's density is multiplied by sd ** (shape - 1)
    bound: float = math.inf  # the largest sd, if the distribution has no `upper` of its own

    @property
    def power(self) -> int:
        return 2 if self.on_variance else 1

    @property
    def largest_sd(self) -> float:
        upper = getattr(self.distribution, "upper", None)
        return math.pow(upper, 1 / self.power) if upper else self.bound

    @property
    def excess_needed(self) -> int:
        """The posterior is proper only with more degrees of freedom than this, if it is not 0."""
        return self.power if isinstance(self.distribution, Flat) else 0

    def divided_by(self, divisor: float) -> ScalePrior:
        """The prior of the sd divided by a number, for the half-normal defaults."""
        assert isinstance(self.distribution, HalfNormal)
        scale, upper = self.distribution.scale, self.distribution.upper
        return replace(
            self, distribution=HalfNormal(scale / divisor, upper=upper and upper / divisor)
        )

    def bounded(self, bound: float) -> ScalePrior:
        bounded = replace(self, bound=min(self.bound, bound))
        if isinstance(self.distribution, PC):
            self.distribution._rate_of_sd(bounded.largest_sd)  # to refuse now, and not when fitting
        return bounded

    def for_sampler(self, unit: float) -> _core.ScalePrior:
        """The same prior, for an sd measured in multiples of `unit`."""
        if isinstance(self.distribution, PC):
            mean, upper = 1 / self.distribution._rate_of_sd(self.largest_sd), self.largest_sd
            family = _core.ScaleFamily.exponential
            return _core.ScalePrior(family, 1, mean / unit, upper / unit, on_variance=False)
        families = {
            Flat: _core.ScaleFamily.flat,
            HalfNormal: _core.ScaleFamily.half_normal,
            HalfCauchy: _core.ScaleFamily.half_cauchy,
            InverseGamma: _core.ScaleFamily.inverse_gamma,
        }
        return _core.ScalePrior(
            families[type(self.distribution)],
            shape=getattr(self.distribution, "shape", self.shape),
            scale=getattr(self.distribution, "scale", 1) / unit**self.power,
            upper=(self.largest_sd / unit) ** self.power,
            on_variance=self.on_variance,
        )


@dataclass(frozen=True)
class Uniform:
    """The prior of a correlation or a share, which runs from `lower` to one.

    The option of `Priors` that `takes` it may tilt it into a penalised-complexity prior.
    """

    lower: float
    takes: str | None = None
    distance: Callable[[Floats], Floats] = field(default=distance_from_constant, compare=False)
    tilt: Floats | None = field(default=None, compare=False)

    def under(self, prior: PC, name: str) -> Uniform:
        distance = distance_from_independent if prior.base == 0 else self.distance
        return replace(self, tilt=prior._tilt(name, self.lower, distance))

    def for_sampler(self) -> _core.UniformPrior:
        return _core.UniformPrior(self.lower, () if self.tilt is None else self.tilt)


@dataclass(frozen=True)
class DegreesPrior:
    """The prior of a t's degrees of freedom, of which the sampler holds the excess over two.

    One over that excess is exponential with this `rate`. The density then vanishes at two, so an
    unsampled area has a posterior variance. At the `most`, a t cannot be told from a normal.
    """

    rate: float = 2
    most: float = 100

    def for_sampler(self) -> _core.ScalePrior:
        family = _core.ScaleFamily.inverse_gamma
        return _core.ScalePrior(family, 1, self.rate, upper=self.most - 2, on_variance=False)


@dataclass(frozen=True)
class Parameter:
    """A parameter of the likelihood or of an effect, such as ``sd(state)`` or ``rho(year)``."""

    name: str
    prior: ScalePrior | Uniform | DegreesPrior
    unit: float = 1  # the user's value is this multiple of the sampler's

    def for_sampler(self) -> _core.Parameter:
        if isinstance(self.prior, Uniform | DegreesPrior):
            return _core.Parameter(self.name, self.prior.for_sampler())
        return _core.Parameter(self.name, self.prior.for_sampler(self.unit))

    def for_user(self, draws: Floats) -> Floats:
        return 2 + draws if isinstance(self.prior, DegreesPrior) else self.unit * draws


# Under a nonlinear link, a heavy tail would leave unsampled areas with no posterior mean.
BOUNDED_SD = ScalePrior(HalfNormal(1, upper=3))
# A unit's error can be several times its mean, and unlike an effect it has no part in that mean.
MULTIPLYING_ERROR = ScalePrior(HalfNormal(5))


# The options of `Priors` for parameters that are not scales, and which effects have those.
_OWNERS = {
    "share": "Only a BYM2 has one, and not where it stands beside the areas' own effect, as it "
    "does with several outcomes or in a block model.",
    "correlation": "It is for the rho of an AR1.",
}


def _require_known(argument: str, names: Any, known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(
                f"{priors_option(argument)} names {name!r}, which the model lacks. "
                + unknown_name(str(name), known)
            )


def priors_option(name: str) -> str:
    return in_python(f"Priors({option(name)})", f"model.priors.{name}")


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors that replace the defaults. Each option is one distribution, or a mapping by name.

    Parameters
    ----------
    coefficients : Flat, Normal or Horseshoe
        Named by coefficient (``"region[T.West]"``) or by term (``"region"``). All the terms that
        are given a horseshoe share it.
    sd, variance : Flat, HalfNormal, HalfCauchy or InverseGamma
        For an effect's standard deviation, or for its square. Named by the effect's column.
        An sd also takes a `PC`.
    share, correlation : PC
        For a `BYM2`'s share and for an `AR1`'s rho, which are otherwise uniform. Named as an sd is.
    covariance : Flat or InverseWishart
        For the covariance of several outcomes' own effects in an area or a block.
    """

    coefficients: CoefficientDistribution | Mapping[str, CoefficientDistribution] | None = None
    sd: ScaleDistribution | Mapping[str, ScaleDistribution] | None = None
    variance: ScaleDistribution | Mapping[str, ScaleDistribution] | None = None
    covariance: CovarianceDistribution | None = None
    share: PC | Mapping[str, PC] | None = None
    correlation: PC | Mapping[str, PC] | None = None

    def __post_init__(self) -> None:
        for_scales = ScaleDistribution, "Flat(), HalfNormal, HalfCauchy or InverseGamma"
        for_coefficients = CoefficientDistribution, "Horseshoe(), Flat() or Normal(mean, sd)"
        options: dict[str, tuple[Any, str]]
        options = {"coefficients": for_coefficients, "sd": for_scales, "variance": for_scales}
        options |= dict.fromkeys(_OWNERS, (PC, "PC(limit, probability)"))
        for argument, (allowed, in_words) in options.items():
            given = getattr(self, argument)
            if given is None:
                continue
            for prior in given.values() if isinstance(given, Mapping) else [given]:
                if not isinstance(prior, allowed):
                    raise InputError(f"{priors_option(argument)} takes {in_words}, not {prior!r}.")
                if isinstance(prior, PC) and argument == "variance":
                    raise InputError(
                        f"{prior!r} is a statement about a standard deviation, and not a variance.",
                        remedy=f"Give it to {priors_option('sd')}.",
                    )
                if isinstance(prior, PC):
                    prior._require_fit_for(argument, priors_option(argument))
        if not isinstance(self.covariance, CovarianceDistribution | None):
            raise InputError(
                f"{priors_option('covariance')} takes Flat() or InverseWishart(df, scale), not "
                f"{self.covariance!r}."
            )
        if len(self._horseshoes) > 1:
            raise InputError(
                f"{priors_option('coefficients')} has several different horseshoes. The terms "
                "share one, so give them all the same."
            )
        if isinstance(self.sd, ScaleDistribution) and isinstance(self.variance, ScaleDistribution):
            either = in_python(
                "Priors either sd= or variance=", "either model.priors.sd or model.priors.variance"
            )
            raise InputError(f"Give {either}: they describe the same thing.")

    @property
    def _informative(self) -> list[str]:
        """The arguments that state any prior but a flat one."""

        def is_informative(given: object) -> bool:
            priors = given.values() if isinstance(given, Mapping) else [given]
            return any(not (prior is None or isinstance(prior, Flat)) for prior in priors)

        return [name for name, given in vars(self).items() if is_informative(given)]

    @property
    def _horseshoes(self) -> set[Horseshoe]:
        given = self.coefficients
        priors = given.values() if isinstance(given, Mapping) else [given]
        return {prior for prior in priors if isinstance(prior, Horseshoe)}

    def _of_changes(self) -> Priors:
        """An update's effects are changes, which may be named as its parameters name them."""
        renamed: dict[str, Any] = {
            argument: {str(key).replace("change in ", "", 1): prior for key, prior in given.items()}
            for argument in ("sd", "variance", *_OWNERS)
            if isinstance(given := getattr(self, argument), Mapping)
        }
        return replace(self, **renamed)

    def _for_coefficients(
        self, names: Sequence[str], terms: Sequence[str]
    ) -> list[CoefficientDistribution | None]:
        given = self.coefficients
        if not isinstance(given, Mapping):
            return [given] * len(names)
        # The formula library respaces expressions, so spaces do not count.
        spelt = {name.replace(" ", ""): name for name in [*terms, *names]}
        given = {spelt.get(str(key).replace(" ", ""), key): prior for key, prior in given.items()}
        _require_known("coefficients", given, [*names, *terms])
        return [given.get(name, given.get(term)) for name, term in zip(names, terms, strict=True)]

    def _for_scales(self, effects: Sequence[str], others: Sequence[str]) -> dict[str, ScalePrior]:
        """The priors that were given, by the name of their parameter.

        A single distribution is for the sd of each of the `effects`. The `others` are scales of
        another kind, and take only a prior that names them.
        """
        aliases = {key: f"sd({name})" for name in effects for key in (name, f"sd({name})")}
        general: dict[str, ScalePrior] = {}
        named: dict[str, ScalePrior] = {}
        for argument, given in (("sd", self.sd), ("variance", self.variance)):
            if isinstance(given, Mapping):
                _require_known(argument, given, [*aliases, *others])
                for key, prior in given.items():
                    if aliases.get(key, key) in named:
                        raise InputError(f"Priors names the effect {key!r} twice. Keep one.")
                    if key in others and isinstance(prior, Flat):
                        raise InputError(
                            f"The data may say too little about {key} for a flat prior to leave a "
                            "posterior. Use a proper prior, such as the default or HalfNormal."
                        )
                    named[aliases.get(key, key)] = ScalePrior(prior, argument == "variance")
            elif given is not None:
                general = dict.fromkeys(aliases.values(), ScalePrior(given, argument == "variance"))
        return general | named

    def _for_uniforms(self, uniforms: Mapping[str, Uniform]) -> dict[str, Uniform]:
        """The priors that were given for shares and correlations, by their parameters' names."""
        found = {}
        for argument, owners in _OWNERS.items():
            given = getattr(self, argument)
            names = [name for name, uniform in uniforms.items() if uniform.takes == argument]
            if given and not names:
                raise InputError(
                    f"The model has no parameter for {priors_option(argument)}. {owners}",
                    remedy="Leave it out.",
                )
            aliases = {key: name for name in names for key in (name.partition("(")[2][:-1], name)}
            if not isinstance(given, Mapping):
                given = dict.fromkeys(names if given else [], given)
            _require_known(argument, given, list(aliases))
            for key, prior in given.items():
                if (name := aliases[key]) in found:
                    raise InputError(f"Priors names the effect {key!r} twice. Keep one.")
                found[name] = uniforms[name].under(prior, name)
        return found


def checked_priors(priors: Any) -> Priors:
    if priors is not None and not isinstance(priors, Priors):
        raise InputError(f"priors takes Priors(coefficients=..., sd=...), not {priors!r}.")
    if priors is not None and priors.covariance is not None:
        raise InputError(
            f"{priors_option('covariance')} is for an area or block model of several outcomes.",
            remedy=f"For one outcome, give {priors_option('variance')} Flat() or an InverseGamma.",
        )
    return priors or Priors()
