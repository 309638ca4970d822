"""Which of a design's variances and correlations a model takes, and how it steadies them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    MOST_CORRELATED,
    Floats,
    InputError,
    Mask,
    Message,
    Sparse,
    option,
    require_at_most,
    require_memory,
    warn,
)
from ..data import listing, quotient
from ._estimates import DomainEstimates
from ._replication import Replicated
from ._variance_models import ValueDependentVariance

# With covariance="auto", only the diagonal is used beyond either of these numbers of domains.
_MOST_LINKED = 500  # a larger dense block makes a fit take minutes
_MOST_EXAMINED = 5000
_DOMAINS_AT_ONCE = 200
_NO_CORRELATION = 1e-9  # A smaller one is round-off.
_BYTES_PER_PAIR = 48  # Writing out and checking a covariance takes about six copies of it.
# A covariance is used in full if it has this many degrees of freedom per domain, and its
# correlations' eigenvalues exceed this. Otherwise the correlations are shrunk towards zero.
_AMPLE_FREEDOM, _LEAST_EIGENVALUE = 10, 1e-3
_LARGEST_SHARE = 0.95  # shrinking keeps at most this share of each correlation
# Correlations matter if they change the overall variance by this share, and by this many of that
# change's standard errors. More are asked of replicates, whose domains may share no PSU at all.
_MATERIAL, _LEAST_Z, _LEAST_Z_OF_REPLICATES = 0.1, 1, 2.5
_FEWEST_FOR_OVERLAP = 30  # with fewer degrees of freedom, the overall variance is itself doubtful
_SMALL_DOMAIN = 20  # a domain with fewer sampled units is small
_FEWEST_TO_JUDGE = 10  # with fewer domains the model shrinks too little for their bias to matter
VARIANCE = "direct_variance"


def _variances(direct: DomainEstimates, known: Mask) -> tuple[Floats, Mask]:
    """The `known` domains' variances, and which were flagged and so filled in.

    A flagged domain's variance comes from its weights and the pooled variance of the others.
    """
    table = direct._table[known]
    variance, flagged = np.array(table["se"] ** 2), np.array(table["flag"] != "")
    if direct._spread is None or flagged.all():
        return variance, np.zeros_like(flagged)
    spread = direct._spread[known]
    pooled = np.average((variance / spread)[~flagged], weights=np.sqrt(table["n"][~flagged]))
    return np.where(flagged, np.maximum(pooled * spread, variance), variance), flagged


def _squared_parts(direct: DomainEstimates, trusted: Mask) -> Sparse:
    """The share of each `trusted` domain's variance that comes from each PSU or replicate.

    If two domains are independent, the sum of the products of their shares is the variance of
    their estimated correlation.
    """
    from scipy import sparse

    errors = direct._covariance
    parts = (
        sparse.csr_array(errors.deviations.T)
        if isinstance(errors, Replicated)
        else errors.psu_totals
    )
    scale = np.nan_to_num(quotient(trusted.astype(float), parts.power(2).sum(axis=0)))
    return sparse.csr_array(parts.power(2) @ sparse.diags_array(scale))


def _towards_overlap(
    direct: DomainEstimates, known: Mask, trusted: Mask, estimated: Floats, most: float
) -> Floats:
    """Shrinks correlations towards a multiple of the domains' overlap that has the same sum.

    Shrinking towards zero would understate the variance of every aggregate. The estimates keep the
    share of their departure from that target which noise cannot explain, and at `most` that share.
    """
    count, overlap = len(estimated), np.zeros_like(estimated)
    if direct._shares is not None:
        shares = direct._shares[:, known]
        overlap = (shares.T @ shares).toarray()
        overlap /= np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
    if overlap.sum() <= count + 1e-9:  # Replicates can hide the PSUs, so all overlap alike.
        overlap = np.ones_like(estimated)
    pairs = np.outer(trusted, trusted) & ~np.eye(count, dtype=bool)
    scale = quotient(estimated[pairs].sum(), overlap[pairs].sum())
    target = np.clip(np.nan_to_num(scale), 0, _LARGEST_SHARE) * overlap
    np.fill_diagonal(target, 1)
    squares = _squared_parts(direct, known)[:, known]
    noise = np.sum((squares.T @ squares).toarray()[pairs])
    own = np.clip(1 - noise / max(np.sum((estimated - target)[pairs] ** 2), 1e-300), 0, most)
    blended: Floats = own * estimated + (1 - own) * target
    return blended


def _most_linked(direct: DomainEstimates, known: Mask, trusted: Mask) -> int:
    """The most domains that correlations link, found without writing out the covariance.

    The search stops once all are linked, or more than a model can take.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    se = direct._table["se"].to_numpy()
    rows = np.flatnonzero(known)[trusted & (se[known] > 0)]
    parts = 1 / se[rows], (np.arange(len(rows)), rows)
    scaled = direct._covariance.mapped(sparse.csr_array(parts, (len(rows), len(se)))).factored()
    left, block = sparse.csr_array(scaled.left.T), np.arange(len(rows))
    for start in range(0, len(rows), _DOMAINS_AT_ONCE):
        some = sparse.coo_array(left[start : start + _DOMAINS_AT_ONCE] @ scaled.right)
        kept = np.abs(some.data) >= _NO_CORRELATION
        links = np.ones(kept.sum()), (block[some.row[kept] + start], block[some.col[kept]])
        block = connected_components(sparse.csr_array(links, (len(rows),) * 2))[1][block]
        if np.bincount(block).max() > min(MOST_CORRELATED, len(rows) - 1):
            break
    return int(np.bincount(block).max(initial=1))


