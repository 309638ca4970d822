"""How well a model of units fits their areas' totals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..common import Floats
from ..data import thinned

_MOST_DRAWS_CHECKED = 400


def check_totals(
    residuals_of: Callable[[Floats], Floats],
    latent: Floats,
    synthetic: Floats,
    sampling_variance: Floats,
    effect_variance: Floats,
) -> tuple[float, pd.DataFrame]:
    """The posterior predictive p-value, and each total's residual and shrinkage.

    `residuals_of` takes draws to the observed totals less the expected. `synthetic` is one draw
    without the effects whose share of each total has `effect_variance`.
    """
    from scipy.special import chdtrc

    sampled = sampling_variance > 0
    residuals = residuals_of(thinned(latent, _MOST_DRAWS_CHECKED))[0]
    misfit = np.sum(residuals[:, sampled] ** 2 / sampling_variance[sampled], axis=1)
    whole = np.where(sampled, sampling_variance + effect_variance, np.nan)
    columns = {
        "residual": residuals_of(synthetic)[0, 0] / np.sqrt(whole),
        "shrinkage": np.nan_to_num(sampling_variance / whole, nan=1),
    }
    return float(chdtrc(sampled.sum(), misfit).mean()), pd.DataFrame(columns)
