"""Says in words what `auto` does with a problem."""

import numpy as np

from ..algorithm.splits import triangular
from ..algorithm.splits.douglas_rachford import factorised_cost
from ..problem.workspace import Workspace
from ..runtime.errors import ModelError
from ..starters.interior.smoothing import smoothing
from ..starters.semismooth.residual_map import has_derivatives
from . import sparsity_outlook
from .first_point import finite_point

_BUDGET = 60.0


def describe_plan(work: Workspace) -> str:
    plan = _conceptual_plan(work)
    if work.problem.monotone:
        return plan
    others = "proximal steps"
    if has_derivatives(work):
        pivoting = "" if work.curved else " pivoting if the model is small and polyhedral,"
        others = f"the semismooth Newton starter,{pivoting} proximal steps and restarts"
    if work.problem.monotone is False:
        return f"Convergence is not promised. First {others}; then in turn with them: {plan}"
    return f"{plan} Convergence is not promised, so if that is slow it takes turns with {others}."


def _conceptual_plan(work: Workspace) -> str:
    metric = "triangular" if triangular.applies(work) else "diagonal"
    plan = f"Method 1 in an equilibrated {metric} metric, with Anderson or Halpern acceleration and restarts."
    try:
        inside = finite_point(work, np.zeros(work.n))
    except ModelError:
        return plan
    work.keep("scaling", work.scaling_at(inside))
    if sparsity_outlook.applies(work):
        plan = f"Working sets first, while few entries leave their kinks. {plan}"
    later = []
    if not work.nonlinear and (cost := factorised_cost(work, _BUDGET)).factor_seconds < _BUDGET:
        later.append(f"the factorised metric (about {cost.factor_seconds:.1g} s to factorise)")
    if smoothed := smoothing(work, inside, _BUDGET):
        later.append(f"the interior-point starter (about {smoothed.step_seconds:.1g} s a step)")
    if work.g.differentiable and work.h.differentiable and work.jacobian(inside) is not None:
        later.append("the semismooth Newton resolvent, if it fits")
    if not later:
        return f"{plan} No factorisation applies."
    return f"{plan} If that is forecast to be slower, it moves to {', or '.join(later)}."
