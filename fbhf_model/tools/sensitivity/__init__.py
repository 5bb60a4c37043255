"""`fm.sensitivity`: the derivative of a solution in the parameters, by implicit differentiation."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .derivative import Sensitivity


def sensitivity(problem: Any) -> "Sensitivity":
    """The derivative of a solved problem's solution in its parameters. It may be a `cp.Problem`.

    - `.jacobian(x, tax)` is an array of shape `x.shape + tax.shape`. In place of `x` may stand an expression of
      variables and parameters, or a constraint, which means its multiplier.
    - `.forward({tax: 1.0})` gives each variable's change.
    - `.backward({x: weights})` gives each parameter's gradient of `sum(weights * x)`.

    The result keeps describing this solution after the problem is solved again.
    """
    from ...solving.solve import deep_nesting_refused
    from .derivative import Sensitivity
    from .solution import solution_of

    with deep_nesting_refused():
        return Sensitivity(solution_of(problem))
