"""Constraints that hold something given. Each becomes a condition on a multiplier of its own.

Whoever is bound by such a constraint sees its slope in their own variables only, so it cannot be a normal cone.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..compiler.model import Coupled, Rows
from ..expressions.bounds import Bounds
from ..expressions.building import reshaped, substituted, total
from ..expressions.cones import in_cones
from ..expressions.cvxpy_internals import dense_value
from ..expressions.degree import Survey
from ..expressions.errors import ModelError
from ..expressions.given_values import Given, Multiplier
from ..expressions.gradient import gradients, kink
from ..expressions.printing import label
from ..expressions.viewpoints import viewpoint
from ..expressions.walking import subexpressions, variables_of
from .conditions import Conditions
from .perp import EQUATIONS, INEQUALITIES

_DUAL_CONES: dict[type, Any] = {
    cp.SOC: lambda cone, t, X: cp.SOC(t, X, cone.axis),
    cp.ExpCone: lambda cone, u, v, w: cp.ExpCone(-v, -u, np.e * w),
    cp.PowCone3D: lambda cone, u, v, w: cp.PowCone3D(u / cone.alpha, v / (1 - cone.alpha), w, cone.alpha),
    cp.PowConeND: lambda cone, W, z: cp.PowConeND(W / cone.alpha, z, cone.alpha, cone.axis),
}


def new_multiplier(constraint: cp.Constraint) -> cp.Variable:
    """For a constraint whose `dual_value` is one array."""
    attributes = (
        {"PSD": True} if isinstance(constraint, cp.PSD) else {"nonneg": isinstance(constraint, INEQUALITIES)}
    )
    return cp.Variable(constraint.shape, name=f"multiplier({label(constraint)})", **attributes)


class Coupling:
    """Collects the rows, variables and plain constraints that stand for the coupled ones."""

    def __init__(self, written: Iterable[Any]) -> None:
        givens = [node for node in subexpressions(written) if isinstance(node, Given)]
        self.has_given = bool(givens)
        self._wanted = {id(node.constraint): node for node in givens if isinstance(node, Multiplier)}
        self.prices = list(self._wanted.values())
        """What `fm.multiplier` returned, once for each constraint."""
        self.multipliers = [node.args[0] for node in self.prices]
        """The variables behind `fm.multiplier`."""
        self.rows: list[Rows] = []
        self.constraints: list[cp.Constraint] = []
        self.coupled: list[Coupled] = []
        self.epigraphs: list[cp.Variable] = []
        """The variables that bound a nonsmooth part."""
        self.repeated: set[int] = set()
        """The `id()` of each constraint that is in several lists, and so has a multiplier in each."""

    def holds_given(self, item: Any) -> bool:
        return self.has_given and any(isinstance(node, Given) for node in subexpressions([item]))

    def _is_coupled(self, constraint: cp.Constraint, own: Collection[cp.Variable]) -> bool:
        foreign = any(variable not in own for variable in variables_of(constraint))
        return foreign or id(constraint) in self._wanted or self.holds_given(constraint)

    def sort(
        self, constraints: Iterable[cp.Constraint], own: Collection[cp.Variable], who: str, bounds: Bounds
    ) -> list[cp.Constraint]:
        """Takes the coupled ones among the constraints on `own`, and returns the others."""
        plain = []
        for constraint in {id(constraint): constraint for constraint in constraints}.values():
            if self._is_coupled(constraint, own) or id(constraint) in self.repeated:
                _check_convex(constraint, own, who, bounds)
                wanted = self._wanted.get(id(constraint))
                self._add(constraint, set(own), None if wanted is None else wanted.args[0])
            else:
                plain.append(constraint)
        return plain

    def _add(self, constraint: cp.Constraint, own: set[cp.Variable], multiplier: cp.Variable | None) -> None:
        """`own` grows by any variables that make the constraint smooth."""
        if not constraint.size and multiplier is None:
            return
        if (dual_cone := _DUAL_CONES.get(type(constraint))) is not None:
            slacks = constraint.args
            multipliers = [
                cp.Variable(side.shape, name=f"multiplier({label(constraint)})") for side in slacks
            ]
            self.constraints.append(dual_cone(constraint, *multipliers))
        else:
            slack = constraint.args[0] if isinstance(constraint, cp.NonNeg | cp.PSD) else -constraint.expr
            slacks = [self.smoothed(slack, own)]
            multipliers = [new_multiplier(constraint) if multiplier is None else multiplier]
        lagrangian = -total([cp.sum(cp.multiply(price, slack)) for price, slack in zip(multipliers, slacks)])
        varied = [variable for variable in variables_of(*slacks) if variable in own]
        for slope in gradients(lagrangian, varied) if varied else ():
            slope.label = f"multiplier * grad({label(constraint)}, {slope.variable.name()})"
            self.rows.append((slope, slope.variable))
        self.rows += zip(slacks, multipliers)
        self.coupled.append(Coupled(constraint, frozenset(own), tuple(multipliers)))

    def smoothed(self, expression: cp.Expression, own: set[cp.Variable]) -> cp.Expression:
        """An expression that is convex or concave in `own`, written in cones if it has a kink there."""
        if not kink(cp.sum(expression), own):
            return expression
        survey, known = Survey(own), set(variables_of(expression))
        replaced: dict[int, cp.Expression] = {}
        cones: list[cp.Constraint] = []
        for node in subexpressions([expression], lambda node: not survey.is_affine(node)):
            if not survey.is_affine(node) and not survey.is_linear(node):
                result, constraints = in_cones(
                    node, [substituted(argument, replaced) for argument in node.args]
                )
                replaced[id(node)] = reshaped(result, node.shape)
                cones += constraints
        expression = substituted(expression, replaced)
        added = [variable for variable in variables_of(expression, *cones) if variable not in known]
        own.update(added)
        self.epigraphs += added
        for cone in cones:
            if self._is_coupled(cone, own):
                self._add(cone, own, None)
            else:
                self.constraints.append(cone)
        return expression

    def add_multipliers_of(self, conditions: Conditions) -> None:
        """Gives each `fm.multiplier` that has no row yet an equation, or says why it cannot have one."""
        counts = Counter(id(coupled.constraint) for coupled in self.coupled)
        for key, node in self._wanted.items():
            if counts[key] > 1:
                raise ModelError(
                    f"{label(node)} is ambiguous: the constraint is in several lists, and has a multiplier in "
                    "each. Write it once for each player, or put it in shared= alone."
                )
            if not counts[key]:
                if (value := conditions.multiplier_of(node.constraint)) is None:
                    raise ModelError(
                        f"{label(node)} has no value: that constraint object is not among this problem's "
                        "constraints or inside one of its perp conditions."
                    )
                [variable] = node.args
                self.rows.append((variable - reshaped(value, variable.shape), variable))


def write_multipliers(coupled: Sequence[Coupled]) -> None:
    counts = Counter(id(each.constraint) for each in coupled)
    for each in coupled:
        for dual, multiplier in zip(each.constraint.dual_variables, each.multipliers):
            value = dense_value(multiplier) if counts[id(each.constraint)] == 1 else None
            dual.save_value(None if value is None else value.copy() if value.ndim else float(value))


def _check_convex(constraint: cp.Constraint, own: Collection[cp.Variable], who: str, bounds: Bounds) -> None:
    """What the DCP rules cannot decide is taken on trust, if it is smooth."""
    survey = Survey(own)
    if all(map(survey.is_affine, constraint.args)):
        if isinstance(constraint, (*EQUATIONS, *INEQUALITIES, cp.PSD, *_DUAL_CONES)):
            return
    elif isinstance(constraint, INEQUALITIES):
        excess = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
        shape = viewpoint(own, bounds).curvature(excess)
        if shape.convex or not (shape.concave or kink(cp.sum(excess), own)):
            return
    raise ModelError(
        f"The constraint {label(constraint)} must be convex for {who}, with all else taken as given. "
        "An equation or a cone must be affine."
    )
