"""An interior Newton method for models that are not monotone.

It takes full Newton steps towards the smoothed solution, s∘λ = μ, which need not reduce the residual, and
lowers μ only once it is near that solution. The signs of the factorisation's pivots guard each step. If they show
that the step would turn back along the path, or climb a player's cost, a proximal term is added until they do not.
"""

import math
from collections import deque

import numpy as np

from ...linear import LinearMap
from ...problem.multipliers import multiplier_entries
from ...problem.workspace import Workspace
from ...runtime.arrays import Mask, Vector, peak, probe_generator
from ...runtime.errors import FactorisationError
from .equations import Equations, Step
from .iterate import InteriorIterate

_REGULARISATION = 1e-9  # keeps a pivot from being zero, in the scaled system
_LEAST_WEIGHT, _FIRST_WEIGHT, _MOST_WEIGHT = 1e-9, 1e-2, 1e9  # of the proximal term
_RELAXED, _STIFFENED = (
    8.0,
    3.0,
)  # the factors by which it falls from one step to the next, and rises within one
_FALL, _FINAL_ORDER, _STEEPEST_FALL = (
    0.2,
    1.5,
    1e-3,
)  # μ falls by this factor, or to this power if that is less
_SETTLED_STEPS = 2  # full steps in a row with no proximal term, after which μ falls whatever the units
_JAMMED_STEPS, _JAMMED_LENGTH = 5, 0.1  # so many steps in a row that sum to this are going nowhere
_HALVINGS, _MOST_GROWTH = 30, 10.0  # a step is halved if the residual grows by more. To make it fall would jam
_SYMMETRIC = 1e-10  # of the largest entry: an asymmetry that is only rounding
_MOST_ENTRIES = 2e7  # of a Jacobian that is written out to find the multipliers


