"""The set-valued terms of an inclusion."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import cvxpy as cp

from ..expressions.errors import ModelError
from ..expressions.printing import label
from .arguments import as_constraints, as_list, as_scalar, keyed, names_of
from .perp import EQUATIONS, INEQUALITIES


@dataclass(frozen=True, eq=False, repr=False)
class SetValued:
    """A sum of subdifferentials, normal cones and operators known by their resolvents."""

    penalties: tuple[cp.Expression, ...] = ()
    constraints: tuple[cp.Constraint, ...] = ()
    resolvents: tuple[tuple[Callable[[Any, float], Any], cp.Variable], ...] = ()

    names: tuple[tuple[cp.Constraint, str], ...] = ()
    """The keys that the constraints were given under."""

    projected: bool = False

    def __repr__(self) -> str:
        parts = [f"subdifferential({label(penalty)})" for penalty in self.penalties]
        if self.constraints:
            parts.append(f"normal_cone({', '.join(map(label, self.constraints))})")
        for function, variable in self.resolvents:
            parts.append(f"resolvent({getattr(function, '__name__', 'J')}, {variable.name()})")
        return " + ".join(parts) or "0"


def subdifferential(g: Any) -> SetValued:
    """The subdifferential of the scalar, DCP convex expression `g`, or of the sum of a list of them."""
    return SetValued(penalties=tuple(as_scalar(term, "A penalty") for term in as_list(g)))


def normal_cone(constraints: Any, project: bool = False) -> SetValued:
    """The normal cone of the set where the DCP `constraints` hold. Each gets its `dual_value`.

    With `project=True` they must be linear, and become one exact projection by ProxSuite in place of
    multipliers. That pays if they are few and the operator is costly, or is undefined outside them.
    """
    constraints = keyed(constraints)
    listed = tuple(as_constraints(constraints))
    if project:
        _check_projectable(listed)
    return SetValued(constraints=listed, names=names_of(constraints), projected=bool(project))


def _check_projectable(constraints: tuple[cp.Constraint, ...]) -> None:
    for constraint in constraints:
        if not (isinstance(constraint, EQUATIONS + INEQUALITIES) and constraint.expr.is_affine()):
            raise ModelError(
                f"project=True takes only linear constraints, and {label(constraint)} is not one."
            )
    if find_spec("proxsuite") is None:
        raise ModelError(
            "project=True needs ProxSuite, which is not installed: pip install proxsuite. "
            "Without project=True the same constraints work through multipliers."
        )


def resolvent(J: Callable[[Any, float], Any], x: cp.Variable) -> SetValued:
    """A maximal monotone operator B on the variable `x`, given by `J(v, step) = (I + step B)^-1 v`."""
    if not callable(J):
        raise ModelError(f"resolvent needs a function J(v, step), not a {type(J).__name__}.")
    if not isinstance(x, cp.Variable):
        raise ModelError(f"resolvent acts on one whole cp.Variable, not on {label(x)}.")
    return SetValued(resolvents=((J, x),))
