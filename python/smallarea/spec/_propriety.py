"""Whether flat priors on standard deviations leave a proper posterior."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from ..common import Floats, InputError, Mask
from ..data import listing
from ._priors import ScalePrior
from .effects._bound import BoundEffect


def _require_more_than(needed: int, count: int, what: str, sds: str) -> None:
    if count <= needed:
        raise InputError(
            f"There are too few areas for the priors given: a flat prior for {sds} needs at least "
            f"{needed + 1} {what} with data, and there are {count}. Use a proper prior, such as "
            "the default or HalfNormal."
        )


def require_proper(
    flat: Floats,
    sampled: Mask,
    observations: int,
    excess: int,
    shared: Iterable[tuple[BoundEffect, ScalePrior]],
) -> None:
    """A flat prior on an sd needs more levels than the flat coefficients can absorb.

    `flat` is those coefficients' design in the `sampled` rows. `excess` is what all the sds need
    together: those of the `shared` effects, and that of the rows' own.
    """
    width = flat.shape[1]
    _require_more_than(width + excess, observations, "areas", "the standard deviations")
    # Only effects with few levels can fall short, alone or together.
    scarce = []
    for effect, prior in shared:
        codes = effect.levels.codes[sampled]
        levels = np.unique(codes)
        if prior.excess_needed and len(levels) <= width + excess:
            scarce.append((effect.name, prior.excess_needed, codes[:, None] == levels))
    for size in range(1, len(scarce) + 1):
        for chosen in combinations(scarce, size):
            names, excesses, indicators = zip(*chosen, strict=True)
            count = int(np.linalg.matrix_rank(np.hstack(indicators).astype(float)))
            joint = int(np.linalg.matrix_rank(np.hstack([flat, *indicators]), rtol=1e-9))
            absorbed = width + count - joint
            sds = " and ".join(f"sd({name})" for name in names)
            _require_more_than(absorbed + sum(excesses), count, f"values of {listing(names)}", sds)
