"""An atom's epigraph or hypograph, in cones."""

from typing import Any

import cvxpy as cp
import numpy as np

from .atoms import ArrayPower
from .building import substituted
from .cvxpy_internals import cone_form, save_value, values_kept
from .errors import ModelError
from .exponents import unrounded
from .printing import name_of
from .values import dense
from .walking import variables_of


def on_whole_line(power: Any) -> bool:
    """CVXPY restricts a power to u >= 0 unless its exponent is 2, 4, 8, ..."""
    exponent = float(power.p.value)
    return exponent > 1 and exponent.is_integer() and int(exponent).bit_count() == 1


def in_cones(node: Any, arguments: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
    """A bound on the atom at these arguments, and the constraints under which it can be made tight."""
    if isinstance(node, ArrayPower):
        return node.in_cones(arguments[0])
    if isinstance(node, cp.perspective) and node.f.is_affine():
        return _affine_perspective(node.f, arguments[0])
    variables = variables_of(*arguments, *node.args)
    try:
        # Given values, canonicalisers compute starts for their own variables, and some fail at it.
        with values_kept(variables):
            for variable in variables:
                save_value(variable, None)
            found = cone_form(unrounded(node) if isinstance(node, cp.Power) else node, arguments)
    except (ValueError, NotImplementedError, AssertionError) as error:
        raise ModelError(f"CVXPY cannot write {name_of(node)} in cones. {error}") from error
    if found is None:
        raise ModelError(f"{name_of(node)} has no cone form, so it cannot be in a penalty or a constraint.")
    result, constraints = found
    if isinstance(node, cp.Power) and node.p.value > 1 and not on_whole_line(node):
        constraints = [*constraints, arguments[0] >= 0]  # some exponents' cones leave the domain out
    return result, constraints


def _affine_perspective(f: cp.Expression, s: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """s f(x / s), exactly. CVXPY bounds it on one side only, though it may be maximised too."""
    variables = variables_of(f)
    at_origin = substituted(
        f, {id(variable): cp.Constant(np.zeros(variable.shape)) for variable in variables}
    )
    domain = []  # as for any other f, a variable's bounds hold for x / s too
    for variable in variables:
        for sign, bound in zip((-1, 1), variable.bounds or ()):
            if isinstance(bound, cp.Expression):
                domain.append(sign * (variable - s * bound) <= 0)
            else:
                finite = np.isfinite(bound := dense(bound))
                slack = variable - s * np.where(finite, bound, 0.0)
                domain.append(cp.multiply(sign * finite, slack) <= 0)
    return f + (s - 1) * at_origin, domain
