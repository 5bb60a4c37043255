"""Newton steps on the support, for a problem with no rows whose operator is a gradient.

Method 1 finds quickly which entries should leave their kinks, and slowly how far. On the face that they span, g
is affine, so one factorisation gives the rest. An entry that meets a kink on the way stays there, and the step
goes on without it. The point is proposed only if the objective has fallen.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs

from ...linear.submaps import columns, principal
from ...problem.workspace import Workspace
from ...resolvents.kinks import Face, kinks_of
from ...runtime.arrays import Indices, Vector
from ..restriction import weighted_gram

_LEAST_DAMPING = 1e-9  # of the diagonal; more entries than equations leave the Hessian singular
_FIRST_DAMPING = 1e-4  # for a loss that is not quadratic, whose curvature may be far larger nearby
_HALVINGS = 20
_BATCH = 48  # columns of the inverse that are found at once, since the factor is then read only once
_FLOP, _READ, _CALLS = 4e-11, 4e-10, 3e-5  # seconds: in a matrix product, for an entry of a matrix, in Python


def applies(work: Workspace) -> bool:
    problem = work.problem
    polyhedral = all((kinks := kinks_of(r)) and kinks.face(np.zeros(r.size)) for r, _ in work.g.blocks)
    smooth = all(term.field.differentiable and term.inner.explicit for term in problem.terms)
    descends = problem.monotone is True and (problem.optimisation or problem.affine)
    return not work.m and work.symmetric and problem.psd.explicit and smooth and descends and polyhedral


class SupportNewton:
    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._kinks = [(kinks, at) for resolvent, at in work.g.blocks if (kinks := kinks_of(resolvent))]
        self._damping = _FIRST_DAMPING if work.nonlinear else _LEAST_DAMPING
        self.seconds = 0.0
        """The estimated cost of the last step."""

    def cost(self, x: Vector) -> float:
        """Estimated seconds for a step from x, if no entry meets a kink."""
        face = self._face(x)
        return self._cost(int(np.count_nonzero(face.lower < face.upper)))

    def _cost(self, size: int) -> float:
        rows = sum(term.offset.size for term in self._work.problem.terms if not term.inner.is_sparse)
        return 10 * _CALLS + 10 * _READ * size * (size + rows) + _FLOP * size**2 * (size / 2 + rows)

    def step(self, x: Vector) -> Vector | None:
        """A better point than x, which is in the domain of g; or None."""
        work, face = self._work, self._face(x)
        free = np.flatnonzero(face.lower < face.upper)
        self.seconds = self._cost(free.size)
        if not free.size or (factor := self._factor(x, free)) is None:
            return None
        gradient, start = (work.operator(x) + face.slope)[free], x[free]
        sums = np.zeros((0, free.size)) if face.sums is None else face.sums[:, free].toarray()
        end, stops = _descend(factor, gradient, start, face.lower[free], face.upper[free], sums)
        self.seconds += stops * (_CALLS + free.size * (4 * _FLOP * free.size + _READ * stops / 2))
        if not (np.isfinite(end).all() and gradient @ (end - start) < 0):
            return None
        exact = not work.nonlinear and face.sums is None
        value, length, point = 0.0 if exact else self._objective(x), 1.0, x.copy()
        for _ in range(_HALVINGS):
            point[free] = end if length == 1 else start + length * (end - start)
            if face.sums is not None:
                work.g.prox(point.copy(), np.full(work.n, 1e-200), point)
            if exact or self._objective(point) <= value:
                self._damping = max(self._damping * (0.01 if length == 1 else 1 / length), _LEAST_DAMPING)
                return point
            length /= 2
        return None

    def _face(self, x: Vector) -> Face:
        size, rows = x.size, []
        slope, lower, upper = np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)
        for kinks, place in self._kinks:
            face = kinks.face(x[place])
            assert face is not None
            slope[place], lower[place], upper[place] = face[:3]
            if face.sums is not None:
                rows.append(face.sums @ sp.eye_array(size, format="csr")[place])
        return Face(slope, lower, upper, sp.vstack(rows, format="csr") if rows else None)

    def _factor(self, x: Vector, free: Indices) -> Vector | None:
        """The lower Cholesky factor of the damped Hessian in the free entries."""
        work = self._work
        hessian = np.array(principal(work.problem.psd, free).toarray(), order="C")
        for term in work.problem.terms:
            inner, core = columns(term.inner, free), term.field.jacobian(term.argument(x))
            if core is None:
                return None
            hessian += (weighted_gram(inner, core) or inner.T @ (core @ inner)).toarray()
        bound = work.scaling.curvature / work.scaling.primal[free] ** 2
        hessian.flat[:: free.size + 1] += self._damping * np.maximum(hessian.diagonal(), bound)
        factor, failed = dpotrf(hessian.T, lower=True, clean=False, overwrite_a=True)
        return None if failed else factor

    def _objective(self, x: Vector) -> float:
        work, problem = self._work, self._work.problem
        value = sum(resolvent.value(x[place]) for resolvent, place in work.g.blocks)
        if problem.affine:
            return value + float(x @ (work.offset + work.matrix.apply(x) / 2))
        value += sum(term.field.potential(term.argument(x)) for term in problem.terms)
        return value + float(x @ (problem.offset + problem.psd.apply(x) / 2))


def _descend(
    factor: Vector, gradient: Vector, start: Vector, lower: Vector, upper: Vector, sums: Vector
) -> tuple[Vector, int]:
    """Towards the quadratic model's minimum, holding each entry that meets a bound. Also how many were held.

    Each condition that is added takes a matrix of rank one off the inverse Hessian.
    """

    def solve(right: Vector) -> Vector:
        return dpotrs(factor, right.T, lower=True)[0].T

    size, count = start.size, 0
    point, target = start.copy(), start - solve(gradient)
    removed, held = np.empty((size + 1, size)), np.zeros(size, bool)
    inverse: dict[int, Vector] = {}

    def impose(column: Vector, pivot: float, miss: float) -> bool:
        """Moves the target along a column of the inverse, until the condition's `miss` is made up."""
        nonlocal count, target
        if count >= size or not pivot > 0:
            return False
        target += column * (miss / pivot)
        removed[count], count = column / math.sqrt(pivot), count + 1
        np.copyto(target, point, where=held)
        return True

    for row, solved in zip(sums, solve(sums) if sums.size else ()):
        column = solved - (removed[:count] @ row) @ removed[:count]
        if not impose(column, column @ row, row @ (point - target)):
            return point, count
    while (crossing := ((target < lower) | (target > upper)).nonzero()[0]).size:
        move = target - point
        ends = target[crossing].clip(lower[crossing], upper[crossing])
        lengths = (ends - point[crossing]) / move[crossing]
        first = lengths.argmin()
        if (entry := int(crossing[first])) not in inverse:
            soon = [entry, *(i for i in crossing[lengths.argsort()[:_BATCH]].tolist() if i not in inverse)]
            inverse.update(zip(soon, solve(np.equal.outer(soon, np.arange(size)).astype(float))))
        point += lengths[first] * move
        point[entry], held[entry] = ends[first], True
        column = inverse.pop(entry) - removed[:count, entry] @ removed[:count]
        if not impose(column, column[entry], point[entry] - target[entry]):
            return point.clip(lower, upper), count
    return target, count
