"""`cp.Problem.solve(method="fbhf")`."""

from typing import Any

import cvxpy as cp

from ..expressions.cvxpy_internals import record_solve
from ..expressions.errors import ModelError


def solve_by_structure(problem: cp.Problem, *arguments: Any, **options: Any) -> float | None:
    from .solve import session_of, solve_model

    if arguments or options.get("solver") is not None:
        raise ModelError('method="fbhf" takes no solver. Give either method="fbhf" or solver="FBHF".')
    for mode in ("gp", "qcp"):
        if options.pop(mode, False):
            raise ModelError(
                f'{mode}=True needs CVXPY\'s own reductions. Use solver="FBHF" in place of method="fbhf".'
            )
    for name in ("solver", "ignore_dpp"):  # no rule of ours depends on DPP
        options.pop(name, None)
    solved = solve_model(problem, options)
    variables = session_of(problem).model.variables
    record_solve(problem, variables, solved.status, solved.value, solved.solver_stats)
    return solved.value


cp.Problem.register_solve("fbhf", solve_by_structure)
