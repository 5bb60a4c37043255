"""From an affine expression to its linear map and offset."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.applied.atom import Applied
from ...expressions.combination import Combination
from ...expressions.cvxpy_internals import atoms
from ...expressions.degree import Survey
from ...expressions.errors import ModelError
from ...expressions.packages import is_from_cvxpy
from ...expressions.printing import name_of
from ...expressions.values import dense, numeric
from ...expressions.walking import postorder
from .affine_rules import linear_rule, product_rule
from .arithmetic import flattened, joined, picked, product, total
from .constants import Constants
from .entries import Entries
from .layout import Layout
from .meanings import Arithmetic
from .node_sums import Sized, evaluated, matmul
from .parametric import Live, lift, now
from .rounding import ROUNDING, group_sums
from .scalars import ScalarSum, scalar_sum


@dataclass(frozen=True, eq=False)
class Affine:
    """x -> map x + offset, over an expression's entries in Fortran order."""

    map: LinearMap
    offset: Vector


class Form:
    """An affine function of x, while x may still grow and parameters may change."""

    __slots__ = ("entries", "offset", "size")

    def __init__(self, entries: Live, offset: Live) -> None:
        self.entries, self.offset, self.size = entries, offset, now(entries).count

    @staticmethod
    def stack(forms: list["Form"]) -> "Form":
        if len(forms) == 1:
            return forms[0]
        entries = lift(Entries.stack, *[form.entries for form in forms], meaning=Arithmetic.JOIN)
        return Form(entries, joined([form.offset for form in forms]))

    @staticmethod
    def constant(offset: Live) -> "Form":
        return Form(Entries.zero(now(offset).size), offset)

    def take(self, rows: Live) -> "Form":
        entries = lift(Entries.take, self.entries, rows, meaning=Arithmetic.PICK)
        return Form(entries, picked(self.offset, rows))

    def scaled(self, weights: Live) -> "Form":
        entries = lift(Entries.scaled, self.entries, weights, meaning=Arithmetic.MULTIPLY)
        return Form(entries, product(self.offset, weights))

    def shifted(self, shift: Live) -> "Form":
        return Form(self.entries, total(self.offset, shift))

    def summed(self, targets: Indices, count: int) -> "Form":
        entries = lift(Entries.summed, self.entries, targets, count, meaning=Arithmetic.SUM_GROUPS)
        return Form(entries, lift(_summed, self.offset, targets, count, meaning=Arithmetic.SUM_GROUPS))

    def times(self, matrix: Live) -> "Form":
        entries = lift(Entries.times, self.entries, matrix, meaning=Arithmetic.APPLY_MATRIX)
        return Form(entries, lift(_times, self.offset, matrix, meaning=Arithmetic.APPLY_MATRIX))

    def __neg__(self) -> "Form":
        return self.scaled(-1.0)

    def __add__(self, other: "Form") -> "Form":
        entries = lift(Entries.total, self.entries, other.entries, meaning=Arithmetic.ADD)
        return Form(entries, total(self.offset, other.offset))

    def affine(self, width: int) -> Affine:
        """At the parameters' current values."""
        return Affine(now(self.entries).map(width), np.array(now(self.offset)))


