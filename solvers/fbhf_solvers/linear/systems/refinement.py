"""Improves a solution against the true operator."""

from collections.abc import Callable

import numpy as np

from ...runtime.arrays import Vector

Map = Callable[[Vector], Vector]

_KRYLOV_STEPS = 8


def refined(
    apply: Map, approximate: Map, right: Vector, stiffness: Vector, accuracy: float
) -> tuple[Vector, float]:
    """The solution and its relative residual, by preconditioned generalised conjugate residuals.

    `stiffness` is the diagonal where that dominates its row, and infinite elsewhere. Such a row's residual is
    removed at the end by a division, so it must not hide the other rows' residuals behind its huge terms.
    """
    weights = np.where(np.isfinite(stiffness), 1 / np.abs(stiffness), 1.0)
    solution, size = approximate(right), _norm(weights * right)
    if size == 0:
        return solution, 0.0
    left = right - apply(solution)
    error = _norm(weights * left) / size
    if not error < np.inf:
        return solution, np.inf
    trial, residual, estimate, stalls = solution, weights * left, error, 0
    basis: list[tuple[Vector, Vector]] = []
    while estimate > accuracy and stalls < 2 and len(basis) < _KRYLOV_STEPS:
        step = approximate(residual / weights)
        image = weights * apply(step)
        for old_step, old_image in basis:
            overlap = image @ old_image
            step, image = step - overlap * old_step, image - overlap * old_image
        length = _norm(image)
        if not 0 < length < np.inf:
            break
        step, image = step / length, image / length
        basis.append((step, image))
        amount = residual @ image
        trial, residual = trial + amount * step, residual - amount * image
        before, estimate = estimate, _norm(residual) / size
        stalls += estimate > 0.7 * before
    if basis:
        residual = right - apply(trial)  # the recurrence drifts
        if (reached := _norm(weights * residual) / size) < 0.9 * error:
            solution, left, error = trial, residual, reached
    return solution + left / stiffness, error


def _norm(v: Vector) -> float:
    return float(v @ v) ** 0.5
