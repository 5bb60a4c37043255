"""What to tell the author of a complementarity problem or a game that was not solved."""

import numpy as np

from fbhf_solvers.problem.result import INFEASIBLE, UNBOUNDED, Outcome
from fbhf_solvers.problem.workspace import Workspace

from ..compiler.compiled import Compiled
from ..expressions.printing import listing
from .condition_values import report_at
from .fitted_points import blamed, closest_point
from .report_table import Report

SEE_REPORT = "fm.report(problem) lists every condition."
_NAMED = 3
_NEGLIGIBLE = 1e-6  # of the worst residual: such a condition holds, and is not named
_MOST_ENTRIES = 400  # the test for a missing numeraire takes a dense SVD
_POINTS, _NULL = 3, 1e-9  # points at which a scaling must hold, and a singular value that counts as zero


def diagnosis(compiled: Compiled, outcome: Outcome, report: Report) -> str:
    if outcome.status == UNBOUNDED:
        report = report_at(compiled, closest_point(compiled, outcome))
    rows = report._of_constraints()._worst(_NAMED) if outcome.status == INFEASIBLE else []
    if not rows or not rows[0].residual:
        rows = report._worst(_NAMED)
    named = [row for row in rows if row.residual >= _NEGLIGIBLE * rows[0].residual]
    worst = ", ".join(f"{row.name} (off by {row.residual:.2g})" for row in named)
    notes = [f"The worst conditions are {worst}.", SEE_REPORT]
    if outcome.start_repaired:
        notes.append(
            "The start was outside a function's domain, and was moved: give the variables values inside it."
        )
    if names := _scalable(compiled):
        notes.append(
            f"Scaling {listing(names)} together changes no condition, so the model has no numeraire: "
            "hold one of them at 1 with fixed=."
        )
    return " ".join(notes)


def blames_only_constraints(compiled: Compiled, outcome: Outcome) -> bool:
    """Coupled constraints are conditions to the backend, which calls it `unbounded` if they cannot be met."""
    multipliers = compiled.layout.indices(v for each in compiled.model.coupled for v in each.multipliers)
    return not np.delete(blamed(outcome), multipliers).any()


@np.errstate(all="ignore")
def _scalable(compiled: Compiled) -> list[str]:
    """The variables in an s for which every row of F is homogeneous: J(x) (s x) is a fixed multiple of F(x)."""
    problem, random = compiled.problem, np.random.default_rng(0)
    lower, upper = problem.bounds()
    free = np.flatnonzero(lower < upper)
    if not compiled.model.conditions or not 1 < free.size <= problem.size <= _MOST_ENTRIES:
        return []
    points = np.clip(random.uniform(0.5, 1.5, (_POINTS, problem.size)), lower, upper)
    jacobians = [Workspace(problem).jacobian(x) for x in points]
    slopes = np.array([J.toarray() * x for J, x in zip(jacobians, points) if J is not None])
    values = np.array([problem.operator(x) for x in points])[:, free]
    if len(slopes) < _POINTS or not np.isfinite(slopes.sum() + values.sum()):
        return []
    slopes, values = slopes[:, free][:, :, free], values / (np.linalg.norm(values, axis=0) + 1e-300)
    used = np.abs(slopes).max(axis=(0, 1)) > 0
    slopes = slopes[:, :, used] / (np.abs(slopes).max(axis=(0, 2))[:, None] + 1e-300)
    slopes -= values[:, :, None] * np.einsum("pi,pij->ij", values, slopes)
    _, sizes, directions = (
        np.linalg.svd(slopes.reshape(-1, used.sum()), full_matrices=False) if used.any() else [[]] * 3
    )
    scaled = np.zeros(problem.size, dtype=bool)
    for size, direction in zip(sizes, directions):
        scaled[free[used]] |= (size < _NULL) & (np.abs(direction) > 1e-6)
    visible = (v for v in compiled.model.variables if v not in compiled.model.hidden)
    return [v.name() for v in visible if scaled[compiled.layout.place(v)].any()] if scaled.sum() > 1 else []
