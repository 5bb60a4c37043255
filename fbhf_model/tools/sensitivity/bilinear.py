"""Products, each with its transposes in either factor."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...expressions.values import dense


class Bilinear(NamedTuple):
    """`left(w, a, b)` is the gradient in a of <w, value(a, b)>, and reads only the shape of a; `right` likewise."""

    value: Callable[[Any, Any], Any]
    left: Callable[[Any, Any, Any], Any]
    right: Callable[[Any, Any, Any], Any]


def gathered(weights: Any, shape: tuple[int, ...]) -> Any:
    """Undoes broadcasting from `shape`, by adding up."""
    if weights.shape == shape:
        return weights
    padded = (1,) * (weights.ndim - len(shape)) + shape
    return weights.sum(axis=tuple(k for k, length in enumerate(padded) if length == 1)).reshape(shape)


def _times(a: Any, b: Any) -> Any:
    """An infinite bound that does not move has no effect."""
    product = np.asarray(dense(a) * dense(b))
    return np.where(np.isnan(product), 0.0, product) if product.ndim or math.isnan(product) else product


MULTIPLY = Bilinear(
    _times, lambda w, a, b: gathered(_times(w, b), a.shape), lambda w, a, b: gathered(_times(w, a), b.shape)
)


def _as_matrices(weights: Any, a: Any, b: Any) -> tuple[Any, Any, Any]:
    a, b = a[None, :] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return np.reshape(weights, (*batch, a.shape[-2], b.shape[-1])), a, b


def _mirrored(matrix: Any) -> Any:
    return matrix.T if matrix.ndim == 2 else np.swapaxes(matrix, -1, -2)


def _outer(left: Any, right: Any, like: Any) -> Any:
    """left @ right, only where a sparse parameter has entries."""
    if not sp.issparse(like):
        return gathered(dense(left @ right), like.shape)
    pattern = like.tocoo()
    values = np.einsum("ik,ki->i", dense(left)[pattern.row], dense(right)[:, pattern.col])
    return sp.coo_array((values, pattern.coords), shape=like.shape)


def _matmul_left(weights: Any, a: Any, b: Any) -> Any:
    weights, left, right = _as_matrices(weights, a, b)
    return _outer(weights, _mirrored(right), left).reshape(a.shape)


def _matmul_right(weights: Any, a: Any, b: Any) -> Any:
    weights, left, right = _as_matrices(weights, a, b)
    return _outer(_mirrored(left), weights, right).reshape(b.shape)


MATMUL = Bilinear(lambda a, b: dense(a @ b), _matmul_left, _matmul_right)


def _blocks(weights: Any, a: Any, b: Any) -> Any:
    return weights.reshape(a.shape[0], b.shape[0], a.shape[1], b.shape[1])


KRON = Bilinear(
    lambda a, b: np.kron(dense(a), dense(b)),
    lambda w, a, b: np.einsum("ikjl,kl->ij", _blocks(w, a, b), dense(b)),
    lambda w, a, b: np.einsum("ikjl,ij->kl", _blocks(w, a, b), dense(a)),
)


def _correlated(weights: Any, other: Any, like: Any) -> Any:
    return np.correlate(weights.ravel(), dense(other).ravel(), "valid").reshape(like.shape)


CONVOLVE = Bilinear(
    lambda a, b: np.convolve(dense(a).ravel(), dense(b).ravel()),
    lambda w, a, b: _correlated(w, b, a),
    lambda w, a, b: _correlated(w, a, b),
)
