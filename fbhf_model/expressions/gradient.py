"""Reverse-mode differentiation, from a CVXPY expression to CVXPY expressions."""

import math
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from .atoms import Gradient
from .building import flattened, reshaped, stacked, total
from .cvxpy_internals import Concatenate, Hstack, Vstack, index, special_index
from .degree import Survey, is_linear_atom
from .errors import ModelError
from .linear_adjoints import LINEAR_RULES, ONE, by_matrix, gathered
from .partial_adjoints import LARGE, MOST_SHARE, Part, Reach, Shares, adds_up, at, passed_back, placed
from .printing import label
from .selections import joined_entries, picked
from .smooth_adjoints import SMOOTH_RULES
from .walking import rule_finder, subexpressions, variables_of

_linear_rule, smooth_rule = rule_finder(LINEAR_RULES), rule_finder(SMOOTH_RULES)


class NotDifferentiable(ModelError):
    """An atom has a kink, or no rule for its derivative."""


def gradients(
    function: cp.Expression, variables: Sequence[cp.Variable], survey: Survey | None = None
) -> list[Gradient]:
    """The gradient of a scalar with respect to each variable, from one pass. `survey` is one in these variables."""
    survey = survey or Survey(set(variables))
    nodes = subexpressions([function], lambda node: bool(survey.degree(node)))
    adjoints = _Adjoints(survey, nodes)
    adjoints.add(function, reshaped(ONE, function.shape))
    for node in reversed(nodes):
        if not isinstance(node, cp.Variable):
            adjoints.pass_back(node)
    found = [(adjoints.of(variable), variable) for variable in variables]
    return [Gradient(cp.Constant(np.zeros(v.shape)) if g is None else g, function, v) for g, v in found]


def kink(function: cp.Expression, variables: Container[cp.Variable]) -> str | None:
    """Why the scalar has no gradient in these variables, or None if it has one."""
    try:
        gradients(function, [variable for variable in variables_of(function) if variable in variables])
    except NotDifferentiable as error:
        return str(error)
    return None


class _Adjoints:
    """What each node has received so far."""

    def __init__(self, survey: Survey, nodes: list[Any]) -> None:
        self._above_large: set[int] = set()
        for node in nodes:
            if math.prod(node.shape) >= LARGE or not self._above_large.isdisjoint(map(id, node.args)):
                self._above_large.add(id(node))
        self._survey, self._reach = survey, Reach(survey)
        self._whole: dict[int, list[cp.Expression]] = defaultdict(list)
        self._parts: dict[int, list[Part]] = defaultdict(list)

    def add(self, node: cp.Expression, adjoint: cp.Expression | Part) -> None:
        if self._survey.is_constant(node):
            return
        if isinstance(adjoint, Part):
            self._parts[id(node)].append(adjoint)
        else:
            self._whole[id(node)].append(gathered(adjoint, node.shape))

    def of(self, node: cp.Expression) -> cp.Expression | None:
        wholes = self._whole.pop(id(node), [])
        if parts := self._parts.pop(id(node), None):
            # One matrix for all slices: n vectors of length n would make a long sum quadratic.
            wholes.append(reshaped(placed(_joined(parts), node.size), node.shape))
        return total(wholes) if wholes else None

    def pass_back(self, node: cp.Expression) -> None:
        if id(node) not in self._whole and id(node) not in self._parts:
            return
        shares = None
        if (part := self._few_entries(node)) is not None:
            shares = (
                passed_back(node, part, self._reach, self._survey, self._shares) if part.entries.size else []
            )
        if shares is None:
            shares = self._shares(node, self.of(node))
        self._whole.pop(id(node), None), self._parts.pop(id(node), None)
        for argument, share in shares:
            self.add(argument, share)

    def _few_entries(self, node: Any) -> Part | None:
        """The adjoint on the entries that matter, if these are few of the node's, or of the terms in its sums."""
        size, terms = math.prod(node.shape), node.args if adds_up(node) else []
        if id(node) not in self._above_large or (size == 1 and not terms):
            return None
        wholes, parts = self._whole.get(id(node), []), self._parts.get(id(node), [])
        matters = np.full(size, bool(wholes))
        for part in parts:
            matters[part.entries] = True
        if (mask := self._reach(node)) is not None:
            matters &= mask
        masks = [matters, *(self._reach(term) for term in terms if self._survey.degree(term))]
        if all(mask is None or mask.mean() > MOST_SHARE for mask in masks):
            return None
        entries = np.flatnonzero(matters)
        if not entries.size:
            return Part(entries, ONE)
        values = [at(whole, entries) for whole in wholes]
        for part in [_joined(parts)] if parts else []:
            if (kept := np.flatnonzero(matters[part.entries])).size:
                slots, own = np.searchsorted(entries, part.entries[kept]), at(part.values, kept)
                in_order = np.array_equal(slots, np.arange(entries.size))
                values.append(own if in_order else placed(Part(slots, own), entries.size))
        return Part(entries, total(values))

    def _shares(self, node: Any, adjoint: Any) -> Shares:
        shares: Any = None
        if isinstance(node, index | special_index):
            return [(node.args[0], Part(picked([node], node.args[0].shape), adjoint))]
        if isinstance(node, Hstack | Vstack | Concatenate):
            shares = _unstacked(node, adjoint, self._survey)
        elif is_linear_atom(node):
            rule = _linear_rule(type(node)) or by_matrix
            shares = [(a, rule(node, adjoint, k)) for k, a in enumerate(node.args) if self._survey.degree(a)]
        elif rule := smooth_rule(type(node)):
            shares = rule(node, adjoint)
        if shares is None or any(share is None for _, share in shares):
            raise NotDifferentiable(f"{label(node)} is not differentiable, or has no rule for its derivative")
        return shares


def _joined(parts: list[Part]) -> Part:
    return Part(np.concatenate([part.entries for part in parts]), stacked([part.values for part in parts]))


def _unstacked(node: Any, adjoint: cp.Expression, survey: Survey) -> Shares:
    starts, sources = joined_entries(node)
    order, flat = np.argsort(sources), flattened(adjoint)
    flat = flat if (np.diff(order) == 1).all() else flat[order]
    return [
        (a, flat[start:stop]) for a, start, stop in zip(node.args, starts, starts[1:]) if survey.degree(a)
    ]
