"""What all random effects have in common, and how those of one model combine.

An `Effect` is what a user writes. Matched to the rows of a table it becomes a `BoundEffect`, whose
`Structure` describes its prior to the core.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, Mask, Sparse, as_list, one_of, option
from ..data import DesignMatrix, Grouping, listing, numbers_in, refuse_rows
from ._priors import Parameter, Uniform

# An effect with a level for each row either replaces the area effect, or stands beside it.
Role = Literal["apart", "replaces", "beside"]
# The registry of effects, by their public names. Job files and saved fits may build only these.
EFFECTS: dict[str, type[Effect]] = {}


@dataclass(frozen=True)
class Structure:
    """A prior under which an effect's levels depend on each other, as the core takes it."""

    kind: str  # the name under which the core has registered it
    size: int  # the number of unknowns; without a `basis`, the levels are the first of them
    parameters: Mapping[str, Uniform | None]  # None marks a scale, in the predictor's units
    matrices: Sequence[Sparse] = ()
    vectors: Sequence[Floats] = ()
    basis: Sparse | None = None  # the (level, unknown) matrix that gives the levels
    fewest_periods: int = 0  # that must have data, or the prior alone would give its shape
    is_mixed: bool = False  # its levels have no unknowns of their own


@dataclass(frozen=True)
class BoundEffect:
    name: str
    levels: Grouping
    slope: Floats | None = None
    spread: float = 1  # the sampler sees the slope's column divided by this
    structure: Structure | None = None  # without one, the levels are independent
    # If only the sample has it, what predictions take: "average", "zero", or the code of a level.
    sample_only: str | int | None = None

    is_curve: ClassVar[bool] = False  # whether it is a nonlinear function of the `slope`

    @property
    def size(self) -> int:
        return len(self.levels) if self.structure is None else self.structure.size

    @property
    def basis(self) -> Sparse | None:
        return None if self.structure is None else self.structure.basis

    @property
    def parameters(self) -> dict[str, Uniform | None]:
        """Its parameters by name, in the order of a draw. The sd comes first."""
        kinds = {"sd": None} if self.structure is None else self.structure.parameters
        return {f"{kind}({self.name})": prior for kind, prior in kinds.items()}

    @property
    def is_smooth_part(self) -> bool:
        """Whether it leaves its independent part to the area effect, which is never stored."""
        return self.basis is not None and f"share({self.name})" in self.parameters

    @property
    def is_mixed(self) -> bool:
        return self.structure is not None and self.structure.is_mixed

    @property
    def values(self) -> Floats:
        return np.ones(len(self.levels.codes)) if self.slope is None else self.slope / self.spread

    @property
    def steps(self) -> Grouping | None:
        """Groups whose constants can stand for the effect in a quick check of the sample."""
        return self.levels if self.slope is None else None

    def design(self) -> Sparse:
        design = self.levels.matrix(self.values).T
        if self.basis is not None:
            return design @ self.basis
        design.resize(design.shape[0], self.size)
        return design

    def of_levels(self, unknowns: Floats, levels: Integers | slice = slice(None)) -> Floats:
        """The levels' values, from `unknowns` whose last axis starts with this effect's."""
        if self.basis is None:
            return unknowns[..., : len(self.levels)][..., levels]
        rows = unknowns[..., : self.size].reshape(-1, self.size)
        values: Floats = np.ascontiguousarray(rows @ self.basis[levels].T)
        return values.reshape(*unknowns.shape[:-1], -1)

    def in_rows(self, unknowns: Floats) -> Floats:
        """What it adds to each row's predictor, from `unknowns` as `of_levels` takes them."""
        codes = self.levels.codes
        if unknowns.ndim == 1:
            return self.values * self.of_levels(unknowns)[codes]
        return self.values * self.of_levels(unknowns, codes)

    def moments(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of that, over the (chain, draw) axes."""
        draws, codes, values = self.of_levels(unknowns), self.levels.codes, self.values
        return values * draws.mean(axis=(0, 1))[codes], values**2 * draws.var(axis=(0, 1))[codes]

    def entries(self, codes: Integers, slope: Floats | None) -> tuple[Integers, Floats]:
        """For rows with those levels and slopes, places in `entry_values` and their factors.

        Both are (row, entry), and the effect is the sum over a row's entries.
        """
        factors = np.ones(len(codes)) if slope is None else slope / self.spread
        return codes[:, None], factors[:, None]

    def entry_values(self, unknowns: Floats) -> list[Floats]:
        return [self.of_levels(unknowns)]

    def beside(
        self, design: DesignMatrix, sampled: Mask, others: Sequence[BoundEffect], slope_sd: float
    ) -> BoundEffect:
        """The same, less what the formula has. `slope_sd` is the default prior of a coefficient."""
        return self

    def reported(
        self, unknowns: Floats, unit: float, parameters: Mapping[str, Floats]
    ) -> tuple[str, Floats, pd.Index]:
        """Its name, draws and labels in a fit. The `parameters` are in the user's units."""
        draws = self.of_levels(unknowns)
        if unit != self.spread:  # or else a view will do, and they can be many
            draws = unit / self.spread * draws
        name = f"smooth part of {self.name}" if self.is_smooth_part else self.name
        return name, draws, self.levels.labels

    def take(self, rows: Integers) -> BoundEffect:
        slope = None if self.slope is None else self.slope[rows]
        return replace(self, levels=self.levels.take(rows), slope=slope)

    @property
    def sources(self) -> list[Any]:
        """The columns whose every value has an effect of its own."""
        return list(self.levels.labels.names)

    def as_predicted(self) -> BoundEffect:
        """The same rows as predictions see them. An effect that they lack keeps its unknowns."""
        if self.sample_only is None:
            return self
        codes = np.zeros_like(self.levels.codes)
        if isinstance(self.sample_only, int):
            return replace(self, levels=Grouping(self.levels.labels, codes + self.sample_only))
        return replace(self, levels=Grouping(self.levels.labels, codes), slope=np.zeros(len(codes)))

    def in_population(self, count: int) -> BoundEffect:
        """An effect that only the sample has, in so many rows of the population."""
        return self.take(np.zeros(count, dtype=np.intp)).as_predicted()

    def require_periods(self, sampled: Mask) -> None:
        if self.structure is None or not self.structure.fewest_periods:
            return
        seen = self.levels.labels.get_level_values(-1)[self.levels.codes[sampled]].unique()
        if len(seen) < self.structure.fewest_periods:
            raise InputError(
                f"The effect on {self.name!r} needs data in at least "
                f"{self.structure.fewest_periods} periods, and has them only in {listing(seen)}.",
                remedy=f"Add periods, or use {option('effects.order', 1)}.",
            )

    def for_sampler(self, parameters: Sequence[Parameter]) -> _core.Effect:
        own = self.structure or Structure("independent", len(self.levels), {})
        given = [parameter.for_sampler() for parameter in parameters]
        return _core.effect(own.kind, own.size, given, list(own.matrices), list(own.vectors))


def column_names(given: Any, argument: str) -> list[str]:
    names = as_list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{argument} takes the name of a column, or a list of them, not {given!r}."
        )
    return [str(name) for name in names]


