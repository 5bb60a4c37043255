"""The duality gap of a problem that has an objective, relative to that objective."""

import numpy as np

from ..problem.sizes import significant
from ..resolvents import SecondOrderCones
from ..runtime.arrays import Vector
from .conditions import Conditions

_UNCANCELLED = 1e-2  # of the summed errors and of their rounding, which errors of opposite sign must not hide
_EPSILON = 1e-15  # of an entry's summed magnitudes: its rounding, which a large x would magnify in the gap
_HARMLESS = 1e-4  # of the objective's lightest slope: the most that is forgiven as rounding
_CANCELLED, _VANISHING = 1e-4, 1e-3  # the floor, as a share of the objective's terms and of its lightest part
_LEAST_FLOOR = 1e-3  # of the floor: what is left of it for an objective that is small, but does not vanish
_HEAVY_SQUARE = 1e-4  # the floor's share where a square was multiplied out, which hides the lighter costs


def lightest_part(conditions: Conditions, length: Vector) -> Vector:
    """For each block, the objective's lightest part at a point of this length. It is 1 if there is none."""
    work, blocks, problem = conditions.work, conditions.blocks, conditions.work.problem

    def least_curvature() -> Vector:
        least = blocks.least(problem.psd.magnitudes(np.ones(work.n), True))
        for index, term in enumerate(problem.terms):
            bends = term.inner.magnitudes(np.ones(work.n), True) ** 2 * term.field.curvature
            least = np.minimum(least, blocks.typical(bends, np.inf, index))
        return least

    slope = np.minimum(blocks.least(significant(problem.offset)), blocks.least(conditions.terms.weights))
    slope = np.minimum(slope, work.kept("least curvature", least_curvature) * length)
    return np.where(slope < np.inf, slope * length, 1.0)


def relative_gap(conditions: Conditions, extra: Vector | float) -> float:
    """The worst over the blocks, and over the whole. `extra` is added to the size of each block's objective."""
    work, blocks, problem, x = conditions.work, conditions.blocks, conditions.work.problem, conditions.candidate.x
    parts = [problem.offset * x, work.g.summands(x), 0.5 * x * problem.psd.apply(x)]
    parts.append(np.concatenate([np.zeros(work.n), work.h.summands(conditions.candidate.u)]))
    terms = [blocks.total(part) for part in parts]
    terms += [blocks.total(t.field.potentials(t.argument(x)), k) for k, t in enumerate(problem.terms)]
    value, size, squares = sum(terms), sum(map(np.abs, terms)), terms[2]
    lengths = np.array([conditions.length, np.maximum(blocks.largest(np.abs(x)), conditions.length)])
    at_data, here = lightest_part(conditions, lengths)
    # However heavy one part of the objective is, it must not hide the lightest.
    floor = np.minimum(np.maximum(_CANCELLED * size, _VANISHING * at_data), here)
    errors = _errors(conditions, blocks.each(_HARMLESS * here / lengths[1]))
    whole = [np.sum(each) for each in (errors, value, size, squares, floor)]
    worst = _ratio(*whole, problem.constant, np.sum(extra))
    if blocks.count > 1:
        constants = 0.0 if problem.own_constants is None else blocks.total(problem.own_constants)
        worst = max(worst, _ratio(errors, value, size, squares, floor, constants, extra))
    return worst


def _ratio(*per_block: Vector | float) -> float:
    error, value, size, squares, floor, constant, extra = per_block
    # A large constant must not loosen the test, but one that cancels the other terms tightens it.
    value = np.minimum(np.abs(value + constant), size)
    hidden = np.minimum(squares, constant) > _CANCELLED * size
    least = np.where(hidden, np.minimum(floor, _HEAVY_SQUARE * _CANCELLED * size), floor)
    small = error / (np.maximum(value, _LEAST_FLOOR * least) + extra)
    zero = np.maximum(error / (floor + extra), value / (least + extra))
    return float(np.nan_to_num(np.minimum(small, zero), nan=np.inf).max())


def _errors(conditions: Conditions, harmless: Vector) -> Vector:
    """For each block, what the residuals may cost the objective. A slope below `harmless` may be rounding."""
    work, candidate, blocks, n = conditions.work, conditions.candidate, conditions.blocks, conditions.work.n
    residual, miss, y = conditions.residual[:n], conditions.residual[n:], candidate.y
    rounding = _EPSILON * conditions.spread[:n]
    forgiven = np.minimum(rounding, harmless[:n])
    residual = residual - np.clip(residual, -forgiven, forgiven)
    signed, spread = np.zeros(n + work.m), np.zeros(n + work.m)
    signed[n:], spread[n:] = -y * miss, np.abs(y * miss)
    for resolvent, place in work.h.blocks:
        if resolvent.finite:
            u = candidate.u[place]
            signed[n:][place] += resolvent.summands(u + miss[place]) - resolvent.summands(u)
        if not resolvent.indicator:
            spread[n:][place] = 0.0
        elif isinstance(resolvent, SecondOrderCones):  # the head pays for a miss anywhere in the tail
            spread[n:][place] = resolvent.at_heads(np.abs(y[place][resolvent.heads]) * resolvent.norms(miss[place]))
    spread[:n] = conditions.unknowns[:n] * np.maximum(np.abs(residual), _UNCANCELLED * (rounding - forgiven))
    errors = np.abs(blocks.total(candidate.x * residual)) + np.abs(blocks.total(signed))
    errors = np.maximum(errors, _UNCANCELLED * blocks.total(spread))
    return errors + sum(blocks.total(part) for part in (candidate.slack, candidate.blur) if part is not None)
