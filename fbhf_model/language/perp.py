"""One complementarity condition, and the operator that it puts on its variable."""

from collections.abc import Container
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
from ..expressions.walking import variables_of
from .arguments import as_constraints, as_operator

EQUATIONS, INEQUALITIES = (Equality, cp.Zero), (Inequality, cp.NonNeg, cp.NonPos)
_NO_LISTS = (
    "perp takes one condition and one bound, not lists of them. Write a perp for each pair. "
    "For a variable between two bounds, give it bounds=[l, u] and write perp(H, z)."
)


@dataclass(frozen=True, eq=False)
class Pairing:
    """A condition, and the variable or slice `target` whose bound it complements."""

    condition: Any
    bound: Any
    value: cp.Expression
    """The condition's, in the shape of the target."""
    sign: float
    """The operator is sign * value."""
    target: cp.Expression
    variable: cp.Variable
    entries: Indices
    limit: tuple[Any, tuple[int, ...], Any] | None
    """For an inequality, the arguments of `limit_values` for the bound that its multiplier is measured from."""

    def write_multiplier(self) -> None:
        """A condition's multiplier is its variable: for an inequality, the distance from the bound."""
        if not isinstance(self.condition, cp.Constraint):
            return
        value, shape = dense_value(self.variable), self.condition.shape
        if value is None:
            return save_dual(self.condition, None)
        values = value.ravel(order="F")[self.entries]
        if self.limit is not None:
            values = np.abs(values - limit_values(*self.limit))
        if values.size != self.condition.size:  # the condition was broadcast
            owners = np.broadcast_to(numbered(shape), self.target.shape)
            values = np.bincount(owners.ravel(order="F"), values)
        save_dual(self.condition, values.reshape(shape, order="F") if shape else values[0])


@dataclass(frozen=True, eq=False, repr=False)
class Pair:
    """What `perp` returns. `condition` and `bound` are its arguments, as written."""

    condition: Any
    bound: Any
    pairing: Pairing | None
    """None if neither side is a plain bound."""

    def pairing_outside(self, owned: Container[cp.Variable]) -> Pairing | None:
        """In a game, a bound on a player's variable is only an inequality."""
        if self.pairing is None or self.pairing.variable not in owned:
            return self.pairing
        return _pairing(self.condition, self.bound, owned)

    def __repr__(self) -> str:
        return f"perp({label(self.condition)}, {label(self.bound)})"


def perp(condition: Any, bound: Any) -> Pair:
    """A complementarity condition, entry by entry. The two arguments may come in either order.

    - `perp(F >= 0, x >= l)`: both hold, and at least one with equality. Either may be written with `<=`.
    - `perp(G == 0, y)`: an equation; `y` is free.
    - `perp(H, z)`, for a `z` with bounds or a sign: H >= 0 at the lower bound, H <= 0 at the upper, and
      H = 0 between them.
    - `perp(A >= 0, B >= 0)`, for any two inequalities of one shape. Like a bare equation, it uses up entries
      that no other `perp` pairs.

    `x`, `y` and `z` are variables or slices. If either argument could be the variable's bound, the second is.
    """
    for side in (condition, bound):
        if isinstance(side, bool | np.bool_) or getattr(side, "dtype", 0) == np.bool_:
            raise ModelError(
                f"perp got {label(side)}, a comparison of plain numbers. Wrap one side in cp.Constant."
            )
        if isinstance(side, cp.Constraint) and not isinstance(side, EQUATIONS + INEQUALITIES):
            raise ModelError(f"perp takes inequalities, equations and expressions, not {label(side)}.")
        if isinstance(side, list | tuple) and any(isinstance(entry, cp.Constraint) for entry in side):
            raise ModelError(_NO_LISTS)
    as_constraints([side for side in (condition, bound) if isinstance(side, cp.Constraint)])
    return Pair(condition, bound, _pairing(condition, bound, ()))


