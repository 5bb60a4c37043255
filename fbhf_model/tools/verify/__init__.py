"""A check of an answer that uses only the expressions' own values and CVXPY's standard solvers."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from ...compiler.model import Model
from ...expressions.cvxpy_internals import dense_value, values_kept
from ...expressions.errors import ModelError
from ...solving.solve import model_of, require_parameter_values
from .fading import fading_entry
from .feasible_set import Region
from .objective import Objective
from .operator_free import has_large_operator, without_large_operators
from .point import Point
from .residual import natural_residual
from .responses import best_responses
from .scales import Scales
from .statement import Statement, statement_of
from .subproblem import Unsolved
from .unpaired import entry_of, worst_misses
from .violation import worst_violation

_TOL = 1e-4  # a hundred times the default of `solve`
_FEASIBLE = 1e-10  # a violation this small is rounding, so the point itself is open to the proximal step


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. It is true if `ok`."""

    ok: bool
    violation: float
    """The worst constraint violation, relative to the size of that constraint's terms."""
    residual: float
    """How far one proximal step moves the point, relative to its size. It is 0 only at a solution."""
    gains: list[float] = field(default_factory=list)
    """What each player, or the minimising and then the maximising side, would gain by a best response."""
    notes: tuple[str, ...] = ()
    """Why it is not `ok`."""

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"violation  {self.violation:.1e}", f"residual   {self.residual:.1e}"]
        if self.gains:
            shown = ", ".join(f"{gain:.2g}" for gain in self.gains[:10])
            lines.append(f"gains      {shown}{', ...' if len(self.gains) > 10 else ''}")
        return "\n  ".join(["ok" if self.ok else "NOT ok", *lines, *self.notes])


def verify(problem: Any, tol: float = _TOL) -> Verification:
    """Checks whether the variables' current values solve `problem`, to the relative tolerance `tol`.

    `problem` is of any class, or a `cp.Problem`. Its values, multipliers and status are left as they were.
    """
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < tol < math.inf:
        raise ModelError(f"tol must be a positive number, not {tol!r}.")
    return _check(problem, float(tol), with_responses=True)


def independent_residual(problem: Any) -> float:
    """The larger of `verify`'s violation and residual, without the cost of best responses."""
    found = _check(problem, _TOL, with_responses=False)
    return max(found.violation, found.residual)


def _check(problem: Any, tol: float, with_responses: bool) -> Verification:
    model = model_of(problem)
    require_parameter_values(problem)
    with _undisturbed(model):
        try:
            _require_values(variable for variable in model.variables if variable not in model.hidden)
            statement = statement_of(problem, model)
            _require_values(statement.model.variables)
            if has_large_operator(statement.model):
                statement = statement._replace(model=without_large_operators(statement.model))
                with_responses = False
        except Unsolved as error:
            return Verification(False, math.inf, math.inf, notes=(str(error),))
        return _judged(statement, tol, with_responses)


def _require_values(variables: Iterable[cp.Variable]) -> None:
    for variable in variables:
        if variable.is_complex() or variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ModelError(f"{variable.name()} is not a real, continuous variable.")
        value = dense_value(variable)
        if value is None or not np.isfinite(value).all():
            raise Unsolved(f"{variable.name()} {'has no value' if value is None else 'is not finite'}.")


def _judged(statement: Statement, tol: float, with_responses: bool) -> Verification:
    model = statement.model
    point = Point(model)
    region = Region(point)
    scales = Scales(point, region)
    violation, where = worst_violation(point, region, scales)
    feasible = violation <= _FEASIBLE
    point.move_to(region.clip(point.x))
    missed, slack = worst_misses(point, scales)
    violation, where = missed if missed.share > violation else (violation, where)
    notes = [f"The worst violation is of {where}."] if violation > tol else []
    try:
        moves = np.abs(natural_residual(point, region, scales, tol, feasible))
    except Unsolved as error:
        return Verification(False, violation, math.inf, notes=(*notes, str(error)))
    residual = float(moves.max(initial=slack.share))
    if residual > tol:
        where = slack.name if residual == slack.share else _condition_on(point, int(moves.argmax()))
        notes.append(f"The largest residual is in {where}.")
    if model.optimisation and violation <= tol:
        objective = Objective(point, region, scales, tol)
        if residual > tol and objective.is_near_unattained_infimum():
            notes = []
        elif with_responses and not notes and (better := objective.missed_gain()):
            notes.append(f"The objective can be improved by {better:.3g}.")
    elif not notes:
        every_row = Point(replace(model, operators=(*model.operators, *statement.bare_rows)))
        if (entry := fading_entry(every_row, region, scales, tol)) is not None:
            residual = 1.0  # the condition is as large as its own terms
            notes.append(f"The condition on {point.name(entry)} is not met: its terms only fade away.")
    gains = []
    for name, gain, negligible in best_responses(statement, point, scales, tol) if with_responses else ():
        gains.append(gain)
        if not negligible:
            notes.append(f"{name[0].upper()}{name[1:]} would gain {gain:.3g} by a best response.")
    return Verification(not notes, violation, residual, gains, tuple(notes))


def _condition_on(point: Point, position: int) -> str:
    """The entry's name, after that of its condition if the author gave one."""
    for condition in (c for c in point.model.conditions if c.path and c.target is not None):
        for entry in np.flatnonzero(point.positions(condition.target) == position):
            return f"{entry_of(condition, int(entry))}, the condition on {point.name(position)}"
    return point.name(position)


@contextmanager
def _undisturbed(model: Model) -> Iterator[None]:
    """Probes leave domains and push solvers to their limit; neither is the user's concern."""
    with values_kept(model.variables), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
