"""What the benchmark scripts share: warmed-up, killable solves and Markdown tables."""

import functools
import gc
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import fbhf_model as fm
from fbhf_model.tools.compare import peers
from fbhf_model.tools.compare.worker import JobFailed, TimeIsUp, Worker

OURS = "FBHF"
STRUCTURED = "fbhf"
"""Our solver by `method="fbhf"`, or by a problem class's own `solve`."""
GRACE = 0.5
"""Seconds past the limit in which a solver may still stop by itself."""


@dataclass
class Run:
    status: str
    seconds: float
    iterations: int | None = None
    measures: Any = None
    note: str = ""
    methods: tuple[str, ...] = ()
    """Ours that ran."""


@functools.cache
def warm_up(solver: str) -> None:
    """Imports what a solve needs. The clock itself leaves out the loading of kernels."""
    if solver in peers.PEERS:
        peers.warm_up(solver)
        return
    x = cp.Variable(3)
    for extra in ([], [cp.norm(x) <= 1]):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.arange(3))), [cp.sum(x) == 1, x >= 0, *extra])
        _solve(problem, solver, 600)
    if solver == STRUCTURED:
        fm.VariationalInequality(np.tri(3) @ x - 1, x, [x >= 0]).solve()


def _solve(problem: Any, solver: str, limit: float, defaults: bool = False) -> None:
    if solver in peers.PEERS:
        peers.solve(problem, solver, limit, defaults)
    elif not isinstance(problem, cp.Problem):
        problem.solve(time_limit=limit)
    else:
        problem.solve(time_limit=limit, **{"solver" if solver == OURS else "method": solver})


def timed_solve(
    clock: Any, problem: Any, solver: str, limit: float, measure: Callable[[], Any], defaults: bool = False
) -> Run:
    """The whole `solve()`, compilation included. `measure` is called if there is a point."""
    warm_up(solver)
    gc.collect()  # so that no solver pays for the last one's garbage
    try:
        with warnings.catch_warnings(action="ignore"), clock:
            _solve(problem, solver, limit, defaults)
    except peers.NotApplicable:
        return Run("not_applicable", clock.seconds)
    has_point = problem.status in ("optimal", "optimal_inaccurate", "user_limit")
    return Run(
        problem.status, clock.seconds, problem.solver_stats.num_iters, measure() if has_point else None
    )


def attempt(
    worker: Worker, job: Callable[..., Run], *arguments: Any, limit: float, grace: float = GRACE
) -> Run:
    """`job(clock, *arguments, limit)` in the worker. A kill or a failure is a run too."""
    try:
        return worker.run(job, *arguments, limit, limit=limit + grace)
    except TimeIsUp:
        return Run("killed", limit)
    except JobFailed as error:
        return Run("error", limit, note=str(error))


def seconds_of(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |"
        )
    print(flush=True)
