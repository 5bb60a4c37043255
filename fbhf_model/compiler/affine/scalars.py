"""Reads a scalar affine expression in plain Python, which is ten times quicker than arrays of one entry.

Models that are written with loops consist of thousands of these.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp

from ...expressions.cvxpy_internals import atoms, sparsity_pattern
from ...expressions.selections import picked
from .entries import Entries

_MOST_VISITS = 200  # a shared subexpression is visited once for each use, so larger ones are left to arrays


class ScalarSum(NamedTuple):
    columns: list[int]
    coefficients: list[float]
    constant: float
    size: float
    """The sum of the magnitudes of the numbers in `constant`."""
    parameters: list[tuple[float, cp.Parameter]]
    """Further addends, with their weights."""


def scalar_sum(root: cp.Expression, entries_of: Callable[[cp.Variable], Entries]) -> ScalarSum | None:
    """None unless `root` is a short sum of multiples of single entries, numbers and parameters."""
    columns, coefficients, parameters, constant, size = [], [], [], 0.0, 0.0
    waiting: list[tuple[Any, float]] = [(root, 1.0)]
    for visits, (node, weight) in enumerate(waiting):
        kind = type(node)
        if visits > _MOST_VISITS:
            return None
        if kind is atoms.AddExpression:
            waiting += [(argument, weight) for argument in node.args]
        elif kind is atoms.NegExpression:
            waiting.append((node.args[0], -weight))
        elif kind is cp.multiply or kind is atoms.DivExpression:
            inner, factor = node.args[::-1] if kind is cp.multiply and _number(node.args[0]) else node.args
            if not (number := _number(factor)):
                return None
            waiting.append((inner, weight * number if kind is cp.multiply else weight / number))
        elif kind is cp.Variable or (kind is atoms.index and type(node.args[0]) is cp.Variable):
            variable = node if kind is cp.Variable else node.args[0]
            entries, place = (
                entries_of(variable),
                0 if variable is node else picked([node], variable.shape)[0],
            )
            if variable.attributes["diag"] or sparsity_pattern(variable) is not None:
                return None
            columns.append(entries.columns[place])
            coefficients.append(weight * entries.values[place])
        elif kind is cp.Parameter:
            parameters.append((weight, node))
        elif (number := _number(node)) is not None:
            constant, size = constant + weight * number, size + abs(weight * number)
        else:
            return None
    return ScalarSum(columns, coefficients, constant, size, parameters)


def _number(node: Any) -> float | None:
    """The value of a real, finite constant."""
    if type(node) is cp.Constant and not node.shape and isinstance(value := node.value.item(), float):
        return value if math.isfinite(value) else None
    return None
