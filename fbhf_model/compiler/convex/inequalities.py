"""Nonlinear inequalities that are a box, a ball, a cone, or the level set or epigraph of an atom."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers import resolvents
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.atoms import root_of_half
from ...expressions.cvxpy_internals import atoms
from ...expressions.exponents import exponent
from ...expressions.selections import output_of_entries
from ..affine.arithmetic import product
from ..affine.extraction import Form
from ..affine.meanings import Arithmetic
from ..affine.parametric import Live, decide, is_live, lift, now
from . import kinds
from .arrangement import broadcast, grouped
from .canonicalisation import Reader
from .cone_rules import second_order
from .convex_terms import Parts, Piece, Rows, Use, batches, merged
from .prox_rules import NONSMOOTH_RULES, QUADRATIC_RULES, Site
from .weighted_terms import weighted_terms

Lowered = tuple[Rows | Use, Callable[..., Any]]
"""The piece, and the constraint's multipliers, as a vector, from the piece's."""

_MOST_LEVEL_SETS = 16  # they do not merge, whereas cones do
_LONGEST_REPEATED_ROW = 8
_LARGEST_FACTORED = 2000
_UNIT_STEP = 256.0  # a power of 2, by which dividing is exact


@dataclass
class Bounded:
    """atom <= bound, entry by entry. A concave atom stands for its negative."""

    node: Any
    bound: Form
    fixed: bool
    """Whether the bound is a constant."""
    reader: Reader
    parts: Parts

    def argument(self) -> Form:
        return self.reader.form(self.node.args[0])

    def is_radius(self) -> bool:
        return self.fixed and _is_radius(self.bound.offset)

    def each_below(self, sides: list[Form], outputs: Indices) -> Lowered | None:
        """Every side is at most bound[outputs]."""
        if (
            outputs.size > self.bound.size
            and now(self.bound.entries).row_lengths().max() > _LONGEST_REPEATED_ROW
        ):
            return None
        outputs = np.tile(outputs, len(sides))
        rows = self.parts.add_rows(Form.stack(sides) + -self.bound.take(outputs), self.reader.origin)
        return rows, lambda y: np.bincount(outputs, y)

    def ball(self, kind: kinds.Kind, dual_norm: float) -> Lowered:
        form, sizes = grouped(self.argument(), self.node)
        use = self.parts.add_use(kind, form, self.reader.origin, sizes, self.bound.offset)
        return use, lambda y: np.linalg.norm(y.reshape(sizes.size, -1), dual_norm, axis=1)


def _is_radius(values: Live) -> bool:
    return decide(lambda radii: bool(((radii > 0) & (radii < np.inf)).all()), values)


def _abs(case: Bounded) -> Lowered | None:
    form = case.argument()
    outputs = np.arange(form.size) if type(case.node) is cp.abs else output_of_entries(case.node)
    return case.each_below([form, -form], outputs)


def _max(sign: float, case: Bounded) -> Lowered | None:
    return case.each_below([case.argument().scaled(sign)], output_of_entries(case.node))


def _maximum(sign: float, case: Bounded) -> Lowered | None:
    node = case.node
    sides = [broadcast(case.reader.form(arg), arg.shape, node.shape).scaled(sign) for arg in node.args]
    return case.each_below(sides, np.arange(node.size))


def _norm2(case: Bounded) -> Lowered | None:
    if case.node.p != 2 or not decide(lambda offset: bool(np.isfinite(offset).all()), case.bound.offset):
        return None
    if case.is_radius():
        return case.ball(kinds.L2_BALL, 2)
    form, sizes = grouped(case.argument(), case.node)
    return second_order(case.bound, form, case.reader.origin, case.parts), lambda y: -y[:: sizes[0] + 1]


def _norm1(case: Bounded) -> Lowered | None:
    return case.ball(kinds.L1_BALL, np.inf) if case.is_radius() else None


def _nuclear_norm(case: Bounded) -> Lowered | None:
    shape = case.node.args[0].shape
    if len(shape) != 2 or not case.is_radius():
        return None
    kind = kinds.spectral(resolvents.NuclearBall, shape, kinds.Claim.SET)
    use = case.parts.add_use(kind, case.argument(), case.reader.origin, case.bound.offset)
    return use, lambda y: np.array([np.linalg.norm(y.reshape(shape, order="F"), 2)])


_BOUNDED_RULES: dict[type, Callable[[Bounded], Lowered | None]] = {
    **dict.fromkeys((cp.abs, cp.norm_inf), _abs),
    **dict.fromkeys((cp.Pnorm, cp.PnormApprox), _norm2),
    cp.max: partial(_max, 1.0),
    cp.min: partial(_max, -1.0),
    cp.maximum: partial(_maximum, 1.0),
    cp.minimum: partial(_maximum, -1.0),
    cp.norm1: _norm1,
    cp.normNuc: _nuclear_norm,
}


class Inequalities:
    def __init__(self, reader: Reader, parts: Parts, alone: bool) -> None:
        """`alone` says that the model has only one constraint."""
        self._reader, self._parts, self._alone = reader, parts, alone
        self._level_sets = 0

    def lower(self, expression: cp.Expression) -> Lowered | None:
        """expression <= 0, or None if it has none of the shapes known here."""
        return self._one_atom(expression) or (
            self._one_function(expression) if expression.size == 1 else None
        )

    def _one_atom(self, node: Any) -> Lowered | None:
        """factor * atom + an affine rest <= 0"""
        reader, size = self._reader, node.size
        is_affine = reader.extractor.survey.is_affine
        factor: Live = np.ones(size)
        rest: list[tuple[cp.Expression, Live]] = []
        while type(node) not in _BOUNDED_RULES:
            kind = type(node)
            if kind not in (atoms.AddExpression, atoms.NegExpression, cp.multiply, atoms.DivExpression):
                return None
            others = [arg for arg in node.args if is_affine(arg)]
            if len(others) != len(node.args) - 1 or any(arg.size != size for arg in node.args):
                return None
            if kind is atoms.AddExpression:
                rest += [(other, factor) for other in others]
            else:
                combine = partial(lift, operator.truediv) if kind is atoms.DivExpression else product
                factor = combine(factor, reader.flat(others[0]) if others else -1.0)
            node = next(arg for arg in node.args if not is_affine(arg))
        magnitude = lift(np.abs, factor)
        if not _is_radius(magnitude):
            return None
        forms = [reader.form(other).scaled(lift(lambda f, m: -f / m, f, magnitude)) for other, f in rest]
        fixed = all(reader.is_constant(other) for other, _ in rest)
        lowered = _BOUNDED_RULES[type(node)](Bounded(node, _total(forms, size), fixed, reader, self._parts))
        return lowered and (lowered[0], lambda y: lowered[1](y) / now(magnitude))

    def _one_function(self, expression: cp.Expression) -> Lowered | None:
        """A sum of squares, or of atoms that share a prox, is at most something affine."""
        reader, found = self._reader, Parts()
        terms = list(weighted_terms(expression, reader.extractor))
        is_affine = reader.extractor.survey.is_affine
        # An epigraph's level shares one size with the atom's argument, so the constraint's unit is divided out.
        unit = decide(_unit_of, *(weights for node, weights, _ in terms if not is_affine(node)))
        terms = [(node, product(weights, 1 / unit), rest) for node, weights, rest in terms]
        nonlinear = [term for term in terms if not is_affine(term[0])]
        affine = [term for term in terms if is_affine(term[0])]
        fixed = all(reader.is_constant(node) for node, _, _ in affine)
        quadratic = all(type(n) in QUADRATIC_RULES and exponent(n) in (2, None) for n, _, _ in nonlinear)
        rules = QUADRATIC_RULES if quadratic else NONSMOOTH_RULES
        usable = fixed if quadratic else self._level_sets < _MOST_LEVEL_SETS
        if not usable or not all(type(node) in rules for node, _, _ in nonlinear):
            return None
        if not all(rules[type(n)](Site(n, w, reader.origin, reader, found)) for n, w, _ in nonlinear):
            return None
        found.linear += [Piece(reader.form(node), reader.origin, (weights,)) for node, weights, _ in affine]
        sums = [p.form.scaled(p.data[0]).summed(np.zeros(p.form.size, np.intp), 1) for p in found.linear]
        bound = -_total(sums, 1)
        if not decide(lambda offset: bool(np.isfinite(offset[0])), bound.offset):
            return None
        lowered = self._ellipsoid(found, bound.offset) if quadratic else self._level_set(found, bound)
        return lowered and (lowered[0], lambda *parts: lowered[1](*parts) / unit)

    def _ellipsoid(self, found: Parts, level: Live) -> Lowered | None:
        if not _is_radius(level) or any(piece.form.size > _LARGEST_FACTORED for piece in found.quadratic):
            return None
        forms = [use.form.scaled(lift(np.sqrt, use.data[0])) for use in found.smooth]
        for piece in found.quadratic:
            forms.append(piece.form.times(lift(root_of_half, piece.data[0], meaning=Arithmetic.ROOT_OF_HALF)))
        form, radius = Form.stack(forms), lift(np.sqrt, level)
        use = self._parts.add_use(kinds.L2_BALL, form, self._reader.origin, np.array([form.size]), radius)
        return use, lambda y: np.linalg.norm(y) / (2 * now(radius))

    def _level_set(self, found: Parts, bound: Form) -> Lowered | None:
        if len(batches(found.set_valued)) != 1:
            return None
        self._level_sets += 1
        self._parts.rows += found.rows
        form, data = merged(found.set_valued)
        function, origin = lift(found.set_valued[0].kind.make, *data), self._reader.origin
        # A level set is for models that are surely feasible: only an epigraph gives exact certificates.
        unobstructed = self._alone and not is_live(form.entries) and form.entries.as_selection() is not None
        if unobstructed and decide(_is_above_least, function, bound.entries, bound.offset):
            use = self._parts.add_use(kinds.LEVEL_SET, form, origin, function, bound.offset)
            return use, lambda y, u: np.array([now(use.resolvent).multiplier(u, y)])
        return self._parts.add_use(
            kinds.EPIGRAPH, Form.stack([bound, form]), origin, function
        ), lambda y: -y[:1]


def _unit_of(*weights: Vector) -> float:
    """About the largest weight. It is coarse, so that a parameter's change seldom needs a new compilation."""
    largest = max((np.abs(each).max(initial=0.0) for each in weights), default=0.0)
    return _UNIT_STEP ** round(math.log(largest, _UNIT_STEP)) if 0 < largest < np.inf else 1.0


def _total(forms: list[Form], size: int) -> Form:
    if len(forms) <= 1:
        return forms[0] if forms else Form.constant(np.zeros(size))
    return Form.stack(forms).summed(np.tile(np.arange(size), len(forms)), size)


def _is_above_least(function: Any, entries: Any, level: Vector) -> bool:
    return not entries.values.size and bool(function.finite) and bool(level[0] > 0)
