"""The survey weight as a covariate, and how alike the weights are within cells."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError
from ...data import DesignMatrix, Grouping, identification_problem, refuse_rows
from ...inference import Settings
from ...results import Estimates
from ...spec import NORMAL, BoundEffect, Priors
from ._regression import Regression
from ._respondents import Respondents

WEIGHT_TERMS = ("linear", "log", "inverse")


@dataclass(frozen=True)
class WeightTerm:
    name: str
    values: Floats

    @classmethod
    def of(cls, respondents: Respondents, column: str, kind: str) -> WeightTerm:
        weight = respondents.weight
        if kind == "linear":
            return cls(column, weight)
        refuse_rows(
            respondents.table,
            weight == 0,
            f"weight_term={kind!r} needs positive weights, but column {column!r} is zero",
            "Use weight_term='linear', or leave those respondents out.",
        )
        return (
            cls(f"log({column})", np.log(weight))
            if kind == "log"
            else cls(f"1/{column}", 1 / weight)
        )

    def added_to(self, design: DesignMatrix) -> DesignMatrix:
        values, names = np.column_stack([design.values, self.values]), [*design.names, self.name]
        if identification_problem(values, names, "respondents") is not None:
            raise InputError(
                f"The term {self.name!r} is constant, or follows from the formula's other terms, "
                "so it can add nothing. Use weight_term=None, or leave weight= out."
            )
        return replace(design, values=values, names=names, terms=[*design.terms, self.name])


def intraclass_correlation(
    respondents: Respondents, cells: Grouping, settings: Settings
) -> Estimates:
    """Of the weights, in a normal model with a common mean and an effect of each sampled cell."""
    weight, count = respondents.weight, len(respondents)
    codes, seen = pd.factorize(cells.codes)
    cells = Grouping(pd.RangeIndex(len(seen)), codes)
    if len(cells) in (1, count) or np.ptp(weight) == 0:
        raise InputError(
            "The weights' intraclass correlation needs weights that vary, in weight=, and several "
            "cells, of which some have more than one respondent."
        )
    table = pd.DataFrame(index=pd.Index(["icc"], name="parameter"))
    if np.allclose(weight, weight[cells.members()][codes], rtol=1e-6, atol=0):
        return Estimates._trusted(np.ones((settings.chains, settings.draws, 1)), table)

    def correlation(latent: Floats, threads: int, control: _core.Control) -> Floats:
        within, between = latent[..., -2:-1], latent[..., -1:]
        return between**2 / (between**2 + within**2)

    regression = Regression.of(
        replace(respondents, outcome=weight, amount=np.ones(count), family=NORMAL),
        DesignMatrix(np.ones((count, 1)), ["Intercept"], ["1"], [], {}),
        [BoundEffect("cell", cells)],
        Priors(),
    )
    settings.require_memory_for(regression.predictor.latent_count)
    drawn = regression.sample(correlation, settings)
    drawn.check.warn_unless_converged(regression.predictor.parameter_names, [table.index])
    return Estimates._trusted(drawn.parts[0], table)
