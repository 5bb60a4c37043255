"""Checks what users pass to the modelling classes, and puts it in one form."""

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..expressions.building import reshaped, spread
from ..expressions.errors import ModelError
from ..expressions.exponents import with_exact_exponents
from ..expressions.printing import condition_name, label
from ..expressions.selections import selected
from ..expressions.traits import traits_of

_SEQUENCES = (list, tuple, Iterator, ValuesView)


def as_list(items: Any) -> list[Any]:
    """Wherever a list is expected, a single item or None works too."""
    if items is None:
        return []
    return list(items) if isinstance(items, _SEQUENCES) else [items]


class Keyed(list[tuple[tuple[Any, ...], Any]]):
    """(path, item) pairs. A path holds the keys and positions from the outermost key down."""


def keyed(items: Any) -> Keyed:
    """The items nested in lists, tuples, generators and dicts."""
    return items if isinstance(items, Keyed) else Keyed(_nested(items, ()))


def _nested(item: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(item, Mapping) or _is_table(item):
        for key, inner in item.items():
            yield from _nested(inner, (*path, *(key if isinstance(key, tuple) else (key,))))
    elif isinstance(item, _SEQUENCES) or (isinstance(item, np.ndarray) and item.dtype == object):
        for position, inner in enumerate(item):
            yield from _nested(inner, (*path, position) if path else path)
    elif item is not None:
        yield path, item


def _is_table(item: Any) -> bool:
    """Whether it acts like a pandas series or data frame, whose labels are keys."""
    return hasattr(item, "iloc") and hasattr(item, "items")


def as_expression(item: Any, role: str) -> cp.Expression:
    if not isinstance(item, cp.Expression):
        item = _constant(item, role)
    traits = traits_of(item)
    if traits.complex:
        raise ModelError(f"{role}, {label(item)}, is complex. Only real models are supported.")
    return with_exact_exponents(item) if traits.inexact else item


def _constant(item: Any, role: str) -> cp.Expression:
    if isinstance(item, list | tuple) and any(isinstance(entry, cp.Expression) for entry in item):
        raise ModelError(f"{role} must be one expression, not a list. Join the entries with cp.hstack.")
    try:
        array = np.asarray(item.toarray() if sp.issparse(item) else item)
        if array.dtype.kind in "biufc":
            return cp.Constant(array)
    except (TypeError, ValueError):
        pass
    hint = " Wrap a NumPy function as fm.operator(fn, x)." if callable(item) else ""
    raise ModelError(f"{role} must be a CVXPY expression or numbers, not a {type(item).__name__}.{hint}")


def as_scalar(item: Any, role: str) -> cp.Expression:
    expression = as_expression(item, role)
    if expression.size != 1:
        raise ModelError(f"{role} must be a scalar, but {label(expression)} has shape {expression.shape}.")
    return reshaped(expression, ())


def as_operator(item: Any, target: cp.Expression) -> cp.Expression:
    """An expression of the shape of `target`."""
    if isinstance(item, list | tuple) and any(isinstance(entry, cp.Expression) for entry in item):
        item = cp.hstack([as_scalar(entry, f"Each entry of the operator of {target}") for entry in item])
    expression = item if isinstance(item, cp.Expression) else _constant(item, f"The operator of {target}")
    expression = as_expression(expression, "The operator")
    sizes = zip(reversed(expression.shape), reversed(target.shape))
    if expression.size != 1 and (expression.ndim > target.ndim or any(a not in (1, b) for a, b in sizes)):
        raise ModelError(
            f"The operator {label(expression)} has shape {expression.shape}, which does not broadcast to "
            f"the shape {target.shape} of {label(target)}."
        )
    return spread(expression, target.shape)


def as_variables(items: Any, role: str) -> list[cp.Variable]:
    variables = [item for _, item in keyed(items)]
    for variable in variables:
        if not isinstance(variable, cp.Variable):
            hint = " Make a variable for each part, and join them with cp.hstack." * bool(selected(variable))
            raise ModelError(
                f"{role} must be whole cp.Variable objects, and {label(variable)} is not one.{hint}"
            )
    check_distinct(variables, "is listed twice")
    return variables


def check_distinct(variables: list[cp.Variable], fault: str) -> None:
    seen = set()
    for variable in variables:
        if variable in seen:
            raise ModelError(f"The variable {variable.name()} {fault}.")
        seen.add(variable)


def as_constraints(items: Any) -> list[cp.Constraint]:
    constraints = []
    for _, item in keyed(items):
        if isinstance(item, cp.Constraint):
            constraints.append(item)
        elif item is not True and item is not np.True_:  # a comparison of two numbers
            raise ModelError(f"{label(item)} is a {type(item).__name__}, not a CVXPY constraint.")
    for constraint in constraints:
        traits_of(constraint)
    return constraints


def names_of(constraints: Keyed) -> tuple[tuple[cp.Constraint, str], ...]:
    return tuple((item, condition_name(path)) for path, item in constraints if path)
