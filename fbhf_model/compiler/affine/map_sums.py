"""Sums and products of linear maps, without the rounding that a cancellation leaves.

A product that stays factored has no entries to look at. It is applied to random vectors instead, and a row that
gives only rounding is zero.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import Factor, LinearMap, Sparse
from fbhf_solvers.runtime.arrays import Mask, Vector, peak, probe_generator

from .rounding import ROUNDING, carried, lengthened, may_hold_noise, without_noise

_PROBES = 3  # a true row is taken for rounding by one probe in a billion, at worst


def map_sum(maps: Sequence[LinearMap]) -> LinearMap:
    if len(maps) == 1:
        return maps[0]
    total, plain = LinearMap.sum(maps), [part.sparse_part for part in maps]
    if may_hold_noise(total.sparse_part.data, max(peak(part.data) for part in plain), len(plain)):
        total = _without_noise(
            total, LinearMap.sum([LinearMap.of(lengthened(abs(p), len(plain))) for p in plain])
        )
    return without_zero_rows(total)


def map_product(left: LinearMap, right: LinearMap) -> LinearMap:
    product, first = left @ right, left.sparse_part
    terms = np.diff(first.indptr).max(initial=0)
    if left.is_sparse and terms <= 1:  # nothing is added
        return product
    if may_hold_noise(product.sparse_part.data, peak(first.data) * peak(right.sparse_part.data), terms):
        sizes = LinearMap.of(lengthened(abs(first), terms)) @ LinearMap.of(abs(right.sparse_part))
        product = _without_noise(product, sizes)
    return without_zero_rows(product)


def _without_noise(linear: LinearMap, sizes: LinearMap) -> LinearMap:
    plain = Sparse(without_noise(linear.sparse_part, sizes.sparse_part))
    return LinearMap(linear.shape, [(plain,), *linear.structured_chains])


def image(linear: LinearMap, x: Vector) -> Vector:
    """linear @ x"""
    if not _has_exact_products(linear):
        return linear @ x
    return _sized_image(linear, np.array(x, dtype=float), np.abs(x, dtype=float))[0]


def without_zero_rows(linear: LinearMap) -> LinearMap:
    """Takes out the rows in which the factored products cancel each other, or the sparse part."""
    factored = [chain for chain in linear.structured_chains if all(map(_has_exact_products, chain))]
    if not factored:
        return linear
    others = [chain for chain in linear.structured_chains if not all(map(_has_exact_products, chain))]
    products, plain = LinearMap(linear.shape, factored), LinearMap.of(linear.sparse_part)
    alone, together = np.ones((2, linear.shape[0]), dtype=bool)
    for x in _probes(linear.shape[1]):
        (first, size), (second, more) = (_sized_image(part, x, np.abs(x)) for part in (products, plain))
        alone &= np.abs(first) < ROUNDING * size
        together &= (np.abs(first + second) < ROUNDING * (size + more)) & (size > 0) & (more > 0)
        if not (alone.any() or together.any()):
            return linear
    exact = _emptied(_emptied(products, alone) + plain, together & ~alone)
    return exact + LinearMap(linear.shape, others)


def _emptied(linear: LinearMap, rows: Mask) -> LinearMap:
    """The rows keep only their columns that do not cancel, which were too small to show beside the others."""
    if not rows.any():
        return linear
    transposed, columns = linear.T, np.zeros(linear.shape[1], dtype=bool)
    for weights in _probes(rows.size):
        columns |= _sized_image(transposed, weights * rows, np.abs(weights) * rows)[0] != 0
    return _mask(~rows) @ linear + _mask(rows) @ linear @ _mask(columns)


def _mask(kept: Mask) -> LinearMap:
    at = np.flatnonzero(kept)
    return LinearMap.of(sp.csr_array((np.ones(at.size), (at, at)), shape=(kept.size, kept.size)))


def _probes(size: int) -> Iterator[Vector]:
    rng = probe_generator()
    return (rng.uniform(-1, 1, size) for _ in range(_PROBES))


def _has_exact_products(factor: Factor) -> bool:
    """Whether each entry of a product is right to the rounding of its own terms, as an FFT's is not."""
    return factor.explicit and not factor.is_transform


def _sized_image(factor: Factor, x: Vector, size: Vector) -> tuple[Vector, Vector]:
    """The product, and the size of each of its sums."""
    if not isinstance(factor, LinearMap) or factor.is_sparse:
        total, size = factor.apply(x), factor.magnitudes(size)
        return without_noise(total, size), size
    total, sizes = np.zeros((2, factor.shape[0]))
    for chain in factor.chains:
        value, own = x, size
        for link in reversed(chain):
            value, own = _sized_image(link, value, own)
            own = np.where(value == 0, own, carried(value, own))  # a zero shows that it came from terms
        total += value
        sizes += own
    return without_noise(total, sizes), sizes
