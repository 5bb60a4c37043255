"""A point near a solution of F(x) + Aᵀy = 0 and y ∈ ∂h(Ax + b), and the sizes against which to measure there.

The unknowns are z = (x, y), end to end. The conditions come in the same order: F + Aᵀy, and then the rows.
"""

import numpy as np

from ..linear import LinearMap
from ..linear.links import Links
from ..linear.products import rows_reached
from ..problem.workspace import Workspace
from ..resolvents import Box
from ..runtime.arrays import Indices, Vector, peak

_MOST_SWEEPS = 6  # links over which a size is passed on from the data; farther unknowns take their block's
_BALANCED = 0.1  # of a row's constant, which its other terms must reach: a far bound tells no size
_ROUNDING, _TINY = 1e-15, 1e-14  # a constant is noise if it is this small beside its block's, and in itself
_FIRM = 1e-3  # of its size, above which an unknown is no mere error of the solve
_HUGE = 1e4  # times the largest value in its block, above which a size is looked at again
_LOPSIDED = 100.0  # an entry that symmetric units leave this large shows rows in units of their own
_PASSES = 3  # of Ruiz's iteration, from a start that is nearly right


class Metric:
    """Sizes that follow the units of each variable and row, and owe nothing to another block of the model."""

    def __init__(self, work: Workspace, jacobian: LinearMap, z: Vector) -> None:
        n, A, h = work.n, work.problem.K, work.h
        self._work, self.single = work, _single_entries(A)
        links = Links()
        x, rows = links.add(n), links.add(work.m)
        links.join(x, jacobian, x)
        links.join(rows, A, x)
        links.tie(rows, rows if h.groups is None else rows[h.groups])
        self.blocks = links.labels()[: z.size]
        if h.curved:
            stiffness = np.nan_to_num(h.stiffness(work.rows_at(z[:n]).clip(*h.bounds)), posinf=0.0)
            jacobian = jacobian + A.T @ (LinearMap.diagonal(stiffness) @ A)
        self._jacobian, self._mirror = jacobian, jacobian.T if jacobian.explicit else jacobian
        self._constants = np.concatenate([np.abs(work.offset), np.maximum(np.abs(work.problem.b), h.lengths)])
        self.noise = self._constants * (
            self._constants < np.minimum(_ROUNDING * self.worst(self._constants), _TINY)
        )
        """The constants that are only the rounding of their block's data, as 0.3 - 0.1 - 0.2 is."""
        self._constants -= self.noise
        self._general = np.ones(z.size, dtype=bool)  # all conditions but the bounds
        self._general[n + self.single[0]] = h.gather(lambda r: not isinstance(r, Box))[self.single[0]]
        own = self.own_terms(z)
        self.sizes = self._sizes(np.abs(z), own)
        """How far each unknown can move before some condition changes by the size of its terms."""
        terms = np.maximum(own, self.pooled(self.products(self.sizes, True)))
        self.terms = np.where(terms > 0, terms, 1.0)
        """The size of each condition's terms, or of what they could be if they vanish here."""
        self.steps = self.terms[n:] / self.sizes[n:]
        self.units = self._units()
        """The factors for the rows of the linearised system, and for its columns, that equilibrate it."""

    def products(self, sizes: Vector, largest: bool = False) -> Vector:
        """For unknowns of these sizes, the sum (or the largest) of the terms that they add to each condition."""
        A, x, y = self._work.problem.K, sizes[: self._work.n], sizes[self._work.n :]
        first = self._jacobian.magnitudes(x, largest), A.T.magnitudes(y, largest)
        return np.concatenate([(np.maximum if largest else np.add)(*first), A.magnitudes(x, largest)])

    def own_terms(self, z: Vector) -> Vector:
        terms, x = self._constants + self.products(np.abs(z)), z[: self._work.n]
        for term in self._work.nonlinear:
            terms[: x.size] += term.left.magnitudes(np.abs(term.field.value(term.argument(x))))
        return self.pooled(terms)

    def pooled(self, sizes: Vector) -> Vector:
        """The rows of one cone share a size."""
        return np.concatenate([sizes[: self._work.n], self._work.h.pooled(sizes[self._work.n :])])

    def worst(self, values: np.ndarray) -> Vector:
        """Each magnitude, replaced by the largest in its block."""
        if not self.blocks.any():
            return np.full(values.size, peak(values))
        largest = np.zeros(values.size)
        np.maximum.at(largest, self.blocks, np.abs(values))
        return largest[self.blocks]

    def _sizes(self, at: Vector, own: Vector) -> Vector:
        """Sizes spread outwards from the conditions that hold data, as the others may hold only rounding errors."""
        n, A, h = self._work.n, self._work.problem.K, self._work.h
        is_row, constants = np.arange(at.size) >= n, self.pooled(self._constants)
        own = np.where(is_row, own - constants, own)
        anchored = (constants > 0) & (~is_row | (own >= _BALANCED * constants))
        at = self.pooled(at)

        def allowed_by(terms: Vector) -> Vector:
            """The sizes that the conditions with these terms allow, or 0 for an unknown that is in none of them."""
            inverse = np.where(terms > 0, 1 / terms, 0.0)
            on_x = np.maximum(self._mirror.magnitudes(inverse[:n], True), A.T.magnitudes(inverse[n:], True))
            rates = self.pooled(np.concatenate([on_x, A.magnitudes(inverse[:n], True)]))
            return np.where((rates > 0) & (rates < np.inf), np.maximum(1 / rates, at), 0.0)

        # A condition without data is as good, once it holds an unknown that is well above its own error.
        for _ in range(_MOST_SWEEPS):
            sizes = allowed_by(own * (anchored & self._general))  # a bound, such as 1e-9, counts only later
            if (waiting := self._general & ~anchored & (constants == 0) & (own > 0)).any():
                firm = at * ((sizes > 0) & (at >= _FIRM * sizes))
                waiting &= self.pooled(self.products(firm)) >= _BALANCED * own
            if not waiting.any():
                break
            anchored |= waiting
        # A huge size may come from a coefficient that is only rounding, so the other conditions get their say.
        sizes[sizes > _HUGE * np.where(is_row, self.worst(at * is_row), self.worst(at * ~is_row))] = 0.0
        weights = np.concatenate([np.zeros(n), h.slopes])
        np.copyto(sizes, np.maximum(weights, at), where=(sizes == 0) & (weights > 0))
        for kind in (~is_row, is_row):
            for _ in range(_MOST_SWEEPS):
                if sizes.all():
                    return self.pooled(sizes)
                passed = self.pooled(self.products(sizes, True))
                found = allowed_by(np.maximum(own, passed) * (anchored | (passed > 0))) * (sizes == 0)
                if not found.any():
                    break
                sizes += found
            known = self.worst(sizes * kind)  # with no data, a block has unit scale
            np.copyto(sizes, np.maximum(at, np.where(known > 0, known, 1.0)), where=kind & (sizes == 0))
        return self.pooled(sizes)

    def _units(self) -> Vector:
        """The same for a condition as for its unknown, which keeps a matrix symmetric, unless that unbalances it."""
        n, units = self._work.n, np.sqrt(self.sizes / self.terms)
        lopsided = self.worst(units * self.products(units, True)) > _LOPSIDED
        for _ in range(_PASSES):  # a bound either drops out or settles its entry, so it does not count
            columns = (units * self.products(units * self._general, True))[:n]
            units[:n] /= np.sqrt(np.where(columns > 0, columns, 1.0))
        if not self._jacobian.sized:  # random probes give only the overall size
            labels, lopsided[:] = self.blocks[:n], False
            units[:n] = np.exp(np.bincount(labels, np.log(units[:n]))[labels] / np.bincount(labels)[labels])
        return np.where(lopsided, [1 / self.terms, self.sizes], units)


