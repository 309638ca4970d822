"""Effective draws per second: the score of peers.py, for our fits and any other draws."""

from __future__ import annotations

import time
from typing import NamedTuple, Protocol

import numpy as np

import smallarea as sa
from smallarea import _core


class Score(NamedTuple):
    """The smallest effective sample sizes, and the wall time that they took."""

    bulk: float
    tail: float
    seconds: float
    passes: float = np.nan  # over the data, by all chains, warm-up included

    @property
    def least(self) -> float:
        return min(self.bulk, self.tail)

    @classmethod
    def of(cls, draws: np.ndarray, seconds: float, passes: float = np.nan) -> Score:
        """The core's figures are ArviZ's, to seven digits."""
        return cls(*_core.convergence(draws, 2)[1:3].min(axis=1), seconds, passes)


class Problem(Protocol):
    def fit(self, seed: int) -> sa.Fit: ...


def score(problem: Problem, seed: int) -> Score:
    """A cell model's peer is judged by the states' effects, and we by their estimates too."""
    start = time.perf_counter()
    fit = problem.fit(seed)
    seconds = time.perf_counter() - start
    judged = [fit.estimates, fit.parameters]
    judged += [fit.effects["state"]] if isinstance(fit, sa.CellFit) else []
    draws = np.concatenate([part.draws for part in judged], axis=-1)
    return Score.of(draws, seconds, fit.diagnostics().sampler["passes"].sum())


def rate(scores: list[Score], kind: str = "bulk") -> float:
    return float(np.median([getattr(each, kind) / each.seconds for each in scores]))


def median(scores: list[Score]) -> Score:
    return Score(*np.median(scores, axis=0))
