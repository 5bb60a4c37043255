"""Array types and the few array helpers that every part of the backend uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
"""Contiguous, writable float64. Kernels are compiled for nothing else."""

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def vector(values: Any, size: int | None = None) -> Vector:
    """A fresh vector of `values` in Fortran order; a scalar is repeated `size` times."""
    flat = np.array(values, dtype=np.float64, order="F").ravel(order="F")
    return np.full(size, flat[0]) if size is not None and flat.size == 1 else flat


def peak(values: Vector) -> float:
    """The largest magnitude, or 0 for an empty vector."""
    sizes = np.abs(values).ravel()
    return float(sizes[sizes.argmax()]) if sizes.size else 0.0  # a fraction of max's fixed cost


def probe_generator() -> np.random.Generator:
    """For random test vectors. With a common seed they could be rows of a user's own random matrix."""
    return np.random.default_rng(0x5EED_F00D)
