"""The system [[J + Wx, Kᵀ], [K, -Wy]], factorised many times on one pattern."""

import time
from math import inf, prod

import numpy as np

from ...runtime.arrays import Indices, Mask, Vector
from ...runtime.blas_threads import threads_for
from ...runtime.errors import FactorisationError, OutOfTime
from .. import LinearMap
from ..maps import expanded
from .bordered import elimination_for, is_mostly_dense
from .condensed import Condensed, is_compact
from .elimination import DENSE_STEP, FREE_PLANNING, Elimination, TooCostly, tail_seconds
from .low_rank import LowRank
from .pieces import Entries, Strip
from .planning import planning_seconds
from .refinement import refined
from .structure import Assembler, listed, materialised
from .weights import Cost, Weights
from .written_out import written_out

_FLOORS = (1e-13, 1e-10, 1e-8, 1e-6)  # on scaled pivots, tried in turn
POOR = 1e-6  # a relative residual that is worth another factorisation
_USABLE = 1e-2  # and one at which the search stops as soon as a larger floor does not help
_STIFF = 1e3  # a scaled diagonal entry this large dominates its row
_PLANNING_SHARE = 0.25  # of a factorisation's budget
_FACTORISATIONS = 10  # that usually share the cost of forming an operator


class SaddleSystem:
    """Estimates, factorises and solves the system for one K, as J and the weights change.

    Inputs and outputs are unscaled. Regularisation and `error` belong to the scaled system.
    """

    def __init__(
        self, K: LinearMap, primal_scale: Vector, dual_scale: Vector, indefinite: bool = False
    ) -> None:
        """If `indefinite`, J need not be monotone, and each factorisation sets `turned`."""
        self.error, self._indefinite = 0.0, indefinite
        self.turned: Mask = np.zeros(0, bool)
        """Marks the unknowns whose pivots have the other sign than under a monotone J. Extra unknowns come last."""
        self._K, self._n = K, primal_scale.size
        self._scale = np.concatenate([primal_scale, dual_scale])
        self._diagonal = np.arange(self._scale.size)
        self._sides = np.where(self._diagonal < self._n, 1.0, -1.0)
        self._diagonal_scale = self._sides * self._scale**2
        self._constraints: Assembler | None = None
        self._J: LinearMap | None = None
        self._low_rank: dict[float, LowRank] = {}
        self._elimination: Elimination | None = None
        self._pattern = Entries()
        self._places: Indices | None = None
        self._judged: tuple[list[Strip], bool] = [], True

    def estimate(
        self, J: LinearMap, symmetric: bool, Wx: Weights, Wy: Weights, budget_seconds: float = inf
    ) -> Cost:
        """The cost of `factor` and `solve`. Infinite if working it out would take much of the budget, or the
        factor would not fit in memory.
        """
        allowed = max(_PLANNING_SHARE * budget_seconds, FREE_PLANNING)
        if self._elimination is None and planning_seconds(J, self._K) > allowed:
            return Cost(inf, inf, inf)
        try:
            if _is_unformed(J) or _is_unformed(self._K):
                cost = self._cost_with_forming(J, symmetric, Wx, Wy, budget_seconds)
            else:
                cost = self._prepare(J, symmetric, Wx, Wy, budget_seconds)[0].cost
        except TooCostly:
            return Cost(inf, inf, inf)
        product_seconds = 1e-5 + 1e-9 * (J.work + 2 * self._K.work)
        return Cost(cost.factor_seconds, cost.solve_seconds + product_seconds, cost.bytes)

    def _cost_with_forming(
        self, J: LinearMap, symmetric: bool, Wx: Weights, Wy: Weights, budget: float
    ) -> Cost:
        """The cost with a user's operator counted as a dense block beside the rest, so that it is not formed."""
        forming = 1e-9 * (J.forming_work + self._K.forming_work)
        if forming > budget or forming == inf:
            raise TooCostly("the operator is too large to write out")
        rest = SaddleSystem(_explicit_part(self._K), self._scale[: self._n], self._scale[self._n :])
        known = rest._prepare(_explicit_part(J), symmetric, Wx, Wy, budget)[0].cost
        shapes = [f.shape for part in (J, self._K) for chain in part.chains for f in chain if not f.explicit]
        short, long = sorted(max(shapes, key=prod))
        seconds = forming / _FACTORISATIONS + tail_seconds(short) + (DENSE_STEP * short + 2e-8) * short * long
        return Cost(
            known.factor_seconds + seconds,
            known.solve_seconds + 1e-9 * short * long,
            known.bytes + 48.0 * short * long,
        )

    def factor(self, J: LinearMap, symmetric: bool, Wx: Weights, Wy: Weights, deadline: float = inf) -> None:
        if time.perf_counter() > deadline:
            raise OutOfTime
        self._factors, self._values, self._signs = self._prepare(J, symmetric, Wx, Wy, inf)
        if not (np.isfinite(self._values.sum()) and self._pattern.has_finite_blocks):
            raise FactorisationError("the linear system has entries that are not finite")
        if isinstance(self._factors, Condensed):
            self._factors.entries = self._pattern
        self._operator, self._deadline, self._settled = (J, Wx, Wy), deadline, False
        diagonal = self._pattern.values[0]
        stiff = np.abs(diagonal) > _STIFF
        for weights, offset in (Wx, 0), (Wy, self._n):
            if weights.vectors is not None:
                stiff[weights.vectors.indices + offset] = False
        inverse = 1 / np.where(stiff, diagonal, 1.0)
        self._compliance, self._row_weights = inverse * stiff, np.abs(inverse)
        self._factor_from(0)

    def solve(
        self, rx: Vector, ry: Vector, refine: bool = True, accuracy: float = 1e-10
    ) -> tuple[Vector, Vector]:
        """(dx, dy) for the last matrix that was factorised. Without `refine`, `error` keeps its value."""
        right = np.concatenate([rx, ry]) * self._scale
        if refine:
            with np.errstate(all="ignore"):
                solution, self.error = self._refined(right, accuracy)
                if self.error > POOR and not self._settled:
                    solution = self._recover(right, solution, accuracy)
        else:
            solution = self._approximate(right)
        solution = solution * self._scale
        return solution[: self._n], solution[self._n :]

    def _refined(self, right: Vector, accuracy: float) -> tuple[Vector, float]:
        return refined(self._apply, self._approximate, right, self._compliance, self._row_weights, accuracy)

    def _recover(self, right: Vector, solution: Vector, accuracy: float) -> Vector:
        """Try pivoting and larger floors, once per matrix, and keep the best."""
        if self._factors.may_skip_pivoting:
            self._factors.may_skip_pivoting = False
            self._factor_from(self._level)
            solution, self.error = self._refined(right, accuracy)
        self._settled, best = True, self._level
        while self.error > POOR and self._level + 1 < len(_FLOORS):
            self._factor_from(self._level + 1)
            trial, error = self._refined(right, accuracy)
            if error < self.error:
                solution, self.error, best = trial, error, self._level
            elif self.error < _USABLE:
                break
        if best != self._level:
            self._factor_from(best)
        return solution

    def _factor_from(self, level: int) -> None:
        for tried in range(level, len(_FLOORS)):
            with threads_for(self._factors.blas_seconds):
                self._factors.indefinite = self._indefinite
                self._factors.factor(self._values, self._signs, _FLOORS[tried], self._deadline)
                if self._indefinite:
                    self.turned = self._factors.negative_pivots() != (self._signs < 0)
                regular = self._factors.finish()
            if regular:
                self._level = tried
                return
            # A floor cannot mend a singular matrix whose diagonal is large.
            self._values[: self._sides.size] += _FLOORS[tried] * 100 * self._sides
        raise FactorisationError("the linear system is singular")

    def _approximate(self, right: Vector) -> Vector:
        extra = self._factors.size - right.size
        return self._factors.solve(np.concatenate([right, np.zeros(extra)]) if extra else right)[: right.size]

    def _apply(self, v: Vector) -> Vector:
        J, Wx, Wy = self._operator
        v = v * self._scale
        x, y = v[: self._n], v[self._n :]
        out = np.concatenate([Wx.apply(x), -Wy.apply(y)])
        J.add_to(x, out[: self._n])
        self._K.T.add_to(y, out[: self._n])
        self._K.add_to(x, out[self._n :])
        return out * self._scale

    def _assemble(self, J: LinearMap, Wx: Weights, Wy: Weights, budget: float) -> tuple[Entries, Vector]:
        n, scale = self._n, self._scale
        if self._constraints is None:
            self._constraints = Assembler(scale, scale.size, budget).add_constraints(self._K)
        if J is not self._J:
            self._jacobian = Assembler(scale, scale.size + self._constraints.extra, budget).add_operator(
                written_out(J)
            )
            self._J = J
        entries, signs = Entries(), [self._sides, -np.ones(self._constraints.extra + self._jacobian.extra)]
        diagonal = np.concatenate([Wx.diagonal, Wy.diagonal]) * self._diagonal_scale
        entries.add(self._diagonal, self._diagonal, diagonal)
        entries.extend(self._constraints.entries)
        entries.extend(self._jacobian.entries)
        for weights, offset, side in (Wx, 0, 1.0), (Wy, n, -1.0):
            if weights.vectors is not None:
                first = sum(part.size for part in signs)
                if side not in self._low_rank or not self._low_rank[side].fits(weights.vectors, first):
                    apart = self._kept_apart(weights, offset)
                    self._low_rank[side] = LowRank(weights.vectors, offset, first, side, apart)
                signs.append(self._low_rank[side].add_to(entries, weights, scale[offset:]))
        return entries, np.concatenate(signs)

    def _elimination_for(
        self,
        entries: Entries,
        pivots: Vector,
        rows: Indices,
        columns: Indices,
        symmetric: bool,
        budget: float,
    ) -> Elimination:
        return elimination_for(pivots, rows, columns, symmetric, budget)

    def _kept_apart(self, weights: Weights, offset: int) -> Mask | bool:
        """Marks the short vectors that must not be multiplied out."""
        return False

    def _prepare(
        self, J: LinearMap, symmetric: bool, Wx: Weights, Wy: Weights, budget: float
    ) -> tuple[Elimination, Vector, Vector]:
        entries, signs = self._assemble(J, Wx, Wy, budget)
        size, known = signs.size, self._elimination
        if entries.strips and not self._suits_strips(entries, size):
            entries.list_strips()
        symmetric, border = symmetric and entries.keeps_symmetry, entries.border()
        if known is not None and (known.size != size or known.symmetric > symmetric):
            known = None
        if known is not None and border.size and not np.isin(border, known.border).all():
            known = None
        if known is None or not _same_pattern(entries, self._pattern):
            rows, columns = np.concatenate(entries.rows), np.concatenate(entries.columns)
            places = None
            if known is not None:
                places = known.find(rows, columns)
                if places is None:  # keep the old pattern too, so that alternating ones settle
                    places = np.arange(rows.size)
                    rows, columns = known.joined(rows, columns)
                    known = None
            if known is None and border.size:
                known = Condensed(size, rows, columns, symmetric, budget, entries)
            elif known is None:
                pivots = np.concatenate([entries.values[0], signs[self._scale.size :]])
                known = self._elimination_for(entries, pivots, rows, columns, symmetric, budget)
            self._elimination, self._places = known, places
        self._pattern = entries
        values = np.concatenate(entries.values)
        if self._places is not None:
            values = np.asarray(np.bincount(self._places, values, known.pairs[0].size), np.float64)
        return known, values, signs

    def _suits_strips(self, entries: Entries, size: int) -> bool:
        """Whether dense strips stay apart from the entries: not if the rest is dense too, or they lie far apart."""
        if len(entries.strips) > 1 and entries.strips != self._judged[0]:
            self._judged = list(entries.strips), is_compact(entries.strips)
        compact = len(entries.strips) == 1 or self._judged[1]
        return compact and not is_mostly_dense(size, sum(part.size for part in entries.rows))


