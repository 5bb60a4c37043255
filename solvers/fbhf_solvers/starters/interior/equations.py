"""The linearised equations of the smoothed problem, on the entries w = (x, Kx + b).

Each finite limit of an entry, and each entry in a cone, has a slack s = sign (w − limit) and a price λ.
Equality rows have a free multiplier instead.
"""

from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linear import Dense, LinearMap
from ...linear.systems import Cost, SaddleSystem, SmallSystem, Weights
from ...problem.sizes import bulk, significant
from ...problem.workspace import Workspace
from ...resolvents import Box, ExponentialCones, PowerCones, PsdCone, SecondOrderCones
from ...resolvents.block_sum import place_columns
from ...runtime.arrays import Indices, Vector
from ...runtime.memory import fits_in_memory
from .barrier import Barrier, Orthant
from .nonsymmetric import TripleBarrier
from .second_order import SecondOrderBarrier
from .semidefinite import SemidefiniteBarrier
from .step_kernels import set_pairs, set_right_side

_LARGEST_KEPT_ORDER = 4  # larger semidefinite cones are eliminated: their block of the system would be dense
_DENSE_FLOPS = 2e10  # a second, by BLAS
_MOST_SCHUR_BYTES = 4e9  # for the eliminated cones' dense blocks; checked before they are formed


class Step(NamedTuple):
    x: Vector
    free: Vector
    s: Vector
    lam: Vector


