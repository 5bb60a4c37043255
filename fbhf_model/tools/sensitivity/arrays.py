"""The arrays that a user gives and gets. A parameter moves only as its attributes allow, and so does its gradient."""

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...expressions.cvxpy_internals import sparsity_pattern
from ...expressions.errors import ModelError
from ...expressions.printing import label
from ...expressions.values import dense, numbers_in

_LARGEST_DENSE_GRADIENT = 1e7  # entries of a sparse parameter's matrix


def as_mapping(given: Any, method: str, example: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping):
        raise ModelError(f"{method} takes a dict, such as {example}, not {label(given)}.")
    return given


def as_array(given: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    try:
        if given is None or isinstance(given, cp.Expression) or np.iscomplexobj(given):
            raise TypeError
        array = np.asarray(dense(given), dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be real numbers.") from None
    if array.shape not in ((), shape) and not array.size == np.prod(shape) == 1:
        raise ModelError(f"{what} must be a scalar or have shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise ModelError(f"{what} must be finite.")
    return np.full(shape, array if array.shape == shape else array.item())


def as_direction(parameter: cp.Parameter, change: Any) -> Any:
    what = f"The change of {parameter.name()}"
    if _is_sparse(parameter) and np.isscalar(change):
        return as_array(change, (), what).item() * _pattern(parameter)
    if _is_sparse(parameter) and sp.issparse(change) and change.shape == parameter.shape:
        as_array(numbers_in(change), (change.nnz,), what)
        return _allowed(parameter, change)
    return _allowed(parameter, as_array(change, parameter.shape, what))


def random_direction(
    parameter: cp.Parameter, value: Any, generator: np.random.Generator, at_zero: float
) -> Any:
    """Each entry moves at about its own size, so that units do not matter, or at `at_zero` if it has none."""
    if not parameter.ndim:  # a model may have hundreds of these
        return np.array(generator.standard_normal() * (float(value) if 0 < abs(value) < np.inf else at_zero))
    pattern = _pattern(parameter) if _is_sparse(parameter) else None
    sizes = np.abs(dense(value) if pattern is None else np.ravel(sp.csr_array(value)[pattern.nonzero()]))
    change = generator.standard_normal(sizes.shape) * np.where((sizes > 0) & (sizes < np.inf), sizes, at_zero)
    if pattern is None:
        return _allowed(parameter, change)
    return sp.csr_array((change, pattern.indices, pattern.indptr), shape=pattern.shape)


def as_gradient(parameter: cp.Parameter, parts: list[Any]) -> Any:
    """Their sum, as an array unless the parameter is a large sparse matrix."""
    if not _is_sparse(parameter):
        total = np.asarray(sum(map(dense, parts), np.zeros(parameter.shape)))
        return _allowed(parameter, total) if total.ndim else total
    total = sum((_allowed(parameter, part) for part in parts), 0 * _pattern(parameter))
    return total.toarray() if parameter.size <= _LARGEST_DENSE_GRADIENT else total


def units(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """One array for each entry, in C order."""
    size = int(np.prod(shape))
    return (np.eye(1, size, entry).reshape(shape) for entry in range(size))


def _is_sparse(parameter: cp.Parameter) -> bool:
    return parameter.ndim == 2 and sparsity_pattern(parameter) is not None


def _pattern(parameter: cp.Parameter) -> sp.csr_array:
    places = tuple(sparsity_pattern(parameter))
    return sp.csr_array((np.ones(len(places[0])), places), shape=parameter.shape)


def _allowed(parameter: cp.Parameter, change: Any) -> Any:
    """The nearest change that keeps the parameter sparse, symmetric or diagonal."""
    attributes, places = parameter.attributes, sparsity_pattern(parameter)
    if _is_sparse(parameter):
        return sp.csr_array(_pattern(parameter).multiply(change))
    if places is not None:
        kept = np.zeros(parameter.shape)
        kept[tuple(places)] = change[tuple(places)]
        return kept
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        return (change + np.swapaxes(change, -1, -2)) / 2
    return change * np.eye(parameter.shape[-1]) if attributes["diag"] else change
