"""Newton steps on the support, for a problem with no rows whose operator is a gradient.

Method 1 finds quickly which entries should leave their kinks, and slowly how far. On the face that they span, g
is smooth, so one linear system gives the rest. An entry that meets a kink on the way stays there, and the step
goes on without it. The point is proposed only if the objective has fallen.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linear import LinearMap
from ...linear.submaps import columns, dense_entries, principal
from ...problem.workspace import Workspace
from ...resolvents import L1Ball, Simplex
from ...resolvents.kinks import Face, kinks_of
from ...runtime.arrays import Indices, Vector
from ..restriction import has_sparse_gram, weighted_gram
from . import face_descent

_LEAST_DAMPING = 1e-9  # of the diagonal; more entries than equations leave the Hessian singular
_FIRST_DAMPING = 1e-4  # for an objective that is not quadratic, whose curvature may be far larger nearby
_HALVINGS = 20


def applies(work: Workspace) -> bool:
    problem = work.problem
    known = all(kinks_of(resolvent) for resolvent, _ in work.g.blocks)
    smooth = all(term.field.differentiable and term.inner.explicit for term in problem.terms)
    descends = problem.monotone is True and (problem.optimisation or problem.affine)
    return not work.m and work.symmetric and problem.psd.explicit and smooth and descends and known


def has_budgets(work: Workspace) -> bool:
    """Whether a simplex or an l1 ball fixes a sum of entries. Each step then needs a dense factorisation."""
    return any(isinstance(resolvent, Simplex | L1Ball) for resolvent, _ in work.g.blocks)


class _Hessian(NamedTuple):
    map: LinearMap
    diagonal: Vector
    """Exact for sparse data, and otherwise a guess."""


class SupportNewton:
    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._kinks = [(kinks, at) for resolvent, at in work.g.blocks if (kinks := kinks_of(resolvent))]
        self._is_exact = not work.nonlinear and work.g.groups is None
        self._damping = _FIRST_DAMPING if work.nonlinear else _LEAST_DAMPING
        self._typical = (work.scaling.curvature or 1.0) / work.scaling.primal**2
        maps = [work.problem.psd, *(term.inner for term in work.problem.terms)]
        self._may_iterate = not (any(map(dense_entries, maps)) or has_budgets(work))
        # A structured matrix, such as one that acts on each column of a variable, is dear to write out.
        self._structured = not all(linear.is_sparse for linear in maps)
        self.seconds = 0.0
        """The estimated cost of the last step."""

    def cost(self, x: Vector) -> float:
        """Estimated seconds for a step from x, if no entry meets a kink."""
        face = self._face(x)
        return self._cost(int(np.count_nonzero(face.lower < face.upper)))

    def step(self, x: Vector) -> Vector | None:
        """A better point than x, which is in the domain of g; or None."""
        face = self._face(x)
        free = np.flatnonzero(face.lower < face.upper)
        self.seconds = self._cost(free.size)
        if not free.size or (hessian := self._hessian(x, face, free)) is None:
            return None
        gradient = (self._work.operator(x) + face.slope)[free]
        model = face_descent.Model(gradient, x[free], face.lower[free], face.upper[free])
        end = x.copy()
        end[free] = self._descend(hessian, model, free, face.sums)
        if not (np.isfinite(end).all() and gradient @ (end - x)[free] < 0):
            return None
        return end if self._is_exact else self._search(x, end)

    def _iterates(self, size: int) -> bool:
        """Whether conjugate gradients are forecast to beat a factorisation on so many free entries."""
        if not self._may_iterate or self._structured:
            return self._may_iterate
        products = face_descent.iterating_seconds(self._work.operator_work * size / self._work.n)
        return products < face_descent.factoring_seconds(size, 0)

    def _cost(self, size: int) -> float:
        if self._iterates(size):
            return face_descent.iterating_seconds(self._work.operator_work)
        rows = sum(term.offset.size for term in self._work.problem.terms if not term.inner.is_sparse)
        return face_descent.factoring_seconds(size, rows)

    def _face(self, x: Vector) -> Face:
        size, rows, hessians = x.size, [], []
        slope, lower, upper = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
        for kinks, place in self._kinks:
            face = kinks.face(x[place])
            slope[place], lower[place], upper[place] = face[:3]
            if face.sums is not None:
                rows.append(face.sums @ sp.eye_array(size, format="csr")[place])
            if face.hessian is not None:
                picked = LinearMap.selection(np.arange(size)[place], size)
                hessians.append(picked.T @ face.hessian @ picked)
        sums = sp.vstack(rows, format="csr") if rows else None
        return Face(slope, lower, upper, sums, LinearMap.sum(hessians) if hessians else None)

    def _hessian(self, x: Vector, face: Face, free: Indices) -> _Hessian | None:
        """In the free entries. For conjugate gradients, a product that would fill stays factored."""
        problem, factored = self._work.problem, np.zeros(free.size)
        parts = [principal(part, free) for part in (problem.psd, face.hessian) if part is not None]
        for term in problem.terms:
            inner, core = columns(term.inner, free), term.field.jacobian(term.argument(x))
            if core is None:
                return None
            fills = self._iterates(free.size) and not has_sparse_gram(inner)
            gram = None if fills else weighted_gram(inner, core)
            if gram is None:
                gram = LinearMap((free.size, free.size), [(inner.T, core, inner)])
                factored += core.sparse_part.diagonal() @ inner.sparse_part.power(2)
                factored += 0.0 if inner.is_sparse else self._typical[free]
            parts.append(gram)
        total = LinearMap.sum(parts)
        return _Hessian(total, total.sparse_part.diagonal() + factored)

    def _descend(
        self, hessian: _Hessian, model: face_descent.Model, free: Indices, sums: sp.csr_array | None
    ) -> Vector:
        typical = self._typical[free]
        if self._iterates(free.size):
            damping = self._damping * np.maximum(hessian.diagonal, typical)
            diagonal = np.where(hessian.diagonal > 0, hessian.diagonal + damping, typical)
            damped = hessian.map + LinearMap.diagonal(damping)
            end, self.seconds = face_descent.by_conjugate_gradients(damped, diagonal, model)
            return end
        dense = np.array(hessian.map.toarray(), order="C")
        dense.flat[:: free.size + 1] += self._damping * np.maximum(dense.diagonal(), typical)
        rows = np.zeros((0, free.size)) if sums is None else sums[:, free].toarray()
        end, seconds = face_descent.by_factorising(dense, model, rows)
        self.seconds += seconds
        return end

    def _search(self, x: Vector, end: Vector) -> Vector | None:
        """Shortens the step until the objective falls, and damps the next by as much."""
        value, length, point = self._objective(x), 1.0, end.copy()
        for _ in range(_HALVINGS):
            for kinks, place in self._kinks:
                point[place] = kinks.stopped(x[place], point[place])
            if self._objective(point) <= value:
                self._damping = max(self._damping * (0.01 if length == 1 else 1 / length), _LEAST_DAMPING)
                return point
            length /= 2
            point = x + length * (end - x)
        return None

    def _objective(self, x: Vector) -> float:
        work, problem = self._work, self._work.problem
        value = sum(resolvent.value(x[place]) for resolvent, place in work.g.blocks)
        if problem.affine:
            return value + float(x @ (work.offset + work.matrix.apply(x) / 2))
        value += sum(term.field.potential(term.argument(x)) for term in problem.terms)
        return value + float(x @ (problem.offset + problem.psd.apply(x) / 2))
