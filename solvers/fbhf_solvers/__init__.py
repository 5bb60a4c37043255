"""The numerical backend of fbhf-model. Only `solve` and `Result` are public."""

import sys
from collections.abc import Callable
from typing import Any

from .problem import result as _result
from .problem.result import Result
from .runtime import errors as _errors

__all__ = ["Result", "solve"]

# Pickles of the first release name their classes by these modules.
sys.modules.update({f"{__name__}.result": _result, f"{__name__}.errors": _errors})


def solve(
    x0: Any,
    cocoercive: Callable[[Any], Any] | None = None,
    beta: float | None = None,
    monotone: Callable[[Any], Any] | None = None,
    resolvent: Callable[[Any, float], Any] | None = None,
    **options: Any,
) -> Result:
    """Find x with 0 in cocoercive(x) + monotone(x) + B x, starting from the array `x0`.

    `cocoercive` is `beta`-cocoercive; without `beta` it is treated as merely monotone. `monotone` is continuous,
    and needs no constant. `resolvent(v, step)` returns (I + step B)^-1 v. All take and return arrays of the
    shape of `x0`. The options are those of a model's `solve`, with an array for `nearest_to`.
    """
    from .driver.standalone import solve_callables  # loads Numba, which importing the package should not

    return solve_callables(x0, cocoercive, beta, monotone, resolvent, options)
