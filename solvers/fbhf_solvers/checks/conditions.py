"""The optimality conditions at a point, and the size of each one's own terms.

Arrays hold the n entries of F(x) + v + Kᵀy and then the m rows of Kx + b − u.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..linear import LinearMap
from ..problem.components import components_of
from ..problem.form import Candidate
from ..problem.sizes import NEVER_NEGLIGIBLE
from ..problem.workspace import Workspace
from ..resolvents.block_sum import BlockSum
from ..runtime.arrays import Vector
from .curved_terms import CurvedTerms

# Terms may cancel, so a size is at least this share of their summed magnitudes.
_CANCELLED_ENTRY, _CANCELLED_ROW = 1e-2, 1e-3
_ROUNDED_DATUM = 1e-14  # of its block's largest: a smaller constant is what rounding leaves of a zero
_FAINT = 1e-4  # of the largest size in a set


class Terms:
    """What is known of the conditions' terms before any point is."""

    def __init__(self, work: Workspace) -> None:
        self.blocks, K = components_of(work), work.problem.K
        self.norms = work.kept("row norms", lambda: magnitudes(work.matrix, K, np.ones(work.n)))
        """Each condition's largest coefficient of x."""
        penalties = work.h.gather(lambda resolvent: float(resolvent.finite))
        self.penalised: list[NDArray[np.bool_]] = []
        """If there are penalties on rows: the entries that they act on, and those rows."""
        if penalties.any():
            marked, rows = np.concatenate([K.T.magnitudes(penalties), penalties]) > 0, np.arange(work.n + work.m) >= work.n
            self.penalised = [marked & ~rows, marked & rows]
        self.shares = np.concatenate([np.full(work.n, _CANCELLED_ENTRY), np.maximum(penalties, _CANCELLED_ROW)])
        self.weights = np.concatenate([work.g.slopes, work.h.slopes * self.norms[work.n :]])
        """The slopes that penalties give to x."""
        self.bounds = np.concatenate([work.g.lengths, work.h.lengths / self.norms[work.n :]])
        constants = np.abs(np.concatenate([work.offset, work.problem.b]))
        if ((constants > 0) & (constants < NEVER_NEGLIGIBLE)).any():
            data = self.blocks.largest(np.fmax(np.maximum(constants, self.weights), self.bounds))
            constants[constants < np.minimum(_ROUNDED_DATUM * self.blocks.each(data), NEVER_NEGLIGIBLE)] = 0
        self.constants = constants
        """Without those that are only the rounding of their block's data."""


def magnitudes(matrix: LinearMap, K: LinearMap, x: Vector, y: Vector | None = None) -> Vector:
    """Each condition's largest linear term, for x >= 0 and y >= 0."""
    entries = matrix.magnitudes(x, True)
    if y is not None and y.any():
        np.maximum(entries, K.T.magnitudes(y, True), out=entries)
    return np.concatenate([entries, K.magnitudes(x, True)])


def _at_data(sets: BlockSum, u: Vector) -> Vector:
    """|u| where it lies near a bound, a radius or a kink that is not zero. That is a constant term."""
    size, (lower, upper) = np.abs(u), sets.bounds
    apart = np.minimum(np.minimum(np.abs(u - lower), np.abs(upper - u)), np.abs(size - sets.lengths))
    return size * (2 * apart < size)


