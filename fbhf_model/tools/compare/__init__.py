"""Runs our algorithms and the standard solvers on one problem, on equal terms."""

import math
from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from fbhf_solvers.problem.options import ALGORITHMS, AUTOMATIC, parse_options

from ...expressions.errors import ModelError
from ...solving.solve import model_of, require_parameter_values
from .table import Comparison

_PLAIN = tuple(name for name in ALGORITHMS if name not in AUTOMATIC)
_DEFAULT = ("auto", "method1", "method2", "fbhf", "fbf")
_LEAST_PATIENCE = 5.0  # seconds
_PATIENCE = 10.0  # times the slowest solver that finished


def compare(
    problem: Any, solvers: Iterable[str] | str | None = None, time_limit: float | None = None
) -> Comparison:
    """Solves copies of `problem` from a cold start, and returns one row per solver in `.rows`.

    `solvers` names our algorithms ("auto", "method1", "method2", "fbhf", "fbf", "fb") and CVXPY's solvers; the
    default is ours but "fb", and those installed of Clarabel, SCS, OSQP, ProxQP, HiGHS and PIQP.
    `time_limit` is in seconds, for each. Without one, our plain algorithms stop at ten times the slowest of
    the others, or at 5 s if that is more. `problem` is left as it was.
    """
    from .runner import Runner

    model_of(problem)  # refuses what is not a problem
    limit = (
        math.inf if time_limit in (None, math.inf) else parse_options({"time_limit": time_limit}).time_limit
    )
    names = _names(solvers)
    require_parameter_values(problem)
    with Runner(problem, killable=math.isfinite(limit)) as runner:
        rows = {name: runner.row(name, limit) for name in names if name not in _PLAIN}
        if time_limit is None and (times := [row.time for row in rows.values() if row.time is not None]):
            limit = max(_LEAST_PATIENCE, _PATIENCE * max(times))
        rows |= {name: runner.row(name, limit) for name in names if name in _PLAIN}
    return Comparison([rows[name] for name in names])


def _names(solvers: Any) -> list[str]:
    from .peers import PEERS, installed

    if solvers is None:
        return [*_DEFAULT, *installed()]
    known = {name.lower(): name for name in (*PEERS, *cp.installed_solvers(), *ALGORITHMS)}
    names = []
    for name in solvers if isinstance(solvers, Iterable) and not isinstance(solvers, str) else [solvers]:
        key = name.lower().replace(" ", "") if isinstance(name, str) else None
        if key not in known:
            raise ModelError(f"Unknown solver {name!r}. Choose from {', '.join([*ALGORITHMS, *PEERS])}.")
        names.append(known[key])
    return list(dict.fromkeys(names))
