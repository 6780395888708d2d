"""Following the central path of: minimise f(σ) over σ ⪰ 0 and the constraints."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qkdfusion.interior.cones import Cone, cone_of
from qkdfusion.interior.newton import NewtonSystem
from qkdfusion.interior.point import Point
from qkdfusion.interior.preconditioner import Preconditioner
from qkdfusion.objective.functions import Expansion, Objective
from qkdfusion.problem.constraints import Constraints
from qkdfusion.support.layout import Layout, packed
from qkdfusion.support.linalg import Array, dagger, gram_spectrum, inverse_cholesky, rough_lowest


@dataclass(frozen=True)
class _Pace:
    least_centring: float  # The share of the gap that a step aims to keep, at least.
    to_boundary: float  # The share of the way to the boundary that it may go.


# The entropy is not quadratic, so bolder steps than these lose more in recovery than they gain.
_BOLD, _CAUTIOUS = _Pace(0.02, 0.96), _Pace(0.2, 0.8)
# But where the predictor alone removes all but this share of the gap, the end is near and the model is good.
_FINAL, _NEARLY_EXACT = _Pace(1e-3, 0.998), 0.005
_CAUTIOUS_STEPS = 3  # After each failure of the quadratic model.
_RECENTRING = 0.5  # The share of the gap that a step of recovery keeps.
_BACKTRACKS = 0.4 ** np.arange(6)  # Its lengths, down to a hundredth.

_FORGIVEN_CURVATURE = 0.05  # The share of the gap by which f may bend away from its tangent unexamined.
_NOISE = 1e-12  # The rounding of f, relative to its size; and of a row of size one.

# Conjugate gradients stop at a squared residual that is a share of the complementarity aimed at. The bound is first
# order in the dual residual, so that share falls with the gap; most of all in steps that only mend the residual.
_PREDICTOR_SHARE, _LARGEST_SHARE = 1e-2, 0.1
_SHARE_PER_GAP_ADVANCING, _SHARE_PER_GAP_MENDING = 100.0, 0.1

# An eigensolver leaves about seven digits of an eigenvalue this much smaller than the largest.
_PLAIN_SPECTRUM = 1e-9

_IDLE_STEPS, _MOST_STEPS = 10, 200
_PROGRESS = 0.8  # An error has shrunk when it is below this share of its best.


class Patience:
    """Counts steps, and says when none of some errors has shrunk for a while."""

    def __init__(self, most_steps: int = _MOST_STEPS) -> None:
        self.steps, self._last_gain, self._most_steps = 0, 0, most_steps
        self._best: dict[int, float] = {}

    def is_spent(self, *errors: float) -> bool:
        for index, error in enumerate(errors):
            if error < _PROGRESS * self._best.get(index, math.inf):
                self._best[index], self._last_gain = error, self.steps
        self.steps += 1
        return self.steps > min(self._last_gain + _IDLE_STEPS, self._most_steps)


@dataclass(frozen=True, eq=False)
class Iterate:
    """σ is held by its eigen-decomposition, and the dual slack S in that basis, so that eigenvalues far below rounding
    keep their relative accuracy."""

    layout: Layout
    point: Point
    slack: Array
    cone: Cone
    multipliers: Array
    expansion: Expansion
    penalty: float
    shortfall: Array  # What each row lacks.
    reduced_gradient: Array  # ∇f − Σ y_k E_k, which S tends to.
    gap: float
    cautious_steps: int = 0

    @property
    def value(self) -> float:
        return self.expansion.value + self.penalty

    @cached_property
    def violation(self) -> float:
        return float(np.abs(self.shortfall).max())

    @cached_property
    def matrix(self) -> Array:
        """σ in its own eigenbasis."""
        return self.layout.diagonal(self.point.eigenvalues)

    @cached_property
    def whitening(self) -> Array:
        """It takes the slack to the identity."""
        layout, roots = self.layout, np.sqrt(self.point.eigenvalues)
        inverse = layout.each(inverse_cholesky, self.slack * layout.outer(roots, roots))
        return inverse * roots[layout.columns]

    def log_volume(self) -> float:
        return float(np.log(self.point.eigenvalues).sum()) + self.cone.log_volume()


@dataclass(frozen=True, eq=False)
class _Direction:
    state: Array
    slack: Array
    multipliers: Array
    offset: Array
    cone_dual: Array


class CentralPath:
    """A Mehrotra predictor-corrector method. The caller decides when to stop.

    `size` is the scale of the objective. `is_graded` says that levels of very different weights share a block.
    """

    def __init__(
        self, objective: Objective, constraints: Constraints, size: float, deadline: float, is_graded: bool = False
    ) -> None:
        self.objective, self.constraints, self.layout = objective, constraints, constraints.operators.layout
        self.size, self.deadline, self.is_graded = size, deadline, is_graded
        self.preconditioner = Preconditioner(constraints)

    def start(self, point: Point, complementarity: float) -> Iterate:
        dtype = float if self.objective.is_real and self.constraints.operators.is_real else complex
        basis = point.basis.astype(np.result_type(dtype, point.basis)).ravel()
        slack = self.layout.diagonal(complementarity / point.eigenvalues, basis.dtype)
        cone = cone_of(self.constraints, point.offset, complementarity)
        return self._evaluated(replace(point, basis=basis), slack, cone, np.zeros(len(self.constraints)))

    def step(self, now: Iterate, least_gap: float) -> Iterate | None:
        """One step, aiming no lower than `least_gap`. None if the arithmetic has broken down."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._step(now, least_gap)
        except (np.linalg.LinAlgError, ArithmeticError):
            return None

    def _step(self, now: Iterate, least_gap: float) -> Iterate:
        system = NewtonSystem(self.preconditioner, now.expansion, now.point, now.slack, now.cone, self.deadline)
        predictor = self._direction(system, now, 0.0)
        kept = self._kept_share(now, predictor)
        pace = _CAUTIOUS if now.cautious_steps else _FINAL if kept < _NEARLY_EXACT else _BOLD
        # Mehrotra's rule: the further the predictor gets, the less of the gap is kept.
        target = max(max(kept**2, pace.least_centring) * now.gap, least_gap)
        corrector = self._direction(system, now, target, predictor)
        length = min(1.0, pace.to_boundary * self._longest_step(now, corrector))
        moved = self._moved(now, corrector, length, max(now.cautious_steps - 1, 0))
        if self._overshoots(now, moved, corrector, length, target):
            return self._recovered(system, now, max(target, _RECENTRING * now.gap))
        return moved

    def _kept_share(self, now: Iterate, predictor: _Direction) -> float:
        """Of the gap, after the longest step along the predictor."""
        length = min(1.0, self._longest_step(now, predictor))
        gap = np.vdot(now.matrix + length * predictor.state, now.slack + length * predictor.slack).real
        gap += now.cone.gap(length, predictor.offset, predictor.cone_dual)
        return abs(float(gap / now.gap))

    def _recovered(self, system: NewtonSystem, now: Iterate, target: float) -> Iterate:
        """The quadratic model has failed. Recentre along the plain Newton direction, which descends."""
        direction = self._direction(system, now, target)
        for length in min(1.0, _CAUTIOUS.to_boundary * self._longest_step(now, direction)) * _BACKTRACKS:
            moved = self._moved(now, direction, length, now.cautious_steps + _CAUTIOUS_STEPS)
            if not self._overshoots(now, moved, direction, length, target):
                break
        return moved

    def _overshoots(self, now: Iterate, moved: Iterate, direction: _Direction, length: float, target: float) -> bool:
        """Whether the barrier function has risen, by more than a primal-dual step may be forgiven."""
        rise, noise = moved.expansion.value - now.expansion.value, _NOISE * self.size
        curvature = rise - length * np.vdot(now.expansion.gradient, direction.state).real
        rise += moved.penalty - now.penalty
        bends = curvature > _FORGIVEN_CURVATURE * now.gap + noise
        climbs = rise > now.gap + noise and now.violation < _NOISE
        return bool((bends or climbs) and rise > target / self._degree(now) * (moved.log_volume() - now.log_volume()))

    def _degree(self, now: Iterate) -> int:
        return self.layout.dimension + now.cone.degree

    def _direction(
        self, system: NewtonSystem, now: Iterate, target: float, predictor: _Direction | None = None
    ) -> _Direction:
        """Towards the point of the path whose gap is `target`; to second order if there is a predictor."""
        layout, cone, complementarity = self.layout, now.cone, target / self._degree(now)
        aim = layout.diagonal(complementarity / now.point.eigenvalues)
        if predictor:
            aim = aim - layout.hermitian(layout.product(predictor.slack, predictor.state) * system.inverse)
        right = packed(aim - now.reduced_gradient)
        cone_aim = cone.aim(complementarity, (predictor.offset, predictor.cone_dual) if predictor else None)
        if self.constraints.has_region:
            right = np.concatenate([right, cone.force(cone_aim) - self.constraints.spread_transposed @ now.multipliers])
        step, multipliers = system.solve(right, now.shortfall, self._accuracy(now, target), is_rough=not target)
        state, offset = system.split(step)
        slack = aim - now.slack - layout.hermitian(system.barrier(state))
        return _Direction(state, slack, multipliers, offset, cone.dual_step(cone_aim, offset))

    def _accuracy(self, now: Iterate, target: float) -> float:
        if not target:
            return _PREDICTOR_SHARE * now.gap / self._degree(now)
        per_gap = _SHARE_PER_GAP_ADVANCING if target < _RECENTRING * now.gap else _SHARE_PER_GAP_MENDING
        return min(_LARGEST_SHARE, per_gap * target / self.size) * target / self._degree(now)

    def _longest_step(self, now: Iterate, direction: _Direction) -> float:
        """The step to the nearest boundary."""
        layout, roots = self.layout, now.point.eigenvalues**-0.5
        primal = direction.state * layout.outer(roots, roots)
        stacks = zip(layout.stacks(primal), layout.stacks(now.whitening), layout.stacks(direction.slack), strict=True)
        rate = -min(rough_lowest(np.concatenate([state, w @ slack @ dagger(w)])) for state, w, slack in stacks)
        return min(1 / rate if rate > 0 else math.inf, now.cone.longest_step(direction.offset, direction.cone_dual))

    def _moved(self, now: Iterate, direction: _Direction, length: float, cautious_steps: int) -> Iterate:
        layout = self.layout
        eigenvalues, rotation = layout.spectrum(now.matrix + length * direction.state, self._spectrum)
        cone = now.cone.moved(length, direction.offset, direction.cone_dual)
        point = Point(layout.product(now.point.basis, rotation), eigenvalues, cone.point)
        slack = layout.hermitian(layout.into(rotation, now.slack + length * direction.slack))
        return self._evaluated(point, slack, cone, now.multipliers + length * direction.multipliers, cautious_steps)

    def _spectrum(self, stack: Array) -> tuple[Array, Array]:
        """Of a nearly diagonal stack."""
        diagonals = np.einsum("bii->bi", stack).real
        if not self.is_graded and (diagonals.min(axis=1) > _PLAIN_SPECTRUM * diagonals.max(axis=1)).all():
            values, vectors = np.linalg.eigh(stack)
            if (values[:, 0] > _PLAIN_SPECTRUM / 100 * values[:, -1]).all():
                return values, vectors
        return gram_spectrum(np.linalg.cholesky(stack), precise=True)[::-1]

    def _evaluated(
        self, point: Point, slack: Array, cone: Cone, multipliers: Array, cautious_steps: int = 0
    ) -> Iterate:
        layout, constraints = self.layout, self.constraints
        expansion = self.objective.expand(point.basis, point.eigenvalues)
        reached = constraints.operators.expect(layout.from_spectrum(point.basis, point.eigenvalues))
        pulled = layout.into(point.basis, constraints.operators.combine(multipliers).ravel())
        return Iterate(
            layout,
            point,
            slack,
            cone,
            multipliers,
            expansion,
            penalty=constraints.penalty.value(cone.point) if constraints.penalty else 0.0,
            shortfall=constraints.moved(cone.point) - reached,
            reduced_gradient=layout.hermitian(expansion.gradient - pulled),
            gap=float(layout.diagonal_of(slack) @ point.eigenvalues) + cone.gap(),
            cautious_steps=cautious_steps,
        )
