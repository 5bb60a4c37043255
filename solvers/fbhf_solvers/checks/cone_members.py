"""Members of a cone whose small entries are as exact as their large ones.

A projection is exact only to the rounding of its largest entry. So it takes (60, 1, 0) for a multiplier of the
exponential cone, where the last entry should be 1e-26, and that would prove that exp(60) does not exist.
"""

import numpy as np

from ..resolvents import ExponentialCones, NegLogDet, PowerCones, PsdCone, SecondOrderCones
from ..resolvents.block_sum import BlockSum
from ..resolvents.resolvent import Resolvent
from ..resolvents.spectral import Svec
from ..runtime.arrays import Vector

_UNSEEN = 1e-11  # of a cone's head: entries that add less to the norm are held up by rounding alone
_EIGENVALUE_ROUNDING = 2e-15  # times the largest eigenvalue


def support(blocks: BlockSum, y: Vector) -> tuple[Vector, float]:
    """`blocks.support`, with exact members of each polar cone."""
    near, bound = blocks.support(y)
    for resolvent, place in blocks.blocks:
        if (member := _member(resolvent, -y[place], dual=True)) is not None:
            near[place] = -member
    return near, bound


def recession(blocks: BlockSum, d: Vector) -> tuple[Vector, float]:
    """`blocks.recession`, with exact members of each cone."""
    near, slope = blocks.recession(d)
    for resolvent, place in blocks.blocks:
        if (member := _member(resolvent, d[place], dual=False)) is not None:
            near[place] = member
    return near, slope


def _member(cone: Resolvent, v: Vector, dual: bool) -> Vector | None:
    if not v.any():
        return None
    if isinstance(cone, SecondOrderCones):
        return _second_order(v, cone)
    if isinstance(cone, PsdCone | NegLogDet):
        return _semidefinite(v, Svec(cone.order))
    if isinstance(cone, ExponentialCones):
        return _exponential(v, dual)
    if isinstance(cone, PowerCones):
        return _power(v, np.asarray(cone.exponents), dual)
    return None


def _second_order(v: Vector, cones: SecondOrderCones) -> Vector:
    """x² <= y is written ‖(y − 1, 2x)‖ <= y + 1, so (1, 1, 1e-8) must not count as a member."""
    starts, sizes = cones.starts[:-1], np.diff(cones.starts)
    heads, tails = np.maximum(v[starts], 0), v.copy()
    tails[starts] = 0.0
    largest = np.maximum.reduceat(np.abs(tails), starts)
    on_axis = largest > (1 - _UNSEEN) * heads
    tails[np.repeat(on_axis, sizes) & (tails**2 < 2 * _UNSEEN * np.repeat(largest**2, sizes))] = 0.0
    radii = np.sqrt(np.add.reduceat(tails**2, starts))
    tails *= np.repeat(np.where(radii > heads, heads / radii, 1.0), sizes)
    tails[starts] = heads
    return tails


def _semidefinite(v: Vector, svec: Svec) -> Vector:
    """The projection of the matrix with its diagonal scaled to 1."""
    matrix = svec.unpack(v)
    roots = np.sqrt(np.maximum(matrix.diagonal(), 0))
    scale = np.outer(roots, roots)
    unit = np.clip(np.nan_to_num(matrix / scale), -1, 1) * (scale > 0)
    values, basis = np.linalg.eigh(unit)
    if values[0] < -_EIGENVALUE_ROUNDING * values[-1]:
        unit = (basis * np.maximum(values, 0)) @ basis.T
    return svec.pack(unit * scale)


def _exponential(v: Vector, dual: bool) -> Vector:
    """y exp(x / y) <= z. The dual cone holds (u, v, w) if this one holds (u − v, −u, w)."""
    first, second, last = v.reshape(-1, 3).T
    z = np.maximum(last, 0)
    y = np.maximum(-first if dual else second, 0) * (z > 0)
    most = np.where(y > 0, y * (np.log(z) - np.log(y)), 0.0)
    return np.column_stack(
        [-y, np.maximum(second, -y - most), z] if dual else [np.minimum(first, most), y, z]
    ).ravel()


def _power(v: Vector, exponents: Vector, dual: bool) -> Vector:
    first, second, last = v.reshape(-1, 3).T
    x, y, rest = np.maximum(first, 0), np.maximum(second, 0), 1 - exponents
    most = x**exponents * y**rest / (exponents**exponents * rest**rest if dual else 1.0)
    return np.column_stack([x, y, np.clip(last, -most, most)]).ravel()
