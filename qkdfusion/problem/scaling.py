"""How much weight each level can hold, read off the outcomes that are rare."""

import numpy as np

from qkdfusion.problem.constraints import Constraints
from qkdfusion.problem.operators import Operators
from qkdfusion.support.linalg import Array
from qkdfusion.support.memo import remembered

_RARE = 1e-3  # A value below this share of the maximally mixed state's is rare; a level above it is not light.
_ZERO = 1e-15  # Below this share of the operator's norm a value is rounding, and speaks of a face, not of a scale.
_OFF_ROUND = 0.123  # It keeps round weights away from the steps, where rounding could part equal ones.
_STEP = 16.0  # Weights are powers of it: their roots are exact, and levels that a symmetry relates get the same one.


@remembered
def signs_of(operators: Operators, rows: Array) -> Array:
    return operators.take(rows).signs()


def rare_outcomes(constraints: Constraints) -> Array:
    """Multipliers for R = Σ E_k / u_k, over the positive operators whose expectations are at most a small u_k."""
    operators, reach = constraints.operators, np.abs(constraints.centre) + constraints.widths
    is_rare = (reach < _RARE * np.abs(operators.traces) / operators.dimension) & (reach > _ZERO * operators.norms())
    multipliers = np.zeros(len(constraints))
    if is_rare.any():
        multipliers[is_rare] = signs_of(operators, np.flatnonzero(is_rare)) / reach[is_rare]
    return multipliers


def level_weights(constraints: Constraints) -> Array:
    """The diagonal of (1 + R)⁻¹. Every state that fits lies below a modest multiple of that matrix.

    The weights only set scales: no bound rests on them.
    """
    layout, multipliers = constraints.operators.layout, rare_outcomes(constraints)
    if not multipliers.any():
        return np.ones(layout.dimension)
    total = constraints.operators.combine(multipliers).ravel()
    # The diagonal's nudge outweighs rounding in the sum, which would otherwise make it indefinite.
    total = total + layout.diagonal(1 + 1e-13 * np.abs(layout.diagonal_of(total)))
    weights = np.abs(layout.diagonal_of(layout.each(_inverse, total)))
    weights /= weights.max()
    return np.where(weights > _RARE, 1.0, _STEP ** np.ceil(np.log(weights) / np.log(_STEP) + _OFF_ROUND))


def _inverse(stack: Array) -> Array:
    return 1 / stack if stack.shape[-1] == 1 else np.linalg.inv(stack)


def misfit(constraints: Constraints, weights: Array, probabilities: Array) -> float:
    """How far some value lies beyond its own width and its rounding, as a share of its row's size on this scale."""
    norms = constraints.operators.norms()
    sizes = norms if (weights == 1).all() else constraints.operators.norms(weights)
    excess = np.abs(probabilities - constraints.centre) - constraints.widths - _ZERO * norms
    excess *= ~constraints.is_soft
    return float((excess / np.where(sizes > 0, sizes, 1.0)).max(initial=0))
