"""The CVXPY solver class."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

from fbhf_solvers.problem.options import Options, parse_options
from fbhf_solvers.problem.result import INFEASIBLE, OPTIMAL

from ...expressions.cvxpy_internals.cone_solver import ConeSolution, ConeSolver, called_by_bisection
from ...expressions.errors import ModelError
from ..messages import warn_if_inaccurate

_CITATION = """
@article{bellocruz_hazaimah_three_operator,
  title = {On the Weak and Strong Convergence of a Conceptual Algorithm for Solving
           Three Operator Monotone Inclusions},
  author = {Bello-Cruz, Yunier and Hazaimah, Oday},
}
"""


class FBHF(ConeSolver):
    """A conic solver for CVXPY: `problem.solve(solver=FBHF())` is the same as `solver="FBHF"`.

    `options` are defaults for those of `solve`. They also reach the solves inside `qcp=True`, to which CVXPY
    passes no options of its own.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        parse_options(options)
        self.options = _one_spelling(options)

    # CVXPY keeps its compilation and our session for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.options == other.options

    def __hash__(self) -> int:
        return hash(self.name())

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.options.items())})"
        )

    def name(self) -> str:
        return "FBHF"

    def import_solver(self) -> None:
        """The backend comes with this package, and is imported by the first solve."""

    def cite(self, data: Any) -> str:
        return _CITATION

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: Mapping[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> ConeSolution:
        started = time.perf_counter()
        given = self.options | _one_spelling(solver_opts or {})
        given.pop("use_quad_obj", None)
        given["warm_start"] = bool(warm_start and given.get("warm_start", True))
        given["verbose"] = bool(verbose or given.get("verbose"))
        options = parse_options(given)
        return self._solve(data, options, started, {} if solver_cache is None else solver_cache)

    def _solve(
        self, data: dict[str, Any], options: Options, started: float, cache: dict[str, Any]
    ) -> ConeSolution:
        from .cone_session import Session
        from .level_query import LevelQueries

        if not data["c"].any() and called_by_bisection():
            solution = LevelQueries(seeks_inside=True).decide(data, options, started)
            if solution.status not in (OPTIMAL, INFEASIBLE):
                # CVXPY would take `user_limit` for feasible. After an error it warns, and tries another level.
                raise cp.SolverError("A level of the bisection was neither reached nor proved out of reach.")
            return solution
        if not options.warm_start or self.name() not in cache:
            cache[self.name()] = Session()
        outcome, solution = cache[self.name()].solve(data, options, started)
        warn_if_inaccurate(outcome)
        return solution


class StepSolver(FBHF):
    """For the steps of our own bisection, which gives its own warning."""

    def __init__(self, decide: Callable[[dict[str, Any], Options, float], ConeSolution]) -> None:
        super().__init__()
        self._decide = decide

    def _solve(
        self, data: dict[str, Any], options: Options, started: float, cache: dict[str, Any]
    ) -> ConeSolution:
        return self._decide(data, options, started)


def _one_spelling(options: Mapping[str, Any]) -> dict[str, Any]:
    """So that `eps_rel` in a call overrides `tol` in the constructor."""
    given = {name: value for name, value in options.items() if value is not None}
    if "nearest_to" in given:
        raise ModelError(
            'nearest_to needs the model\'s own variables, and solver="FBHF" sees only cone data. '
            'Use problem.solve(method="fbhf", nearest_to=...).'
        )
    if "eps_rel" in given and "tol" not in given:
        given["tol"] = given.pop("eps_rel")
    return given


FBHF().register()
