"""Reverse-mode differentiation, from a CVXPY expression to CVXPY expressions."""

from collections import defaultdict
from collections.abc import Container, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Indices

from .atoms import Gradient
from .building import flattened, reshaped, stacked, total
from .cvxpy_internals import Concatenate, Hstack, Vstack, index, special_index
from .degree import Survey, is_linear_atom
from .errors import ModelError
from .linear_adjoints import LINEAR_RULES, ONE, by_matrix, gathered
from .printing import label
from .selections import picked
from .smooth_adjoints import SMOOTH_RULES
from .walking import rule_finder, subexpressions, variables_of

_linear_rule, smooth_rule = rule_finder(LINEAR_RULES), rule_finder(SMOOTH_RULES)


class NotDifferentiable(ModelError):
    """An atom has a kink, or no rule for its derivative."""


def gradients(function: cp.Expression, variables: Sequence[cp.Variable]) -> list[Gradient]:
    """The gradient of a scalar with respect to each variable, from one pass."""
    adjoints = _Adjoints(Survey(set(variables)))
    adjoints.add(function, reshaped(ONE, function.shape))
    for node in reversed(subexpressions([function])):
        if not isinstance(node, cp.Variable) and (adjoint := adjoints.of(node)) is not None:
            _pass_back(node, adjoint, adjoints)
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

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._whole: dict[int, list[cp.Expression]] = defaultdict(list)
        self._scattered: dict[int, list[tuple[Indices, cp.Expression]]] = defaultdict(list)

    def wanted(self, node: cp.Expression) -> bool:
        return not self._survey.is_constant(node)

    def add(self, node: cp.Expression, adjoint: cp.Expression) -> None:
        if self.wanted(node):
            self._whole[id(node)].append(gathered(adjoint, node.shape))

    def add_at(self, node: cp.Expression, entries: Indices, adjoint: cp.Expression) -> None:
        self._scattered[id(node)].append((entries, adjoint))

    def of(self, node: cp.Expression) -> cp.Expression | None:
        parts = self._whole.pop(id(node), [])
        if scattered := self._scattered.pop(id(node), None):
            # One matrix for all slices: n vectors of length n would make a long sum quadratic.
            rows = np.concatenate([entries for entries, _ in scattered])
            arrays = (np.ones(rows.size), rows, np.arange(rows.size + 1))
            placement = sp.csc_array(arrays, shape=(node.size, rows.size))
            parts.append(reshaped(cp.matmul(placement, stacked([a for _, a in scattered])), node.shape))
        return total(parts) if parts else None


def _pass_back(node: Any, adjoint: cp.Expression, adjoints: _Adjoints) -> None:
    shares: Any = None
    if isinstance(node, index | special_index):
        argument = node.args[0]
        return adjoints.add_at(argument, picked([node], argument.shape), adjoint)
    if isinstance(node, Hstack | Vstack | Concatenate):
        shares = _unstacked(node, adjoint)
    elif is_linear_atom(node):
        rule = _linear_rule(type(node)) or by_matrix
        shares = [(a, rule(node, adjoint, k)) for k, a in enumerate(node.args) if adjoints.wanted(a)]
    elif rule := smooth_rule(type(node)):
        shares = rule(node, adjoint)
    if shares is None or any(share is None for _, share in shares):
        raise NotDifferentiable(f"{label(node)} is not differentiable, or has no rule for its derivative")
    for argument, share in shares:
        adjoints.add(argument, share)


def _unstacked(node: Any, adjoint: cp.Expression) -> list[tuple[cp.Expression, cp.Expression]]:
    stops = np.cumsum([argument.size for argument in node.args]).tolist()
    spans = [(argument, stop - argument.size, stop) for argument, stop in zip(node.args, stops)]
    numbers = [np.arange(start, stop).reshape(a.shape, order="F") for a, start, stop in spans]
    order = np.argsort(np.ravel(node.numeric(numbers), order="F"))
    flat = flattened(adjoint)
    flat = flat if (np.diff(order) == 1).all() else flat[order]
    return [(argument, flat[start:stop]) for argument, start, stop in spans if argument.size]
