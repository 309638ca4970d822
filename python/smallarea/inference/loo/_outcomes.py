"""Cross-validation that leaves out one outcome of one area at a time."""

from __future__ import annotations

import numpy as np

from ...common import Floats, InputError, Integers
from ...data import as_rows
from ...results import Loo
from ...spec import AreaData, JointPredictor
from ._areas import EstimateDensities
from ._predictors import Predictors


def no_loo(what: str) -> Loo:
    raise InputError(
        f"Cross-validation is not available for {what}: an estimate's own effect cannot be "
        "integrated out there, and without that the figures would be unreliable. Compare models "
        "for one outcome and period at a time."
    )


def outcomes_loo(
    data: AreaData,
    joint: JointPredictor,
    draws: Floats,
    column_of_row: Integers,
    latent: Floats,
    threads: int,
) -> Loo:
    """An outcome's own effect is integrated out given those of the area's other outcomes."""
    (predictors,), sampled = joint.periods, np.flatnonzero(data.sampled)
    count = len(data.direct) // len(predictors)
    precision = np.linalg.inv(joint.own_covariance(as_rows(latent)))
    shared = [
        Predictors(
            each.rows,
            [np.zeros(count, dtype=bool)] * len(each.rows.effects),
            as_rows(joint.current(latent, k)),
        )
        for k, each in enumerate(predictors)
    ]
    shift, unit = np.array([(each.scale.shift, each.scale.unit) for each in predictors]).T

    def predictors_at(estimates: Integers) -> tuple[Floats, Floats]:
        outcome, row = np.divmod(sampled[estimates], count)
        own_precision = precision[:, outcome, outcome].T
        mean = np.zeros_like(own_precision)
        for k, each in enumerate(shared):
            fixed, stacked = each.at(row)[0], k * count + row
            values = as_rows(draws).take(column_of_row[stacked], axis=1) / data.divisor[stacked]
            own = (data.link.predictor(values).T - shift[k]) / unit[k] - fixed
            mean += np.where(
                outcome[:, None] == k, fixed, -precision[:, outcome, k].T * own / own_precision
            )
        return shift[outcome, None] + unit[outcome, None] * mean, unit[
            outcome, None
        ] ** 2 / own_precision

    densities = EstimateDensities(data, predictors_at, draws, column_of_row, threads)
    return densities.loo(densities.figures())
