"""Operator norms from products alone."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ..runtime.arrays import Vector
from .maps import LinearMap

_LANCZOS_STEPS = 60
_SETTLED = 5e-3  # relative growth over four steps; ten times this is added as a margin
_EXACT_SIZE = 24  # up to here the whole matrix takes no more products than Lanczos would


def overestimate(size: int) -> float:
    """The most by which `largest_eigenvalue` can be too large, as a factor."""
    return 1 + (1e-12 if size <= _EXACT_SIZE else 10 * _SETTLED)


def largest_eigenvalue(product: Callable[[Vector], Vector], size: int) -> float:
    """An upper estimate for a symmetric positive semidefinite map: a Ritz value plus a margin."""
    if size <= _EXACT_SIZE:
        matrix = np.array([product(unit) for unit in np.eye(size)]).reshape(size, size)
        if not np.isfinite(matrix).all():
            return np.inf
        return float(np.linalg.eigvalsh(matrix).max(initial=0.0)) * (1 + 1e-14)
    current = np.random.default_rng(0).standard_normal(size)
    current /= np.linalg.norm(current)
    previous, coupling = np.zeros(size), 0.0
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    value = 0.0
    for step in range(1, _LANCZOS_STEPS + 1):
        image = product(current) - coupling * previous
        diagonal.append(float(image @ current))
        image -= diagonal[-1] * current
        coupling = float(np.linalg.norm(image))
        if not np.isfinite(coupling):
            return np.inf
        exhausted = coupling <= 1e-12 * max(map(abs, diagonal))
        if exhausted or (step >= 8 and step % 4 == 0):
            before, value = value, float(eigh_tridiagonal(diagonal, off_diagonal, eigvals_only=True)[-1])
            if exhausted:
                return max(value, 0.0) * (1 + 1e-10)
            if value - before <= _SETTLED * value:
                break
        off_diagonal.append(coupling)
        previous, current = current, image / coupling
    return max(value, 0.0) * overestimate(size)


def norm(linear: LinearMap, left: Vector | float = 1.0, right: Vector | float = 1.0) -> float:
    """An upper estimate of the 2-norm of diag(left) A diag(right)."""
    if not linear.chains:
        return 0.0
    if linear.shape[0] < linear.shape[1]:
        linear, left, right = linear.T, right, left
    squared = left * left
    return float(
        np.sqrt(
            largest_eigenvalue(
                lambda v: right * linear.T.apply(squared * linear.apply(right * v)), linear.shape[1]
            )
        )
    )
