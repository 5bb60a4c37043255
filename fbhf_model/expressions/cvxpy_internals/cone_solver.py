"""CVXPY's side of a conic solver."""

import inspect
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints.psd import SvecPSD
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import bisection
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind


class ConeSolution(NamedTuple):
    status: str
    x: Any
    duals: Any
    value: float
    stats: SolverStats


class ConeSolver(ConicSolver):
    """CVXPY's side of a conic solver. `solve_via_data` returns a `ConeSolution`."""

    SUPPORTED_CONSTRAINTS = [cp.Zero, cp.NonNeg, cp.SOC, SvecPSD, cp.ExpCone, cp.PowCone3D]
    # Bounds arrive as rows. A solver that takes them apart is also sent those that CVXPY infers for its
    # auxiliary variables, which are wrong for exp(A @ x / 3) with x free.
    BOUNDED_VARIABLES = False
    EXP_CONE_ORDER = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def supports_quad_obj(self) -> bool:
        return True

    def register(self) -> None:
        """Makes the name work in `solver=`, without making this solver a default."""
        SOLVER_MAP_CONIC[self.name()] = self

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The inherited data, without the slicing that dominates a small re-solve.

        It adds the objective's constant, and the variables' values by their first column.
        """
        program, data, inverse = self._prepare_data_and_inv_data(problem)
        values = np.ones(program.total_param_size + 1)
        for parameter in program.parameters:
            start = program.param_id_to_col[parameter.id]
            values[start : start + parameter.size] = np.ravel(parameter.value, order="F")
        size = program.x.size
        cost = program.q @ values
        data["A"], data["b"] = _at_parameters(program.reduced_A, values, size, -1.0)
        data["c"], data["offset"] = cost[:size], cost[size]
        if program.P is not None:
            data["P"] = _at_parameters(program.reduced_P, values, size, 1.0)[0]
        data["values"] = {
            program.var_id_to_col[v.id]: v.value for v in program.variables if v.value is not None
        }
        return data, inverse

    def invert(self, solution: ConeSolution, inverse_data: Any) -> Solution:
        status, x, dual_vector, value, stats = solution
        attributes = {
            cp.settings.SOLVE_TIME: stats.solve_time,
            cp.settings.SETUP_TIME: stats.setup_time,
            cp.settings.NUM_ITERS: stats.num_iters,
            cp.settings.EXTRA_STATS: stats.extra_stats,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = {} if dual_vector is None else get_dual_values(dual_vector, extract_dual_value, constraints)
        if status in cp.settings.SOLUTION_PRESENT:
            return Solution(status, value, {inverse_data[self.VAR_ID]: x}, duals, attributes)
        return failure_solution(status, attributes, duals)


def called_by_bisection() -> bool:
    """Whether this solve is a step of `qcp=True`. CVXPY passes a solver nothing that says so."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals is not vars(bisection):
        frame = frame.f_back
    return frame is not None


def _at_parameters(tensor: Any, values: Any, columns: int, sign: float) -> tuple[Any, Any]:
    """(sign * M, v) for the matrix [M v], or M alone, that `tensor` gives at the parameters' values."""
    tensor.cache()
    if tensor.problem_data_index is None:
        return sp.csc_array((0, columns)), np.zeros(0)
    indices, starts, (rows, _) = tensor.problem_data_index
    entries, stop = tensor.reduced_mat @ values, starts[columns]
    last = np.zeros(rows)
    last[indices[stop:]] = entries[stop:]
    return sp.csc_array((sign * entries[:stop], indices[:stop], starts[: columns + 1]), (rows, columns)), last
