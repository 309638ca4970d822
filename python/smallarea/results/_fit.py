"""A fitted model."""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from ..common import Destination
from ._arviz import to_arviz
from ._diagnostics import Diagnostics, ModelChecks
from ._display import Displayed
from ._estimates import Estimates
from ._loo import Loo
from ._outputs import FitOutputs
from ._provenance import Provenance, Recipe


class Fit(Displayed, FitOutputs):
    """What a model's `fit` returns.

    Attributes
    ----------
    estimates : Estimates
        Of the areas, in the order of the user's table.
    parameters : Estimates
        Of the coefficients, under their formula names, and of each ``"sd(<column>)"``.
    effects : dict of Estimates
        Of each further effect, by column, on the scale of the link.
    seed : int
        Fitting again with it gives the same draws.
    """

    def __init__(
        self,
        *,
        description: str,
        estimates: Estimates,
        parameters: Estimates,
        effects: dict[str, Estimates],
        seed: int,
        threads: int,
        sampler: pd.DataFrame,
        check: Callable[[], ModelChecks],
        cross_validate: Callable[[], Loo],
    ) -> None:
        self.estimates, self.parameters, self.effects = estimates, parameters, effects
        self.seed = seed
        self._description, self._threads = description, threads
        self._sampler, self._check = sampler, check
        self._diagnostics: Diagnostics | None = None
        self._cross_validate = cross_validate
        self._loo: Loo | None = None
        self._provenance = Provenance(description, seed=seed)
        # Gives the model's arguments, which a loaded fit reads only when they are needed.
        self._recipe: Callable[[], Recipe] | None = None
        self._fingerprint: str | None = None

    def _made_from(self, recipe: Recipe, options: Mapping[str, str], raised: list[Warning]) -> None:
        self._recipe = recipe.itself
        signed = replace(self._provenance, options=options, origin=self._digest())
        self._provenance = signed.after(raised)
        self._adopt()

    def _name_sources(self, files: Mapping[str, str]) -> None:
        """Lists the files that its tables came from, ahead of the model's options."""
        self._provenance = replace(self._provenance, options={**files, **self._provenance.options})
        self._adopt()

    def _digest(self) -> str:
        """One draw tells fits apart: it depends on the seed, the data and the model."""
        last = (each._posterior[-1, -1].tobytes() for each in (self.parameters, self.estimates))
        return hashlib.sha256(b"".join(last)).hexdigest()

    def _adopt(self) -> None:
        """Passes this fit's provenance on to its estimates, whenever that has changed."""
        self._own(self.estimates)

    def _own(self, estimates: Estimates) -> Estimates:
        estimates._provenance = replace(self._provenance, reference=weakref.ref(self))
        return estimates

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._adopt()

    @cached_property
    def _checks(self) -> ModelChecks:
        return self._check()

    @property
    def warnings(self) -> tuple[Warning, ...]:
        """Each `DataWarning` and `ConvergenceWarning` that the model and this fit gave."""
        return self._provenance.warnings

    @property
    def version(self) -> str:
        """Of the package that made the fit."""
        return self._provenance.version

    @property
    def fingerprint(self) -> str:
        """The SHA-256 of the model's tables. Fits of the same data have the same one."""
        from ..storage import data_fingerprint

        if self._fingerprint is None:
            assert self._recipe is not None
            self._fingerprint = data_fingerprint(self._recipe())
        return self._fingerprint

    def save(self, path: Destination, *, data: bool = True) -> None:
        """Write a netCDF file that `load` and ArviZ can open. It is whole or not there at all.

        Parameters
        ----------
        path : path or open binary file
        data : bool
            Whether the file holds the model's tables, and so any microdata. Without them the
            loaded fit can be summarised, benchmarked and reported, but not updated.
        """
        from ..storage import save_fit

        save_fit(self, path, data)

    def diagnostics(self) -> Diagnostics:
        """Full convergence figures and checks of the model, computed on the first call."""
        if self._diagnostics is None:
            self._diagnostics = Diagnostics(
                self.estimates, self.parameters, self._checks, self._sampler, self._threads
            )
        return self._diagnostics

    def loo(self) -> Loo:
        """Leave-one-out cross-validation, computed on the first call. See also `compare`.

        An effect that only one observation has is integrated out.
        """
        if self._loo is None:
            self._loo = self._cross_validate()
        return self._loo

    def to_arviz(self) -> Any:
        """The draws as ArviZ's InferenceData, or from ArviZ 1.0 on as an xarray DataTree.

        Its `posterior` holds `estimate` by area id, `parameter` by name, and each further effect;
        its `observed_data` holds the `direct` estimates.
        """
        return to_arviz(self.estimates, self.parameters, self._further_draws(), self.seed)

    def _further_draws(self) -> dict[str, Estimates]:
        return {f"effect({name})": effect for name, effect in self.effects.items()}

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        chains, draws, _ = self.estimates.draws.shape
        lines = [
            f"Fit of {self._description}",
            f"{chains} x {draws:,} draws, seed {self.seed}. See .estimates and .diagnostics().",
        ]
        if self.warnings:
            lines.append(f"It gave {len(self.warnings)} warning(s): see .warnings.")
        return lines, self.parameters.summary().drop(columns="cv")
