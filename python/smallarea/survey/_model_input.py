"""Direct estimates made fit for a model: no zero variances, and an invertible covariance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Mask, one_of, warn
from ..data import indexed_by, listing, match, split_formula
from ._domain_estimates import DomainEstimates

_MOST_CORRELATED = 500  # beyond this, a dense block makes a fit take minutes
_MOST_EXAMINED = 5000
_AMPLE_FREEDOM = 10  # per domain
_LEAST_EIGENVALUE = 1e-3
_LARGEST_SHARE = 0.95
_SMALL_DOMAIN = 20  # units
_FEWEST_TO_JUDGE = 10  # domains
_VARIANCE = "direct_variance"


def _variances(direct: DomainEstimates, known: Mask) -> tuple[Floats, Mask]:
    """A flagged domain's comes from its weights and the others' pooled variance."""
    table = direct._table[known]
    variance, flagged = np.array(table["se"] ** 2), np.array(table["flag"] != "")
    if direct._spread is None or flagged.all():
        return variance, np.zeros_like(flagged)
    spread = direct._spread[known]
    pooled = np.average((variance / spread)[~flagged], weights=np.sqrt(table["n"][~flagged]))
    return np.where(flagged, np.maximum(pooled * spread, variance), variance), flagged


def _follow_their_estimates(direct: DomainEstimates, own: Mask) -> bool:
    """Whether small domains' variances move with their estimates, as those of totals always do."""
    table = direct._table[own]
    if (
        direct._spread is None
        or len(table) < _FEWEST_TO_JUDGE
        or table["n"].median() >= _SMALL_DOMAIN
    ):
        return False
    ranks = table["estimate"].rank(), (table["se"] ** 2 / direct._spread[own]).rank()
    agreement = (
        np.mean(np.prod([rank - rank.mean() for rank in ranks], axis=0)) * 12 / len(table) ** 2
    )
    return direct.kind == "total" or bool(abs(agreement) * np.sqrt(len(table)) > 3)


def _correlations(
    direct: DomainEstimates, known: Mask, own: Mask, choice: str
) -> tuple[Floats | None, str, bool]:
    """Those among the `known` domains, how they were treated, and whether to warn of that."""
    from scipy.sparse.csgraph import connected_components

    count, freedom = int(known.sum()), direct._freedom
    ignored = "Only the diagonal of the covariance is used"
    if choice == "diagonal":
        return None, f"{ignored}.", False
    if choice == "auto" and count > _MOST_EXAMINED:
        return None, f"{ignored}, since there are {count:,} domains.", True
    matrix = direct.covariance.to_numpy()[np.ix_(known, known)]
    scale = np.divide(1, np.sqrt(matrix.diagonal()), where=own, out=np.zeros(count))
    matrix = matrix * np.outer(scale, scale)
    matrix[np.abs(matrix) < 1e-9] = 0
    np.fill_diagonal(matrix, 1)
    largest = np.bincount(connected_components(matrix != 0)[1]).max()
    if largest == 1:
        return None, "The domains' errors are independent.", False
    if choice == "auto" and largest > _MOST_CORRELATED:
        return None, f"{ignored}, since it links {largest:,} domains.", True
    least = np.linalg.eigvalsh(matrix)[0]
    is_sound = least > _LEAST_EIGENVALUE and freedom >= _AMPLE_FREEDOM * count
    if choice == "full" or (choice == "auto" and is_sound):
        return matrix, "The covariance is used in full.", False
    share = min(freedom / (freedom + count), _LARGEST_SHARE)
    treatment = (
        f"The covariance of {count:,} domains has {freedom:,} degrees of freedom"
        f"{' and is singular' if least < 1e-9 else ''}, so its correlations are multiplied by "
        f"{share:.2f}. The variances are kept."
    )
    return share * matrix + (1 - share) * np.eye(count), treatment, choice == "auto"


@dataclass(frozen=True)
class ModelInput:
    formula: str
    table: pd.DataFrame  # a row per domain
    options: dict[str, Any]
    treatment: str

    @classmethod
    def of(cls, direct: Any, formula: Any, choice: Any, options: dict[str, Any]) -> ModelInput:
        if not isinstance(direct, DomainEstimates):
            raise InputError("direct must come from a Design, as in design.mean('y', by='county').")
        one_of("covariance", choice, ("auto", "full", "shrunk", "diagonal"))
        ids = direct._table.index
        if ids.nlevels > 1 or ids.name is None:
            raise InputError(
                "direct must be by one column. To cross several, first join them in one."
            )
        if options.setdefault("kind", direct.kind) != direct.kind:
            raise InputError(
                f"direct holds {direct.kind}s, and the model is for {options['kind']}s. Use "
                f"design.{options['kind']}(...)."
            )
        for name in {"area", "se", "variance", "moe", "moe_level"} & options.keys():
            raise InputError(f"{name}= comes from direct. Leave it out.")

        outcome, _ = split_formula(formula, default_outcome="direct")
        known = np.array(direct._table["estimate"].notna())
        variance, filled = _variances(direct, known)
        correlation, treatment, is_doubtful = _correlations(
            direct, known, ~filled & (variance > 0), choice
        )
        if filled.any():
            treatment += (
                f" The variance of {ids.name} {listing(ids[known][filled])} cannot be trusted, and "
                "comes from the weights and the other domains."
            )
        if is_doubtful or filled.any():
            warn(treatment)
        if options.get("variance_model") is None and _follow_their_estimates(
            direct, np.array(direct._table["flag"] == "")
        ):
            warn(
                "The domains are small, and their variances move with their estimates. A model "
                "then trusts the low estimates or the high ones too much, and is biased. Smooth "
                "them, with variance_model=SmoothedVariance(...) in the log of the population or "
                "of n."
            )
        table = direct._table.filter(["n"]).assign(**{outcome: direct._table["estimate"]})
        table[_VARIANCE] = pd.Series(variance, index=ids[known])
        errors: dict[str, Any] = {"variance": _VARIANCE}
        if correlation is not None:
            errors = {
                "covariance": (correlation * np.sqrt(np.outer(variance, variance)), ids[known])
            }
        right = formula.split("~", 1)[-1].strip()
        left = outcome if outcome.isidentifier() else f"`{outcome}`"
        return cls(f"{left} ~ {right}", table, options | errors, treatment)

    @property
    def area(self) -> str:
        return str(self.table.index.name)

    def joined_to(self, data: Any) -> pd.DataFrame:
        """The user's table of areas with the direct estimates, missing where there is none."""
        if data is None:
            return self.table.reset_index()
        table = indexed_by(data, self.area, "direct")
        remedy = "data needs a row for every sampled area."
        rows = match(
            self.table.index,
            table.index,
            ours="direct",
            theirs="data",
            remedy=remedy,
            tolerated=table.index,
        )
        for name in self.table:
            if name != "n" or name not in table:
                values = np.full(len(table), 0 if name == "n" else np.nan)
                values[rows] = self.table[name]
                table[name] = values
        return table.reset_index()
