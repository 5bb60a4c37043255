"""Newton steps on ‖Φ‖, kept inside the bounds, with a non-monotone line search and damped steps to fall back on."""

import math
from collections import deque

import numpy as np

from ...linear.square import SquareSystem, square_system
from ...runtime.arrays import Vector, peak
from .homogeneity import ignoring
from .residual_map import Point, Pull, ResidualMap
from .units import Units, units_at

_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
_HALVINGS = 10
_MEMORY = 5  # recent residuals, of which a step must beat the largest
_SHORT = 0.1  # a Newton step cut to less than this competes with a damped one
_LONGEST = 1e3  # times the lengths of the unknowns: where the line search begins at most
_SINGULAR = 1e10  # a step this many times the residual comes from a pivot that is only rounding
_LEAST_DAMPING, _DAMPING_GROWTH, _DAMPINGS = 1e-7, 5.0, 10
_WEAK_SHARE, _MUCH_SHORTER = (
    0.3,
    0.7,
)  # this share of the residual may wait, if that cuts a step to this share
_KEPT_DISTANCE = 0.1  # of the way to a bound, where F is not finite on the bound itself
_STALE, _MOST_RESCALINGS = 10.0, 20  # a factor between the units in use and those at the point
_PROGRESS = 0.9


class Descent:
    def __init__(
        self, system: ResidualMap, point: Point, degrees: Vector | None, deadline: float = math.inf
    ) -> None:
        """`degrees` are the problem's `scaling_degrees`. No factorisation starts that would overrun `deadline`."""
        self.system, self._degrees = system, degrees
        self.point, self._deadline = point, deadline
        self.units = self.units_here()
        self.seconds, self.factorisations = 0.0, 0
        """Estimated time, and a count, which the caller may reset."""
        self._evaluation_seconds = 6e-5 + 2e-9 * (system.work.operator_work + system.others.work)
        self._rescalings, self._damping = 0, 0.1
        self.restart(point, None)

    def restart(self, point: Point, pull: Pull | None) -> None:
        """Go on from `point`, on the problem with this proximal term."""
        self.point, self.best, self.pull = point, point, pull
        self.merit = self.least = self._marked = self.merit_at(point, pull)
        self._recent = deque([(point, self.merit)], _MEMORY)
        self.idle = 0
        """Steps since the least residual last fell by a useful share."""

    def merit_at(self, point: Point, pull: Pull | None) -> float:
        if not point.finite:
            return math.inf
        value = self.system.value(point, self.units, pull)
        merit = math.sqrt(value @ value)
        return merit if merit < math.inf else math.inf

    def units_here(self) -> Units:
        system, point, work = self.system, self.point, self.system.work
        lengths = np.maximum(np.abs(point.z[: work.n]), 1.0)
        lengths = np.minimum(
            lengths, np.where(system.fixed, 1.0, system.upper - system.lower)[: work.n] + 1e-300
        )
        moving = ~system.fixed[: work.n]
        return units_at(lengths, point.slope, point.jacobian, work.problem.K, moving, system.others)

    def rescale(self) -> None:
        """Takes up the units at the current point, if those in use have gone stale."""
        units = self.units_here()
        if units.apart(self.units) > _STALE:
            self.units, self._rescalings = units, self._rescalings + 1
            self._recent = deque([(p, self.merit_at(p, self.pull)) for p, _ in self._recent], _MEMORY)
            self.merit, self.least = (self.merit_at(p, self.pull) for p in (self.point, self.best))
            self._marked = self.least

    def step(self) -> bool:
        """False if no step reduces the residual."""
        if self.pull is None and self._rescalings < _MOST_RESCALINGS:
            self.rescale()
        residual = self.system.value(self.point, self.units, self.pull)
        held = None
        if self._degrees is not None and self.pull is None:
            held = self._degrees * (self.point.z / self.units.unknown)[:, None]
        slopes = self.system.linearised(self.point, self.units, self.pull)
        matrix = square_system(ignoring(slopes, held), self._deadline)
        found, length = None, 0.0
        if held is None:
            found, length = self._newton_step(matrix, residual)
        if length < _SHORT and self.pull is None:  # a proximal step that fails gets a larger weight instead
            damped = self._damped_step(matrix, residual)
            found = damped if found is None or (damped is not None and damped[1] < found[1]) else found
        self.seconds += matrix.seconds + 8 * self._evaluation_seconds
        self.factorisations += matrix.factorisations
        if found is None:
            return False
        self.point, self.merit = found
        self._recent.append(found)
        if self.merit < self.least:
            self.best, self.least = found
        self.idle += 1
        if self.least < _PROGRESS * self._marked:
            self.idle, self._marked = 0, self.least
        return True

    def _trial(self, move: Vector) -> tuple[Point, float]:
        system, z = self.system, self.point.z
        target = z + self.units.unknown * move
        inside = np.clip(target, system.lower, system.upper)
        point = system.at(inside)
        if not point.finite and (inside != target).any():
            point = system.at(np.where(inside != target, inside + _KEPT_DISTANCE * (z - inside), inside))
        self.seconds += self._evaluation_seconds
        return point, self.merit_at(point, self.pull)

    def _newton_step(
        self, matrix: SquareSystem, residual: Vector
    ) -> tuple[tuple[Point, float] | None, float]:
        move = matrix.solve(-residual)
        if move is None or not 0 < peak(move) < _SINGULAR * self.merit:
            return None, 0.0
        if self.pull is None:
            move = _without_drift(matrix, residual, move)
        reference = max(merit for _, merit in self._recent)
        length = min(1.0, _LONGEST / max(peak(move), 1e-300))
        for _ in range(_HALVINGS):
            point, merit = self._trial(length * move)
            if merit < reference - _SUFFICIENT * length * self.merit and merit != self.merit:
                return (point, merit), length
            length /= 2
        return None, 0.0

    def _damped_step(self, matrix: SquareSystem, residual: Vector) -> tuple[Point, float] | None:
        """Damping in proportion to the residual converges fast even where solutions are not isolated."""
        system, z, gradient = self.system, self.point.z, matrix.apply_transposed(residual)
        free = ~(((z <= system.lower) & (gradient > 0)) | ((z >= system.upper) & (gradient < 0)))
        if not gradient[free].any():
            return None
        damping = max(self._damping * self.merit, _LEAST_DAMPING)
        for _ in range(_DAMPINGS):
            move = matrix.damped(-residual, damping, free)
            for length in 1.0, 0.5, 0.25:
                if move is None:
                    break
                point, merit = self._trial(length * move)
                if merit < (1 - _SUFFICIENT) * self.merit:
                    self._damping = min(1.0, damping / self.merit / (3.0 if length == 1 else 0.5))
                    return point, merit
            damping *= _DAMPING_GROWTH
        return None


def _without_drift(matrix: SquareSystem, residual: Vector, move: Vector) -> Vector:
    """The step without its part along the weakest singular direction, if that is most of it and gains little.

    In a large economy that part slides all other prices against the numeraire, whose market hardly holds them.
    """
    weak, share = move, 0.0
    for _ in range(2):  # of inverse iteration
        left = matrix.solve_transposed(weak / np.linalg.norm(weak))
        if left is None or (right := matrix.solve(left := left / np.linalg.norm(left))) is None:
            return move
        weak, share = right, float(left @ residual)
    shorter = move + share * weak
    gains_little = abs(share) < _WEAK_SHARE * np.linalg.norm(residual)
    return (
        shorter if gains_little and np.linalg.norm(shorter) < _MUCH_SHORTER * np.linalg.norm(move) else move
    )
