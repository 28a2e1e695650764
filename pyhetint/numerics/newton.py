"""Damped quasi-Newton steps for the concave likelihoods of the propensity models."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyhetint._types import Floats

Solver = Callable[[Floats], Floats]
Objective = Callable[[Floats], tuple[float, Floats]]

# From so many exponentials in one evaluation, a rough objective pays for its extra steps.
WORTH_ROUGH = 30_000
# From so many units a rough maximum, which is right to about 1e-6, is taken as it is.
ROUGH_ENOUGH = 50_000

_MAX_STEPS = 150
_MAX_HALVINGS = 40
# Past this, a step on the logit scale leaves the range where the curvature means anything...
_MAX_MOVE = 5.0
# ...and past this, or after so many steps, the curvature is worth working out again.
_STALE_MOVE = 0.5
_STALE_STEPS = 20
# The gain per unit that is left at convergence; coefficients are then right to about 1e-9.
_TOLERANCE = 1e-16
# The same for a rough objective, and for the step after it, whose curvature is well known by then.
_ROUGH_TOLERANCE, _LAST_TOLERANCE = 1e-11, 1e-13
# A step may lose this share of the value to rounding.
_ROUNDING, _ROUGH_ROUNDING = 1e-12, 1e-6


def maximize(
    objective: Objective,
    curvature: Callable[[Floats], Solver],
    start: Floats,
    n_units: int,
    rough: Objective | None = None,
) -> tuple[Floats, bool]:
    """The maximum of a concave function, and whether it was reached.

    Parameters
    ----------
    objective
        Gives the value and the gradient.
    curvature
        Gives a function that applies the inverse of minus the Hessian. An approximation only
        slows the steps, and the gradients met on the way correct it, as in L-BFGS.
    rough
        The objective in single precision, whose exponentials cost a quarter as much. It takes
        the steps as far as it can, and the objective itself then settles the last digits,
        unless the units are very many.
    """
    climb = _Climb(curvature, start, n_units)
    # A step that overflows is halved.
    with np.errstate(all="ignore"):
        if rough and climb.run(rough, _ROUGH_TOLERANCE, rough=True) and n_units >= ROUGH_ENOUGH:
            return climb.point, True
        converged = climb.run(objective, _LAST_TOLERANCE if rough else _TOLERANCE)
    return climb.point, converged


class _Climb:
    """A point, and what the steps to it have shown of the curvature."""

    def __init__(self, curvature: Callable[[Floats], Solver], start: Floats, n_units: int) -> None:
        self._curvature, self._n_units = curvature, n_units
        self._restart(start)

    def _restart(self, point: Floats) -> None:
        self.point = self._anchor = point
        self._solve = self._curvature(point)
        self._history: list[tuple[Floats, Floats, float]] = []

    def run(self, objective: Objective, tolerance: float, rough: bool = False) -> bool:
        """Step until the gain per unit is below the tolerance; ``False`` if it never is."""
        value, gradient = objective(self.point)
        rounding = _ROUGH_ROUNDING if rough else _ROUNDING
        for _ in range(_MAX_STEPS if np.isfinite(value) else 0):
            moved = np.abs(self.point - self._anchor).max()
            if moved > _STALE_MOVE or len(self._history) == _STALE_STEPS:
                self._restart(self.point)
            step = _corrected(self._solve, self._history, gradient)
            gain = np.vdot(gradient, step) / self._n_units
            # Where the likelihood is flat, a long step would only follow the rounding errors.
            if rough and gain < _ROUGH_ROUNDING and np.abs(step).max() > _STALE_MOVE:
                break
            if gain < tolerance:
                self.point = self.point + step
                return True
            step = step * min(1.0, _MAX_MOVE / np.abs(step).max())
            least = value - rounding * (abs(value) + self._n_units)
            for _ in range(_MAX_HALVINGS):
                value, new_gradient = objective(self.point + step)
                if np.isfinite(value) and value >= least:
                    break
                step = step / 2
            else:
                break
            change = gradient - new_gradient
            if (bend := float(np.vdot(step, change))) > 0:
                self._history.append((step, change, bend))
            self.point, gradient = self.point + step, new_gradient
        return False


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
