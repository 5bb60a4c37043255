"""The values of subtrees without variables, checked and kept up to date."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...expressions.cvxpy_internals import children, hidden_arguments, stored_value
from ...expressions.errors import ModelError, UnsetParameterError
from ...expressions.exponents import exponent
from ...expressions.printing import name_of
from ...expressions.values import dense, numbers_in, numeric
from ...expressions.walking import postorder
from .arithmetic import flattened
from .node_sums import Sized, evaluated
from .parametric import Live, Parametric, Recording, lift, same


def _floats(value: Any) -> Any:
    if sp.issparse(value):
        return (
            value
            if value.dtype.kind == "c"
            else sp.coo_array(value, dtype=float)
            if value.ndim > 2
            else _csr(value)
        )
    value = np.asarray(value)
    return value if value.dtype.kind == "c" else value.astype(float, copy=False)


def _csr(value: Any) -> Any:
    return sp.csr_array(value, dtype=float) if value.ndim == 2 else value.toarray().astype(float)


def _checked(node: Any, value: Any) -> Any:
    if value.dtype.kind == "c":
        raise ModelError(f"{name_of(node)} is complex. Only real models are supported.")
    if np.isnan(numbers_in(value)).any():
        raise ModelError(f"{name_of(node)} holds NaN.")
    return value


def _atom_value(node: Any, *values: Any) -> Any:
    try:
        return _floats(numeric(node, *values))
    except (ValueError, IndexError) as error:
        if all(argument.size for argument in node.args):
            raise
        raise ModelError(f"{name_of(node)} has no value, as its argument has no entries.") from error


def _parameter_value(parameter: cp.Parameter, value: Any) -> Any:
    if value is None:
        raise UnsetParameterError(f"The parameter {parameter.name()} has no value.")
    value = _floats(value).copy()  # the user may change theirs in place
    if np.count_nonzero(np.isnan(numbers_in(value))):
        raise ModelError(f"The parameter {parameter.name()} holds NaN.")
    return value


def _unchanged(old: Any, new: Any) -> bool:
    if type(old) is np.ndarray or new is None:
        return new is not None and same(old, np.asarray(dense(new)))
    return sp.issparse(new) and not (old != new).nnz


class Constants:
    def __init__(self) -> None:
        self._recording = Recording()
        self._parameters: dict[int, tuple[cp.Parameter, Parametric]] = {}
        self._values: dict[int, Sized] = {}
        self._checked: dict[int, tuple[Any, Live]] = {}

    def watch(self, parameter: cp.Parameter) -> Parametric:
        if parameter.id not in self._parameters:
            value = _parameter_value(parameter, stored_value(parameter))
            self._parameters[parameter.id] = (parameter, Parametric(self._recording, value))
        return self._parameters[parameter.id][1]

    def of(self, root: Any) -> Live:
        """A real array of the node's shape, dense or sparse, without NaN. Do not change it."""
        if id(root) not in self._checked:
            for node in postorder(root, self._values, _inputs):
                self._values[id(node)] = self._value(node)
            value = self._values[id(root)].value
            sound = isinstance(root, cp.Parameter) and not root.is_complex()
            self._checked[id(root)] = (root, value if sound else lift(partial(_checked, root), value))
        return self._checked[id(root)][1]

    def sized(self, root: Any) -> Sized:
        return Sized(self.of(root), self._values[id(root)].size)

    def flat(self, root: Any) -> Live:
        """The value as a vector in Fortran order."""
        return flattened(self.of(root))

    def _value(self, node: Any) -> Sized:
        if type(node) is cp.Constant:
            return Sized(_floats(node.value))
        if isinstance(node, cp.Parameter):
            return Sized(self.watch(node))
        if 0 in node.shape or exponent(node) == 0:
            return Sized(np.ones(node.shape))
        if not node.args:
            return Sized(_floats(node.value))
        inputs = [self._values[id(child)] for child in _inputs(node)]
        return evaluated(node, partial(_atom_value, node), inputs)

    def changes(self) -> dict[int, Any]:
        """The new value of each parameter that has one, by id."""
        return {
            key: _parameter_value(parameter, value)
            for key, (parameter, watched) in self._parameters.items()
            if not _unchanged(watched.value, value := stored_value(parameter))
        }

    def apply(self, changes: dict[int, Any]) -> bool:
        """Recompute what depends on them. False if the model must be compiled again."""
        return self._recording.replay({self._parameters[key][1]: value for key, value in changes.items()})


def _inputs(node: Any) -> list[Any]:
    if not node.args or 0 in node.shape or exponent(node) == 0:
        return []
    return [*children(node), *hidden_arguments(node)]
