"""The standard solvers, called through CVXPY."""

import functools
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

PEERS = ("CLARABEL", "SCS", "OSQP", "PROXQP", "HIGHS", "PIQP")

_FIRST_ORDER = ("SCS", "OSQP", "PROXQP")
_TOLERANCES = {"eps_abs": 1e-6, "eps_rel": 1e-6}
_ITERATION_LIMIT = {"SCS": "max_iters", "OSQP": "max_iter"}
_TIME_LIMIT = {
    "CLARABEL": "time_limit",
    "SCS": "time_limit_secs",
    "OSQP": "time_limit",
    "HIGHS": "time_limit",
}
_DENSE_PROXQP = 1000  # variables and rows, up to which ProxQP's dense class is used


class NotApplicable(Exception):
    """The solver cannot be given this problem. The message says why."""


def installed() -> list[str]:
    return [name for name in PEERS if name in cp.installed_solvers()]


def solve(problem: cp.Problem, name: str, time_limit: float = math.inf, defaults: bool = False) -> None:
    """A cold solve. First-order solvers get our default tolerance, unless `defaults` is set."""
    options: dict[str, Any] = {}
    if name in _FIRST_ORDER and not defaults:
        options |= _TOLERANCES
        if name in _ITERATION_LIMIT:
            options[_ITERATION_LIMIT[name]] = 10**8 if math.isfinite(time_limit) else 10**5
    if name in _TIME_LIMIT and math.isfinite(time_limit):
        options[_TIME_LIMIT[name]] = max(float(time_limit), 1e-6)  # to some, 0 means no limit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            data, chain, inverse = problem.get_problem_data(name, ignore_dpp=True, solver_opts=options)
        except cp.SolverError as error:
            if "cannot solve" not in str(error):
                raise
            raise NotApplicable("it does not take this problem's cones") from None
        if name == "PROXQP" and data["n_var"] + data["n_eq"] + data["n_ineq"] > _DENSE_PROXQP:
            solution = _sparse_proxqp(data, options)
        else:
            solution = chain.solve_via_data(problem, data, False, False, options)
        problem.unpack_results(solution, chain, inverse)


@functools.cache
def warm_up(name: str) -> None:
    """Loads the solver's library, so that a timed solve does not."""
    x = cp.Variable(2)
    solve(cp.Problem(cp.Minimize(cp.norm1(x - 1)), [cp.sum(x) <= 1]), name)


def _sparse_proxqp(data: dict[str, Any], options: dict[str, Any]) -> Any:
    """CVXPY's own call of the sparse class fails. That class takes bounds only as rows."""
    from proxsuite import proxqp

    size = data["n_var"]
    low, high = (
        np.full(size, default) if data.get(key) is None else data[key]
        for key, default in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
    )
    bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    rows = sp.vstack([data["F"], sp.eye_array(size, format="csr")[bounded]])
    lower = np.concatenate([np.full(data["n_ineq"], -np.inf), low[bounded]])
    upper = np.concatenate([data["G"], high[bounded]])
    qp = proxqp.sparse.QP(size, data["n_eq"], lower.size)
    for option, value in options.items():
        setattr(qp.settings, option, value)
    hessian, equalities, rows = (sp.csc_matrix(matrix) for matrix in (data["P"], data["A"], rows))
    qp.init(hessian, data["q"], equalities, data["b"], rows, lower, upper)
    qp.solve()
    return qp.results
