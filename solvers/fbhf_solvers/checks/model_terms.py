"""What the data say about each condition before any point does.

Arrays hold the n entries of F(x) + v + Kᵀy and then the m rows of Kx + b − u.
"""

from functools import cached_property

import numpy as np

from ..linear import LinearMap
from ..problem.components import components_of
from ..problem.sizes import significant
from ..problem.workspace import Workspace
from ..runtime.arrays import Mask, Vector

_CANCELLED_ENTRY, _CANCELLED_ROW = 1e-2, 1e-3
# A constant is what rounding leaves of a zero if it is below this size, and below a share of its block's data.
# The share is smaller beside nonlinear terms, whose constants come in all units.
_NEVER_ROUNDED, _ROUNDED, _ROUNDED_IF_CURVED = 1e-10, 1e-13, 5e-16


def largest_terms(matrix: LinearMap, K: LinearMap, z: Vector) -> Vector:
    """Each condition's largest linear term at z = (x, y) >= 0, or at x alone."""
    x, y = z[: K.shape[1]], z[K.shape[1] :]
    entries = matrix.magnitudes(x, True)
    if y.any():
        np.maximum(entries, K.T.magnitudes(y, True), out=entries)
    return np.concatenate([entries, K.magnitudes(x, True)])


class ModelTerms:
    def __init__(self, work: Workspace) -> None:
        self.work, self.blocks = work, components_of(work)
        self.offset = np.concatenate([work.offset, work.problem.b])
        self.norms = work.kept(
            "row norms", lambda: largest_terms(work.matrix, work.problem.K, np.ones(work.n))
        )
        """Each condition's largest coefficient of x."""

    @cached_property
    def penalised(self) -> Mask:
        """Marks the rows of penalties, and the entries that they act on."""
        rows = self.work.h.gather(lambda resolvent: float(resolvent.finite))
        return (
            np.concatenate(
                [self.work.problem.K.T.magnitudes(rows) if rows.any() else np.zeros(self.work.n), rows]
            )
            > 0
        )

    @cached_property
    def boxed(self) -> Mask:
        """Marks the blocks' conditions where all sets are intervals, and no function needs a cone."""
        sets = self.work.g, self.work.h
        conic = [each.gather(lambda r: float(r.curved or r.groups() is not None)) for each in sets]
        return self.blocks.largest(np.concatenate(conic))[self.blocks.labels] == 0

    @cached_property
    def cancelled(self) -> Vector:
        """Terms may cancel, so a condition's size is at least this share of their summed magnitudes."""
        rows = np.where(self.penalised[self.work.n :], 1.0, _CANCELLED_ROW)
        return np.concatenate([np.full(self.work.n, _CANCELLED_ENTRY), rows])

    @cached_property
    def weights(self) -> Vector:
        """The slopes that penalties give to x."""
        return np.concatenate([self.work.g.slopes, self.work.h.slopes * self.norms[self.work.n :]])

    @cached_property
    def constants(self) -> Vector:
        """The constant terms, without those that are only the rounding of their block's data."""
        return self.without_rounding(np.abs(self.offset))

    def without_rounding(self, sizes: Vector) -> Vector:
        """A size for each condition, with 0 where it is below the rounding of its block's data."""
        if not ((sizes > 0) & (sizes < _NEVER_ROUNDED)).any():
            return sizes
        return sizes * (sizes >= self._rounding)

    @cached_property
    def _rounding(self) -> Vector:
        work, blocks = self.work, self.blocks
        bounds = np.concatenate([work.g.lengths, work.h.lengths])
        data = blocks.largest(np.maximum(np.maximum(np.abs(self.offset), self.weights), bounds))
        held = sum((t.left.magnitudes(np.ones(t.left.shape[1])) for t in work.nonlinear), np.zeros(work.n))
        share = np.where(blocks.largest(held) > 0, _ROUNDED_IF_CURVED, _ROUNDED)
        return np.minimum(blocks.each(share * data), _NEVER_ROUNDED)

    @cached_property
    def length(self) -> Vector:
        """For each block, the size of x that its constants and bounds suggest, or 1."""
        bounds = np.concatenate([self.work.g.lengths, self.work.h.lengths / self.norms[self.work.n :]])
        lengths = self.constants / self.norms
        return self.blocks.typical(np.where((lengths > 0) & (lengths < np.inf), lengths, bounds), 1.0)

    @cached_property
    def _lightest(self) -> tuple[Vector, Vector]:
        """Each block's least slope and least curvature, taken before they are added to heavier ones."""
        work, blocks, problem = self.work, self.blocks, self.work.problem

        def curvature() -> Vector:
            least = blocks.least(problem.psd.magnitudes(np.ones(work.n), True))
            for index, term in enumerate(problem.terms):
                bends = term.inner.magnitudes(np.ones(work.n), True) ** 2 * np.asarray(
                    term.field.curvature, float
                )
                least = np.minimum(least, blocks.typical(bends, np.inf, index))
            return least

        slope = np.minimum(blocks.least(significant(problem.offset)), blocks.least(self.weights))
        return slope, work.kept("least curvature", curvature)

    def lightest_cost(self, length: Vector) -> Vector:
        """For each block, the objective's lightest part at a point of this length, or 1."""
        cost = np.minimum(self._lightest[0], self._lightest[1] * length) * length
        cost[cost == np.inf] = 1.0
        return cost

    @cached_property
    def usual_cost(self) -> Vector:
        """For each block, what a variable usually costs at the size that the constants give it, or inf.

        Unlike `lightest_cost`, it does not mistake a variable in small units for a heavy one.
        """
        work, n = self.work, self.work.n
        strictness = np.where(self.constants > 0, 1 / self.constants, 0.0)
        reach = 1 / largest_terms(work.matrix, work.problem.K, strictness)[:n]
        slopes = np.maximum(np.maximum(self.constants, self.weights)[:n], self.norms[:n] * reach)
        return self.blocks.typical(slopes * reach, np.inf)
