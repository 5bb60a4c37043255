"""The conditions F(x) + Aᵀy = 0 and y ∈ ∂h(Ax + b), linearised at a solution.

If the data move, so that F + Aᵀy drifts by r and the rows by s, then to first order

    J dx + Aᵀ dy = −r,    (I − D)(A dx + s) = t D dy,

where D is the derivative of h's resolvent with steps t. Rows with D = 1 are slack and drop out. A row with D = 0
that holds a single entry of x settles that entry. What is left is one square system.
"""

from copy import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..linear import Dense, LinearMap
from ..linear.square import LeastSquares, least_squares
from ..problem.workspace import Workspace
from ..resolvents.block_sum import BlockSum
from ..runtime.arrays import Indices, Vector
from .solution_point import Metric, Point

_EXACT = 1e-11  # the relative residual that needs no polishing
_SAME_SLOPES = 1e-6  # the relative change under which a factorisation is kept
_SAME_INVERSE = 1e-3  # the same, times the condition number: a matrix may be singular at the solution alone
_MOST_NEWTON_STEPS, _PATIENCE = 12, 3  # an active set often gets worse before it gets right
_SMALL = 600  # unknowns and rows, up to which arrays are quicker to assemble than maps


class Slopes:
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
    """`work` has no direct blocks. D is taken at v + `lean`, which picks a side for the rows that are on a kink."""

    def __init__(
        self, work: Workspace, metric: Metric, point: Point, jacobian: LinearMap, lean: Vector
    ) -> None:
        self.work, self.metric, self.point, self.jacobian, self.lean = work, metric, point, jacobian, lean
        self._factorised_at, self._slopes = point.z, self.slopes(lean)
        diagonal, alone = self._slopes.diagonal, ~self._slopes.coupled()
        single, columns, coefficients = metric.single
        settling = np.flatnonzero((alone & (diagonal == 0))[single])
        kept = ~(alone & (diagonal == 1))
        kept[single[settling]] = False
        self.repeated = bool(np.bincount(columns[settling]).max(initial=0) > 1)
        if self.repeated:  # of several rows on one entry, the firmest settles it
            pulls = np.abs(point.y[single] * coefficients)[settling]
            settling = settling[np.argsort(-pulls, kind="stable")]
            settling = settling[np.unique(columns[settling], return_index=True)[1]]
        self._pivots, self._settled, self._coefficients = (
            a[settling] for a in (single, columns, coefficients)
        )
        free = np.ones(work.n, dtype=bool)
        free[self._settled] = False
        self._free, self._kept = np.flatnonzero(free), np.flatnonzero(kept)
        self._unknowns = np.flatnonzero(np.concatenate([free, kept]))
        self._units = metric.units[:, self._unknowns]
        self.system = self._system()

    def slopes(self, lean: Vector) -> Slopes:
        return Slopes(self.work.h, self.point.v + lean, self.metric.steps)

    def _system(self) -> LeastSquares:
        """[[J, Aᵀ], [(I − D) A, −t D]] in `units`. D commutes with those and with t, being constant on groups."""
        work, A, free, kept, units = self.work, self.work.problem.K, self._free, self._kept, self._units
        steps = self.metric.steps[kept]
        if work.n + work.m <= _SMALL:
            rows, D = A.toarray()[kept][:, free], self._slopes.toarray()[kept][:, kept]
            top = [self.jacobian.toarray()[free][:, free], rows.T]
            array = np.block([top, [rows - D @ rows, -D * steps]]) * units[1] * units[0, :, None]
            return least_squares(LinearMap.of(Dense(array)), units, free.size)
        from_x, to_x = (_spreading(free, work.n, side, 0) for side in units)
        matrix = from_x.T @ (self.jacobian @ to_x)
        if kept.size:
            from_y, to_y = (_spreading(kept, work.m, side, free.size) for side in units)
            rows = A @ to_x
            bent = self._slopes.tomap() @ (rows + LinearMap.diagonal(self.metric.steps) @ to_y)
            matrix = LinearMap.sum([matrix, from_x.T @ (A.T @ to_y), from_y.T @ rows, -(from_y.T @ bent)])
        return least_squares(matrix, units, free.size)

    def _levelled(self, right: Vector, units: Vector) -> tuple[Vector, Vector]:
        """The system's right-hand side, of unit size in each block so that none drowns another; and the way back."""
        right = units[0] * right[self._unknowns]
        sizes = self.metric.worst(self._placed(right))[self._unknowns]
        return right / np.where(sizes > 0, sizes, 1.0), -sizes * units[1]

    def _placed(self, values: Vector) -> Vector:
        """The system's unknowns, among all of z."""
        placed = np.zeros(self.point.z.size)
        placed[self._unknowns] = values
        return placed

    def solve(self, change: Vector, roughly: bool = False) -> Vector:
        """(dx, dy), from (r, s)."""
        A, n = self.work.problem.K, self.work.n
        drift, shift, settled = change[:n], change[n:], np.zeros(n)
        settled[self._settled] = -shift[self._pivots] / self._coefficients
        rows = A.apply(settled) + shift
        right, back = self._levelled(
            np.concatenate([drift + self.jacobian.apply(settled), rows - self._slopes.apply(rows)]),
            self._units,
        )
        dz = self._placed(back * (self.system.solve_roughly if roughly else self.system.solve)(right))
        dz[:n] += settled
        left = drift + self.jacobian.apply(dz[:n]) + A.T.apply(dz[n:])
        dz[n + self._pivots] = -left[self._settled] / self._coefficients
        return dz

    def solve_transposed(self, weights: Vector) -> tuple[Vector, Vector]:
        """The weights on (r, s), from those on (dx, dy); and the unknowns that make them ambiguous."""
        A, J, n = self.work.problem.K, self.jacobian, self.work.n
        settled = np.zeros(n)
        settled[self._settled] = -weights[n + self._pivots] / self._coefficients
        right, back = self._levelled(
            weights + np.concatenate([J.T.apply(settled), A.apply(settled)]), self._units[::-1]
        )
        adjoint = self.system.solve(right, transposed=True)
        found = self._placed(back * adjoint)
        found[:n] += settled
        found[n:] -= self._slopes.apply(found[n:])
        left = weights[:n] + J.T.apply(found[:n]) + A.T.apply(found[n:])
        found[n + self._pivots] = -left[self._settled] / self._coefficients
        if self.system.factorised:
            return found, self.undetermined
        return found, self._placed(np.abs(self.system.unexplained(right, adjoint)))

    @cached_property
    def undetermined(self) -> Vector:
        """Positive in the entries of (dx, dy) that the conditions leave free."""
        free, n = self._placed(np.abs(self.system.null_vector)), self.work.n
        free[n + self._pivots] = self.work.problem.K.T.magnitudes(free[n:])[self._settled]
        return free

    def _changed(self, point: Point, lean: Vector) -> np.ndarray:
        """Marks the blocks whose matrix is another at that point."""
        metric, n, probe = self.metric, self.work.n, signed_probe(self.work.m)
        turn = Slopes(self.work.h, point.v + lean, metric.steps).apply(probe) - self._slopes.apply(probe)
        moved = ((point.z - self._factorised_at) / metric.sizes)[:n] * bool(self.work.nonlinear)
        return metric.worst(np.concatenate([moved, turn])) > min(
            _SAME_SLOPES, _SAME_INVERSE / self.system.condition
        )

    def at(self, point: Point, lean: Vector, changed: np.ndarray | None = None) -> "Linearisation":
        """It factorises again only if the matrix has changed."""
        if (self._changed(point, lean) if changed is None else changed).any():
            jacobian = self.jacobian if point is self.point else self.work.jacobian(point.x)
            return Linearisation(self.work, self.metric, point, jacobian or self.jacobian, lean)
        same = copy(self)
        same.point, same.lean = point, lean
        return same

    def polished(self) -> "Linearisation":
        """After Newton steps, which each block takes for as long as they help it."""
        work, metric, trial = self.work, self.metric, self
        best, least, failures = self.point.z, self.point.residual, np.zeros(self.point.z.size)
        for _ in range(_MOST_NEWTON_STEPS):
            point, exact = trial.point, min(_EXACT, _SAME_INVERSE / trial.system.condition)
            if not (going := (point.residual > exact) & (failures <= _PATIENCE)).any():
                break
            moved = Point(work, metric, point.z + trial.solve(point.misses * going, roughly=True))
            if (lost := moved.residual == np.inf).any():
                moved = Point(work, metric, np.where(lost, point.z, moved.z))
            changed, better = trial._changed(moved, self.lean), moved.residual <= least
            failures += np.where(lost | (~changed & (moved.residual > point.residual / 2)), np.inf, ~better)
            best, least = np.where(better, moved.z, best), np.minimum(moved.residual, least)
            trial = trial.at(moved, self.lean, changed)
        return (
            trial if np.array_equal(best, trial.point.z) else trial.at(Point(work, metric, best), self.lean)
        )


def signed_probe(size: int) -> Vector:
    """Entries of either sign, none of them small."""
    values = np.random.default_rng(0).uniform(-1.0, 1.0, size)
    return values + np.sign(values)


def _spreading(places: Indices, size: int, units: Vector, first: int) -> LinearMap:
    """Puts the unknowns from `first` on, in their units, at `places` in a vector of this size."""
    counts = np.zeros(size + 1, dtype=np.intp)
    counts[places + 1] = 1
    columns = first + np.arange(places.size)
    return LinearMap.of(sp.csr_array((units[columns], columns, counts.cumsum()), shape=(size, units.size)))
