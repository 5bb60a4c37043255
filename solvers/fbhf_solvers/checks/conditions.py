"""The optimality conditions at a point, and the size of each one's own terms."""

from functools import cached_property

import numpy as np

from ..problem.form import Candidate
from ..resolvents import Polyhedron, UserResolvent
from ..resolvents.block_sum import BlockSum
from ..runtime.arrays import Indices, Mask, Vector
from ..runtime.jit import kernel
from .curved_terms import CurvedTerms
from .model_terms import ModelTerms

_FAINT = 1e-4  # of the largest size in a set
_MISSED_DATUM = (
    1e-2  # of its block's largest constant: the most that a nonlinear condition with one may miss by
)
_EPSILON = 1e-16
_NO_CEILING = 1e150


def _at_data(sets: BlockSum, u: Vector) -> Vector:
    """|u| where it lies near a bound, a radius or a kink that is not zero. That is a constant term."""
    if not sets.lengths.any():
        return sets.lengths
    size, (lower, upper) = np.abs(u), sets.bounds
    apart = np.minimum(np.minimum(np.abs(u - lower), np.abs(upper - u)), np.abs(size - sets.lengths))
    return size * (2 * apart < size)


@kernel
def _ceiling(
    labels: Indices,
    count: int,
    norms: Vector,
    constants: Vector,
    weights: Vector,
    at_data: Vector,
    bends: Vector,
    curved: Vector,
) -> Vector:
    """The last three are for the entries of x. The last two are empty if no term is curved."""
    lengths, forces, out = np.zeros(count), np.zeros(count), np.empty(norms.size)
    for i in range(norms.size):
        length, force = constants[i] / norms[i] if norms[i] > 0 else 0.0, weights[i]
        if i < at_data.size:
            length, force = max(length, at_data[i]), max(force, constants[i])
        if i < curved.size and abs(curved[i]) < np.inf:
            force = max(force, abs(curved[i]))
        lengths[labels[i]], forces[labels[i]] = max(lengths[labels[i]], length), max(forces[labels[i]], force)
    for i in range(bends.size):
        if bends[i] and not lengths[labels[i]]:  # a curved term may hide its data
            lengths[labels[i]] = 1.0
    for i in range(norms.size):
        out[i] = norms[i] * (lengths[labels[i]] or _NO_CEILING)
        if i < at_data.size:
            out[i] = max(out[i], forces[labels[i]] or _NO_CEILING)
    return out


