"""What a loaded fit can give only by making its model again."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Floats, InputError, recording, warn
from ..data import By, only_safe_formulas
from ..results import Recipe
from ._arguments import build, decode
from ._reading import Stored, blaming


@dataclass(frozen=True)
class Refitter:
    stored: Stored
    trusted: bool
    seed: int
    parameter_draws: Floats

    def recipe(self) -> Recipe:
        if self.stored.content["recipe"] is None:
            raise InputError(
                f"This needs the model's data, and {str(self.stored.path)!r} was saved with "
                "data=False. Fit the model again."
            )
        with self._rebuilding(), blaming(self.stored.path):
            recipe: Recipe = decode(self.stored.content["recipe"], self.stored)
        return recipe

    @contextmanager
    def _rebuilding(self) -> Iterator[None]:
        """Quietly, since the fit holds the warnings already."""
        try:
            with nullcontext() if self.trusted else only_safe_formulas(), recording(silently=True):
                yield
        except InputError as error:
            if self.trusted or "from a file" not in str(error):
                raise
            raise InputError(
                f"{error} Or, if you trust whoever wrote {str(self.stored.path)!r}, open it with "
                "load(path, trusted=True)."
            ) from None

    @cached_property
    def _model(self) -> Any:
        recipe = self.recipe()
        with self._rebuilding():
            return build(recipe)

    @cached_property
    def _fit(self) -> Any:
        model, (chains, draws, _) = self._model, self.parameter_draws.shape
        with self._rebuilding():
            fit = model.fit(draws=draws, chains=chains, seed=self.seed)
        again = fit.parameters.draws
        if again.shape != self.parameter_draws.shape or not np.allclose(
            again, self.parameter_draws, rtol=1e-6, atol=0
        ):
            warn(
                f"{str(self.stored.path)!r} does not hold this result, so its model was fitted "
                "again. Another version or processor gives other draws, so they do not add up "
                "exactly to the saved ones. Fit again, and take every figure from that fit."
            )
        return fit

    def loo(self) -> Any:
        return self._fit.loo()

    def domain(self, by: By) -> Any:
        return self._fit.domain(by)

    def units(self) -> Any:
        return self._fit.units

    def update(self, *arguments: Any) -> Any:
        return self._model._update(*arguments)
