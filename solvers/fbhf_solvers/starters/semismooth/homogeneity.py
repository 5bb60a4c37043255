"""Finds the ways in which unknowns can be rescaled together with no effect, as prices can with no numeraire.

Rescaling shrinks some residuals, so a method that is left to itself drives such prices to zero.
"""

import numpy as np

from ...linear import LinearMap
from ...linear.systems.cholesky import null_vectors
from ...runtime.arrays import Vector
from .residual_map import ResidualMap

_MOST_UNKNOWNS = 1000  # the search is dense
_NULL = 1e-12  # an eigenvalue of the Gram matrix, of terms of size 1
_NEAR_ZERO = 1e-2  # around smaller entries, any function looks like a power of them
_CLEAR_OF_ZERO = 0.1  # an entry that its bounds keep this far from zero cannot collapse


def scaling_degrees(system: ResidualMap, z: Vector) -> Vector | None:
    """Columns s such that z → z·tˢ multiplies each condition by some power of t, or None if there are none.

    By Euler's theorem, the derivative of a condition along s·z is then the same multiple of it at every point.
    """
    if not system.work.nonlinear or system.size > _MOST_UNKNOWNS:
        return None
    generator, samples = np.random.default_rng(0), []
    centre = np.where(np.abs(z) > _NEAR_ZERO, z, np.where(system.upper > 0, 1.0, -1.0))
    for _ in range(3):
        moved = np.clip(centre * generator.lognormal(0.0, 0.2, z.size), system.lower, system.upper)
        point = system.at(moved)
        if not point.finite:
            return None
        samples.append((system.conditions(point)[:, None], system.dense_coupling(point) * moved))
    (value, slopes), rows, reach = samples[0], [], np.zeros(z.size)
    for other_value, other_slopes in samples[1:]:
        left, right = other_value * slopes, value * other_slopes
        terms = np.abs(left) + np.abs(right)
        sizes = terms.max(axis=1, keepdims=True) + 1e-300
        rows.append((left - right) / sizes)
        reach = np.maximum(reach, (terms / sizes).max(axis=0))
    scalable = (system.lower < _CLEAR_OF_ZERO) & (system.upper > -_CLEAR_OF_ZERO) & ~system.fixed
    scalable &= (reach > 0) & (system.others.free > 0)
    matrix = np.vstack(rows)[:, scalable] / reach[scalable]
    gram = matrix.T @ matrix
    if not np.isfinite(gram).all() or len(gram) < 2:
        return None
    vectors = null_vectors(gram, _NULL)
    degrees = np.zeros((z.size, vectors.shape[1]))
    degrees[scalable] = vectors / reach[scalable, None]
    return degrees if degrees.size else None


def ignoring(matrix: Vector | LinearMap, held: Vector | None) -> Vector | LinearMap:
    """The matrix, made to ignore the span of the columns of `held`, so that a damped step has no part in it."""
    if held is None:
        return matrix
    basis, dense = np.linalg.qr(held)[0], matrix.toarray() if isinstance(matrix, LinearMap) else matrix
    return dense - (dense @ basis) @ basis.T