def slack(inequality: Any) -> cp.Expression:
    """The expression that the inequality keeps nonnegative."""
    if not isinstance(inequality, Inequality):
        return inequality.args[0] if isinstance(inequality, cp.NonNeg) else -inequality.args[0]
    smaller, larger = inequality.args
    if (
        isinstance(smaller, cp.Constant)
        and smaller.shape in ((), larger.shape)
        and not dense_value(smaller).any()
    ):
        return larger
    return larger - smaller


def _pairing(first: Any, second: Any, owned: Container[cp.Variable]) -> Pairing | None:
    readings = [
        (condition, bound, *found)
        for condition, bound in ((first, second), (second, first))
        if (found := _as_bound(bound, owned))
    ]
    if readings:
        # A condition may be broadcast to its variable, but not the other way round.
        return _paired(*min(readings, key=lambda reading: getattr(reading[0], "size", 1) > reading[2].size))
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        raise ModelError(_NO_LISTS)
    if not (isinstance(first, INEQUALITIES) and isinstance(second, INEQUALITIES)):
        raise ModelError(
            f"perp({label(first)}, {label(second)}) needs two inequalities, or a variable or a slice of one, "
            f"alone or compared with a constant or a parameter{', that no player owns' if owned else ''}."
        )
    if first.shape != second.shape:
        raise ModelError(
            f"In perp({label(first)}, {label(second)}) the two sides must have one shape, "
            f"not {first.shape} and {second.shape}."
        )
    return None


def _as_bound(bound: Any, owned: Container[cp.Variable]) -> tuple[cp.Expression, int | None, Any] | None:
    """The variable or slice, which side of it is bounded, and by what."""
    readings: list[tuple[Any, int | None, Any]] = [(bound, None, None)]
    if isinstance(bound, Inequality):
        readings = [(bound.args[1], LOWER, bound.args[0]), (bound.args[0], UPPER, bound.args[1])]
    elif isinstance(bound, cp.NonNeg):
        readings = [(bound.args[0], LOWER, 0.0)]
    for target, side, limit in readings:
        picked = selected(target)
        if picked and picked[0] not in owned and not variables_of(limit) and target.size == bound.size:
            return target, side, limit
    return None


def _paired(condition: Any, bound: Any, target: cp.Expression, side: int | None, limit: Any) -> Pairing:
    picked = selected(target)
    assert picked is not None
    variable, entries = picked
    limits = dict(attribute_bounds(variable))
    sides = {end for end, value in limits.items() if _can_bind(value, variable, entries)}
    sides = sides if side is None else {side}
    value, sign, own = condition, 1.0, None
    if isinstance(condition, EQUATIONS):
        if sides:
            raise ModelError(
                f"The equation {label(condition)} needs a free variable, but {label(target)} has a bound. "
                "Leave the equation bare, outside any perp, or for a mixed condition write perp(H, z)."
            )
        value = condition.expr
    elif isinstance(condition, INEQUALITIES):
        if not sides:
            raise _unbounded(target)
        end = min(sides)
        value, sign = slack(condition), 1.0 if end == LOWER else -1.0
        own = (limits[end], variable.shape, entries) if side is None else (limit, target.shape, slice(None))
    elif side is None and not (limits or variable.attributes["PSD"] or variable.attributes["NSD"]):
        raise _unbounded(target)
    return Pairing(condition, bound, as_operator(value, target), sign, target, variable, entries, own)


def _can_bind(limit: Any, variable: cp.Variable, entries: Indices) -> bool:
    if isinstance(limit, cp.Expression):
        return True
    return bool(np.isfinite(limit_values(limit, variable.shape, entries)).any())


def _unbounded(target: cp.Expression) -> ModelError:
    name = label(target)
    return ModelError(
        f"{name} has no bounds, so this perp is ambiguous. Write perp(H >= 0, {name} >= 0) for "
        f"complementarity or perp(H == 0, {name}) for an equation, or give the variable bounds or a sign."
    )