class Effect(ABC):
    """An entry of a model's `effects`. Defining a public subclass registers it in `EFFECTS`."""

    _includes_independence: ClassVar = False  # independent levels are a special case of it
    _has_independent_part: ClassVar = False  # the data could not tell a second such part from it
    _is_temporal: ClassVar = False  # its last column holds periods

    def __init_subclass__(cls) -> None:
        if not cls.__name__.startswith("_"):
            EFFECTS[cls.__name__] = cls

    @property
    def _arguments(self) -> dict[str, Any]:
        """The arguments that make it again, which a saved fit stores."""
        return dict(vars(self))

    @property
    @abstractmethod
    def _columns(self) -> list[str]:
        """The columns whose crossing gives its levels."""

    @property
    def _kind(self) -> str:
        return type(self).__name__

    @property
    def _slope(self) -> str | None:
        return None

    @property
    def _is_curve(self) -> bool:
        """Whether it is a nonlinear function of the column `_slope`."""
        return False

    @property
    def _is_sample_only(self) -> bool:
        return False

    @property
    def _name(self) -> str:
        return ("" if self._slope is None else f"{self._slope}|") + ":".join(self._columns)

    def _has_levels_of(self, other: Effect) -> bool:
        return (self._slope, set(self._columns)) == (other._slope, set(other._columns))

    def _structure(self, labels: pd.Index, role: Role) -> Structure | None:
        return None

    def _trained(self, table: pd.DataFrame, sampled: Mask | None = None) -> Effect:
        """The same, with whatever it takes from the rows with data fixed for other tables."""
        return self

    def _warn_if_far(self, values: Floats) -> None:  # noqa: B027
        """Warns if those values of `_slope` lie far beyond the ones that it was trained on."""

    def _matched(self, table: pd.DataFrame) -> BoundEffect:
        """Leaves out the structure, which must wait until all the levels are known."""
        levels = Grouping.of(table, self._columns, self._kind)
        if self._slope is None:
            return BoundEffect(self._name, levels)
        values = numbers_in(table, self._slope, f"{self._kind}'s slope")
        refuse_rows(table, np.isnan(values), f"Column {self._slope!r} is missing", "Fill it in.")
        return BoundEffect(self._name, levels, values, float(np.sqrt(np.mean(values**2))) or 1.0)

    def _require_not_sample_only(self) -> None:
        if self._is_sample_only:
            raise InputError(
                f"The effect on {self._name!r} has {option('effects.sample_only')} or "
                f"{option('effects.level')}, which are for cell models, and for unit models "
                f"without a {option('model.transform')}.",
                remedy="Leave that option out.",
            )

    def _bind(self, table: pd.DataFrame, role: Role = "apart") -> BoundEffect:
        self._require_not_sample_only()
        matched = self._matched(table)
        return replace(matched, structure=self._structure(matched.levels.labels, role))


