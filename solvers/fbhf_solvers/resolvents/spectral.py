"""Functions of a symmetric matrix's eigenvalues. The prox acts on them and keeps the eigenvectors.

A matrix is stored as its svec: the lower triangle by columns, with off-diagonal entries times √2.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..linear import LinearMap
from ..runtime.arrays import Vector
from .box import nonnegative
from .exponential_cone import ExponentialCones
from .logarithm import NegLog
from .resolvent import ConicForm, Derivative, Resolvent, symmetric_map, unknowns
from .sum_largest import SumLargest
from .triples import triples

_LARGEST_DIFFERENTIATED = 400  # entries; the derivative is dense


class Svec:
    def __init__(self, order: int) -> None:
        self.size = order * (order + 1) // 2
        self.columns, self.rows = np.triu_indices(order)
        self.stretch = np.where(self.rows == self.columns, 1.0, np.sqrt(2))
        self.place = np.empty((order, order), dtype=np.intp)
        self.place[self.rows, self.columns] = self.place[self.columns, self.rows] = np.arange(self.size)
        self.identity = (self.rows == self.columns).astype(float)

    def unpack(self, v: Vector) -> Vector:
        return (v / self.stretch)[..., self.place]

    def pack(self, matrices: Vector) -> Vector:
        return matrices[..., self.rows, self.columns] * self.stretch


def divided_differences(values: Vector, moved: Vector, jacobian: Vector) -> Vector:
    """(movedᵢ − movedⱼ) / (valuesᵢ − valuesⱼ), or its limit where rounding would spoil that."""
    gaps = values[:, None] - values
    apart = np.abs(gaps) > 1e-12 * np.abs(values).max()
    limits = jacobian.diagonal()[:, None] - jacobian * (1 - np.eye(values.size))
    return np.where(apart, (moved[:, None] - moved) / np.where(apart, gaps, 1), limits)


def with_diagonal(result: Vector, turned: Vector, jacobian: Vector) -> Vector:
    """Sets the diagonal of `result`, a matrix or a stack of them, to `jacobian` times that of `turned`."""
    np.einsum("...ii->...i", result)[:] = np.einsum("...ii->...i", turned) @ jacobian
    return result


class Spectral(Resolvent):
    differentiable = True

    def __init__(self, order: int, inner: Resolvent) -> None:
        self.order, self._inner, self._svec = order, inner, Svec(order)
        self.size, self.indicator, self.finite = self._svec.size, inner.indicator, inner.finite

    def _decomposed(self, v: Vector) -> tuple[Vector, Vector]:
        if not np.isfinite(v).all():
            return np.full(self.order, np.nan), np.full((self.order, self.order), np.nan)
        return np.linalg.eigh(self._svec.unpack(v))

    def _composed(self, values: Vector, basis: Vector) -> Vector:
        used = values != 0
        return self._svec.pack((basis[:, used] * values[used]) @ basis[:, used].T)

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        values, basis = self._decomposed(v)
        moved = self._inner(values, step[0])
        if np.count_nonzero(moved - values) < np.count_nonzero(moved):
            out[:] = v + self._composed(moved - values, basis)
        else:
            out[:] = self._composed(moved, basis)

    def summands(self, u: Vector) -> Vector:
        return np.full(self.size, self._inner.value(self._decomposed(u)[0]) / self.size)

    def _bound(self, v: Vector, read: Callable[[Vector], tuple[Vector, float]]) -> tuple[Vector, float]:
        values, basis = self._decomposed(v)
        values, bound = read(values)
        return self._composed(values, basis), bound

    def support(self, y: Vector) -> tuple[Vector, float]:
        return self._bound(y, self._inner.support)

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return self._bound(d, self._inner.recession)

    def _rates(self, v: Vector, step: Vector) -> tuple[Vector, Vector, Vector]:
        """The eigenvectors, and the inner prox's Jacobian and divided differences."""
        steps, (values, basis) = np.full(self.order, step[0]), self._decomposed(v)
        inner = self._inner.derivative(values, steps)
        assert inner is not None
        jacobian = inner.toarray()
        return basis, jacobian, divided_differences(values, self._inner(values, steps), jacobian)

    def derivative(self, v: Vector, step: Vector) -> Derivative | None:
        """In the eigenbasis, off-diagonal entries are multiplied by the divided differences of the inner prox."""
        if self.derivative_entries() is None:
            return None
        svec, (basis, jacobian, differences) = self._svec, self._rates(v, step)
        rates = differences[svec.rows, svec.columns]
        vectors, diagonal = svec.pack(basis @ svec.unpack(np.eye(self.size)) @ basis.T), np.diag(svec.place)
        rates[diagonal], mixing = np.linalg.eigh(np.nan_to_num(jacobian))
        vectors[diagonal] = mixing.T @ vectors[diagonal]
        return Derivative.of_blocks(vectors[None], rates)

    def linearised(self, v: Vector, step: Vector) -> tuple[Vector, LinearMap | None]:
        svec, (basis, jacobian, differences) = self._svec, self._rates(v, step)
        if (differences == 1).all() and (jacobian == np.eye(self.order)).all():
            return np.ones(self.size), None

        def apply(w: Vector) -> Vector:
            turned = basis.T @ svec.unpack(w) @ basis
            return svec.pack(basis @ with_diagonal(differences * turned, turned, jacobian) @ basis.T)

        return np.zeros(self.size), symmetric_map(apply, self.size)

    def derivative_entries(self) -> int | None:
        return self.size**2 if self.size <= _LARGEST_DIFFERENTIATED else None

    def slopes(self) -> Vector:
        return np.full(self.size, self._inner.slopes()[0])

    def work(self) -> float:
        return 25_000 + 80.0 * self.order**2 + 0.3 * self.order**3


class PsdCone(Spectral):
    name = "projection on the semidefinite cone"

    def __init__(self, order: int) -> None:
        super().__init__(order, nonnegative(order))


class LambdaMax(Spectral):
    name = "prox of the largest eigenvalue"

    def __init__(self, order: int, weight: float) -> None:
        super().__init__(order, SumLargest([order], 1, weight))

    def conic(self) -> ConicForm:
        u, top = unknowns(self.size, 1)
        rows = sp.csr_array(self._svec.identity[:, None]) @ top - u
        return ConicForm.of(np.append(np.zeros(self.size), self.slopes()[0]), (rows, 0, PsdCone(self.order)))


class NegLogDet(Spectral):
    name = "prox of the log determinant"

    def __init__(self, order: int, weight: float) -> None:
        self._logs = NegLog(np.full(order, weight))
        super().__init__(order, self._logs)

    def conic(self) -> ConicForm:
        """[[U, Z], [Zᵀ, diag Z]] is semidefinite for a lower triangular Z, and −log Zᵢᵢ <= tᵢ."""
        order, small, large = self.order, self._svec, Svec(2 * self.order)
        u, z, t = unknowns(self.size, self.size, order)
        put, diagonal = unknowns(large.size)[0], z[np.diag(small.place)]
        rows = (
            put[large.place[small.rows, small.columns]].T @ u + put[np.diag(large.place)[order:]].T @ diagonal
        )
        rows += np.sqrt(2) * put[large.place[small.rows, small.columns + order]].T @ z
        logs = (*triples(-t, 1.0, diagonal), ExponentialCones(order))
        cost = np.concatenate([np.zeros(2 * self.size), self._logs.weights])
        return ConicForm.of(cost, (rows, 0, PsdCone(2 * order)), logs)
