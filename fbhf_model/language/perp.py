"""One complementarity condition, and the operator that it puts on its variable."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from fbhf_solvers.runtime.arrays import Indices

from ..expressions.bounds import LOWER, UPPER, attribute_bounds, limit_values
from ..expressions.cvxpy_internals import dense_value, save_dual
from ..expressions.errors import ModelError
from ..expressions.printing import label
from ..expressions.selections import numbered, selected
from ..expressions.values import dense
from ..expressions.walking import variables_of
from .arguments import as_constraints, as_operator


@dataclass(frozen=True, eq=False, repr=False)
class Pair:
    """What `perp` returns. `condition` and `bound` are its arguments, as written."""

    condition: Any
    bound: Any
    operator: cp.Expression
    target: cp.Expression
    """The variable or slice."""
    variable: cp.Variable
    entries: Indices
    limit: Any
    """The bound that an inequality's multiplier is measured from."""

    @property
    def is_equation(self) -> bool:
        return isinstance(self.condition, Equality | cp.Zero)

    def write_multiplier(self) -> None:
        """A condition's multiplier is its variable: for an inequality, the distance from the bound."""
        if not isinstance(self.condition, cp.Constraint):
            return
        value, shape = dense_value(self.variable), self.condition.shape
        if value is None:
            return save_dual(self.condition, None)
        values = dense(value).ravel(order="F")[self.entries]
        if not self.is_equation:
            values = np.abs(values - self.limit())
        if values.size != self.condition.size:  # the condition was broadcast
            owners = np.broadcast_to(numbered(shape), self.target.shape)
            values = np.bincount(owners.ravel(order="F"), values)
        save_dual(self.condition, values.reshape(shape, order="F") if shape else values[0])

    def __repr__(self) -> str:
        return f"perp({label(self.condition)}, {label(self.bound)})"


@dataclass(frozen=True)
class _Limit:
    expression: Any
    shape: tuple[int, ...]
    entries: Any

    def __call__(self) -> Any:
        return limit_values(self.expression, self.shape, self.entries)


def perp(condition: Any, bound: Any) -> Pair:
    """Pairs a condition with a variable or a slice of one, entry by entry.

    - `perp(F >= 0, x >= l)`: both hold, and at least one with equality. Either may be written with `<=`.
    - `perp(G == 0, y)`: an equation; `y` is free.
    - `perp(H, z)`, for a `z` with bounds or a sign: H >= 0 at the lower bound, H <= 0 at the upper, and
      H = 0 between them.
    """
    as_constraints([item for item in (condition, bound) if isinstance(item, cp.Constraint)])
    target, side, limit = _read_bound(bound)
    picked = selected(target)
    assert picked is not None
    variable, entries = picked
    limits = dict(attribute_bounds(variable))
    sides = {end for end, value in limits.items() if _can_bind(value, variable, entries)}
    sides = sides if side is None else {side}
    distance = None
    if isinstance(condition, Equality | cp.Zero):
        if sides:
            raise ModelError(
                f"The equation {label(condition)} needs a free variable, but {label(target)} has a bound. "
                "For a mixed condition write perp(H, z), with an expression H."
            )
        operator = condition.expr
    elif isinstance(condition, Inequality | cp.NonNeg):
        if not sides:
            raise _unbounded(target)
        end = min(sides)
        operator = _slack(condition) if end == LOWER else -_slack(condition)
        own = (limits[end], variable.shape, entries) if side is None else (limit, target.shape, slice(None))
        distance = _Limit(*own)
    elif isinstance(condition, cp.Constraint | bool | np.bool_) or getattr(condition, "dtype", 0) == np.bool_:
        raise ModelError(
            f"perp's first argument must be an inequality, an equation or an expression, not "
            f"{label(condition)}. If it compares plain numbers, wrap one side in cp.Constant."
        )
    else:
        if side is None and not (limits or variable.attributes["PSD"] or variable.attributes["NSD"]):
            raise _unbounded(target)
        operator = condition
    return Pair(condition, bound, as_operator(operator, target), target, variable, entries, distance)


def _can_bind(limit: Any, variable: cp.Variable, entries: Indices) -> bool:
    if isinstance(limit, cp.Expression):
        return True
    return bool(np.isfinite(limit_values(limit, variable.shape, entries)).any())


def _slack(inequality: Any) -> cp.Expression:
    """The expression that the inequality keeps nonnegative."""
    if isinstance(inequality, cp.NonNeg):
        return inequality.args[0]
    smaller, larger = inequality.args
    if isinstance(smaller, cp.Constant) and not smaller.ndim and smaller.value == 0:
        return larger
    return larger - smaller


def _read_bound(bound: Any) -> tuple[cp.Expression, int | None, Any]:
    """The variable or slice, which side of it is bounded, and by what."""
    readings: list[tuple[Any, int | None, Any]] = [(bound, None, None)]
    if isinstance(bound, Inequality):
        readings = [(bound.args[1], LOWER, bound.args[0]), (bound.args[0], UPPER, bound.args[1])]
    elif isinstance(bound, cp.NonNeg):
        readings = [(bound.args[0], LOWER, 0.0)]
    for target, side, limit in readings:
        if selected(target) and not variables_of(limit) and target.size == bound.size:
            return target, side, limit
    raise ModelError(
        f"perp's second argument must be a variable or a slice of one, alone or in an inequality with a "
        f"constant or a parameter, not {label(bound)}."
    )


def _unbounded(target: cp.Expression) -> ModelError:
    name = label(target)
    return ModelError(
        f"{name} has no bounds, so this perp is ambiguous. Write perp(H >= 0, {name} >= 0) for "
        f"complementarity or perp(H == 0, {name}) for an equation, or give the variable bounds or a sign."
    )
