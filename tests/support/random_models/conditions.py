"""A system of equilibrium conditions as a `ComplementarityProblem`, in every spelling."""

import cvxpy as cp
import numpy as np

import fbhf_model as fm

from .disguises import times


def complementarity(statements, draw):
    conditions, fixed = [], []
    for each in statements:
        spellings = [_spelling(each, k, draw) for k in range(len(each.units))]
        each.declare([spelling == "mixed" for spelling in spellings])
        for k, (group, spelling) in enumerate(zip(each.system.groups, spellings)):
            conditions.append(_condition(each, k, spelling, draw))
            units = np.broadcast_to(each.units[k], group.shape)
            for entry in np.flatnonzero(each.system.lower[group] == each.system.upper[group]):
                level = units[entry] * each.datum("lower")[group[entry]]
                fixed.append(each.noted("fixed", each.variables[k][entry] == level))
    conditions = [conditions[k] for k in draw.rng.permutation(len(conditions))]
    if draw.chance(0.3):
        conditions = {f"condition{k}": condition for k, condition in enumerate(conditions)}
    return fm.ComplementarityProblem(conditions, fixed=fixed)


def _spelling(statement, k, draw):
    group, system = statement.system.groups[k], statement.system
    limits = sum(limit is not None for limit in statement.limits(k))
    # Only a condition that is paired with its entry is dropped when the entry is fixed.
    paired = (system.lower[group] == system.upper[group]).any()
    if limits == 0:
        return "equation" if paired else draw.choice("equation", "bare", "bare")
    if limits == 2:
        return "mixed"
    return draw.choice("mixed", "bound", "bound", "bound" if paired else "general")


def _condition(statement, k, spelling, draw):
    variable, disguise = statement.variables[k], statement.disguise
    left, right = statement.sides(k)
    if draw.chance(0.5):
        left, right = left - right, 0
    if disguise.plays("fading", 0.6):
        # A positive factor changes no solution, but the condition now tends to 0 far from them all.
        own = statement.parts[k]
        factor = draw.choice(cp.exp(-own), 1 / (1 + own**2) ** 2)
        left, right = cp.multiply(factor, left - right), 0
    unit = disguise.row_unit(variable.shape)
    left, right = times(unit, left), times(unit, right)
    if spelling == "mixed":
        return _perp(statement, left - right, variable)
    if spelling in ("bare", "equation"):
        equation = draw.choice(left == right, -left == -right)
        if spelling == "bare":
            return statement.noted("equation", equation)
        return _perp(statement, *draw.choice((equation, variable), (variable, equation)))
    lower, upper = statement.limits(k)
    entry, limit = variable, (upper if lower is None else lower)
    if spelling == "general":
        entry, limit = 2 * entry - limit, limit
    if lower is None:
        pair = draw.choice(left <= right, -left >= -right), entry <= limit
    else:
        pair = draw.choice(left >= right, -left <= -right), entry >= limit
    return _perp(statement, *draw.choice(pair, pair, pair[::-1]))


def _perp(statement, first, second):
    statement.written.append((first, "perp", second))
    return fm.perp(first, second)
