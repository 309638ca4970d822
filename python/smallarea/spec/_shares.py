"""The links of categorical outcomes, which turn a row's predictors into shares that add to one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common import Floats


@dataclass(frozen=True)
class Thresholds:
    """The thresholds between ordered categories, about the intercept, which gives them their level.

    A draw has an unknown for each gap between them, whose log is ``centre + scale * unknown``.
    """

    block: slice  # where a draw has those unknowns
    centre: Floats
    scale: Floats
    anchor: Floats  # the thresholds' mean under these weights is zero

    def gaps(self, latent: Floats) -> Floats:
        return np.exp(self.centre + self.scale * latent[..., self.block])

    def of(self, latent: Floats) -> Floats:
        gaps = self.gaps(latent)
        places = np.concatenate([np.zeros((*gaps.shape[:-1], 1)), gaps.cumsum(axis=-1)], axis=-1)
        centred: Floats = places - (places @ self.anchor)[..., None]
        return centred


@dataclass(frozen=True)
class Categories:
    """Ordered categories have a cumulative logit link, and unordered ones a softmax."""

    labels: pd.Index
    thresholds: Thresholds | None = None  # only ordered ones have them

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def ordered(self) -> bool:
        return self.thresholds is not None

    @property
    def predictors(self) -> int:
        """How many linear predictors a row has."""
        return 1 if self.ordered else len(self)

    def log_shares(self, predictors: Floats, latent: Floats) -> Floats:
        """Takes (..., row, predictor) to (..., row, category). `latent` has a draw for each."""
        if self.thresholds is None:
            centred = predictors - predictors.max(axis=-1, keepdims=True)
            centred -= np.log(np.exp(centred).sum(axis=-1, keepdims=True))
            return np.asarray(centred)
        # A share is P(y <= it) P(y >= it) (1 - exp(-gap)), which loses no digits in the tails.
        logits = predictors - self.thresholds.of(latent)[..., None, :]
        at_most = -np.logaddexp(0, logits)
        found = np.zeros((*logits.shape[:-1], len(self)))
        found[..., :-1] += at_most
        found[..., 1:] += logits + at_most
        found[..., 1:-1] += np.log(-np.expm1(-self.thresholds.gaps(latent)))[..., None, :]
        return found
