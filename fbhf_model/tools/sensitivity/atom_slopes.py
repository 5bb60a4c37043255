"""The slopes of the compiler's operations. Those that serve for a solve's Newton steps may be rough; these are not."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.callable_field import CallableField
from fbhf_solvers.problem.form import Field
from fbhf_solvers.runtime.arrays import Vector

from ...compiler.operator.nonlinear_terms import Scaled
from ...compiler.operator.operations import Called, Numeric, Operation
from ...compiler.operator.tape import Tape
from ...expressions.atoms import Inverse
from ...expressions.errors import ModelError
from ...expressions.gradient import smooth_rule
from ...expressions.walking import rule_finder
from .differences import Slope, slope_of
from .graph import flat, shaped

_STEEP = 1e8  # stands in for an infinite slope, as in the solver
_SYMMETRIC = 1e-8  # the relative asymmetry that rounding may leave

_symmetric_arguments = rule_finder(
    {
        **dict.fromkeys((cp.lambda_max, cp.von_neumann_entr, cp.condition_number), (0,)),
        **dict.fromkeys((cp.gen_lambda_max, cp.quantum_rel_entr), (0, 1)),
        **dict.fromkeys((cp.log_det, cp.tr_inv), (0,)),
        cp.MatrixFrac: (1,),
    }
)


def no_slope(name: str) -> ModelError:
    return ModelError(
        f"{name} has no finite slope at the solution, or none that differences can find, so there is no derivative."
    )


def checked_slope(
    function: Callable[..., Any], values: list[Any], position: int, name: Callable[[], str]
) -> Any:
    """The differenced Jacobian in one argument, or a `ModelError` that names the term."""
    if (found := slope_of(function, values, position)).failed.any():
        raise no_slope(name())
    return found.matrix


def is_differenced(operation: Operation) -> bool:
    return isinstance(operation, Numeric) or (
        isinstance(operation, Called) and _lacks_jacobian(operation._field)
    )


def _lacks_jacobian(field: Field) -> bool:
    return isinstance(field, CallableField) and field._jacobian is None and field.differentiable


def operation_slope(operation: Operation, values: list[Vector], position: int) -> Slope:
    if isinstance(operation, Numeric):
        return _atom_slope(operation, values, position)
    if is_differenced(operation):
        return slope_of(operation.value, values, position)
    slope = operation.slope(position, *values)
    none = np.zeros(values[position].size, dtype=bool)
    if isinstance(slope, LinearMap) or np.isfinite(slope).all():
        return Slope(slope, none, none)
    return Slope(np.nan_to_num(slope, posinf=_STEEP, neginf=-_STEEP), none | ~np.isfinite(slope), none)


def _atom_slope(operation: Numeric, values: list[Vector], position: int) -> Slope:
    """Exact if `fm.grad` has a rule. An atom of a symmetric matrix sees only the symmetric part of a change."""
    atom = operation._atom
    arrays = [shaped(value, argument.shape) for value, argument in zip(values, atom.args)]
    meant = _symmetric_arguments(type(atom)) or ()
    symmetric = [
        k for k in meant if np.abs(arrays[k] - arrays[k].T).max() <= _SYMMETRIC * np.abs(arrays[k]).max()
    ]
    if (exact := _exact_slope(atom, arrays, position) if len(symmetric) == len(meant) else None) is not None:
        failed = ~np.isfinite(exact).all(axis=0)
        return Slope(sp.csr_array(np.where(failed, 0.0, exact)), failed, np.zeros_like(failed))

    def value(*arguments: Any) -> Any:
        return operation.value(
            *[flat((a + a.T) / 2 if k in symmetric else a) for k, a in enumerate(arguments)]
        )

    return slope_of(value, arrays, position)


def _exact_slope(atom: Any, arrays: list[Any], position: int) -> Any:
    if isinstance(atom, Inverse):
        inverse = atom.evaluate(*arrays)
        pairs = np.kron(inverse, inverse)
        return -(pairs + pairs[flat(shaped(np.arange(inverse.size), inverse.shape).T)]) / 2
    if (rule := smooth_rule(type(atom))) is None:
        return None
    node, rows = atom.copy([cp.Constant(array) for array in arrays]), []
    for unit in np.eye(atom.size):
        shares = rule(node, cp.Constant(shaped(unit, atom.shape))) or ()
        if not (own := [flat(share.value) for argument, share in shares if argument is node.args[position]]):
            return None
        rows.append(sum(own))
    return np.array(rows)


class _Checked(Operation):
    """An operation whose slope is right or refused."""

    def __init__(self, operation: Operation, name: str) -> None:
        self._operation, self._name, self.differentiable = operation, name, operation.differentiable

    def value(self, *arguments: Any) -> Any:
        return self._operation.value(*arguments)

    def slope(self, position: int, *arguments: Any) -> LinearMap:
        found = operation_slope(self._operation, list(arguments), position)
        if found.failed.any():
            raise no_slope(self._name)
        return LinearMap.of(found.matrix)


def with_checked_slopes(field: Field, name: str) -> Field:
    """The same field, with a Jacobian that is right or refused where the solver's is a rough difference."""
    if isinstance(field, Scaled):
        return Scaled(with_checked_slopes(field._field, name), field._weight)
    if isinstance(field, Tape) and any(is_differenced(step.operation) for step in field._steps):
        steps = [
            replace(step, operation=_Checked(step.operation, name))
            if is_differenced(step.operation)
            else step
            for step in field._steps
        ]
        return Tape(field._inputs, steps, field._output)
    if _lacks_jacobian(field):
        checked, field = _Checked(Called(field), name), copy(field)
        field.jacobian = lambda u: checked.slope(0, u)  # type: ignore[method-assign]
    return field
