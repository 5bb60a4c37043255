"""Descent on a convex quadratic within a box, in which an entry that meets a bound stays there."""

import math
from typing import NamedTuple

import numpy as np

from ...linear import LinearMap
from ...linear.systems.cholesky import Cholesky
from ...linear.systems.iterative import conjugate_gradients
from ...runtime.arrays import Vector

_FLOP, _READ, _CALLS = 4e-11, 4e-10, 3e-5  # seconds: in a matrix product, for an entry of a matrix, in Python
_BATCH = 48  # columns of the inverse that are found at once, since the factor is then read only once
_FALL = 0.03  # of the gradient, at which conjugate gradients stop
_USUAL_STEPS, _MOST_STEPS = 60, 200  # of conjugate gradients: in all, and on one face
_MOST_FACES = 6
_HALVINGS = 20


class Model(NamedTuple):
    """The gradient is that at `start`, which is inside the bounds."""

    gradient: Vector
    start: Vector
    lower: Vector
    upper: Vector


def factoring_seconds(size: int, rows: int) -> float:
    """To form a Hessian from so many dense rows, and factorise it."""
    return 10 * _CALLS + 10 * _READ * size * (size + rows) + _FLOP * size**2 * (size / 2 + rows)


def iterating_seconds(entries: float, steps: int = _USUAL_STEPS) -> float:
    return steps * (_CALLS + 1e-9 * entries)


def by_conjugate_gradients(hessian: LinearMap, diagonal: Vector, model: Model) -> tuple[Vector, float]:
    """The point reached, and the estimated seconds. `diagonal` is about the Hessian's.

    On each face, conjugate gradients give a step, which is projected on the box and shortened until it descends.
    """
    gradient, point, lower, upper = model
    scale, steps = 1 / np.sqrt(diagonal), 0

    def product(v: Vector) -> Vector:
        nonlocal steps
        steps += 1
        return scale * (hessian @ (scale * v))

    for _ in range(_MOST_FACES):
        move = scale * conjugate_gradients(product, -scale * gradient, _FALL, _MOST_STEPS)
        for _ in range(_HALVINGS):
            trial = (point + move).clip(lower, upper)
            change = hessian @ (trial - point)
            if (gradient + change / 2) @ (trial - point) < 0:
                break
            move /= 2
        else:
            break
        point, gradient = trial, gradient + change
        stopped = ((point == lower) | (point == upper)) & (scale > 0)
        if not stopped.any():
            break
        scale[stopped] = 0.0
    return point, iterating_seconds(hessian.work, steps)


def by_factorising(hessian: Vector, model: Model, sums: Vector) -> tuple[Vector, float]:
    """The point reached, with `sums @ point` unchanged, and the estimated seconds after the factorisation."""
    factors = Cholesky.of(hessian)
    point, stops = (model.start, 0) if factors is None else _descend(factors, model, sums)
    return point, stops * (_CALLS + point.size * (4 * _FLOP * point.size + _READ * stops / 2))


def _descend(factors: Cholesky, model: Model, sums: Vector) -> tuple[Vector, int]:
    """Towards the quadratic model's minimum, holding each entry that meets a bound. Also how many were held.

    Each condition that is added takes a matrix of rank one off the inverse Hessian.
    """
    gradient, start, lower, upper = model
    size, count = start.size, 0
    point, target = start.copy(), start - factors.solve(gradient)
    removed, held = np.empty((size + 1, size)), np.zeros(size, bool)
    inverse: dict[int, Vector] = {}

    def impose(column: Vector, pivot: float, miss: float) -> bool:
        """Moves the target along a column of the inverse, until the condition's `miss` is made up."""
        nonlocal count, target
        if count >= size or not pivot > 0:
            return False
        target += column * (miss / pivot)
        removed[count], count = column / math.sqrt(pivot), count + 1
        np.copyto(target, point, where=held)
        return True

    for row, solved in zip(sums, factors.solve(sums) if sums.size else ()):
        column = solved - (removed[:count] @ row) @ removed[:count]
        if not impose(column, column @ row, row @ (point - target)):
            return point, count
    while (crossing := ((target < lower) | (target > upper)).nonzero()[0]).size:
        move = target - point
        ends = target[crossing].clip(lower[crossing], upper[crossing])
        lengths = (ends - point[crossing]) / move[crossing]
        first = lengths.argmin()
        if (entry := int(crossing[first])) not in inverse:
            soon = [entry, *(i for i in crossing[lengths.argsort()[:_BATCH]].tolist() if i not in inverse)]
            inverse.update(zip(soon, factors.solve(np.equal.outer(soon, np.arange(size)).astype(float))))
        point += lengths[first] * move
        point[entry], held[entry] = ends[first], True
        column = inverse.pop(entry) - removed[:count, entry] @ removed[:count]
        if not impose(column, column[entry], point[entry] - target[entry]):
            return point.clip(lower, upper), count
    return target, count
