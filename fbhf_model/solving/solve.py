"""From a problem of any class to its model, its session and a solve."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING, Any

import cvxpy as cp

from fbhf_solvers.problem.options import parse_options

from ..compiler.model import Model
from ..expressions.cvxpy_internals import SolverStats
from ..expressions.deadline import CompiledTooLong, compiling_until
from ..expressions.degree import TOO_DEEP
from ..expressions.errors import ModelError
from .convex_forms import convex_form, forms_of
from .convex_forms import require_parameter_values as require_parameter_values

if TYPE_CHECKING:
    from .session import Session

_SESSION = "_fbhf_session"


@dataclass(frozen=True)
class Solved:
    status: str
    value: float | None
    solver_stats: SolverStats


def model_of(problem: Any) -> Model:
    """For one of our problems or a `cp.Problem`. A complex or geometric one gives that of its convex form."""
    return _model_as_written(convex_form(problem))


def session_of(problem: Any) -> "Session":
    return _session_as_written(convex_form(problem))


def require_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem) and not hasattr(problem, "_model"):
        raise ModelError(
            f"Expected a problem, such as fm.Inclusion or cp.Problem, not {type(problem).__name__}."
        )


def _model_as_written(problem: Any) -> Model:
    require_problem(problem)
    return forms_of(problem).model if isinstance(problem, cp.Problem) else problem._model()


def _session_as_written(problem: Any) -> "Session":
    session = getattr(problem, _SESSION, None)
    if session is None:
        from .session import Session

        session = Session(_model_as_written(problem))
        setattr(problem, _SESSION, session)
    return session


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
    session = _session_as_written(owner)
    try:
        with deep_nesting_refused(), compiling_until(started + checked.time_limit):
            compiled = session.compiled()
    except CompiledTooLong:
        return Solved(*session.stop_at_start(perf_counter() - started))
    return Solved(*session.solve(compiled, checked, started))
