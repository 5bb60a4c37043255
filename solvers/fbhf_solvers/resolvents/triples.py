"""What the three-dimensional cones share."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Vector
from .resolvent import Cone, Derivative


class TripleCones(Cone):
    def groups(self) -> Indices:
        return np.arange(self.size) // 3

    @abstractmethod
    def _bending(self, point: Vector, normal: Vector, across: Vector) -> Vector:
        """The boundary's curvature along `across`, times the length of `normal`."""

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        """On the curved boundary it is 1 along the ray, 0 along the normal, and in between across them."""
        point = self(v).reshape(-1, 3)
        normal = v.reshape(-1, 3) - point
        with np.errstate(all="ignore"):
            ray = _unit(point)
            across = _unit(np.cross(ray, _unit(normal)))
            basis = np.stack([ray, np.cross(across, ray), across], axis=1)
            bending = self._bending(point, normal, across)
        curved = np.isfinite(basis).all(axis=(1, 2)) & (bending >= 0)
        eigenvalues = np.column_stack([np.ones(len(point)), np.zeros(len(point)), 1 / (1 + np.abs(bending))])
        flat = np.where(curved[:, None], eigenvalues, normal == 0)
        return Derivative.of_blocks(np.where(curved[:, None, None], basis, np.eye(3)), flat)

    def derivative_entries(self) -> int:
        return 3 * self.size

    def work(self) -> float:
        return 150.0 * self.size


def _unit(rows: Vector) -> Vector:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def triples(*entries: Any) -> tuple[sp.csr_array, Vector]:
    """The rows and offset of cones whose three entries are each a matrix or a constant."""
    shape = next(entry.shape for entry in entries if sp.issparse(entry))
    rows = sp.vstack(
        [entry if sp.issparse(entry) else sp.csr_array(shape) for entry in entries], format="csr"
    )
    offset = np.tile([0.0 if sp.issparse(entry) else entry for entry in entries], shape[0])
    return rows[np.arange(3 * shape[0]).reshape(3, -1).ravel(order="F")], offset