class GuardedPath(InteriorIterate):
    def __init__(self, work: Workspace, equations: Equations, deadline: float, margin: float) -> None:
        """The start is pushed `margin` inside its bounds."""
        super().__init__(work, equations, deadline)
        self._margin, self._weight, self._plain_steps = margin, _FIRST_WEIGHT, 0
        self._lengths: deque[float] = deque([1.0], _JAMMED_STEPS)

    def start(self, inside: Vector) -> None:
        work, eq, n = self.work, self.equations, self.work.n
        self._set_units(eq.length, eq.strength)
        lower, upper = eq.lower[:n], eq.upper[:n]
        gap = np.minimum(self._margin, (upper - lower) / 4)
        self.x, self.free = np.clip(inside, lower + gap, upper - gap), np.zeros(eq.equal.size)
        value = work.operator(self.x)
        self._force = math.sqrt(np.mean(value**2)) or 1.0
        if not self._force < math.inf:
            raise FactorisationError("the operator is not finite inside the bounds")
        self._aim = self._first_aim = self._margin * self._force
        self.s = eq.sign * (np.concatenate([self.x, work.rows_at(self.x)])[eq.entry] - eq.limit)
        bounds = np.flatnonzero(eq.entry < n)
        distances = self.s[bounds]
        for barrier, place in eq.cones:
            s = self.s[place]
            push = np.maximum(barrier.shortfall(s) + self._margin, 0) if barrier.symmetric else self._margin
            self.s[place] = s * barrier.symmetric + push * barrier.centre()
        self.s[bounds], self.lam = distances, self._force * eq.centre
        self.lam[: eq.sides] = self._aim / self.s[: eq.sides]
        self.lam[bounds] = np.maximum(self.lam[bounds], eq.sign[bounds] * value[eq.entry[bounds]])
        self._multipliers_in_x, self._counts = self._read_roles()
        self._measure()

    def _read_roles(self) -> tuple[Mask, bool]:
        """Finds the multipliers among x, and whether to count the turned pivots, at a point where nothing vanishes.

        The count is exact if the players have a potential. Otherwise it also rejects good steps, so it is used only
        if a cost is seen to be concave.
        """
        eq, n = self.equations, self.work.n
        nudged = np.clip(self.x + probe_generator().uniform(0.2, 0.4, n), eq.lower[:n], eq.upper[:n])
        jacobian = self._jacobian(nudged)
        if not jacobian.explicit or jacobian.entries > _MOST_ENTRIES:
            return np.zeros(n, bool), False
        in_rows = self.work.problem.K.T.magnitudes(np.ones(self.work.m)) > 0
        matrix = jacobian.tosparse()
        multipliers = multiplier_entries(matrix, in_rows)
        players = matrix[np.flatnonzero(~multipliers)][:, np.flatnonzero(~multipliers)]
        has_potential = peak((players - players.T).data) <= _SYMMETRIC * peak(players.data)
        return multipliers, has_potential or bool((matrix.diagonal() < 0).any())

    def advance(self) -> bool:
        self._lower_aim()
        try:
            if not self._factor_guarded(self._jacobian(self.x)):
                return False
            none = np.zeros(self.s.size)
            target = self._target(self._aim, Step(none, none, none, none), 0.0)
            step = self.equations.solve(self._dual_residual, self._equal, self._slack, target)
            length = min(self._longest(step))
            if not self.equations.symmetric_cones:
                length = self._central_length(step, length)
        except (FactorisationError, np.linalg.LinAlgError):
            return False
        before = Step(self.x, self.free, self.s, self.lam)
        allowed = _MOST_GROWTH * max(self._residual_norm, self._aim / self._margin)
        for _ in range(_HALVINGS):
            self.x, self.free, self.s, self.lam = (old + length * move for old, move in zip(before, step))
            self._measure()
            if self._residual_norm <= allowed:
                break
            length /= 2
        self.length = length
        self._lengths.append(length)
        self._plain_steps = self._plain_steps + 1 if length == 1 and self.factorisations == 1 else 0
        self.moved = step.x, self.equations.multipliers(step.lam, step.free)[self.work.n :]
        return math.isfinite(self._residual_norm + self.mu) and sum(self._lengths) > _JAMMED_LENGTH

    def _lower_aim(self) -> None:
        """Lowers the μ that steps aim at if the point is near that part of the path, or Newton's method has settled."""
        sides = self.equations.sides
        excess = np.append(self.s[:sides] * self.lam[:sides], self.mu).max() - self._aim
        infeasibility = max(peak(self._equal), peak(self._slack)) * self._force
        error = max(peak(self._dual_residual) * self._margin, infeasibility, excess)
        if error < self._aim or self._plain_steps >= _SETTLED_STEPS:
            self._aim *= np.clip((self._aim / self._first_aim) ** (_FINAL_ORDER - 1), _STEEPEST_FALL, _FALL)
            self._plain_steps = 0

    def _factor_guarded(self, jacobian: LinearMap) -> bool:
        """Factorises with about the least proximal term that gives the pivots the right signs, if any does."""
        self.factorisations = 0
        if self._pivots_are_right(jacobian, 0.0):
            return True
        self._weight = max(self._weight / _RELAXED, _LEAST_WEIGHT)
        while not self._pivots_are_right(jacobian, self._weight):
            self._weight *= _STIFFENED
            if self._weight > _MOST_WEIGHT:
                return False
        # The least such term leaves the matrix nearly singular.
        self._weight *= 2
        self._pivots_are_right(jacobian, self._weight)
        return True

    def _pivots_are_right(self, jacobian: LinearMap, weight: float) -> bool:
        """Factorises. An odd number of turned pivots is wrong.

        If they are counted, so are more of them among the players' entries than among the multipliers.
        """
        eq, n = self.equations, self.work.n
        sides = slice(eq.sides)
        barrier = np.bincount(eq.entry[sides], self.lam[sides] / self.s[sides], eq.intervals)[:n]
        shift = _REGULARISATION * self._proximal
        shift[:n] *= barrier == 0
        shift[:n] += weight * np.where(barrier > 0, barrier, self._proximal[:n]) * ~self._multipliers_in_x
        self.factorisations += 1
        eq.factor(jacobian, self.s, self.lam, self._least, shift, self._deadline)
        turned = eq.system.turned
        among_players = np.count_nonzero(turned[:n] & ~self._multipliers_in_x)
        return not turned.sum() % 2 and (not self._counts or 2 * among_players <= turned.sum())