@dataclass(frozen=True)
class IID(Effect):
    """An independent normal effect for each value of a column, with a common sd.

    A value seen only in unsampled areas is valid: its effect is drawn from the prior.

    Parameters
    ----------
    column : str or list of str
        Several columns are crossed, and the effect is then named ``"a:b"``.
    slope : str, optional
        A column of numbers that the effect multiplies. It is then named ``"slope|column"``.
    sample_only : {"average", "zero"}, optional
        For a column that only the sample of a cell or unit model has. Predictions average over the
        effect, as for a cluster; or they are for a typical level, as for a pollster.
    level : str, optional
        Predictions are for this one of the sample's levels, such as the most trusted mode.
    """

    column: str | Sequence[str]
    _: KW_ONLY
    slope: str | None = None
    sample_only: str | None = None
    level: str | int | None = None

    _has_independent_part: ClassVar = True

    def __post_init__(self) -> None:
        if self.sample_only is not None:
            one_of("sample_only", self.sample_only, ("average", "zero"))
        if self.level is not None and (self.sample_only is not None or self._columns[1:]):
            raise InputError(
                f"{option('effects.level')} names the value of one column for which to predict.",
                remedy=f"Give one column, and leave {option('effects.sample_only')} out.",
            )
        if self.slope is not None and self._is_sample_only and self.sample_only != "zero":
            raise InputError(
                f"An effect with a {option('effects.slope')} that only the sample has takes "
                f"{option('effects.sample_only', 'zero')}, and no other way to predict."
            )

    def __repr__(self) -> str:
        return f"IID({', '.join(f'{name}={value!r}' for name, value in self._arguments.items())})"

    @property
    def _arguments(self) -> dict[str, Any]:
        given = {"sample_only": self.sample_only, "level": self.level}
        stated = {name: value for name, value in given.items() if value is not None}
        return {"column": self.column, "slope": self.slope, **stated}

    @property
    def _is_sample_only(self) -> bool:
        return self.sample_only is not None or self.level is not None

    def _matched(self, table: pd.DataFrame) -> BoundEffect:
        matched = super()._matched(table)
        if self.level is None:
            return replace(matched, sample_only=self.sample_only)
        labels = matched.levels.labels
        found = np.flatnonzero([self.level in (label, str(label)) for label in labels])
        if len(found) == 0:
            raise InputError(
                f"{option('effects.level', self.level)} is not among the sample's values of "
                f"{self._name!r}, which are {listing(labels)}."
            )
        return replace(matched, sample_only=int(found[0]))

    @property
    def _columns(self) -> list[str]:
        return column_names(self.column, "IID")

    @property
    def _slope(self) -> str | None:
        return self.slope


