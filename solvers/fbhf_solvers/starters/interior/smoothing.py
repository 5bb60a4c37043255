"""Whether the interior-point method applies to a problem, and what its steps cost."""

import math

import numpy as np

from ...linear.systems import Cost
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from .equations import Equations
from .lifting import Lifting, lift


class Smoothing:
    """The lifted problem and the cost of a step along its path."""

    def __init__(self, lifting: Lifting, inside: Vector, budget: float, indefinite: bool) -> None:
        self.lifting, work = lifting, lifting.lifted
        self.inside = np.concatenate([inside, np.zeros(work.n - inside.size)])
        if work is not lifting.original:
            work.keep("scaling", work.scaling_at(self.inside))
        self.equations = Equations(work, self.inside, indefinite)
        self.cost = Cost(math.inf, math.inf, 0.0)
        if (jacobian := work.jacobian(self.inside)) is not None:
            self.cost = self.equations.cost(jacobian, budget)
        cones = 3e-4 * len(self.equations.cones) + 2e-7 * (work.n + work.m)
        products = 1e-8 * (work.operator_work + work.problem.K.work)
        self.step_seconds = 3e-4 + cones + products + self.cost.factor_seconds + 5 * self.cost.solve_seconds


def smoothing(work: Workspace, inside: Vector, budget: float, indefinite: bool = False) -> Smoothing | None:
    """None if a term has no barrier or no Jacobian, or a step would take longer than `budget`."""
    if max(work.matrix.forming_work, work.problem.K.forming_work) == math.inf:  # lifting would be wasted
        return None
    if not all(term.field.differentiable for term in work.problem.terms) or (lifting := lift(work)) is None:
        return None
    found = Smoothing(lifting, inside, budget, indefinite)
    return found if found.step_seconds < math.inf else None