def _is_unformed(linear: LinearMap) -> bool:
    return not linear.explicit and linear.is_transform and linear.forming_work > 0


def _explicit_part(linear: LinearMap) -> LinearMap:
    return LinearMap(linear.shape, [chain for chain in linear.chains if all(f.explicit for f in chain)])


def _same_pattern(a: Entries, b: Entries) -> bool:
    pieces = zip(a.rows + a.columns, b.rows + b.columns)
    return len(a.rows) == len(b.rows) and all(u is v or np.array_equal(u, v) for u, v in pieces)


def is_positive_definite(matrix: LinearMap, shift: float, budget_seconds: float) -> bool | None:
    """Whether a symmetric map plus shift·I is positive definite. None if it costs too much to tell."""
    size, entries = matrix.shape[0], Entries()
    entries.add(np.arange(size), np.arange(size), np.full(size, float(shift)))
    try:
        for chain in matrix.chains:
            for part in expanded(chain):
                entries.add(*listed(materialised(part, budget_seconds, as_triplets=True)))
        rows, columns = np.concatenate(entries.rows), np.concatenate(entries.columns)
        elimination = elimination_for(np.ones(size), rows, columns, True, budget_seconds)
    except TooCostly:
        return None
    if elimination.cost.factor_seconds > budget_seconds:
        return None
    values = np.concatenate(entries.values)
    diagonal = np.bincount(rows[rows == columns], values[rows == columns], size)
    if not (np.isfinite(values).all() and (diagonal > 0).all()):
        return False
    elimination.factor(values / np.sqrt(diagonal[rows] * diagonal[columns]), np.ones(size), 1e-16, inf)
    return elimination.is_definite()
