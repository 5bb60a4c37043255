"""What Clarabel says about the plain twin of a block, and how a point measures up to it."""

from contextlib import suppress

import cvxpy as cp
import numpy as np

from .outcomes import FALSE, UNDECIDED, Verdict

# The plain twin has data near 1. Beyond this its solution is not well scaled, and Clarabel is not trusted.
LARGEST_ENTRY = 100
# This near the edge of its domain, an atom such as `matrix_frac` is about 0 / 0, and its value is rough.
EDGE = 1e-6


def clarabel_status(problem, accuracy=1e-8):
    for variable in problem.variables():
        variable.value = None  # some of CVXPY's canonicalisers trip over values
    with suppress(cp.SolverError):
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=accuracy, tol_gap_rel=accuracy, tol_feas=accuracy)
        return problem.status
    return "in error"


class Reference:
    """The plain twin of a block as a problem of its own."""

    def __init__(self, block):
        self.block = block
        self.problem = cp.Problem(cp.Minimize(sum(block.terms)), block.constraints)
        self.variables = [each.variable for each in block.unknowns]

    def solve(self, planted, accuracy=1e-8):
        """Sets `value`, `size` and `point`. Ends the check unless Clarabel is sure of the planted status."""
        status = clarabel_status(self.problem, accuracy)
        if status != planted:
            raise Verdict(UNDECIDED, f"Clarabel is {status} on a block that was planted {planted}")
        if status == "optimal":
            self.value = self.problem.solution.opt_val
            self.point = [variable.value for variable in self.variables]
            self.size = 1 + max(abs(self.value), np.nansum([_finite(term.value) for term in self.block.terms]))
            if max(np.abs(part).max() for part in self.point) > LARGEST_ENTRY:
                raise Verdict(UNDECIDED, "the plain twin's solution is far out")

    def require_optimal(self, point, allowed):
        """Ends the check unless the point is feasible, and as good as Clarabel's. Sets `rough`."""
        name = self.block.name
        if not all(np.isfinite(part).all() for part in point):
            raise Verdict(FALSE, f"block {name} has values that are not finite")
        for variable, part in zip(self.variables, point):
            variable.value = part
        objective = self.problem.objective.expr
        value = objective.value
        same = all(np.abs(ours - theirs).max() < EDGE for ours, theirs in zip(point, self.point))
        self.rough = same and any(_slack(limit) < EDGE for limit in objective.domain)
        # Rounding may put a solution on the edge of a domain outside it, where the objective has no value.
        if np.isfinite(value) and abs(value - self.value) > allowed * self.size:
            verdict = UNDECIDED if self.rough else FALSE
            raise Verdict(verdict, f"block {name} has the value {value:.8g}, for {self.value:.8g}")
        constraints = self.problem.constraints + objective.domain
        constraints += [limit for each in self.problem.constraints for limit in each.expr.domain]
        if not all(np.max(each.violation()) <= allowed for each in constraints):
            self._require_near(constraints, point, allowed)

    def _require_near(self, constraints, point, allowed):
        """A steep atom makes much of a small miss, so the distance to the feasible set decides."""
        moves = [cp.vec(variable - part, order="F") for variable, part in zip(self.variables, point)]
        # The domain of an outer atom may be a limit on a convex argument, which that argument always meets.
        convex = [each for each in constraints if each.is_dcp()]
        nearest = cp.Problem(cp.Minimize(cp.norm_inf(cp.hstack(moves))), convex)
        if clarabel_status(nearest) != "optimal":
            raise Verdict(UNDECIDED, "Clarabel cannot find the distance to the feasible set")
        if nearest.value > allowed * max(1, *(np.abs(part).max() for part in point)):
            raise Verdict(FALSE, f"block {self.block.name} is {nearest.value:.2g} from its feasible set")


def _slack(limit):
    value = limit.expr.value
    return np.linalg.eigvalsh(value)[0] if isinstance(limit, cp.PSD) else np.min(np.abs(value))


def _finite(value):
    return abs(float(value)) if np.isfinite(value) else 0.0
