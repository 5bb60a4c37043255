"""Dense symmetric systems, by Cholesky's method."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...runtime.arrays import Vector


class Cholesky(NamedTuple):
    lower: Vector

    @staticmethod
    def of(matrix: Vector) -> "Cholesky | None":
        """Overwrites `matrix`. None if it is not positive definite."""
        lower, failed = lapack.dpotrf(matrix.T, 1, 0, 1)
        return None if failed else Cholesky(lower)

    def solve(self, right: Vector) -> Vector:
        """For one right-hand side, or for one in each row."""
        return lapack.dpotrs(self.lower, right.T, 1)[0].T


def null_vectors(gram: Vector, least: float) -> Vector:
    """As columns, the eigenvectors of a semidefinite matrix whose eigenvalues are below `least`."""
    if Cholesky.of(gram - least * np.eye(len(gram))):  # the usual case, at a tenth of the cost
        return gram[:, :0]
    eigenvalues, vectors = np.linalg.eigh(gram)
    return vectors[:, eigenvalues < least]
