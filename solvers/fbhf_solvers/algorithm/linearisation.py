"""The conditions F(x) + Aᵀy = 0 and y ∈ ∂h(Ax + b), linearised at a solution.

If the data move, so that F + Aᵀy drifts by r and the rows by s, then to first order

    J dx + Aᵀ dy = −r,    (I − D)(A dx + s) = t D dy,

where D is the derivative of h's resolvent with steps t. Rows with D = 1 are slack and drop out. A row with D = 0
that holds a single entry of x settles that entry. What is left is one square system.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..linear import Dense, LinearMap
from ..linear.products import rows_reached
from ..linear.systems.krylov_solver import LeastSquares
from ..linear.systems.least_squares import least_squares
from ..problem.workspace import Workspace
from ..resolvents.block_sum import BlockSum
from ..runtime.arrays import Indices, Vector
from .solution_point import Metric, Point

KINK = 1e-8
"""The relative distance within which a polished point counts as on a kink."""
_EXACT = 1e-11  # the relative residual that needs no polishing
_SAME_SLOPES = 1e-6  # the relative change under which a factorisation is kept
_SAME_INVERSE = 1e-3  # the same, times the condition number: a matrix may be singular at the solution alone
_MOST_NEWTON_STEPS, _PATIENCE = 12, 3  # an active set often gets worse before it gets right
_SMALL = 600  # unknowns and rows, up to which arrays are quicker to assemble than maps
_BENT = 1e-5  # the relative mismatch that shows a direction to leave the piece on which it was found


class _Slopes:
    """D: a diagonal, plus maps that couple the rows of some resolvents."""

    def __init__(self, h: BlockSum, v: Vector, steps: Vector) -> None:
        self.diagonal, self._couplings = np.ones(h.size), []
        for resolvent, place in h.blocks:
            self.diagonal[place], coupling = resolvent.linearised(v[place], steps[place])
            if coupling is not None and coupling.chains:
                self._couplings.append((place, coupling))

    def coupled(self) -> np.ndarray:
        found = np.zeros(self.diagonal.size, dtype=bool)
        for place, coupling in self._couplings:
            found[place] = coupling.magnitudes(np.ones(coupling.shape[1])) > 0
        return found

    def apply(self, w: Vector) -> Vector:
        out = self.diagonal * w
        for place, coupling in self._couplings:
            out[place] += coupling @ w[place]
        return out

    def toarray(self) -> Vector:
        array = np.diag(self.diagonal)
        for place, coupling in self._couplings:
            array[place, place] += coupling.toarray()
        return array

    def tomap(self) -> LinearMap:
        size, parts = self.diagonal.size, [LinearMap.diagonal(self.diagonal)]
        for place, coupling in self._couplings:
            pick = LinearMap.selection(np.arange(size)[place], size)
            parts.append(pick.T @ coupling @ pick)
        return LinearMap.sum(parts)


class Linearisation:
    """`work` has no direct blocks. A row on a kink counts as slack where `leaning` is −1, and tight where it is 1."""

    def __init__(
        self, work: Workspace, metric: Metric, point: Point, jacobian: LinearMap, leaning: Vector
    ) -> None:
        self.work, self.metric, self.point, self.jacobian, self.leaning = (
            work,
            metric,
            point,
            jacobian,
            leaning,
        )
        self._slopes = self._slopes_at(point, leaning)
        diagonal, alone = self._slopes.diagonal, ~self._slopes.coupled()
        single, columns, coefficients = work.kept("single entries", lambda: _single_entries(work.problem.K))
        settling = np.flatnonzero((alone & (diagonal == 0))[single])
        kept = ~(alone & (diagonal == 1))
        kept[single[settling]] = False
        if repeated := np.bincount(columns[settling]).max(initial=0) > 1:
            # Of several rows on one entry, the firmest settles it.
            settling = settling[np.argsort(self._kinked[single[settling]], kind="stable")]
            settling = settling[np.unique(columns[settling], return_index=True)[1]]
        self._repeated = bool(repeated)
        self._pivots, self._settled, self._coefficients = (
            a[settling] for a in (single, columns, coefficients)
        )
        free = np.ones(work.n, dtype=bool)
        free[self._settled] = False
        self._free, self._kept = np.flatnonzero(free), np.flatnonzero(kept)
        self._units = np.concatenate([metric.primal[self._free], metric.dual[self._kept]])
        self.system = self._system()

    def _slopes_at(self, point: Point, offsets: Vector) -> _Slopes:
        metric = self.metric
        return _Slopes(self.work.h, point.v + KINK * metric.length / metric.dual * offsets, metric.steps)

    def _system(self) -> LeastSquares:
        """[[J, Aᵀ], [(I − D) A, −t D]] in `units`. D commutes with those and with t, being constant on groups."""
        work, A, free, kept, units = self.work, self.work.problem.K, self._free, self._kept, self._units
        steps = self.metric.steps[kept]
        if work.n + work.m <= _SMALL:
            rows, D = A.toarray()[kept][:, free], self._slopes.toarray()[kept][:, kept]
            top = [self.jacobian.toarray()[free][:, free], rows.T]
            array = np.block([top, [rows - D @ rows, -D * steps]]) * units * units[:, None]
            return least_squares(LinearMap.of(Dense(array)), units, free.size)
        to_x = _spreading(free, work.n, units, 0)
        matrix = to_x.T @ (self.jacobian @ to_x)
        if kept.size:
            rows = _spreading(kept, work.m, units, free.size).T @ (A @ to_x)
            pick = _spreading(kept, work.m, np.ones(units.size), free.size)
            weights = LinearMap.diagonal(np.append(np.zeros(free.size), steps) * units**2)
            matrix = LinearMap.sum(
                [matrix, rows.T, rows, -(pick.T @ self._slopes.tomap() @ pick @ (rows + weights))]
            )
        return least_squares(matrix, units, free.size)

    def solve(self, drift: Vector, shift: Vector, roughly: bool = False) -> tuple[Vector, Vector]:
        """dx and dy, from r and s."""
        A, free = self.work.problem.K, self._free.size
        dx, dy = np.zeros(self.work.n), np.zeros(self.work.m)
        dx[self._settled] = -shift[self._pivots] / self._coefficients
        rows = A.apply(dx) + shift
        right = np.concatenate(
            [(drift + self.jacobian.apply(dx))[self._free], (rows - self._slopes.apply(rows))[self._kept]]
        )
        solution = -self._units * (self.system.solve_roughly if roughly else self.system.solve)(
            self._units * right
        )
        dx[self._free], dy[self._kept] = solution[:free], solution[free:]
        left = drift + self.jacobian.apply(dx) + A.T.apply(dy)
        dy[self._pivots] = -left[self._settled] / self._coefficients
        return dx, dy

    def solve_transposed(self, on_x: Vector, on_y: Vector) -> tuple[Vector, Vector, Vector]:
        """The weights on r and s, from those on dx and dy; and the entries of x that make them ambiguous."""
        A, J, free = self.work.problem.K, self.jacobian, self._free.size
        on_drift, on_rows = np.zeros(self.work.n), np.zeros(self.work.m)
        on_drift[self._settled] = -on_y[self._pivots] / self._coefficients
        right = self._units * np.concatenate(
            [(on_x + J.T.apply(on_drift))[self._free], (on_y + A.apply(on_drift))[self._kept]]
        )
        adjoint = self.system.solve(right, transposed=True)
        on_drift[self._free], on_rows[self._kept] = np.split(-self._units * adjoint, [free])
        on_shift = on_rows - self._slopes.apply(on_rows)
        left = on_x + J.T.apply(on_drift) + A.T.apply(on_shift)
        on_shift[self._pivots] = -left[self._settled] / self._coefficients
        if self.system.factorised:
            return on_drift, on_shift, self.undetermined[0]
        return on_drift, on_shift, self._spread(self.system.unexplained(right, adjoint))[0]

    def _spread(self, null: Vector) -> tuple[Vector, Vector]:
        on_x, on_y = np.zeros(self.work.n), np.zeros(self.work.m)
        on_x[self._free], on_y[self._kept] = np.split(np.abs(null), [self._free.size])
        return on_x, on_y

    @cached_property
    def undetermined(self) -> tuple[Vector, Vector]:
        """Positive in the entries of dx and of dy that the conditions leave free."""
        on_x, on_y = self._spread(self.system.null_vector)
        on_y[self._pivots] = self.work.problem.K.T.magnitudes(on_y)[self._settled]
        return on_x, on_y

    @cached_property
    def _sides(self) -> list[_Slopes]:
        """D a little way to either side."""
        probe = _probe(self.work.m)
        return [self._slopes_at(self.point, side * probe) for side in (1, -1)]

    @cached_property
    def _kinked(self) -> np.ndarray:
        probe = _probe(self.work.m)[::-1] / self.metric.dual
        return np.abs(self._sides[0].apply(probe) - self._sides[1].apply(probe)) * self.metric.dual > _BENT

    @cached_property
    def ambiguous(self) -> Vector:
        """The entries of dx that are free here, or with every kink tight, as at the edge of a set of solutions."""
        if not (self.system.factorised and self._kinked.any()):
            return self.undetermined[0]
        tight = Linearisation(self.work, self.metric, self.point, self.jacobian, np.abs(self.leaning))
        return self.undetermined[0] + tight.undetermined[0]

    @property
    def smooth(self) -> bool:
        """True if no direction can leave this piece of the solution map."""
        singular = self.system.factorised and self.system.null_vector.any()
        return not (self._repeated or singular or self._kinked.any())

    def bent_rows(self, dx: Vector, dy: Vector, shift: Vector) -> np.ndarray:
        """Where the move breaks the conditions if it is made forwards or backwards, as it does across a kink."""
        metric, rows = self.metric, self.work.problem.K.apply(dx) + shift
        move = rows + metric.steps * dy
        size = metric.length * max(metric.size(dx, shift), metric.size(dx, move))
        misses = [np.abs(side.apply(move) - rows) * metric.dual for side in self._sides]
        return np.maximum(*misses) > _BENT * size

    def polished(self) -> "Linearisation":
        """After Newton steps, for as long as they help. It factorises again only if the slopes have changed."""
        best, work, metric = self, self.work, self.metric
        trial, anchor, failures = self, self.point, 0
        for _ in range(_MOST_NEWTON_STEPS):
            point = trial.point
            if point.residual <= min(_EXACT, _SAME_INVERSE / trial.system.condition) or failures > _PATIENCE:
                break
            dx, dy = trial.solve(point.imbalance, point.gap, roughly=True)
            moved = Point(work, metric, point.x + dx, point.y + dy)
            jacobian = work.jacobian(moved.x) if moved.residual < np.inf else None
            if jacobian is None:
                break
            probe = _probe(work.m) / metric.dual
            turn = self._slopes_at(moved, self.leaning).apply(probe) - trial._slopes.apply(probe)
            change = metric.size((moved.x - anchor.x) * bool(work.nonlinear), turn * metric.length)
            same = change <= min(_SAME_SLOPES, _SAME_INVERSE / trial.system.condition)
            if same and moved.residual > point.residual / 2:
                break
            if same:
                trial.point = moved
                for name in ("_sides", "_kinked"):
                    vars(trial).pop(name, None)
            else:
                trial, anchor = Linearisation(work, metric, moved, jacobian, self.leaning), moved
            if moved.residual <= best.point.residual:
                best = trial
            else:
                failures += 1
        return best


def _probe(size: int) -> Vector:
    """Entries of either sign, none of them small."""
    values = np.random.default_rng(0).uniform(-1.0, 1.0, size)
    return values + np.sign(values)


def _spreading(places: Indices, size: int, units: Vector, first: int) -> LinearMap:
    """Puts the unknowns from `first` on, in their units, at `places` in a vector of this size."""
    counts = np.zeros(size + 1, dtype=np.intp)
    counts[places + 1] = 1
    columns = first + np.arange(places.size)
    return LinearMap.of(sp.csr_array((units[columns], columns, counts.cumsum()), shape=(size, units.size)))


def _single_entries(A: LinearMap) -> tuple[Indices, Indices, Vector]:
    """The rows that hold one entry of x, with its column and its coefficient."""
    plain = A.sparse_part
    single = np.diff(plain.indptr) == 1
    for chain in A.structured_chains:
        single[rows_reached(chain)] = False
    rows = np.flatnonzero(single)
    rows = rows[plain.data[plain.indptr[rows]] != 0]
    return rows, plain.indices[plain.indptr[rows]].astype(np.intp), plain.data[plain.indptr[rows]]
