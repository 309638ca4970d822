"""`Estimates.benchmark`: from its arguments to the solver that they call for."""

from __future__ import annotations

from typing import Any

from ..common import InputError, true_or_false
from ..data import By, as_rows
from ._checks import warn_if_large
from ._independent import update_draws
from ._posterior import Adjusted, Posterior
from ._solving import Loss, meet
from ._system import System, of_constraints, of_margins
from ._targets import Constraints, Margins, TopDown
from ._top_down import finest_level


def benchmark(
    posterior: Posterior,
    target: Any,
    *,
    by: By,
    weights: str | None,
    method: str,
    loss_weights: Any,
    bounds: Any,
    target_se: Any,
    per_draw: bool,
) -> Adjusted:
    true_or_false("per_draw", per_draw)
    is_exact = target_se is None
    if not is_exact and (
        per_draw or bounds is not None or method != "ratio" or isinstance(target, TopDown)
    ):
        raise InputError(
            "With target_se the posterior itself decides how each area moves, and the target is "
            "not met exactly, so method, bounds, per_draw and TopDown do not apply. Leave them out."
        )
    if by is not None and isinstance(target, TopDown | Margins | Constraints):
        raise InputError(f"{type(target).__name__} names its own groups, so leave by= out.")
    loss, limits = Loss.of(method, loss_weights, posterior), posterior.read_bounds(bounds)

    if isinstance(target, TopDown):
        system = finest_level(target, posterior, weights, loss, limits)
    elif isinstance(target, Margins):
        system = of_margins(target, posterior, weights, is_exact)
    elif isinstance(target, Constraints):
        system = of_constraints(target, posterior, weights)
    else:
        aggregation = posterior.aggregation(by, weights)
        system = System.of_groups(aggregation, posterior.targets(target, aggregation.groups))

    is_ratio = is_exact and loss.proportional and system.aggregation is not None
    errors = None if is_exact else system.read_errors(target_se)
    if errors is not None:
        draws = update_draws(system, errors, posterior)
    elif per_draw:
        rows = meet(system, loss, limits, posterior, as_rows(posterior.draws))
        draws = rows.reshape(posterior.draws.shape)
    else:
        estimate = meet(system, loss, limits, posterior, posterior.estimate[None])[0]
        warn_if_large(system, posterior, is_ratio=is_ratio)
        return Adjusted(posterior.within(limits, estimate), estimate=estimate)
    warn_if_large(system, posterior, is_ratio=is_ratio, errors=0.0 if errors is None else errors)
    posterior.warn_of_stray_draws(draws)
    return Adjusted(posterior.within(limits, draws.mean(axis=(0, 1))), draws=draws)
