"""Finds the solution that a problem holds, whichever solver gave it, and checks that it is still one."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.linear.systems.iterative import least_norm
from fbhf_solvers.problem.options import Options
from fbhf_solvers.runtime.arrays import Vector, peak

from ...compiler.compiled import Compiled
from ...expressions.cvxpy_internals import dense_value, save_value, sparsity_pattern, values_kept
from ...expressions.errors import ModelError
from ...expressions.values import dense
from ...solving.messages import breakdown_as_solver_error
from ...solving.solve import convex_form, session_of
from ...solving.starts import warm_start
from .snapshot import Snapshot, finished, last_solve

_SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
_CHANGED = (
    "The parameters have changed since the problem was solved. Solve it again, and then take its sensitivity."
)
_LOOSE = 1e-3  # the relative error that another solver's default settings may leave
_SWAMPING = 1e6  # times their sum: multipliers that cancel so far cost a linear solve too many digits
_FITTING_STEPS = 100  # a small dependency takes a few, and more would cost as much as the derivative


class Solution(NamedTuple):
    problem: Any
    snapshot: Snapshot


@np.errstate(all="ignore")
def solution_of(problem: Any) -> Solution:
    session = session_of(problem)
    if problem.status not in _SOLVED:
        state = "has not been solved" if problem.status is None else f"is {problem.status}"
        raise ModelError(f"A sensitivity needs a solution, and the problem {state}. Solve it first.")
    if convex_form(problem) is not problem:
        raise ModelError(
            "Sensitivities need a real DCP problem. Write a geometric program in logarithms, and a complex "
            "one in its real and imaginary parts."
        )
    found = last_solve(session)
    if found is not None and _is_latest(problem, found[0].values(found[1].x)):
        compiled, last, current = found
        if not current:
            raise ModelError(_CHANGED)
        if (
            finished(session)
            or problem.status != cp.OPTIMAL
            or "distance" in problem.solver_stats.extra_stats
        ):
            return Solution(problem, Snapshot(compiled, last.x, _modest_multipliers(compiled, last.y)))
    return Solution(problem, _from_values(problem, session.compiled()))


def _modest_multipliers(compiled: Compiled, y: Vector) -> Vector:
    """Redundant equations may have huge multipliers that cancel. They are replaced by the least with the same sum."""
    problem = compiled.problem
    K, equal = (
        problem.K,
        np.concatenate([np.zeros(0, bool), *(np.equal(*h.bounds()) for h in problem.composed)]),
    )
    pull, spread = K.T.apply(y * equal), K.T.magnitudes(np.abs(y) * equal)
    swamped = spread > _SWAMPING * np.maximum(np.abs(pull), np.abs(K.T.apply(y * ~equal)))
    if not (swamped & (pull != 0)).any():
        return y
    norms = K.magnitudes(np.ones(problem.size), True)
    scale = np.where(equal & (K.magnitudes(1.0 * swamped) > 0), 1 / norms, 0.0)
    products = (lambda v: K.T @ (scale * v)), (lambda w: scale * (K @ w))
    total = K.T.apply(y * (scale > 0))
    least = scale * least_norm(*products, total, 1 / _SWAMPING, _FITTING_STEPS)[0]
    same = peak(K.T.apply(least) - total) <= _LOOSE * peak(total)
    return np.where(scale > 0, least, y) if same and peak(least) < _LOOSE * peak(y * (scale > 0)) else y


def _stored(problem: Any, variable: cp.Variable) -> Any:
    """The value that this problem's solve gave, which another problem may since have overwritten."""
    value = problem.solution.primal_vars.get(variable.id) if isinstance(problem, cp.Problem) else None
    if value is None:
        return dense_value(variable)
    if (places := sparsity_pattern(variable)) is None or np.shape(value) != np.shape(places[0]):
        return dense(value).reshape(variable.shape, order="F")
    whole = np.zeros(variable.shape)  # CVXPY keeps only the free entries
    whole[tuple(places)] = value
    return whole


def _is_latest(problem: Any, values: dict[cp.Variable, Any]) -> bool:
    """A `cp.Problem` may since have been solved in another way."""
    if not isinstance(problem, cp.Problem):
        return True
    return all(np.array_equal(_stored(problem, variable), value) for variable, value in values.items())


def _from_values(problem: Any, compiled: Compiled) -> Snapshot:
    """A solve that starts at the values supplies the multipliers of every term."""
    variables, own = compiled.model.variables, slice(compiled.own_size)
    with values_kept(variables):
        for variable in variables:
            save_value(variable, _stored(problem, variable))
        start = warm_start(compiled, None)
        given = start.x.copy()
        misses = [np.max(c.residual, initial=0.0) for c in compiled.model.constraints if c.size]
    with breakdown_as_solver_error():
        outcome = Solver().solve(compiled.problem, Options(), start)
    # Such a solve kept no record of the parameters, so a change can only show in its effects.
    moved = peak(outcome.x[own] - given[own]) > _LOOSE * max(peak(given[own]), _LOOSE)
    changed = moved and (
        not compiled.model.optimisation or max(misses, default=0.0) > _LOOSE * peak(given[own])
    )
    if compiled.model.optimisation:
        then, here, best = problem.value, compiled.objective(given), compiled.objective(outcome.x)
        changed |= abs(here - then) > _LOOSE**2 * max(abs(then), 1.0)
        changed |= moved and abs(best - then) > 0.1 * _LOOSE * max(abs(then), 1.0)
    if changed or outcome.status not in _SOLVED:
        raise ModelError(_CHANGED + " If they have not, solve it more accurately.")
    return Snapshot(compiled, outcome.x, outcome.y)