def _correlations(
    direct: DomainEstimates, known: Mask, trusted: Mask, choice: str, by_overlap: bool
) -> tuple[Floats | None, str, bool]:
    """The `known` domains' correlations or None, their treatment, and whether to warn of it.

    A domain whose variance is not `trusted` is taken as independent of the others. Noisy
    correlations are shrunk towards zero, or `by_overlap` towards what shared PSUs imply.
    """
    count, freedom = int(known.sum()), direct._freedom
    ignored = "Only the diagonal of the covariance is used"
    if choice == "diagonal":
        return None, f"{ignored}.", False
    if choice == "auto" and count > _MOST_EXAMINED:
        return None, f"{ignored}, since there are {count:,} domains.", True
    largest = _most_linked(direct, known, trusted)
    if largest == 1:
        return None, "The domains' errors are independent.", False
    if choice == "auto" and largest > _MOST_LINKED:
        return None, f"{ignored}, since it links {largest:,} domains.", True
    remedy = f"Use {option('design.covariance', 'diagonal')}."
    require_at_most(largest, MOST_CORRELATED, "The covariance links {} domains or more", remedy)
    require_memory(_BYTES_PER_PAIR * count**2, f"The correlations of {count:,} domains", remedy)
    matrix = direct.covariance.to_numpy()[np.ix_(known, known)]
    scale = np.divide(1, np.sqrt(matrix.diagonal()), where=trusted, out=np.zeros(count))
    matrix = matrix * np.outer(scale, scale)
    matrix[np.abs(matrix) < _NO_CORRELATION] = 0
    np.fill_diagonal(matrix, 1)
    least = np.linalg.eigvalsh(matrix)[0]
    is_sound = least > _LEAST_EIGENVALUE and freedom >= _AMPLE_FREEDOM * count
    if choice == "full" or (choice == "auto" and is_sound):
        return matrix, "The covariance is used in full.", False
    share = min(freedom / (freedom + count), _LARGEST_SHARE)
    cause = (
        f"The covariance of {count:,} domains has {freedom:,} "
        f"degree{'s' * (freedom != 1)} of freedom"
        f"{' and is singular' if least < 1e-9 else ''}, so its correlations are"
    )
    if by_overlap and matrix.sum() > count:
        treatment = f"{cause} drawn towards those that the overlap of their PSUs implies."
        is_doubtful = freedom < _FEWEST_FOR_OVERLAP
        return _towards_overlap(direct, known, trusted, matrix, share), treatment, is_doubtful
    treatment = f"{cause} multiplied by {share:.2f}. The variances are not shrunk."
    return share * matrix + (1 - share) * np.eye(count), treatment, choice == "auto"


def _shares_psus(direct: DomainEstimates) -> bool:
    """Whether the design is known to have a PSU with a part in several domains' errors."""
    errors = direct._covariance
    if isinstance(errors, Replicated):
        return False
    return bool(np.any((errors.psu_totals != 0).sum(axis=1) > 1))


def _is_calibrated(direct: DomainEstimates) -> bool:
    errors = direct._covariance
    return not isinstance(errors, Replicated) and errors.common is not None