def _barriers(work: Workspace) -> list[Barrier]:
    barriers: list[Barrier] = []
    for cone in work.problem.composed:
        if isinstance(cone, SecondOrderCones):
            barriers.append(SecondOrderBarrier(np.asarray(cone.sizes)))
        elif isinstance(cone, ExponentialCones):
            barriers.append(TripleBarrier(np.zeros(cone.size // 3)))
        elif isinstance(cone, PowerCones):
            barriers.append(TripleBarrier(np.array(cone.exponents, float)))
    for order, same in groupby(cone.order for cone in work.problem.composed if isinstance(cone, PsdCone)):
        count = len(list(same))
        counts = [count] if order <= _LARGEST_KEPT_ORDER else [1] * count
        barriers += [SemidefiniteBarrier(order, each) for each in counts]
    return barriers


class Equations:
    def __init__(self, work: Workspace, inside: Vector, indefinite: bool = False) -> None:
        self.work, n, m, K = work, work.n, work.m, work.problem.K
        self.intervals = n + sum(cone.size for cone in work.problem.composed if isinstance(cone, Box))
        self.lower, self.upper = (
            np.concatenate(pair)[: self.intervals] for pair in zip(work.g.bounds, work.h.bounds)
        )
        unequal = self.lower < self.upper
        self.equal = np.flatnonzero(~unequal)
        below, above = (np.flatnonzero(unequal & np.isfinite(limit)) for limit in (self.lower, self.upper))
        self.sides = below.size + above.size
        self.entry = np.concatenate([below, above, np.arange(self.intervals, n + m)])
        self.sign, self.limit = np.ones(self.entry.size), np.zeros(self.entry.size)
        self.sign[below.size : self.sides] = -1.0
        self.limit[: self.sides] = np.concatenate([self.lower[below], self.upper[above]])

        barriers = [Orthant(self.sides), *_barriers(work)]
        stops = np.cumsum([barrier.size for barrier in barriers]).tolist()
        self.cones = [(barrier, slice(stop - barrier.size, stop)) for barrier, stop in zip(barriers, stops)]
        self.degree = sum(barrier.degree for barrier in barriers)
        self.centre = np.concatenate([barrier.centre() for barrier in barriers])
        self.symmetric_cones = all(barrier.symmetric for barrier in barriers)
        self._eliminated = [
            (barrier, place, self._columns(place))
            for barrier, place in self.cones
            if isinstance(barrier, SemidefiniteBarrier) and barrier.order > _LARGEST_KEPT_ORDER
        ]
        self._kept_cones = self.cones[1 : len(self.cones) - len(self._eliminated)]
        self._kept = m - sum(barrier.size for barrier, _, _ in self._eliminated)
        kept = K if self._kept == m else LinearMap.selection(np.arange(self._kept), m) @ K
        self._measure_origin(inside if work.nonlinear else np.zeros(n))
        # The operator and the variables are brought to one size, so that the solver's accuracy serves both.
        balance = np.sqrt(self.strength / self.length)
        # The signs of the pivots depend on their order, which `SmallSystem` changes.
        self.system = (SaddleSystem if indefinite else SmallSystem)(
            kept, work.scaling.primal / balance, work.scaling.dual[: self._kept] * balance, indefinite
        )

    def _measure_origin(self, origin: Vector) -> None:
        """How far the origin is from feasible and from stationary gives the units of x and of F."""
        work = self.work
        self.origin, self.at_origin = origin, work.operator(origin)
        self.unit = np.concatenate([work.scaling.primal, 1 / work.scaling.dual])
        w = np.concatenate([origin, work.rows_at(origin)])
        self.miss = w.copy()
        self.miss[: self.intervals] -= np.clip(w[: self.intervals], self.lower, self.upper)
        data = significant(np.concatenate([self.miss, w[self.entry] - self.limit]))
        length = bulk(data[: w.size] / self.unit) or bulk(data[w.size :] / self.unit[self.entry])
        strength = bulk(significant(self.at_origin) * work.scaling.primal)
        if work.scaling.curvature:
            length = length or strength / work.scaling.curvature
            strength = max(strength, work.scaling.curvature * length)
        self.length, self.strength = length or 1.0, strength or 1.0

    def _rows(self, place: slice) -> LinearMap:
        return LinearMap.selection(self.entry[place] - self.work.n, self.work.m) @ self.work.problem.K

    def _columns(self, place: slice) -> Indices:
        rows = self._rows(place)
        return np.flatnonzero(rows.T.magnitudes(np.ones(rows.shape[0])))

    def multipliers(self, lam: Vector, free: Vector) -> Vector:
        """(normal, y)"""
        out = self._spread(-self.sign * lam, self.work.n + self.work.m)
        out[self.equal] = free
        return out

    def _spread(self, values: Vector, size: int) -> Vector:
        return np.bincount(self.entry[: values.size], values, size).astype(float, copy=False)

    def cost(self, jacobian: LinearMap, budget: float) -> Cost:
        flops = 0.0
        sizes = [(barrier.size, columns.size) for barrier, _, columns in self._eliminated]
        memory = sum(8.0 * count * (size + 4 * count) for size, count in sizes)
        if memory > _MOST_SCHUR_BYTES or not fits_in_memory(memory):
            return Cost(np.inf, np.inf, memory)
        for barrier, _, rows in self._blocks:
            flops += barrier.schur_flops(rows) + rows.shape[0] ** 3 / 3 + 60 * barrier.order**3 + 1e7
        if flops / _DENSE_FLOPS > budget:
            return Cost(np.inf, np.inf, memory)
        ratios = (self.length / self.strength) * self.unit**2
        least = 1e-30 / ratios
        shift = np.concatenate([least[: self.work.n], 1e-30 * ratios[self.work.n :]])
        matrix = self._matrix(jacobian, self.centre * ratios[self.entry], self.centre, least, shift)
        cost = self.system.estimate(*matrix, budget)
        return Cost(cost.factor_seconds + flops / _DENSE_FLOPS, cost.solve_seconds, cost.bytes + memory)

    def factor(
        self, jacobian: LinearMap, s: Vector, lam: Vector, stiffness: Vector, shift: Vector, deadline: float
    ) -> None:
        """`stiffness` is added to the interval entries' λ/s, and `shift` is the proximal term."""
        self.system.factor(*self._matrix(jacobian, s, lam, stiffness, shift), deadline)

    def _matrix(
        self, jacobian: LinearMap, s: Vector, lam: Vector, stiffness: Vector, shift: Vector
    ) -> tuple[LinearMap, bool, Weights, Weights]:
        n, sides = self.work.n, self.sides
        for barrier, place in self.cones:
            barrier.update(s[place], lam[place])
        ratio, self._shift = lam[:sides] / s[:sides], shift
        stiffness = self._spread(ratio, self.intervals) + stiffness[: self.intervals]
        stiffness[self.equal] = np.inf
        self._limits = self.entry, self.sign, self.equal, ratio, stiffness
        diagonal, vectors, coefficients = 1 / stiffness[n:], None, None
        if self._kept_cones:
            diagonals, entries, parts = zip(*[barrier.scaling() for barrier, _ in self._kept_cones])
            diagonal, coefficients = np.concatenate([diagonal, *diagonals]), np.concatenate(parts)
            vectors = self._pattern  # SciPy's constructor would take as long as the factorisation
            vectors.data = np.concatenate(entries)
        on_rows = Weights(diagonal + shift[n : n + self._kept], vectors, coefficients)
        if self._eliminated:
            jacobian = LinearMap.sum([jacobian, *self._schur_complements()])
        return jacobian, self.work.symmetric, Weights(shift[:n] + stiffness[:n]), on_rows

    @cached_property
    def _pattern(self) -> sp.csc_array:
        places = [self.entry[place] - self.work.n for _, place in self._kept_cones]
        return place_columns([barrier.pattern for barrier, _ in self._kept_cones], places, self._kept)

    @cached_property
    def _blocks(self) -> list[tuple[SemidefiniteBarrier, LinearMap, sp.csr_array]]:
        """Each eliminated cone, the variables that it holds, and its rows' transpose on those."""
        blocks = []
        for barrier, place, columns in self._eliminated:
            pick = LinearMap.selection(columns, self.work.n)
            blocks.append((barrier, pick, (pick @ self._rows(place).T).tosparse()))
        return blocks

    def _schur_complements(self) -> list[LinearMap]:
        return [pick.T @ LinearMap.of(Dense(cone.schur(rows))) @ pick for cone, pick, rows in self._blocks]

    def solve(
        self,
        dual: Vector,
        equal: Vector,
        slack: Vector,
        target: Vector,
        accuracy: float = 1e-10,
        share: float = 1.0,
    ) -> Step:
        """The step that cancels `share` of the three residuals and meets the linearised complementarity."""
        n, K = self.work.n, self.work.problem.K
        sides, pairs = np.zeros((2, n + self.work.m)), np.empty((2, target.size))
        set_right_side(self._limits, dual, equal, slack, target, share, sides)
        right = sides[1]
        if self._eliminated:
            prices = self._eliminated_prices(right[n:])
            right[:n] += K.T.apply(prices)
        dx, dy = self.system.solve(right[:n], right[n : n + self._kept], accuracy=accuracy)
        set_pairs(self._limits, dx, dy, sides[0], slack, target, share, pairs)
        if len(self.cones) == 1:
            return Step(dx, dy[self.equal - n], pairs[0], pairs[1])
        moved, first = K.apply(dx), self.sides - target.size
        moved[: self._kept] -= self._shift[n : n + self._kept] * dy
        pairs[0, first:] = moved[first:] + share * slack[first:]
        if self._eliminated:
            # Both parts are rounded as they were in the system, or the dual residual would get the difference.
            first = self._kept - self.work.m
            pairs[1, first:] = (prices - self._eliminated_prices(moved))[first:]
        return Step(dx, dy[self.equal - n], pairs[0], pairs[1])

    def _eliminated_prices(self, on_rows: Vector) -> Vector:
        """H⁻¹ times the eliminated cones' rows, and 0 on the others."""
        out, shift = np.zeros(self.work.m), self.work.m - self.entry.size
        for barrier, place, _ in self._eliminated:
            rows = slice(place.start + shift, place.stop + shift)
            out[rows] = barrier.solve(on_rows[rows])
        return out
