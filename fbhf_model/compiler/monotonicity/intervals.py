"""The range of a linear map over a box."""

from typing import Any

import numpy as np

from fbhf_solvers.linear import Dense, Kronecker, LinearMap, Sparse

from ...expressions.elementwise import Interval

_HUGE = 1e100  # for an interval that starts at +inf, as a slope at a pole does


def image_of_box(linear: LinearMap, box: Interval) -> Interval:
    """A box that holds the image. It is the least one if the map is a single matrix."""
    low, high = np.zeros(linear.shape[0]), np.zeros(linear.shape[0])
    for chain in linear.chains:
        inner = box
        for factor in reversed(chain):
            inner = _through(factor, inner)
        low, high = low + inner[0], high + inner[1]
    return low, high


def _through(factor: Any, box: Interval) -> Interval:
    if isinstance(factor, LinearMap):
        return image_of_box(factor, box)
    if not isinstance(factor, Dense | Sparse | Kronecker):
        return np.full(factor.shape[0], -np.inf), np.full(factor.shape[0], np.inf)
    matrix = factor.matrix
    up, down = (
        Kronecker(part, factor.count, factor.on_rows).apply
        if isinstance(factor, Kronecker)
        else part.__matmul__
        for part in (matrix * (matrix > 0), -matrix * (matrix < 0))
    )

    def largest(low: Any, high: Any) -> Any:
        low, high = np.minimum(low, _HUGE), np.maximum(high, -_HUGE)
        # Infinite ends are counted apart, because 0 * inf must be 0 here.
        endless = up(1.0 * ~np.isfinite(high)) + down(1.0 * ~np.isfinite(low)) > 0
        finite = up(np.where(np.isfinite(high), high, 0.0)) - down(np.where(np.isfinite(low), low, 0.0))
        return np.where(endless, np.inf, finite)

    return -largest(-box[1], -box[0]), largest(*box)
