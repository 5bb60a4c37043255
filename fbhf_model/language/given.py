"""Values that whoever optimises takes as constants."""

from typing import Any

import cvxpy as cp

from ..expressions.errors import ModelError
from ..expressions.given_values import Given, Multiplier
from ..expressions.printing import label
from .arguments import as_expression
from .coupling import new_multiplier
from .perp import EQUATIONS, INEQUALITIES

_MULTIPLIER = "_fbhf_multiplier"


def given(e: Any) -> cp.Expression:
    """The value of `e` at the solution, which whoever optimises takes as a constant.

    In a cost it makes a price taker: `cp.Maximize(fm.given(10 - q1 - q2) * q1 - cost)`. In a constraint it makes
    a set that moves with the solution, as in a quasi-variational inequality: `x <= 1 + fm.given(y) / 2`.
    """
    return Given(as_expression(e, "The argument of given"))


def multiplier(constraint: cp.Constraint) -> cp.Expression:
    """The constraint's `dual_value` at the solution, for use in costs, operators and conditions.

    It is taken as given. The same constraint object must be in the problem, in one list only.
    """
    if not isinstance(constraint, (*EQUATIONS, *INEQUALITIES, cp.PSD)):
        raise ModelError(
            f"multiplier needs an equation, an inequality or a >> constraint, not {label(constraint)}."
        )
    if not hasattr(constraint, _MULTIPLIER):
        setattr(constraint, _MULTIPLIER, new_multiplier(constraint))
    return Multiplier(getattr(constraint, _MULTIPLIER), constraint)