class Conditions:
    def __init__(self, work: Workspace, terms: Terms, candidate: Candidate, tol: float) -> None:
        self.work, self.terms, self.candidate, self.blocks = work, terms, candidate, terms.blocks
        problem, n, x = work.problem, work.n, candidate.x
        self.unknowns = z = np.abs(np.concatenate([x, candidate.y]))
        normal = candidate.normal if problem.equations is None else candidate.normal * ~problem.bare
        on_x = np.concatenate([work.matrix.apply(x), problem.K.apply(x)])
        constants = np.concatenate([work.offset, problem.b])
        self.residual = on_x + constants + np.concatenate([normal, -candidate.u])
        self.net = np.maximum(np.abs(on_x), np.abs(constants))
        """The largest of the sums that are added up."""
        self.spread = np.concatenate([work.matrix.magnitudes(z[:n]), problem.K.magnitudes(z[:n])])
        """The summed magnitudes of what is in those sums."""
        self.net[:n] = np.maximum(self.net[:n], np.abs(normal))
        if work.m:
            pull = problem.K.T.apply(candidate.y)
            self.residual[:n] += pull
            self.net[:n] = np.maximum(self.net[:n], np.abs(pull))
            self.spread[:n] += problem.K.T.magnitudes(z[n:])
        self.curved = CurvedTerms(work, candidate, tol) if work.curved else None
        if self.curved is not None:
            self.residual[:n] += self.curved.operator
            self.net[:n] = np.maximum(self.net[:n], self.curved.size(self.constants[:n] == 0))
            self.spread[:n] += self.curved.spread

    @cached_property
    def constants(self) -> Vector:
        """Each condition's constant term. A bound that a row rests on is one, and so is a penalty's full slope."""
        work, slope = self.work, np.abs(self.candidate.normal)
        full = slope * ((2 * slope > work.g.slopes) & (work.g.slopes > 0) & ~work.g.curves)
        return np.maximum(self.terms.constants, np.concatenate([full, _at_data(work.h, self.candidate.u)]))

    @cached_property
    def length(self) -> Vector:
        """For each block, the size of x that its data suggest, but no more than the larger of x and 1."""
        lengths = np.where(self.terms.constants > 0, self.terms.constants / self.terms.norms, self.terms.bounds)
        longest = self.blocks.largest(self.unknowns[: self.work.n])
        return np.minimum(self.blocks.typical(lengths, 1.0), np.maximum(longest, 1.0))

    @cached_property
    def ceiling(self) -> Vector:
        """The most that cancelling terms count for: the block's largest datum. So a diverging point cannot pass."""
        work, blocks, norms, n = self.work, self.blocks, self.terms.norms, self.work.n
        lengths, forces = np.where(norms > 0, self.constants / norms, 0.0), self.terms.weights.copy()
        lengths[:n] = np.maximum(lengths[:n], _at_data(work.g, self.candidate.x))
        forces[:n] = np.maximum(forces[:n], self.constants[:n])
        if self.curved is not None:
            lengths[:n] = np.maximum(lengths[:n], self.unknowns[:n] * self.curved.arguments)
            forces[:n] = np.maximum(forces[:n], self.curved.spread)
        length, force = (np.where(most > 0, most, 1e150) for most in map(blocks.largest, (lengths, forces)))
        ceiling = norms * blocks.each(length)
        ceiling[:n] = np.maximum(ceiling, blocks.each(force))[:n]
        return ceiling

    @cached_property
    def _own_size(self) -> Vector:
        return np.maximum(self.net, np.minimum(self.terms.shares * self.spread, self.ceiling))

    @cached_property
    def _faint(self) -> NDArray[np.bool_] | None:
        """The curved entries of an equilibrium that are too small to borrow the size of the others in their set."""
        work, size = self.work, self._own_size[: self.work.n]
        if self.curved is None or work.problem.optimisation or work.g.groups is None:
            return None
        pushed = work.g.pooled(np.abs(self.candidate.normal))
        return self.curved.held & (np.maximum(size, pushed) < _FAINT * work.g.pooled(size))

    @cached_property
    def size(self) -> Vector:
        """The size of each condition's own terms."""
        return self.shared(self._own_size)

    def shared(self, values: Vector) -> Vector:
        """Nonnegative values, each replaced by the largest in its cone, ball or simplex."""
        g, h, n = self.work.g, self.work.h, self.work.n
        if g.groups is None and h.groups is None:
            return values
        entries = g.pooled(values[:n])
        if self._faint is not None:
            entries = np.where(self._faint, values[:n], entries)
        return np.concatenate([entries, h.pooled(values[n:])])
