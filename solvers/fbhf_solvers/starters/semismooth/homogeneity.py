"""Finds the ways in which unknowns can be rescaled together with no effect, as prices can with no numeraire.

Rescaling shrinks some residuals, so a method that is left to itself drives such prices to zero.
"""

from collections.abc import Iterator
from itertools import islice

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
    samples = _samples(system, np.where(np.abs(z) > _NEAR_ZERO, z, np.where(system.upper > 0, 1.0, -1.0)))
    (value, slopes), reach, misfits = next(samples), np.zeros(z.size), []
    for other in islice(samples, 2):
        misfit, terms = _misfit(value, slopes, *other)
        reach = np.maximum(reach, terms.max(axis=0))
        misfits.append(misfit)
    scalable = (system.lower < _CLEAR_OF_ZERO) & (system.upper > -_CLEAR_OF_ZERO) & ~system.fixed
    scalable &= (reach > 0) & (system.others.free > 0)
    if not np.isfinite(reach).all() or np.count_nonzero(scalable) < 2:
        return None
    misfit = np.vstack(misfits)[:, scalable] / reach[scalable]
    kept = null_vectors(misfit.T @ misfit, _NULL)
    degrees = np.zeros((z.size, kept.shape[1]))
    degrees[scalable] = kept / reach[scalable, None]
    # A row in many unknowns is fitted by chance at a few points, so further points must confirm the degrees.
    while degrees.size and np.isfinite(misfit := _misfit(value, slopes, *next(samples))[0] @ degrees).all():
        kept = null_vectors(misfit.T @ misfit, _NULL)
        if len(kept) == kept.shape[1]:
            return degrees
        degrees = degrees @ kept
    return None


def _samples(system: ResidualMap, centre: Vector) -> Iterator[tuple[Vector, Vector]]:
    """The conditions at points around the centre, and their derivatives by the logarithms of the unknowns."""
    generator = np.random.default_rng(0)
    while True:
        moved = np.clip(centre * generator.lognormal(0.0, 0.2, centre.size), system.lower, system.upper)
        point = system.at(moved)
        yield system.conditions(point)[:, None], system.dense_coupling(point) * moved


def _misfit(
    value: Vector, slopes: Vector, other_value: Vector, other_slopes: Vector
) -> tuple[Vector, Vector]:
    """The matrix that maps true degrees to zero, from two samples; and the sizes of its terms."""
    left, right = other_value * slopes, value * other_slopes
    terms = np.abs(left) + np.abs(right)
    sizes = terms.max(axis=1, keepdims=True) + 1e-300
    return (left - right) / sizes, terms / sizes


def ignoring(matrix: Vector | LinearMap, held: Vector | None) -> Vector | LinearMap:
    """The matrix, made to ignore the span of the columns of `held`, so that a damped step has no part in it."""
    if held is None:
        return matrix
    basis, dense = np.linalg.qr(held)[0], matrix.toarray() if isinstance(matrix, LinearMap) else matrix
    return dense - (dense @ basis) @ basis.T