class Point:
    """x, with the pair (u, y) on the graph of ∂h that is nearest to its rows and the given multipliers."""

    def __init__(self, work: Workspace, metric: Metric, z: Vector) -> None:
        self.x, self.u, steps = z[: work.n], np.empty(work.m), metric.steps
        rows = work.rows_at(self.x)
        self.v = rows + steps * z[work.n :]
        work.h.prox(self.v, steps, self.u)
        self.y = (self.v - self.u) / steps
        self.z = np.concatenate([self.x, self.y])
        self.misses = np.concatenate([work.operator(self.x) + work.problem.K.T.apply(self.y), rows - self.u])
        self.residual = metric.worst(np.where(np.isnan(self.misses), np.inf, self.misses / metric.terms))
        """For each condition, the largest relative miss in its block."""


def _single_entries(A: LinearMap) -> tuple[Indices, Indices, Vector]:
    """The rows that hold one entry of x, with its column and its coefficient."""
    plain = A.sparse_part
    single = np.diff(plain.indptr) == 1
    for chain in A.structured_chains:
        single[rows_reached(chain)] = False
    rows = np.flatnonzero(single)
    rows = rows[plain.data[plain.indptr[rows]] != 0]
    return rows, plain.indices[plain.indptr[rows]].astype(np.intp), plain.data[plain.indptr[rows]]