class Conditions:
    def __init__(self, terms: ModelTerms, candidate: Candidate, tol: float) -> None:
        self.work, self.terms, self.candidate, self.blocks = terms.work, terms, candidate, terms.blocks
        work, problem, n = terms.work, terms.work.problem, terms.work.n
        self.unknowns = np.abs(np.concatenate([candidate.x, candidate.y]))
        normal = candidate.normal if problem.equations is None else candidate.normal * ~problem.bare
        on_x = np.concatenate([work.matrix.apply(candidate.x), problem.K.apply(candidate.x)])
        self.residual = on_x + terms.offset
        self.residual[n:] -= candidate.u
        self.net = np.maximum(np.abs(on_x), np.abs(terms.offset))
        """The largest of the sums that are added up."""
        self.curved = CurvedTerms(work, candidate, tol) if work.curved else None
        parts = [problem.K.T.apply(candidate.y)] if work.m else []
        for part in (*parts, normal) if self.curved is None else (*parts, self.curved.operator, normal):
            self.residual[:n] += part
            np.maximum(self.net[:n], np.abs(part), out=self.net[:n])
        self.most: Vector | float = np.inf
        """No size is larger, so that terms that grow without bound and cancel cannot hide a constant."""
        if self.curved is not None:
            data = self.blocks.each(self.blocks.largest(terms.constants))
            self.most = np.where(terms.constants > 0, max(_MISSED_DATUM / tol, 1.0) * data, np.inf)
            rounding = _EPSILON * np.maximum(self.net, np.concatenate([self.curved.spread, np.zeros(work.m)]))
            lost = rounding > tol * self.most
            self.residual = np.where(lost, np.maximum(np.abs(self.residual), self.most), self.residual)
            np.minimum(self.net, self.most, out=self.net)

    @cached_property
    def spread(self) -> Vector:
        """The summed magnitudes of what is in those sums."""
        work, K = self.work, self.work.problem.K
        x, y = self.unknowns[: work.n], self.unknowns[work.n :]
        entries = work.matrix.magnitudes(x) + K.T.magnitudes(y) + (self.curved.spread if self.curved else 0.0)
        return np.concatenate([entries, K.magnitudes(x)])

    @cached_property
    def constants(self) -> Vector:
        """Each condition's constant term. A bound that a row rests on is one, and so is a penalty's full slope."""
        work, full = self.work, self.work.g.slopes
        if full.any():
            full = full * ((2 * np.abs(self.candidate.normal) > full) & ~work.g.curves)
        return np.maximum(self.terms.constants, np.concatenate([full, _at_data(work.h, self.candidate.u)]))

    @cached_property
    def anchored(self) -> Mask:
        """Marks the conditions that have a constant term, or share a cone with one. They get no floor."""
        return self.shared(self.constants) > 0

    @cached_property
    def longest(self) -> Vector:
        """Each block's largest entry of x."""
        return self.blocks.largest(self.unknowns[: self.work.n])

    @cached_property
    def length(self) -> Vector:
        """For each block, the size of x that its data suggest, but no more than the larger of x and 1."""
        return np.minimum(self.terms.length, np.maximum(self.longest, 1.0))

    @cached_property
    def ceiling(self) -> Vector:
        """The size that the block's largest datum gives each condition. A diverging point does not raise it."""
        work, terms = self.work, self.terms
        at_data = _at_data(work.g, self.candidate.x)
        bends = slopes = at_data[:0]
        if self.curved is not None:
            bends, slopes = self.curved.held.astype(float), self.curved.value
        return _ceiling(
            self.blocks.labels,
            self.blocks.count,
            terms.norms,
            self.constants,
            terms.weights,
            at_data,
            bends,
            slopes,
        )

    @cached_property
    def _own_size(self) -> Vector:
        n, cancelled, size = self.work.n, self.terms.cancelled * self.spread, self.net.copy()
        if (cancelled > size).any():
            np.maximum(size, np.minimum(cancelled, self.ceiling), out=size)
        if self.curved is not None:
            np.maximum(size[:n], self.curved.inside(self.candidate.x, self.constants[:n] == 0), out=size[:n])
        return np.minimum(size, self.most)

    @cached_property
    def _faint(self) -> Mask | None:
        """The entries of an equilibrium that are too small to borrow the size of the others in their set."""
        work, size = self.work, self._own_size[: self.work.n]
        if work.problem.optimisation or work.g.groups is None:
            return None
        loose = work.g.gather(lambda resolvent: float(isinstance(resolvent, Polyhedron | UserResolvent))) > 0
        return (loose | (self.curved is not None and self.curved.held)) & (
            size < _FAINT * work.g.pooled(size)
        )

    @cached_property
    def size(self) -> Vector:
        """The size of each condition's own terms."""
        size, work = self.shared(self._own_size), self.work
        if self._faint is not None:
            np.maximum(size[: work.n], work.g.pooled(np.abs(self.candidate.normal)), out=size[: work.n])
        return size

    def shared(self, values: Vector) -> Vector:
        """Nonnegative values, each replaced by the largest in its cone, ball or simplex."""
        g, h, n = self.work.g, self.work.h, self.work.n
        if g.groups is None and h.groups is None:
            return values
        entries = g.pooled(values[:n])
        if self._faint is not None:
            entries = np.where(self._faint, values[:n], entries)
        return np.concatenate([entries, h.pooled(values[n:])])
