"""weight ‖X‖*, and the ball ‖X‖* <= radius. The prox acts on the singular values and keeps the vectors."""

import numpy as np

from ..linear import LinearMap
from ..runtime.arrays import Vector, peak
from .l1_ball import L1Ball
from .resolvent import ConicForm, Derivative, Resolvent, checked, symmetric_map, unknowns
from .spectral import PsdCone, Svec, divided_differences, with_diagonal
from .sublevel import at_most

_LARGEST_DIFFERENTIATED = 64
_SAFE_FOR_GRAM = (
    1e-3  # squaring loses singular values far below the largest; above this threshold they are cut anyway
)


class _Singular(Resolvent):
    differentiable = True

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape, self.size = shape, shape[0] * shape[1]

    def _matrix(self, v: Vector) -> Vector:
        """A view of X or its transpose, whichever is wide."""
        matrix = v.reshape(self.shape, order="F")
        return matrix if self.shape[0] <= self.shape[1] else matrix.T

    def _values(self, v: Vector) -> Vector:
        if not np.isfinite(v).all():
            return np.full(1, np.nan)
        return np.asarray(np.linalg.svd(self._matrix(v), compute_uv=False), dtype=float)

    def _moved(self, values: Vector, step: float) -> Vector:
        raise NotImplementedError

    def _slopes(self, values: Vector, step: float) -> Vector:
        """The Jacobian of `_moved`."""
        raise NotImplementedError

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        if not peak(v) < 1e150:
            out[:] = np.nan
            return
        matrix = self._matrix(v)
        squares, left = np.linalg.eigh(matrix @ matrix.T)
        values = np.sqrt(np.maximum(squares, 0))
        moved = self._moved(values, step[0])
        if values[-1] - moved[-1] >= _SAFE_FOR_GRAM * values[-1]:
            kept = moved > 0
            self._matrix(out)[:] = (left[:, kept] * (moved[kept] / values[kept])) @ (left[:, kept].T @ matrix)
        else:
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
            self._matrix(out)[:] = matrix + (left * (self._moved(values, step[0]) - values)) @ right

    def derivative(self, v: Vector, step: Vector) -> Derivative | None:
        if self.derivative_entries() is None or not np.isfinite(v).all():
            return None
        return Derivative.of_matrix(self.linearised(v, step)[1].toarray())

    def linearised(self, v: Vector, step: Vector) -> tuple[Vector, LinearMap]:
        """Between the singular vectors, symmetric and skew parts each have their own divided differences."""
        left, values, right = np.linalg.svd(v.reshape(self.shape[::-1]), full_matrices=False)
        values = np.maximum(values, 1e-100)  # so that the quotients below take their limits at 0
        moved, jacobian = self._moved(values, step[0]), self._slopes(values, step[0])
        symmetric = divided_differences(values, moved, jacobian)
        skew, kept = (moved[:, None] + moved) / (values[:, None] + values), moved / values

        def apply(w: Vector) -> Vector:
            change = w.reshape(*w.shape[:-1], *self.shape[::-1])
            turned = left.T @ change @ right.T
            mirrored = turned.swapaxes(-1, -2)
            core = (symmetric * (turned + mirrored) + skew * (turned - mirrored)) / 2
            beside = (left * kept) @ (left.T @ change - turned @ right)
            below = ((change @ right.T - left @ turned) * kept) @ right
            return (left @ with_diagonal(core, turned, jacobian) @ right + beside + below).reshape(w.shape)

        return np.zeros(self.size), symmetric_map(apply, self.size)

    def derivative_entries(self) -> int | None:
        return self.size**2 if self.size <= _LARGEST_DIFFERENTIATED else None

    def work(self) -> float:
        return 40_000 + 100.0 * min(self.shape) ** 2 + 0.3 * min(self.shape) * self.size


class NuclearNorm(_Singular):
    name = "singular value threshold"
    finite = True

    def __init__(self, shape: tuple[int, int], weight: float) -> None:
        super().__init__(shape)
        self.weight = float(checked(weight, "weight", 1, least=0)[0])

    def _moved(self, values: Vector, step: float) -> Vector:
        return np.maximum(values - step * self.weight, 0)

    def _slopes(self, values: Vector, step: float) -> Vector:
        return np.diag(1.0 * (values > step * self.weight))

    def summands(self, u: Vector) -> Vector:
        return np.full(self.size, self.weight * self._values(u).sum() / self.size)

    def conic(self) -> ConicForm:
        """Half the trace of a semidefinite [[U, X], [Xᵀ, V]]."""
        rows, svec = self.shape[0], Svec(sum(self.shape))
        corner = svec.place[:rows, rows:].ravel(order="F")
        others = np.setdiff1d(np.arange(svec.size), corner)
        (u, rest), put = unknowns(self.size, others.size), unknowns(svec.size)[0]
        cost = np.concatenate([np.zeros(self.size), self.weight / 2 * svec.identity[others]])
        matrix = np.sqrt(2) * put[corner].T @ u + put[others].T @ rest
        return ConicForm.of(cost, (matrix, 0, PsdCone(sum(self.shape))))

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return d, self.value(d)

    def slopes(self) -> Vector:
        return np.full(self.size, self.weight / np.sqrt(max(self.shape)))


class NuclearBall(_Singular):
    name = "projection on a nuclear norm ball"
    indicator = True

    def __init__(self, shape: tuple[int, int], radius: float) -> None:
        super().__init__(shape)
        self._ball = L1Ball([min(shape)], radius)
        self.radius = float(self._ball.radii[0])

    def _moved(self, values: Vector, step: float) -> Vector:
        return self._ball(values)

    def _slopes(self, values: Vector, step: float) -> Vector:
        return self._ball.derivative(values, np.ones(values.size)).toarray()

    def conic(self) -> ConicForm:
        return at_most(NuclearNorm(self.shape, 1.0).conic(), self.radius)

    def support(self, y: Vector) -> tuple[Vector, float]:
        return y, self.radius * float(self._values(y)[0])

    def lengths(self) -> Vector:
        return np.full(self.size, self.radius / np.sqrt(self.size))
