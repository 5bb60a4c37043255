"""Takes a player's cost apart, into what has a prox and what is differentiated."""

from dataclasses import dataclass, field

import cvxpy as cp

from ..compiler.model import Rows
from ..expressions.atoms import ArrayPower
from ..expressions.bounds import Bounds
from ..expressions.building import substituted, total
from ..expressions.curvature import dcp_curvature
from ..expressions.cvxpy_internals import atom_domain
from ..expressions.degree import Survey
from ..expressions.errors import ModelError, not_convex
from ..expressions.given_values import givens_of
from ..expressions.gradient import NotDifferentiable, gradients, kink
from ..expressions.printing import label
from ..expressions.summands import summands
from ..expressions.viewpoints import Viewpoint, viewpoint
from ..expressions.walking import subexpressions, variables_of
from .coupling import Coupling


@dataclass
class Side:
    """A player, or a side of a saddle problem."""

    name: str
    variables: list[cp.Variable]
    cost: cp.Expression
    penalties: list[cp.Expression] = field(default_factory=list)
    """Convex terms in the side's own variables alone."""
    coupled: list[cp.Expression] = field(default_factory=list)
    """The other terms that hold its variables."""
    convex: bool = True
    """Whether the cost is proved convex in them."""

    def take(self, terms: list[cp.Expression], view: Viewpoint) -> None:
        """Files the terms of the cost. Those without the side's variables do not affect its choice."""
        degree = view.survey.degree
        bent = [(term, view.curvature(term)) for term in terms if degree(term) > 1]
        self.convex = all(shape.convex for _, shape in bent)
        if not self.convex and all(shape.concave for _, shape in bent):
            culprit = next(term for term, shape in bent if not shape.convex)
            raise self.not_convex(f"the term {label(culprit)} of the cost that it minimises is concave")
        for term in terms:
            alone = degree(term) > 1 and view.is_alone(term)
            # The gradient of a power with many exponents is far cheaper than its cones.
            if (
                alone
                and dcp_curvature(term).convex
                and not any(type(node) is ArrayPower for node in subexpressions([term]))
            ):
                self.penalties.append(term)
            elif degree(term):
                self.coupled.append(term)

    def not_convex(self, evidence: str) -> ModelError:
        return not_convex(self.name, self.variables, evidence)

    def kink(self, term: cp.Expression) -> str | None:
        return kink(term, set(self.variables))

    def smooth_field(self, view: Viewpoint | None = None) -> list[Rows] | None:
        """The gradient of the coupled terms, or None if they have a kink."""
        try:
            return self._gradient(view.survey if view else None)
        except NotDifferentiable:
            return None

    def field(self, bounds: Bounds, coupling: Coupling) -> list[Rows]:
        """The gradient of the coupled terms, which are first made smooth."""
        if (rows := self.smooth_field()) is not None:
            return rows
        self.coupled = [self.smoothed(term, bounds, coupling, in_cones=True) for term in self.coupled]
        return self._gradient()

    def _gradient(self, survey: Survey | None = None) -> list[Rows]:
        slopes = gradients(sum_of(self.coupled), self.variables, survey) if self.coupled else []
        for slope in slopes:
            slope.label = f"grad(cost of {self.name}, {slope.variable.name()})"
        return [(slope, slope.variable) for slope in slopes]

    def smoothed(
        self, term: cp.Expression, bounds: Bounds, coupling: Coupling, in_cones: bool = False
    ) -> cp.Expression:
        """`term` with a new variable of this side in place of each nonsmooth part in its variables alone.

        The variable is bounded by the part. That is exact if the term is convex by the DCP rules, which
        then prove that the side gains by making the bound tight. With `in_cones`, kinks that move with other
        variables are removed too, by coupled constraints.
        """
        own = set(self.variables)
        if self.kink(term) and viewpoint(own, bounds).curvature(term).convex:
            others = set(variables_of(term)) - own
            mixed, degree, stand_ins = Survey(others).degree, Survey(own).degree, {}
            for node in subexpressions([term], lambda node: bool(mixed(node) or givens_of(node))):
                if not (mixed(node) or givens_of(node)) and degree(node) > 1 and self.kink(cp.sum(node)):
                    convex, concave = dcp_curvature(node)
                    if convex or concave:
                        stand_ins[id(node)] = self._bounded_by(node, convex, coupling)
            term = substituted(term, stand_ins)
            if in_cones:
                known, own = len(coupling.epigraphs), set(self.variables)
                term = coupling.smoothed(term, own)
                self.variables += coupling.epigraphs[known:]
        if reason := self.kink(term):
            raise ModelError(
                f"The term {label(term)} of {self.name} cannot be used: {reason}. A nonsmooth term must be "
                "convex for its player by the DCP rules. In a saddle function, it must also have its kinks in "
                "one side's variables alone."
            )
        return term

    def _bounded_by(self, part: cp.Expression, convex: bool, coupling: Coupling) -> cp.Variable:
        signs = {"nonneg": part.is_nonneg()} if convex else {"nonpos": part.is_nonpos()}
        stand_in = cp.Variable(part.shape, name=f"[{label(part)}]", **signs)
        coupling.constraints.append(part <= stand_in if convex else stand_in <= part)
        coupling.epigraphs.append(stand_in)
        self.variables.append(stand_in)
        return stand_in


def side_of(name: str, variables: list[cp.Variable], cost: cp.Expression, view: Viewpoint) -> Side:
    side = Side(name, list(variables), cost)
    side.take(summands(cost, view.everyone.survey), view)
    return side


def domains(terms: list[cp.Expression]) -> list[cp.Constraint]:
    """The atoms' domains, where they are convex and do not follow from signs."""
    found = []
    for node in subexpressions(terms):
        for constraint in atom_domain(node):
            implied = isinstance(constraint, cp.constraints.Inequality) and constraint.expr.is_nonpos()
            if not implied and variables_of(constraint) and constraint.is_dcp():
                found.append(constraint)
    return found


def sum_of(terms: list[cp.Expression]) -> cp.Expression:
    return total(terms) if terms else cp.Constant(0.0)
