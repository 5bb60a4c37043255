"""Improves a solution against the true operator."""

from collections.abc import Callable

import numpy as np

from ..arrays import Vector

Map = Callable[[Vector], Vector]

_ACCURATE = 1e-10
_KRYLOV_STEPS = 8


def refined(apply: Map, approximate: Map, right: Vector) -> tuple[Vector, float]:
    """The solution and its relative residual, by preconditioned generalised conjugate residuals."""
    solution = approximate(right)
    size = float(right @ right) ** 0.5
    if size == 0:
        return solution, 0.0
    residual = right - apply(solution)
    error = float(residual @ residual) ** 0.5 / size
    if error <= _ACCURATE or not error < np.inf:
        return solution, error if error < np.inf else np.inf
    trial, estimate, stalls = solution, error, 0
    basis: list[tuple[Vector, Vector]] = []
    for _ in range(_KRYLOV_STEPS):
        step = approximate(residual)
        image = apply(step)
        for old_step, old_image in basis:
            overlap = image @ old_image
            step, image = step - overlap * old_step, image - overlap * old_image
        length = float(image @ image) ** 0.5
        if not 0 < length < np.inf:
            break
        step, image = step / length, image / length
        basis.append((step, image))
        amount = residual @ image
        trial, residual = trial + amount * step, residual - amount * image
        before, estimate = estimate, float(residual @ residual) ** 0.5 / size
        stalls += estimate > 0.7 * before
        if estimate <= _ACCURATE or stalls == 2:
            break
    reached = float(np.linalg.norm(right - apply(trial))) / size  # the recurrence drifts
    return (trial, reached) if reached < 0.9 * error else (solution, error)
