"""How many digits a reader is shown."""

from __future__ import annotations

import numpy as np

from ..common import Floats

MISSING = "\N{EN DASH}"
MOST_DECIMALS = 8


def decimals_for(estimate: Floats, sd: Floats) -> int:
    """Enough for two digits of nearly every sd, and three of the typical estimate."""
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
