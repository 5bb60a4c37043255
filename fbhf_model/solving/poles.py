"""`inv_pos(u)` is `power(u, -1)`, which in an operator acts on all reals. Users seldom mean that."""

import cvxpy as cp
import numpy as np

from ..compiler.compiled import Compiled
from ..expressions.cvxpy_internals import dense_value
from ..expressions.exponents import exponent
from ..expressions.printing import label
from ..expressions.walking import subexpressions
from .messages import warn


def poles_of(compiled: Compiled) -> list[cp.Expression]:
    """The operators' negative integer powers whose argument may have either sign."""
    poles = {id(power) for power in compiled.powers if _has_pole(power)}
    operators = [F for F, _ in compiled.model.operators] if poles else []
    return [node for node in subexpressions(operators) if id(node) in poles]


def _has_pole(power: cp.Power) -> bool:
    p, [base] = exponent(power), power.args
    negative = power.p.is_nonpos() if p is None else p <= 0 and p.is_integer()
    return negative and not (base.is_nonneg() or base.is_nonpos())


def warn_if_past_a_pole(powers: list[cp.Expression]) -> None:
    for power in powers:
        if np.min(dense_value(power.args[0]), initial=0.0) < 0:
            warn(
                f"The argument of {label(power)} is negative at the solution. In an operator, inv_pos and other "
                "integer powers act on all reals. Add a constraint if it should be positive."
            )
            return
