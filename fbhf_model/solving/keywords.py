"""The keywords of `cp.Problem.solve`, as `method="fbhf"` takes them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import cvxpy as cp

from fbhf_solvers.problem.options import Options, parse_options

from ..expressions.errors import ModelError, NotDPPError
from .conic import FBHF
from .convex_forms import breach

_POSITIONAL = (
    *("solver", "warm_start", "verbose", "bibtex", "gp", "qcp", "requires_grad"),
    *("enforce_dpp", "ignore_dpp", "canon_backend", "nlp"),
)
_IGNORED = ("canon_backend", "use_quad_obj")  # they steer a compilation that this route does not use


@dataclass(frozen=True)
class Keywords:
    options: dict[str, Any]
    """Those of every `solve()`."""
    gp: bool
    qcp: bool
    bisection: dict[str, float]
    """Whichever of CVXPY's `low`, `high`, `eps` and `max_iters_interval_search` were given."""

    def checked(self) -> Options:
        return parse_options(self.options)


def read_keywords(problem: cp.Problem, arguments: Sequence[Any], given: Mapping[str, Any]) -> Keywords:
    options = dict(zip(_POSITIONAL, arguments)) | dict(given)
    options = _defaults_of(options.pop("solver", None)) | options
    gp, qcp = bool(options.pop("gp", False)), bool(options.pop("qcp", False))
    if gp and qcp:
        raise ModelError("At most one of gp and qcp can be True.")
    if options.pop("requires_grad", False):
        raise ModelError(
            "requires_grad=True differentiates CVXPY's cone program, which this method does not build. "
            "Solve without it, then use fm.sensitivity(problem)."
        )
    if options.pop("nlp", False) and not problem.is_dcp():
        raise ModelError('nlp=True asks for a local solver, and method="fbhf" solves only convex problems.')
    ignore_dpp = options.pop("ignore_dpp", False)  # no rule of ours depends on DPP
    if options.pop("enforce_dpp", False) and not qcp:
        _enforce_dpp(problem, gp, ignore_dpp)
    for name in _IGNORED:
        options.pop(name, None)
    if (solver_verbose := options.pop("solver_verbose", None)) is not None:
        options["verbose"] = solver_verbose
    if options.pop("bibtex", False) and options.get("verbose"):
        print(FBHF().cite(None))
    return Keywords(options, gp, qcp, _pop_bisection(options) if qcp else {})


def _defaults_of(solver: Any) -> dict[str, Any]:
    if isinstance(solver, FBHF):
        return solver.options
    if solver is None or (isinstance(solver, str) and solver.upper() == "FBHF"):
        return {}
    raise ModelError(
        f'method="fbhf" cannot hand the problem to the solver {solver}. Give either method="fbhf", or solver= '
        "or solver_path=."
    )


def _enforce_dpp(problem: cp.Problem, gp: bool, ignore_dpp: bool) -> None:
    if ignore_dpp:
        raise NotDPPError("At most one of enforce_dpp and ignore_dpp can be True.")
    rules = "dgp" if gp else "dcp"
    if getattr(problem, f"is_{rules}")() and not problem.is_dpp(rules, quad_form_dpp="qp"):
        parts = (*problem.variables(), *problem.constraints, problem.objective)
        culprit = next(part for part in parts if not getattr(part, f"is_{rules}")(dpp=True))
        raise NotDPPError(
            f"{breach(problem, culprit)} is not DPP, and enforce_dpp=True was given. This method does not need it."
        )


def _pop_bisection(options: dict[str, Any]) -> dict[str, float]:
    given = {name: options.pop(name, None) for name in ("low", "high", "eps", "max_iters_interval_search")}
    for name, value in given.items():
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise ModelError(f"{name} must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in given.items() if value is not None}
