"""Improves a solution against the true operator."""

from collections.abc import Callable

import numpy as np

from ...runtime.arrays import Vector

Map = Callable[[Vector], Vector]

_KRYLOV_STEPS = 8  # a factorisation that needs more is better made again
_STALL, _MOST_STALLS = 0.7, 2  # steps that leave this share of the residual have met rounding
_GAIN = 0.9  # a residual must fall to this share to be believed


def refined(
    apply: Map, approximate: Map, right: Vector, compliance: Vector, weights: Vector, accuracy: float
) -> tuple[Vector, float]:
    """The solution and its relative residual, by preconditioned generalised conjugate residuals.

    `compliance` is the inverse of the diagonal where that dominates its row, and 0 elsewhere. Such a row's
    residual is removed at the end, so `weights` keep its huge terms from hiding the other rows' residuals.
    """
    solution, size = approximate(right), _norm(weights * right)
    if size == 0:
        return solution, 0.0
    left = right - apply(solution)
    residual = weights * left
    error = _norm(residual) / size
    if not error < np.inf:
        return solution, np.inf
    trial, estimate, stalls = solution, error, 0
    basis: list[tuple[Vector, Vector]] = []
    while estimate > accuracy and stalls < _MOST_STALLS and len(basis) < _KRYLOV_STEPS:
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
        stalls += estimate > _STALL * before
    if basis:
        residual = right - apply(trial)  # the recurrence drifts
        if (reached := _norm(weights * residual) / size) < _GAIN * error:
            solution, left, error = trial, residual, reached
    return solution + left * compliance, error


def _norm(v: Vector) -> float:
    return float(v @ v) ** 0.5
