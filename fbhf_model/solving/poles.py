"""`inv_pos(u)` is `power(u, -1)`, which in an operator acts on all reals. Users seldom mean that."""

import cvxpy as cp
import numpy as np

from ..compiler.compiled import Compiled
from ..expressions.cvxpy_internals import dense_value
from ..expressions.printing import label
from ..expressions.walking import subexpressions
from .messages import warn


def poles_of(compiled: Compiled) -> list[cp.Expression]:
    """The operators' negative powers whose argument may have either sign."""
    model = compiled.model
    if not any(issubclass(kind, cp.Power) for kind in compiled.kinds):
        return []
    powers = (node for node in subexpressions([F for F, _ in model.operators]) if isinstance(node, cp.Power))
    return [
        power
        for power in powers
        if power.p.is_nonpos() and not (power.args[0].is_nonneg() or power.args[0].is_nonpos())
    ]


def warn_if_past_a_pole(powers: list[cp.Expression]) -> None:
    for power in powers:
        if np.min(dense_value(power.args[0]), initial=0.0) < 0:
            warn(
                f"The argument of {label(power)} is negative at the solution. In an operator, inv_pos and other "
                "integer powers act on all reals. Add a constraint if it should be positive."
            )
            return