class Extractor:
    """Reads many expressions over one layout, doing the work for a shared subexpression once."""

    def __init__(self, layout: Layout, survey: Survey | None = None) -> None:
        self.layout, self.survey, self.constants = layout, survey or Survey(), Constants()
        # Offsets here have the node's shape, and are None if zero.
        self._parts: dict[int, tuple[Live, Live]] = {}
        self._offset_sizes: dict[int, Live] = {}

    def affine(self, expression: cp.Expression) -> Affine:
        """At the values that the parameters had when this extractor first met them."""
        with np.errstate(all="ignore"):
            return self.form(expression).affine(self.layout.size)

    def form(self, root: cp.Expression) -> Form:
        if type(root) is cp.Variable:
            entries = self._entries_of(root)
            return Form(entries, np.zeros(entries.count))
        if self.survey.is_constant(root):
            return Form.constant(self.constants.flat(root))
        if not self.survey.is_affine(root):
            raise ModelError(f"{name_of(root)} is not affine.")
        if root.size == 1 and root.args and (found := scalar_sum(root, self._entries_of)):
            return self._scalar_form(found)
        for node in postorder(root, self._parts, self.survey.varying):
            if node.args:
                entries, (offset, self._offset_sizes[id(node)]) = self._part(node)
            self._parts[id(node)] = (entries, offset) if node.args else self._variable(node)
        entries, offset = self._parts[id(root)]
        return Form(entries, np.zeros(root.size) if offset is None else flattened(offset))

    def _entries_of(self, variable: cp.Variable) -> Entries:
        if id(variable) not in self._parts:
            self._parts[id(variable)] = self._variable(variable)
        return self._parts[id(variable)][0]

    def _scalar_form(self, found: ScalarSum) -> Form:
        rows = np.zeros(len(found.columns), np.intp)
        offset = lift(_scalar_offset, found, *[self.constants.of(p) for _, p in found.parameters])
        return Form(Entries(1, rows, np.array(found.columns, np.intp), np.array(found.coefficients)), offset)

    def substitute(self, node: cp.Expression, equal: cp.Expression) -> None:
        """From now on, `node` is read as the affine expression `equal`."""
        self.form(equal)
        self._parts[id(node)] = self._parts[id(equal)]
        self._offset_sizes.pop(id(node), None)

    def _variable(self, variable: cp.Variable) -> tuple[Live, Live]:
        if variable not in self.layout:
            raise ModelError(f"{variable.name()} is not one of the problem's variables.")
        return self.layout.entries(variable), None

    def _part(self, node: Any) -> tuple[Live, Sized]:
        kind = type(node)
        multiplies = product_rule(kind) is not None
        inputs, offsets, shifted = [], [], False
        for arg in node.args:
            if id(arg) in self._parts:
                entries, value = self._parts[id(arg)]
                offset = Sized(value, self._offset_sizes.get(id(arg)))
                shifted |= value is not None
            else:
                offset = self.constants.sized(arg)
                entries = offset.value if multiplies else Entries.zero(arg.size)
                shifted |= not multiplies
            inputs.append(entries)
            offsets.append(offset)
        entries = lift(linear_rule(kind), node, *inputs)
        if not shifted and (kind in (Applied, Combination) or is_from_cvxpy(kind)):
            return entries, Sized(None)
        if kind is atoms.AddExpression:
            terms = [offset for offset in offsets if offset.value is not None]
            return entries, evaluated(node, partial(_total, node.shape), terms)
        return entries, evaluated(node, partial(_offset, node, multiplies), offsets)


def _scalar_offset(found: ScalarSum, *values: Any) -> Vector:
    offset, size = found.constant, found.size
    for (weight, _), value in zip(found.parameters, values):
        term = weight * dense(value).item()
        offset, size = offset + term, size + abs(term)
    return np.array([0.0 if abs(offset) < ROUNDING * size else offset])


def _summed(offset: Vector, targets: Indices, count: int) -> Vector:
    return group_sums(targets, offset, np.abs(offset), count)[0]


def _times(offset: Vector, matrix: Any) -> Vector:
    return matmul(matrix, offset)


def _total(shape: tuple[int, ...], *offsets: Any) -> Vector:
    result = np.zeros(shape)
    for offset in offsets:
        result += dense(offset)
    return result


def _offset(node: Any, multiplies: bool, *offsets: Any) -> Vector:
    values = [
        np.zeros(arg.shape) if offset is None else offset if multiplies else dense(offset)
        for arg, offset in zip(node.args, offsets)
    ]
    return dense(numeric(node, *values))


def affine(expression: cp.Expression, layout: Layout) -> Affine:
    """At the parameters' current values. For many expressions, keep an `Extractor`."""
    return Extractor(layout).affine(expression)
