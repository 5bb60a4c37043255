"""Facts about linear maps, read from a few products with random vectors.

An identity that holds for a random vector holds for all of them, with probability 1, and it does not matter
how the map was spelt or factored.
"""

import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Vector

_AGREEMENT = 1e-12


def probes(size: int, count: int = 2) -> Vector:
    return np.random.default_rng(size).standard_normal((count, size))


def is_symmetric(matrix: LinearMap, sign: float = 1.0) -> bool:
    """Whether Mᵀ = sign M, each row on its own scale."""
    [probe] = probes(matrix.shape[1], 1)
    difference = matrix.apply(probe) - sign * matrix.T.apply(probe)
    return bool((np.abs(difference) <= _AGREEMENT * matrix.magnitudes(np.abs(probe))).all())


def is_skew(matrix: LinearMap) -> bool:
    return is_symmetric(matrix, -1.0)


def row_weights(left: LinearMap, right: LinearMap) -> Vector | None:
    """The w with left = rightᵀ diag(w), if there is one."""
    if left.shape != right.shape[::-1]:
        return None
    vectors = probes(right.shape[1], 4)
    a, b = (np.array([side.apply(vector) for vector in vectors]) for side in (left.T, right))
    squares = (b * b).sum(axis=0)
    weights = (a * b).sum(axis=0) / np.where(squares > 0, squares, 1.0)
    fits = np.abs(a - weights * b) <= _AGREEMENT * np.abs(a).max(axis=0)
    return weights if fits.all() else None


def common_weight(weights: Vector | None, right: LinearMap) -> float | None:
    """The one weight that all nonzero rows of `right` have, if they do."""
    if weights is None:
        return None
    used = weights[right.magnitudes(np.ones(right.shape[1])) > 0]
    if not used.size:
        return 0.0
    return float(used[0]) if np.ptp(used) <= _AGREEMENT * abs(used[0]) else None