def _correlations_matter(direct: DomainEstimates, trusted: Mask) -> bool:
    """Tests the sum of the `trusted` domains' correlations, which sets their overall variance."""
    from scipy import sparse

    errors, count = direct._covariance, trusted.sum()
    is_linked = isinstance(errors, Replicated) or _shares_psus(direct)
    if not (is_linked or _is_calibrated(direct)):
        return False
    least_z = _LEAST_Z if _shares_psus(direct) else _LEAST_Z_OF_REPLICATES
    scale = np.divide(1, direct._table["se"].to_numpy(), where=trusted, out=np.zeros(len(trusted)))
    summed = errors.mapped(sparse.csr_array(scale[None])).diagonal().item() - count
    squares = _squared_parts(direct, trusted)
    chance = np.sqrt(2 * max(np.sum(squares.sum(axis=1) ** 2) - squares.power(2).sum(), 0))
    # Totals compete for a fixed sample, and calibrated domains for fixed totals. To ignore that
    # only widens an aggregate's interval.
    change = summed if direct.kind == "total" or not is_linked else abs(summed)
    return bool(change > max(_MATERIAL * count, least_z * chance))


def require_independence_allowed(choice: str, cause: str) -> None:
    if choice in ("full", "shrunk"):
        raise InputError(
            f"With {cause} the errors are independent, so "
            f"{option('design.covariance', choice)} has no use.",
            remedy="Leave it out.",
        )


def _needless_correlations(
    direct: DomainEstimates, trusted: Mask, options: dict[str, Any], pools: bool
) -> bool:
    """Whether "auto" drops the correlations, which lets the errors have a family of their own."""
    is_linear = options.get("link", "identity") == "identity" and options.get("family") == "auto"
    if pools and is_linear and _shares_psus(direct):
        return False  # The errors are normal anyway, so to keep the correlations costs nothing.
    if pools or isinstance(options.get("variance_model"), ValueDependentVariance):
        return not _correlations_matter(direct, trusted)
    return False


def stated_errors(
    direct: DomainEstimates, choice: str, options: dict[str, Any], pools: bool
) -> tuple[pd.Series, dict[str, Any], str]:
    """The domains' variances, the option that states their errors, and the treatment in words."""
    table, ids = direct._table, direct._table.index
    known, family = np.array(table["estimate"].notna()), options.get("family", "normal")
    variance, filled = np.array(table["se"][known] ** 2), np.zeros(known.sum(), dtype=bool)
    trusted = np.array((table["flag"] == "") & (table["se"] > 0))
    if not pools:
        variance, filled = _variances(direct, known)
    correlation, is_doubtful = None, False
    if family not in ("normal", "auto"):
        require_independence_allowed(choice, option("family", family))
    if choice == "auto" and _needless_correlations(direct, trusted, options, pools):
        treatment = "The domains' errors are independent, or too weakly correlated to matter."
        if _is_calibrated(direct):
            treatment += (
                " Any negative correlations from calibration are left out, which widens the "
                "intervals of aggregates."
            )
    elif choice == "auto" and family not in ("normal", "auto"):
        is_doubtful = True
        treatment = (
            f"The domains' errors are correlated, which {option('family', family)} ignores, so "
            f"aggregates' intervals are wrong. {option('family', 'auto')} allows for that."
        )
    else:
        usable = trusted[known] if pools else ~filled & (variance > 0)
        by_overlap = pools and choice == "auto" and _correlations_matter(direct, trusted)
        correlation, treatment, is_doubtful = _correlations(
            direct, known, usable, choice, by_overlap
        )
    if filled.any():
        treatment += (
            f" The variance of {ids.names[0]} {listing(ids[known][filled])} cannot be trusted, and "
            "comes from the weights and the other domains."
        )
    if is_doubtful or filled.any():
        warn(treatment)
    is_small = (
        "n" in table and len(table) >= _FEWEST_TO_JUDGE and table["n"].median() < _SMALL_DOMAIN
    )
    if direct.kind == "total" and is_small and not pools and "variance_model" not in options:
        warn(
            "The domains are small, and their totals' variances move with their estimates. A model "
            "then trusts the low estimates too much, and is biased. Pool the variances, with "
            f"{option('family', 'auto')}."
        )
    errors: dict[str, Any] = {"variance": VARIANCE}
    if correlation is not None:
        errors = {"covariance": (correlation * np.sqrt(np.outer(variance, variance)), ids[known])}
    return pd.Series(variance, index=ids[known]), errors, str(Message(treatment))
