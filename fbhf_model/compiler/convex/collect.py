"""Takes a model's penalties, constraints and variable attributes apart."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from ...expressions.atoms import UserOperator
from ...expressions.cvxpy_internals import approximated_cone
from ...expressions.deadline import check_deadline
from ...expressions.degree import Survey
from ...expressions.errors import ModelError
from ...expressions.printing import name_of
from ...expressions.values import dense
from ...expressions.walking import subexpressions, variables_of
from ..affine.extraction import Extractor, Form
from ..model import Model
from . import kinds
from .arrangement import broadcast
from .canonicalisation import Reader
from .cone_rules import cone_rule, semidefinite
from .convex_terms import Dual, Parts, Piece, Rows
from .inequalities import Inequalities
from .projection import pays, project
from .prox_rules import RULES, Site
from .symmetry import kept_symmetric, skew_part
from .weighted_terms import weighted_terms

_EQUALITIES = (cp.constraints.Equality, cp.Zero)
_INEQUALITIES = (cp.constraints.Inequality, cp.NonPos, cp.NonNeg)


class Collector:
    def __init__(self, model: Model, extractor: Extractor) -> None:
        self.reader, self.parts = Reader(extractor), Parts()
        self.duals: list[Dual] = []
        self.equalities: list[Rows] = []
        """The user's own linear ones."""
        alone = len(model.constraints) == 1 and not any(any(v.attributes.values()) for v in model.variables)
        self._inequalities = Inequalities(self.reader, self.parts, alone)
        for function, variable in (pair for pair in model.resolvents if pair[1].size):
            label = f"resolvent({getattr(function, '__name__', type(function).__name__)}, {variable.name()})"
            self.parts.add_use(
                kinds.users_own(function, variable.shape, label), self.reader.form(variable), label
            )
        for penalty in model.penalties:
            self._add_penalty(penalty)
        for constraint in {id(constraint): constraint for constraint in model.constraints}.values():
            self.reader.origin = constraint
            self.duals.append(self._add_constraint(constraint))
            if type(constraint) in _EQUALITIES and extractor.survey.is_affine(constraint.expr):
                self.equalities.append(self.parts.rows[-1])
        while self.reader.pending:
            constraint, self.reader.origin = self.reader.pending.popleft()
            self._add_constraint(constraint)
        bounds = {}
        for variable in extractor.layout.variables:
            check_deadline()
            start = len(self.parts.rows)
            self._add_attributes(variable)
            bounds[variable] = self.parts.rows[start:]
        for constraints in model.projected:
            wanted = set(map(id, constraints))
            rows = [piece for piece in self.parts.rows if id(piece.origin) in wanted]
            rows += [piece for variable in variables_of(*constraints) for piece in bounds.pop(variable, [])]
            if rows:
                project(rows, self.parts, extractor.layout.size)
        if _has_no_jacobian(model, extractor.survey) and pays(self.parts, extractor.layout.size):
            project(self.parts.rows[:], self.parts, extractor.layout.size)

    def _add_penalty(self, penalty: cp.Expression) -> None:
        reader = self.reader
        for node, weights, origin in weighted_terms(penalty, reader.extractor):
            reader.origin = origin
            rule = None if reader.extractor.survey.is_affine(node) else RULES.get(type(node))
            if rule is None or not rule(Site(node, weights, reader.origin, reader, self.parts)):
                self.parts.linear.append(Piece(reader.form(node), reader.origin, (weights,)))

    def _add_constraint(self, constraint: cp.Constraint) -> Dual:
        kind, reader = type(constraint), self.reader
        if kind in _EQUALITIES:
            matrix = None if constraint is reader.origin else kept_symmetric(constraint)
            form = (
                reader.form(constraint.expr)
                if matrix is None
                else skew_part(reader.form(matrix), matrix.shape)
            )
            rows = self.parts.add_rows(form, reader.origin, equality=True)
            return Dual(constraint, [rows], _shaped(constraint))
        if kind in _INEQUALITIES:
            expression = -constraint.expr if kind is cp.NonNeg else constraint.expr
            if not reader.extractor.survey.is_affine(expression) and (
                found := self._inequalities.lower(expression)
            ):
                return Dual(constraint, [found[0]], _shaped(constraint, found[1]))
            rows = self.parts.add_rows(reader.form(expression), reader.origin)
            return Dual(constraint, [rows], _shaped(constraint))
        if not any(argument.size for argument in constraint.args):
            return Dual(constraint, [], lambda: None)
        if (rule := cone_rule(kind)) is not None:
            return Dual(constraint, *rule(constraint, reader, self.parts))
        if (cones := approximated_cone(constraint)) is None:
            raise ModelError(f"{name_of(constraint)} is not a convex constraint on continuous variables.")
        reader.pending.extend((cone, reader.origin) for cone in cones)
        return Dual(constraint, [], lambda: None)

    def _add_attributes(self, variable: cp.Variable) -> None:
        attributes, name = variable.attributes, variable.name()
        if not variable.size or not any(attributes.values()):
            return
        form = self.reader.form(variable)
        if attributes["PSD"] or attributes["NSD"]:
            signed, relation = (form, ">>") if attributes["PSD"] else (-form, "<<")
            semidefinite(signed, variable.shape, f"{name} {relation} 0", self.parts)
        if attributes["nonneg"] or attributes["pos"]:
            self.parts.add_rows(-form, f"{name} >= 0")
        if attributes["nonpos"] or attributes["neg"]:
            self.parts.add_rows(form, f"{name} <= 0")
        for sign, side, bound in zip((-1.0, 1.0), ("lower", "upper"), variable.bounds or ()):
            if isinstance(bound, cp.Expression):
                limit = self.reader.form(bound)
            else:
                limit = Form.constant(np.asarray(dense(bound), dtype=float).ravel(order="F"))
                if (sign * limit.offset == np.inf).all():
                    continue
            limit = broadcast(limit, bound.shape, variable.shape)
            self.parts.add_rows((form + -limit).scaled(sign), f"the {side} bound of {name}")


def _has_no_jacobian(model: Model, survey: Survey) -> bool:
    nodes = subexpressions(F for F, _ in model.operators) if UserOperator in survey.kinds else []
    return any(isinstance(node, UserOperator) and not node.field().differentiable for node in nodes)


def _shaped(constraint: cp.Constraint, read: Callable[..., Any] = np.copy) -> Callable[..., Any]:
    shape = constraint.shape
    return lambda *y: read(*y).reshape(shape, order="F") if shape else float(read(*y)[0])
