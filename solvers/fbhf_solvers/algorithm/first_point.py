"""The first point: one where the operator is finite, with multipliers that fit it."""

import math
from collections.abc import Iterator

import numpy as np

from ..linear.norms import norm
from ..problem.form import Candidate
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from ..runtime.errors import ModelError
from .accelerators.anderson import Anderson

_STILL = 1e-7  # a step this much shorter than usual finds a subgradient without moving the point
_FITTING_STEPS = 500


def finite_point(work: Workspace, x: Vector) -> Vector:
    """A point in the domain of g at which F is finite: the one nearest `x` if that will do."""
    for guess in _guesses(work, x):
        point = _in_sets(work, guess)
        if np.isfinite(point).all() and (not work.nonlinear or peak(work.operator(point)) < 1e150):
            return point
    for term in work.nonlinear:
        if not np.isfinite(term.field.value(term.argument(point))).all():
            raise ModelError(
                f"{term.label} is NaN or infinite at every start that was tried. "
                "Check it, or give a start at which it is finite."
            )
    raise ModelError(
        "The operator is not finite at any start that was tried. Give a start at which it is finite."
    )


def was_repaired(work: Workspace, x: Vector, point: Vector) -> bool:
    """Whether `finite_point` had to go further than into the sets to make `point` of `x`."""
    return bool(work.nonlinear) and not np.array_equal(point, _in_sets(work, x))


def _in_sets(work: Workspace, x: Vector) -> Vector:
    """About the nearest point in the domain of g."""
    step, point = 1e-200 if all(r.indicator for r, _ in work.g.blocks) else 1e-14, np.empty(work.n)
    work.g.prox(x, np.full(work.n, step), point)
    return point


def _guesses(work: Workspace, x: Vector) -> Iterator[Vector]:
    yield x
    lower, upper = work.g.bounds
    generator = np.random.default_rng(0)
    for size in (1.0, 1e-2, 1e2, 1e-4, 1e4, 1e-8, 1e8, 1e-12, 1e12):
        margin = np.minimum(size, (upper - lower) / 2)
        spread = size * generator.uniform(0.5, 1.5, work.n)
        for guess in (x, x + size, x + spread, x - spread, spread):
            inside = np.clip(guess, lower + margin, upper - margin)
            yield inside
        yield _towards_domains(work, inside, size, lower + 1e-3 * margin, upper - 1e-3 * margin)


def _towards_domains(work: Workspace, x: Vector, size: float, lower: Vector, upper: Vector) -> Vector:
    """Relaxed projections that move every term's argument into its known domain."""
    for _ in range(100):
        for term in work.nonlinear:
            low, high = term.field.domain
            u, margin = term.argument(x), np.minimum(size, (np.asarray(high) - low) / 4)
            miss = np.clip(u, low + margin, high - margin) - u
            pull = term.inner.T.apply(miss)
            if pull.any():
                x = np.clip(_in_sets(work, x + (miss @ miss) / (pull @ pull) * pull), lower, upper)
    return x


def standing_pair(work: Workspace, x: Vector, y: Vector, weight: float) -> Candidate:
    """The exact pair at (nearly) x that best fits the multipliers y. `weight` is operator size over length."""
    tau, sigma = work.scaling.primal**2 * (_STILL / weight), work.scaling.dual**2 * weight
    value = work.operator(x)
    work.problem.K.T.add_to(y, value)
    return work.pair_at(x, -value, work.rows_at(x), y, tau, sigma)


def fitted_multipliers(work: Workspace, x: Vector, weight: float) -> Vector:
    """The y ∈ ∂h(Kx + b) that leaves the least residual at x, by accelerated projected gradient steps."""
    K, primal, dual = work.problem.K, work.scaling.primal, work.scaling.dual
    size = work.kept("row norm", lambda: norm(K, dual, primal)) or 1.0
    tau, rate, sigma = primal**2 * (_STILL / weight), (dual / size) ** 2, dual**2 * (weight * 1e5)
    value, rows = work.operator(x), work.rows_at(x)
    y, u, moved = np.zeros(work.m), np.empty(work.m), np.empty(work.n)
    anderson = Anderson(1 / rate)
    best, least, earlier = y, math.inf, math.inf
    for step in range(1, _FITTING_STEPS):
        work.g.prox(x - tau * (value + K.T.apply(y)), tau, moved)
        residual = (x - moved) / tau
        image = np.empty(work.m)
        work.h.dual_prox(y - rate * K.apply(primal**2 * residual) + sigma * rows, sigma, image, u)
        if step == 1 and peak(dual * (rows - u)) > 1e-4 * peak(x / primal):
            return y  # x is not feasible
        if (left := float(np.linalg.norm(primal * residual))) < least:
            best, least = image.copy(), left
        if step % 15 == 0:
            if least >= 0.9 * earlier:
                break
            earlier = least
        anderson.propose(y, image)
        y = image
    return best
