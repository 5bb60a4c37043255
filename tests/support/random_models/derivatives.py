"""Checks of `fm.sensitivity`, against planted implicit derivatives and against Clarabel's differences."""

import warnings

import numpy as np
import scipy.sparse as sp

import fbhf_model as fm

from .convex import ConvexModel
from .equilibria import FORMS, EquilibriumModel
from .outcomes import FALSE, UNDECIDED, UNSOLVED, Verdict

# A planted derivative is exact, and the product's is taken at a point that is right to about `tol`.
PLANTED_TOLERANCE = 1e-3
# Clarabel's points are right to about 1e-5, so a shorter step would give only noise.
STEP = 1e-2
# One-sided differences that agree this well have no kink between them, and little noise.
SMOOTHNESS = 1e-2
DIFFERENCE_TOLERANCE = 3 * SMOOTHNESS


def slopes(problem, parameter, change, variables, weights):
    """The rate of change of the weighted sum of the variables along `change`, found in all three ways."""
    derivative = fm.sensitivity(problem)
    forward = derivative.forward({parameter: change})
    pairs = list(zip(variables, weights))
    jacobians = [np.tensordot(w, derivative.jacobian(v, parameter), w.ndim) for v, w in pairs]
    return {
        "forward": sum(np.sum(w * _dense(forward[v])) for v, w in pairs),
        "backward": np.sum(derivative.backward(dict(pairs))[parameter] * change),
        "jacobian": np.sum(sum(jacobians) * change),
    }


def _dense(value):
    return value.toarray() if sp.issparse(value) else value


def require_slopes(found, expected, allowed, parameter, verdict=FALSE):
    for way, slope in found.items():
        if not abs(slope - expected) <= allowed * (1 + abs(expected)):
            raise Verdict(verdict, f"{way} gives {slope:.6g} in {parameter.name()}, for {expected:.6g}")


class EquilibriumDerivative(EquilibriumModel):
    """A strongly monotone system at no kink. It has a derivative, so a warning excuses no error."""

    def __init__(self, draw, tricks):
        form = draw.choice(*FORMS)
        data = ["q", "b", "weight", "lower", "upper"] + (["M"] if form in ("inequality", "complementarity") else [])
        parameters = [datum for datum in data if datum == "q" or draw.chance(0.3)]
        super().__init__(draw, tricks, form, parameters=parameters)

    def check(self):
        self.check_solve()
        present = {parameter.id for parameter in self.problem.parameters()}
        for each in self.statements:
            for name, parameter in each.parameters.items():
                expected = each.system.derivative(name)
                if parameter.id in present and expected is not None:
                    self._check_datum(each, parameter, expected)

    def _check_datum(self, statement, parameter, jacobian):
        change, weights = self.draw.signed(parameter.shape), self.draw.signed(len(jacobian))
        scaled = [weights[group] / unit for group, unit in zip(statement.system.groups, statement.units)]
        found = slopes(self.problem, parameter, change, statement.variables, scaled)
        require_slopes(found, np.sum(np.tensordot(weights, jacobian, 1) * change), PLANTED_TOLERANCE, parameter)


class ConvexDerivative(ConvexModel):
    """A strongly convex problem. It may lie at a kink, so an error with a warning counts as a refusal."""

    def __init__(self, draw, tricks):
        super().__init__(draw, tricks, {"method": "fbhf"}, unique=True)
        self.draw = draw

    def check(self):
        self.check_solve(0)
        block, reference = self.draw.choice(*zip(self.blocks, self.references))
        parameter = self.draw.choice(*block.parameters)
        change = self.draw.signed(parameter.shape)
        weights = [self.draw.signed(each.point.shape) for each in block.unknowns]
        scaled = [np.asarray(w / each.unit) for w, each in zip(weights, block.unknowns)]
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = slopes(self.problem, parameter, change, [each.variable for each in block.unknowns], scaled)
        warned = any(warning.category is UserWarning and "sparse" not in str(warning.message) for warning in caught)

        centre, sums = parameter.value, []
        for step in (-STEP, 0, STEP):
            parameter.value = centre + step * change
            reference.solve("optimal", accuracy=1e-9)
            sums.append(sum(np.sum(w * part) for w, part in zip(weights, reference.point)))
        left, right = np.diff(sums) / STEP
        if abs(left - right) > SMOOTHNESS * (1 + abs(left)):
            raise Verdict(UNDECIDED, f"the differences are {left:.4g} and {right:.4g}")
        require_slopes(found, (left + right) / 2, DIFFERENCE_TOLERANCE, parameter, UNSOLVED if warned else FALSE)
