"""Damped Newton steps for the concave likelihoods of the propensity models."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyhetint._types import Floats

Solver = Callable[[Floats], Floats]

_MAX_STEPS = 100
_MAX_HALVINGS = 40
# Past this, a step on the logit scale leaves the range where the curvature means anything.
_MAX_MOVE = 5.0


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
        slows the steps, so it is kept for as long as they shrink quickly.
    """
    point = start
    value, gradient = objective(point)
    solve, gain = curvature(point), np.inf
    for _ in range(_MAX_STEPS):
        step = solve(gradient)
        last_gain, gain = gain, float(np.vdot(gradient, step))
        if gain < 1e-14 * n_units:
            return point + step, True
        if gain > 1e-3 * last_gain:
            solve = curvature(point)
            step = solve(gradient)
        step = step * min(1.0, _MAX_MOVE / np.abs(step).max())
        for _ in range(_MAX_HALVINGS):
            with np.errstate(all="ignore"):
                new_value, new_gradient = objective(point + step)
            if np.isfinite(new_value) and new_value >= value - 1e-12 * (abs(value) + n_units):
                break
            step = step / 2
        else:
            break
        point, value, gradient = point + step, new_value, new_gradient
    return point, False
