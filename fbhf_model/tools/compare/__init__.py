"""Runs our algorithms and the standard solvers on one problem, on equal terms."""

import math
from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from fbhf_solvers.problem.options import ALGORITHMS, AUTOMATIC, parse_options

from ...expressions.errors import ModelError
from ...solving.solve import require_parameter_values, require_problem
from .table import Comparison, Row

_PLAIN = tuple(name for name in ALGORITHMS if name not in AUTOMATIC)
_DEFAULT = ("auto", "method1", "method2", "fbhf", "fbf")
_LEAST_PATIENCE = 5.0  # seconds, for an algorithm that was asked for by name
_LEAST_DEFAULT_PATIENCE = 0.5  # so that a small model does not wait for a method that is known to be slow
_PATIENCE = 10.0  # times the slowest solver that finished


def compare(
    problem: Any, solvers: Iterable[str] | str | None = None, time_limit: float | None = None
) -> Comparison:
    """Solves copies of `problem` from a cold start, and returns one row per solver in `.rows`.

    `solvers` names our algorithms ("auto", "splitting", "method1", "method2", "fbhf", "fbf", "fb") and CVXPY's
    solvers. "fbhf" is the classical method, in any letter case; what `solve()` runs is "auto". The default is
    ours but "splitting" and "fb", and those installed of Clarabel, SCS, OSQP, ProxQP, HiGHS and PIQP.
    `time_limit` is in seconds, for each. Without one, our plain algorithms stop at ten times the slowest of
    the others, but get at least 0.5 s, or 5 s if `solvers` names them. `problem` is left as it was.
    """
    from .runner import NOT_APPLICABLE, Runner

    require_problem(problem)
    limit = (
        math.inf if time_limit in (None, math.inf) else parse_options({"time_limit": time_limit}).time_limit
    )
    names = _names(solvers)
    require_parameter_values(problem)
    with Runner(problem, killable=math.isfinite(limit)) as runner:
        rows = {name: runner.row(name, limit) for name in names if name not in _PLAIN}
        times = [row.time or 0.0 for row in rows.values() if row.status != NOT_APPLICABLE]
        if time_limit is None and times:
            limit = max(
                _LEAST_DEFAULT_PATIENCE if solvers is None else _LEAST_PATIENCE, _PATIENCE * max(times)
            )
        rows |= {name: runner.row(name, limit) for name in names if name in _PLAIN}
    return Comparison(
        [_explained(rows[name], math.inf if time_limit is not None else limit) for name in names]
    )


def _explained(row: Row, patience: float) -> Row:
    if row.solver == "fbhf":
        row = row.noted('the classical method; this package\'s default is "auto"')
    if row.solver in _PLAIN and row.status == cp.USER_LIMIT and math.isfinite(patience):
        row = row.noted(f"given {patience:.2g} s; set time_limit for more")
    return row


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
