"""The values of a layer's parameters: how they are assigned, kept and compared."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...expressions.cvxpy_internals import sparsity_pattern
from ...expressions.errors import ModelError
from ...expressions.values import dense

NOT_REAL = "A layer's arguments must be real."
CHANGED = (
    "There is no gradient, because a parameter changed while the layer was solving. JAX computes in the "
    "background, so call jax.block_until_ready on its results before you change one."
)
DOUBLE = float(np.finfo(float).eps)
_ROUNDINGS = 32  # that a few sums and products may pile up


def assign(parameter: cp.Parameter, value: np.ndarray, epsilon: float) -> None:
    """`value` is in double precision, and `epsilon` is that of the dtype in which it was given."""
    try:
        if (places := sparsity_pattern(parameter)) is not None:
            entries = value[tuple(places)]
            parameter.value_sparse = sp.coo_array((entries, tuple(places)), shape=value.shape)
        elif (nearest := _nearest_within_rounding(parameter, value, epsilon)) is not None:
            parameter.save_value(nearest)  # CVXPY's own tolerances are absolute, and meant for doubles
        else:
            parameter.value = value.copy()
    except ValueError as error:
        raise ModelError(f"The value of {parameter.name()} cannot be used. {error}") from None


def _nearest_within_rounding(parameter: cp.Parameter, value: np.ndarray, epsilon: float) -> np.ndarray | None:
    """The nearest value that has the parameter's attributes, or None if that is further off."""
    finite = np.isfinite(value)
    definite = parameter.attributes["PSD"] or parameter.attributes["NSD"]
    if np.isnan(value).any() or (definite and not finite.all()):
        return None
    nearest = np.array(dense(parameter.project(value)))
    if (moved := nearest != value).any():
        size = np.abs(value[finite]).max(initial=0.0)
        if definite:  # an eigenvalue collects the errors of a whole row
            size = np.linalg.norm(value, axis=-1).max()
        elif value.size == 1:  # which has no other entries to show its scale
            size = max(size, 1.0)
        share = min(_ROUNDINGS * epsilon, np.sqrt(epsilon))  # the second keeps half of a short dtype's digits
        if np.abs(nearest[moved] - value[moved]).max() > share * size:
            return None
    return nearest


def all_equal(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and all(map(_equal, first, second))


def _equal(a: Any, b: Any) -> bool:
    if a is b or not (sp.issparse(a) or sp.issparse(b)):
        return a is b or np.array_equal(a, b)
    return sp.issparse(a) and sp.issparse(b) and not (a != b).nnz


def kept(values: Sequence[Any], earlier: Sequence[Any] | None) -> list[Any]:
    """Copies, since their owner may change them in place. The solves of a batch share those that are equal."""
    pairs = zip(values, earlier or [None] * len(values))
    return [old if _equal(new, old) else deepcopy(new) for new, old in pairs]


def store(parameter: cp.Parameter, value: Any) -> None:
    """Unchecked, as `stored_value` gave it."""
    parameter.save_value(value, sparse_path=True)


def typical(parameter: cp.Parameter, generator: np.random.Generator) -> Any:
    """A value with the parameter's attributes, and no zeros that they do not call for."""
    if (places := sparsity_pattern(parameter)) is not None:
        return sp.coo_array((generator.uniform(1, 2, len(places[0])), tuple(places)), shape=parameter.shape)
    sign = -1.0 if parameter.is_nonpos() or parameter.attributes["NSD"] else 1.0
    return parameter.project(np.asarray(sign * generator.uniform(1, 2, parameter.shape)))
