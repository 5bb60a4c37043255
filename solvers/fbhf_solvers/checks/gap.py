"""The duality gap of a problem that has an objective, relative to that objective."""

import numpy as np

from ..resolvents import SecondOrderCones
from ..runtime.arrays import Indices, Vector
from ..runtime.jit import kernel
from .conditions import Conditions

_UNCANCELLED = 1e-2  # of the summed errors, which errors of opposite sign must not hide
_EPSILON = 1e-15  # of an entry's summed magnitudes: its rounding, which a large x would magnify in the gap
_HARMLESS = 1e-4  # of the objective's lightest slope: the most that is forgiven as rounding
_NOTICED = 1e-7  # of the objective's terms: less rounding than this cannot matter
_CANCELLED, _VANISHING = 1e-4, 1e-3  # the floor, as a share of the objective's terms and of its lightest part
_LEAST_FLOOR = 1e-3  # of the floor: what is left of it for an objective that is small, but does not vanish


def relative_gap(conditions: Conditions, extra: Vector) -> float:
    """The worst over the blocks, and over the whole. `extra` is added to the size of each block's objective."""
    work, blocks, candidate, n = conditions.work, conditions.blocks, conditions.candidate, conditions.work.n
    problem, x, y, miss = work.problem, candidate.x, candidate.y, conditions.residual[n:]
    penalties, on_rows, priced = work.h.summands(candidate.u), -y * miss, np.abs(y * miss)
    for resolvent, place in work.h.blocks:
        if resolvent.finite:
            on_rows[place] += resolvent.summands(candidate.u[place] + miss[place]) - penalties[place]
        if not resolvent.indicator:
            priced[place] = 0.0
        elif isinstance(resolvent, SecondOrderCones):  # the head pays for a miss anywhere in the tail
            priced[place] = resolvent.at_heads(
                np.abs(y[place][resolvent.heads]) * resolvent.norms(miss[place])
            )

    parts = x * problem.psd.apply(x) / 2, problem.offset * x, np.concatenate([work.g.summands(x), penalties])
    terms = [blocks.total(part) for part in parts]
    terms += [blocks.total(t.field.potentials(t.argument(x)), k) for k, t in enumerate(problem.terms)]
    longest = np.maximum(conditions.longest, conditions.length)
    at_data, here = conditions.terms.lightest_cost(np.array([conditions.length, longest]))
    size, errors = sum(map(np.abs, terms)), np.zeros((3, blocks.count))
    rounding = _EPSILON * blocks.total(conditions.unknowns[:n] * conditions.spread[:n])
    # Huge multipliers that cancel can hide a whole slope in their rounding, so less is then forgiven.
    cost = np.minimum(here, conditions.terms.usual_cost) if (rounding > _NOTICED * size).any() else here
    _add_errors(
        blocks.labels, x, conditions.residual, conditions.spread, on_rows, priced, cost / longest, errors
    )
    error = np.maximum(np.abs(errors[0]) + np.abs(errors[1]), _UNCANCELLED * errors[2])
    for part in candidate.slack, candidate.blur:
        error += 0.0 if part is None else blocks.total(part)
    constants = (
        np.zeros(blocks.count) if problem.own_constants is None else blocks.total(problem.own_constants)
    )
    table = np.array([error, at_data, here, extra, constants, *terms])
    worst = _worst_gap(table, problem.constant)
    table[1] = 0.0
    if worst < _worst_gap(table, problem.constant):  # the floor matters, so it is worth a closer look
        table[1] = np.minimum(at_data, conditions.terms.usual_cost)
        return _worst_gap(table, problem.constant)
    return worst


@kernel
def _add_errors(
    labels: Indices,
    x: Vector,
    r: Vector,
    spread: Vector,
    rows: Vector,
    priced: Vector,
    slopes: Vector,
    out: Vector,
) -> None:
    """Each block's error from stationarity, that from its rows, and the sum of their magnitudes."""
    for j in range(x.size):
        rounding = _EPSILON * spread[j]
        forgiven = min(rounding, _HARMLESS * slopes[labels[j]])
        residual = r[j] - min(max(r[j], -forgiven), forgiven)
        out[0, labels[j]] += x[j] * residual
        out[2, labels[j]] += abs(x[j]) * max(abs(residual), _UNCANCELLED * (rounding - forgiven))
    for i in range(rows.size):
        out[1, labels[x.size + i]] += rows[i]
        out[2, labels[x.size + i]] += priced[i]


@kernel
def _worst_gap(table: Vector, constant: float) -> float:
    """Each column is a block: its error, two lightest costs, extra size, constant, squares and other terms."""
    whole, worst = np.zeros(len(table)), 0.0
    for block in range(table.shape[1]):
        for row in range(len(table)):
            whole[row] += table[row, block]
        if table.shape[1] > 1:
            worst = max(worst, _gap(table[:, block].copy()))
    whole[4] = constant
    return max(worst, _gap(whole))


@kernel
def _gap(column: Vector) -> float:
    error, at_data, here, extra, constant, squares = column[:6]
    total = size = 0.0
    for term in column[5:]:
        total, size = total + term, size + abs(term)
    # A large constant must not loosen the test, but one that cancels the other terms tightens it.
    value = min(abs(total + constant), size)
    # However heavy one part of the objective is, it must not hide the lightest.
    least = floor = min(max(_CANCELLED * size, _VANISHING * at_data), here)
    if min(squares, constant) > _CANCELLED * size:  # a square that was multiplied out hides the lighter costs
        least = min(floor, _CANCELLED**2 * size)
    small = error / (max(value, _LEAST_FLOOR * least) + extra)
    zero = max(error / (floor + extra), value / (least + extra))
    return min(small, zero) if small + zero >= 0 else np.inf
