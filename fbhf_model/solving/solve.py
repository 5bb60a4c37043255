"""From a problem of any class to its model, its session and a solve."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from fbhf_solvers.problem.options import parse_options

from ..compiler.model import Model
from ..expressions.cvxpy_internals import SolverStats, dense_value
from ..expressions.deadline import CompiledTooLong, compiling_until
from ..expressions.degree import TOO_DEEP
from ..expressions.errors import ModelError
from ..expressions.walking import postorder

if TYPE_CHECKING:
    from .session import Session

_SESSION = "_fbhf_session"


@dataclass(frozen=True)
class Solved:
    status: str
    value: float | None
    solver_stats: SolverStats


def model_of(problem: Any) -> Model:
    """For one of our problems or a `cp.Problem`."""
    if not isinstance(problem, cp.Problem):
        if not hasattr(problem, "_model"):
            raise ModelError(
                f"Expected a problem, such as fm.Inclusion or cp.Problem, not {type(problem).__name__}."
            )
        return problem._model()
    objective, constraints = problem.objective.expr, tuple(problem.constraints)
    variables, seen = [], set[int]()
    for root in (objective, *constraints):
        for node in postorder(root, seen):
            seen.add(id(node))
            if not node.args and isinstance(node, cp.Variable):
                variables.append(node)
    penalty = objective if isinstance(problem.objective, cp.Minimize) else -objective
    return Model(tuple(variables), (), (penalty,), constraints, value=objective, optimisation=True)


def session_of(problem: Any) -> "Session":
    session = getattr(problem, _SESSION, None)
    if session is None:
        from .session import Session

        session = Session(model_of(problem))
        setattr(problem, _SESSION, session)
    return session


def require_parameter_values(problem: Any) -> None:
    for parameter in problem.parameters():
        if dense_value(parameter) is None:
            raise ModelError(f"The parameter {parameter.name()} has no value.")


@contextmanager
def deep_nesting_refused() -> Iterator[None]:
    """Some of CVXPY's methods recurse so deeply that they fail even within our limit."""
    try:
        yield
    except RecursionError:
        raise ModelError(TOO_DEEP) from None


def solve_model(owner: Any, options: Mapping[str, Any]) -> Solved:
    """Compiles on the first call. Variables and multipliers are written only if nothing is raised."""
    started = perf_counter()
    checked = parse_options(options)
    session = session_of(owner)
    try:
        with deep_nesting_refused(), compiling_until(started + checked.time_limit):
            compiled = session.compiled()
    except CompiledTooLong:
        return Solved(*session.stop_at_start(perf_counter() - started))
    return Solved(*session.solve(compiled, checked, started))