def listed_effects(effects: Any) -> list[Effect]:
    is_many = isinstance(effects, Iterable) and not isinstance(effects, str)
    listed = list(effects) if is_many else [effects]
    for effect in listed:
        if not isinstance(effect, Effect):
            raise InputError(f"effects takes a list such as [IID('state')], not {effect!r}.")
    return listed


def _require_distinct(effects: Sequence[Effect]) -> None:
    for k, effect in enumerate(effects):
        for other in filter(effect._has_levels_of, effects[:k]):
            if effect._has_independent_part and other._has_independent_part:
                smooth = [each._kind for each in (effect, other) if not isinstance(each, IID)]
                raise InputError(
                    f"The model already has an independent effect on {effect._name!r}, and the "
                    "data could not tell a second from it. Remove it from effects."
                    + (f" {smooth[0]} includes one." if smooth else "")
                )
            if effect._kind == other._kind:
                raise InputError(f"effects has {effect._kind} on {effect._name!r} twice. Keep one.")


def arranged(effects: Any, own: Sequence[IID], kept: Sequence[IID] = ()) -> list[Effect]:
    """The `own` effects, or those that replace them, and then the other `effects`.

    The model also has the `kept` ones, which nothing replaces.
    """
    others, first = listed_effects(effects), list[Effect]()
    for effect in own:
        alike = [other for other in others if other._has_levels_of(effect)]
        able = [other for other in alike if other._includes_independence]
        # A BYM2 must replace it, and an IID that is listed beside another kind keeps it.
        able.sort(key=lambda other: (not other._has_independent_part, other._kind))
        alike = [other for other in alike if not other._is_sample_only]
        keeping = [other for other in alike if able and isinstance(other, IID)]
        chosen = next(iter([*keeping, *able]), None)
        if chosen is not None:
            del others[[other is chosen for other in others].index(True)]
        first.append(effect if chosen is None or isinstance(chosen, IID) else chosen)
    _require_distinct([*kept, *first, *others])
    return [*first, *others]


def named_apart(
    bound: Sequence[BoundEffect], effects: Sequence[Effect], taken: Sequence[str] = ()
) -> list[BoundEffect]:
    """Where two effects share a name, those with a structure are told apart by their kind."""
    names = [*taken, *(each.name for each in bound)]
    return [
        replace(each, name=f"{effect._kind} {each.name}")
        if each.structure is not None and names.count(each.name) > 1
        else each
        for each, effect in zip(bound, effects, strict=True)
    ]


def bind_to_rows(
    effects: Any,
    table: pd.DataFrame,
    own: Sequence[IID],
    *,
    replaceable: bool,
    sampled: Mask | None = None,
) -> tuple[str | None, list[BoundEffect]]:
    """Returns the name of the area effect, which is the first of `own`, and the other effects.

    If one of the `effects` replaces it, the name is None and that effect comes first.
    """
    rows, listed = own[0], [effect._trained(table, sampled) for effect in listed_effects(effects)]
    if replaceable:
        first, *others = arranged(listed, own)
    else:
        beside = [
            effect
            for effect in listed
            if effect._has_independent_part
            and effect._includes_independence
            and effect._has_levels_of(rows)
        ][:1]
        rest = [effect for effect in listed if effect not in beside]
        first, others = rows, [*arranged(rest, own[1:], [rows]), *beside]
    bound = [
        effect._bind(table, "beside" if effect._has_levels_of(rows) else "apart")
        for effect in others
    ]
    if first is rows:
        return rows._name, named_apart(bound, others, [rows._name])
    return None, named_apart([first._bind(table, "replaces"), *bound], [first, *others])
