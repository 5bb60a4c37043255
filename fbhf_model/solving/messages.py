"""What both routes tell the user about a solve: statistics, warnings and breakdowns."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

import cvxpy as cp

from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import OPTIMAL_INACCURATE, USER_LIMIT, Outcome
from fbhf_solvers.runtime.errors import NumericalError

from ..expressions.cvxpy_internals import SolverStats

_LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), cp.__file__))


def with_time_left(options: Options, started: float) -> Options:
    """The backend's clock starts later than the user's, which started at `perf_counter()` = `started`."""
    if options.time_limit >= 2**62:
        return options
    return replace(options, time_limit=max(options.time_limit - (perf_counter() - started), 0.0))


def solver_stats(outcome: Outcome, compile_time: float) -> SolverStats:
    setup_time = compile_time + outcome.setup_time
    return SolverStats("FBHF", outcome.solve_time, setup_time, outcome.iterations, outcome.stats)


def warn(message: str) -> None:
    """At the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def warn_if_inaccurate(outcome: Outcome) -> None:
    """Starts with CVXPY's own words, so that filters written for those still match."""
    if outcome.status in (USER_LIMIT, OPTIMAL_INACCURATE):
        warn(f"Solution may be inaccurate. {outcome.warning or ''}".strip())


@contextmanager
def breakdown_as_solver_error() -> Iterator[None]:
    try:
        yield
    except NumericalError as error:
        raise cp.SolverError(str(error)) from None
