"""The standard solvers, called through CVXPY."""

import functools
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...expressions.cvxpy_internals.reductions import LevelSets
from ...expressions.cvxpy_internals.solver_choice import takes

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
_PROXQP_AS_IN_CVXPY = {"eps_abs": 1e-8, "eps_rel": 0.0}
_PROXQP_CERTIFICATES = {"eps_primal_inf": 1e-14}  # at its default of 1e-4 it calls feasible LPs infeasible


class NotApplicable(Exception):
    """The solver cannot be given this problem. The message says why."""


def installed() -> list[str]:
    return [name for name in PEERS if name in cp.installed_solvers()]


def solve(
    problem: cp.Problem,
    name: str,
    time_limit: float = math.inf,
    defaults: bool = False,
    gp: bool = False,
    qcp: bool = False,
) -> None:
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
        convex = LevelSets(problem).at(0.0) if qcp else problem
        try:  # also for qcp, since CVXPY's bisection hides a solver's refusal
            data, chain, inverse = convex.get_problem_data(name, gp, ignore_dpp=True, solver_opts=options)
        except cp.SolverError:
            if name not in cp.installed_solvers() or takes(name, convex, gp):
                raise
            raise NotApplicable("it does not take this problem's cones") from None
        if qcp:  # the bisection passes no options on
            problem.solve(solver=name, qcp=True)
            return
        if name == "PROXQP" and isinstance(data, dict):
            solution = _proxqp(data, options)
        else:
            solution = chain.solve_via_data(problem, data, False, False, options)
        problem.unpack_results(solution, chain, inverse)


@functools.cache
def warm_up(name: str) -> None:
    """Loads the solver's library, so that a timed solve does not."""
    x = cp.Variable(2)
    solve(cp.Problem(cp.Minimize(cp.norm1(x - 1)), [cp.sum(x) <= 1]), name)


def _proxqp(data: dict[str, Any], options: dict[str, Any]) -> Any:
    """CVXPY's own call drops `eps_primal_inf`, and fails for the sparse class, which takes bounds only as rows."""
    from proxsuite import proxqp

    size, equalities, count = data["n_var"], data["n_eq"], data["n_ineq"]
    low, high = (
        np.full(size, default) if data.get(key) is None else data[key]
        for key, default in (("lower_bounds", -np.inf), ("upper_bounds", np.inf))
    )
    bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    rows, lower, upper, box = data["F"], np.full(count, -np.inf), data["G"], {}
    if size + equalities + count <= _DENSE_PROXQP:
        qp = proxqp.dense.QP(size, equalities, count, bool(bounded.size))
        box = {"l_box": low, "u_box": high} if bounded.size else {}
        options = _PROXQP_AS_IN_CVXPY | options
        H, A, C = (matrix.toarray() for matrix in (data["P"], data["A"], rows))
    else:
        qp = proxqp.sparse.QP(size, equalities, count + bounded.size)
        rows = sp.vstack([rows, sp.eye_array(size, format="csr")[bounded]])
        lower, upper = np.concatenate([lower, low[bounded]]), np.concatenate([upper, high[bounded]])
        H, A, C = (sp.csc_matrix(matrix) for matrix in (data["P"], data["A"], rows))
    for option, value in (options | _PROXQP_CERTIFICATES).items():
        setattr(qp.settings, option, value)
    qp.init(H, data["q"], A, data["b"], C, lower, upper, **box)
    qp.solve()
    return qp.results
