"""An effect under which neighbouring areas change alike over time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Sparse, option, positive_number, whole_number
from ...data import positions_of
from .._effects import Role, Structure
from ._spatial import Intrinsic, _Spatial


class SpaceTime(_Spatial):
    """An interaction that is smooth in both space and time (Knorr-Held's type IV).

    Each area follows a random walk, and the steps of all areas together are the smooth part of a
    `BYM2`. The effect adds up to zero over the periods in each area, and over each connected
    component in each period. So it holds neither the areas' levels nor the common trend, which the
    model needs as effects or terms of their own.

    Parameters
    ----------
    column, graph, islands, snap
        As for `BYM2`. An island has a walk of its own.
    time : str
        The periods, as for `RandomWalk`. The effect is named ``"column:time"``.
    step : float, optional
        As for `RandomWalk`. The effect's sd is that of one step's change in a typical area.
    order : {1, 2}
        With 2 it is the slopes that change. Each area then also has a straight trend. Those are
        smooth in space too, and their typical slope per step is ``trend_sd(column:time)``.
    """

    _includes_independence: ClassVar = False
    _is_temporal: ClassVar = True

    def __init__(
        self,
        column: str,
        graph: Any,
        *,
        time: str,
        islands: bool | Iterable[Any] = False,
        snap: float | None = None,
        step: float | None = None,
        order: int = 1,
    ) -> None:
        super().__init__(column, graph, islands=islands, snap=snap)
        if not isinstance(time, str) or time == column:
            raise InputError(
                f"SpaceTime's {option('effects.time')} takes the name of the column of periods, "
                f"not {time!r}."
            )
        if step is not None:
            positive_number("SpaceTime's step", step)
        whole_number("SpaceTime's order", order, 1, 2)
        self.time, self.step, self.order = time, step, order

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, time={self.time!r}, order={self.order})"

    @property
    def _columns(self) -> list[str]:
        return [self.column, self.time]

    @property
    def _arguments(self) -> dict[str, Any]:
        return super()._arguments | {"time": self.time, "step": self.step, "order": self.order}

    def _structure(self, labels: pd.Index, role: Role) -> Structure:
        """Its unknowns span every area of the graph in every period, whether or not it is a row."""
        from scipy import sparse

        area, areas = labels.get_level_values(0).factorize()
        period, periods = labels.get_level_values(1).factorize()
        times, period = np.unique(
            positions_of(pd.Index(periods, name=self.time))[period], return_inverse=True
        )
        if len(times) <= self.order:
            raise InputError(
                f"SpaceTime of order {self.order} needs at least {self.order + 1} periods, and "
                f"column {self.time!r} has {len(times)}.",
                remedy=f"Use {option('effects.order', 1)}."
                if len(times) == 2
                else "Remove it from effects.",
            )
        steps = (times - times.mean()) / (self.step or np.diff(times).min())
        in_space, spatial = Intrinsic(self._weights(pd.Index(areas))).in_zero_sum_basis()
        in_time, penalties = _first_order(steps) if self.order == 1 else _second_order(steps)
        basis = sparse.kron(in_space, in_time, format="csr")[area * len(times) + period]
        terms = [sparse.kron(spatial, penalty, format="csr") for penalty in penalties]
        ranks = np.array([np.count_nonzero(term.diagonal()) for term in terms], dtype=float)
        parameters = dict.fromkeys(["sd", "trend_sd"][: self.order])
        fewest = 3 if self.order == 2 else 0
        size = basis.shape[1]
        return Structure(
            "penalised", size, parameters, terms, [ranks], basis, fewest, is_mixed=True
        )


def _first_order(steps: Floats) -> tuple[Sparse, list[Sparse]]:
    """A basis of the series that add up to zero, and the walk's precision in it."""
    from scipy import sparse

    changes = sparse.csr_array(np.diff(np.eye(len(steps)), axis=0))
    of_unknowns = changes @ changes.T
    return changes.T, [of_unknowns.T @ sparse.diags_array(1 / np.diff(steps)) @ of_unknowns]


def _second_order(steps: Floats) -> tuple[Sparse, list[Sparse]]:
    """A basis of curves without level or slope, and then a line; and the precisions of both.

    The curves are the walk's eigenvectors. A sparse basis would leave a long series no digits.
    """
    from scipy import sparse

    gaps = np.diff(steps)
    slopes = np.diff(np.eye(len(steps)), axis=0) / gaps[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
    _, roots, curves = np.linalg.svd(bends, full_matrices=False)
    # The signs are fixed, so that saved draws mean the same on any machine.
    curves *= np.sign(curves @ np.exp(np.cos(np.arange(len(steps)))))[:, None]
    precisions = np.append(roots**2, 0), np.append(np.zeros(len(roots)), 1)
    basis = sparse.csr_array(np.column_stack([curves.T, steps]))
    return basis, [sparse.csr_array(np.diag(each)) for each in precisions]
