"""Damped quasi-Newton steps for the concave likelihoods of the propensity models."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyhetint._types import Floats

Solver = Callable[[Floats], Floats]

_MAX_STEPS = 150
_MAX_HALVINGS = 40
# Past this, a step on the logit scale leaves the range where the curvature means anything...
_MAX_MOVE = 5.0
# ...and past this, or after so many steps, the curvature is worth working out again.
_STALE_MOVE = 0.5
_STALE_STEPS = 20
# The gain per unit that is left at convergence; coefficients are then right to about 1e-9.
_TOLERANCE = 1e-16


def maximize(
    objective: Callable[[Floats], tuple[float, Floats]],
    curvature: Callable[[Floats], Solver],
    start: Floats,
    n_units: int,
) -> tuple[Floats, bool]:
    """The maximum of a concave function, and whether it was reached.

    Parameters
    ----------
    objective
        Gives the value and the gradient.
    curvature
        Gives a function that applies the inverse of minus the Hessian. An approximation only
        slows the steps, and the gradients met on the way correct it, as in L-BFGS.
    """
    point = anchor = start
    value, gradient = objective(point)
    solve = curvature(point)
    history: list[tuple[Floats, Floats, float]] = []
    for _ in range(_MAX_STEPS):
        if np.abs(point - anchor).max() > _STALE_MOVE or len(history) == _STALE_STEPS:
            solve, anchor, history = curvature(point), point, []
        step = _corrected(solve, history, gradient)
        if np.vdot(gradient, step) < _TOLERANCE * n_units:
            return point + step, True
        step = step * min(1.0, _MAX_MOVE / np.abs(step).max())
        for _ in range(_MAX_HALVINGS):
            with np.errstate(all="ignore"):
                new_value, new_gradient = objective(point + step)
            if np.isfinite(new_value) and new_value >= value - 1e-12 * (abs(value) + n_units):
                break
            step = step / 2
        else:
            break
        change = gradient - new_gradient
        if (bend := float(np.vdot(step, change))) > 0:
            history.append((step, change, bend))
        point, value, gradient = point + step, new_value, new_gradient
    return point, False


def _corrected(
    solve: Solver, history: list[tuple[Floats, Floats, float]], gradient: Floats
) -> Floats:
    """The step of an inverse Hessian that agrees with each earlier step's change in gradient."""
    if not history:
        return solve(gradient)
    step, change, bend = history[-1]
    along = np.vdot(step, gradient) / bend
    rest = _corrected(solve, history[:-1], gradient - along * change)
    return rest + (along - np.vdot(change, rest) / bend) * step
