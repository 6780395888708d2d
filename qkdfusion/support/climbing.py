"""A quasi-Newton climb inside a box, for a function that can guess its own curvatures.

Those differ a thousandfold between a protocol's parameters, and change on the way. SciPy's methods take no such
guess, and spend half of their steps on learning it. Here BFGS learns only how the guess is off.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qkdfusion.support.linalg import Array

_LONGEST_STEP = 1.0  # In any parameter. They are logarithms, and a quadratic model of an exponential holds so far.
_LEAST_BEND = 0.2  # Of what the model expects along a step. This is Powell's damping, which keeps the model concave.
_MOST_STEPS, _MOST_FAILURES = 60, 6


@dataclass(frozen=True, eq=False)
class Slope:
    """The function at one point. `bends` guesses minus its second derivatives. A gain below `least_gain` is none."""

    point: Array
    value: float
    gradient: Array
    bends: Array
    least_gain: float


def climb(
    slope_at: Callable[[Array], Slope], start: Array, bounds: Array, is_known: Callable[[Array, Array], bool]
) -> Slope:
    """The highest point found. It ends early where the next point `is_known`, given the bends around it."""
    best, correction, radius, failures = slope_at(start), np.eye(len(start)), _LONGEST_STEP, 0
    for _ in range(_MOST_STEPS):
        # In units in which the guess is the identity, and the least gain is one.
        units = np.sqrt(best.least_gain / best.bends)
        gradient, room = best.gradient * units / best.least_gain, (bounds.T - best.point).clip(-radius, radius)
        step = _best_step(correction, gradient, room / units)
        promised = gradient @ step - step @ correction @ step / 2
        point, length = (best.point + step * units).clip(*bounds.T), float(np.abs(step * units).max())
        if promised < 1 or failures == _MOST_FAILURES or is_known(point, best.bends):
            break
        trial = slope_at(point)
        correction, gained = _corrected(correction, best, trial), (trial.value - best.value) / best.least_gain
        if gained <= 0:
            radius, failures = length / 2, failures + 1
            continue
        best, failures = trial, 0
        if gained > promised / 2:
            radius = min(max(radius, 2 * length), _LONGEST_STEP)
    return best


def _best_step(model: Array, gradient: Array, room: Array) -> Array:
    """The step within the `room` that has the largest gradient·step − step·model·step / 2."""
    from scipy.optimize import lsq_linear

    factor = np.linalg.cholesky(model)
    return lsq_linear(factor.T, np.linalg.solve(factor, gradient), tuple(room), "bvls").x


def _corrected(correction: Array, before: Slope, after: Slope) -> Array:
    """The BFGS update, in the units of the guess halfway along the step."""
    roots = (before.bends * after.bends) ** 0.25
    step, change = (after.point - before.point) * roots, (before.gradient - after.gradient) / roots
    expected = correction @ step
    modelled, seen = step @ expected, step @ change
    if seen < _LEAST_BEND * modelled:
        share = (1 - _LEAST_BEND) * modelled / (modelled - seen)
        change = share * change + (1 - share) * expected
    return correction + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / modelled
