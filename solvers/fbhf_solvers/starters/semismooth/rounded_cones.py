"""A smooth stand-in for the projection on second-order cones, which Newton's method finds easier to follow."""

import numpy as np
import scipy.sparse as sp

from ...resolvents import SecondOrderCones
from ...resolvents.resolvent import Derivative, Resolvent
from ...runtime.arrays import Vector


class RoundedCones(Resolvent):
    """Each eigenvalue λ goes to (λ + √(λ² + 4ε²)) / 2 and not to max(λ, 0). `radii` holds ε for each entry."""

    name = "rounded projection on second-order cones"

    def __init__(self, cones: SecondOrderCones, radii: Vector) -> None:
        self._cones, self.size, self._squares = cones, cones.size, radii[cones.heads] ** 2

    def _spectrum(self, v: Vector) -> tuple[Vector, Vector, sp.csc_array]:
        """The two new eigenvalues of each cone, their square roots √(λ² + 4ε²), and the eigenvectors."""
        height, (radius, vectors) = v[self._cones.heads], self._cones.axes(v)
        eigenvalues = np.array([height + radius, height - radius])
        roots = np.sqrt(eigenvalues**2 + 4 * self._squares)
        far = (np.abs(eigenvalues) + roots) / 2
        return np.where(eigenvalues > 0, far, self._squares / far), roots, vectors

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        values, roots, _ = self._spectrum(v)
        out[:] = v * (values.sum(axis=0) / roots.sum(axis=0))[self._cones.group]
        out[self._cones.heads] = values.mean(axis=0)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        values, roots, vectors = self._spectrum(v)
        across = values.sum(axis=0) / roots.sum(axis=0)
        return Derivative(across[self._cones.group], vectors, (values / roots).ravel(), np.tile(across, 2))
