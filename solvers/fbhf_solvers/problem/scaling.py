"""Equilibration. The data are never rescaled: the scales only shape the metric and the floors of the tests."""

from dataclasses import dataclass

import numpy as np

from ..linear import LinearMap
from ..resolvents.block_sum import BlockSum
from ..runtime.arrays import Vector

_PASSES = 10
_BALANCED = 1.5
_LARGEST_SPREAD = 1e8


@dataclass(frozen=True)
class Scaling:
    """diag(dual) K diag(primal) and diag(primal) J diag(primal) have rows and columns of size at most about 1."""

    primal: Vector
    dual: Vector
    curvature: float
    """The typical size of a nonzero row of the scaled J; 0 if J is zero."""


def typical(values: Vector) -> float:
    """The geometric mean of the positive, finite values; 0 if there are none."""
    usable = values[(values > 0) & (values < np.inf)]
    return float(np.exp(np.log(usable).mean())) if usable.size else 0.0


def _usable(sizes: Vector, default: float = 1.0) -> Vector:
    return np.where((sizes > 0) & (sizes < np.inf), sizes, default)


def equilibrate(jacobian: LinearMap, symmetric: bool, K: LinearMap, g: BlockSum, h: BlockSum) -> Scaling:
    """Ruiz's iteration on [[J, Kᵀ], [K, 0]], from a start that no rescaling of J or of a row can change."""

    def operator_sizes(scale: Vector) -> Vector:
        sizes = jacobian.magnitudes(scale, True)
        if not symmetric and jacobian.explicit:
            sizes = np.maximum(sizes, jacobian.T.magnitudes(scale, True))
        if not jacobian.sized:  # random probes give the overall size only
            sizes = np.full(sizes.size, typical(sizes))
        return _usable(scale * sizes, 0.0)

    primal = np.ones(g.size)
    dual = 1 / _usable(h.pooled(K.magnitudes(primal, True)))
    curved = operator_sizes(primal)
    gain = 1 / (typical(curved) or 1.0)
    for _ in range(_PASSES):
        columns = g.pooled(np.maximum(gain * curved, primal * K.T.magnitudes(dual, True)))
        rows = _usable(h.pooled(dual * K.magnitudes(primal, True)))
        columns = _usable(columns)
        sizes = np.concatenate([columns, rows])
        if sizes.max() < _BALANCED and sizes.min() > 1 / _BALANCED:
            break
        primal = np.clip(primal / np.sqrt(columns), 1 / _LARGEST_SPREAD, _LARGEST_SPREAD)
        dual = dual / np.sqrt(rows)
        curved = operator_sizes(primal)
    return Scaling(primal * np.sqrt(gain), dual / np.sqrt(gain), gain * typical(curved))


def balance_sums(scaling: Scaling, K: LinearMap, g: BlockSum, h: BlockSum) -> tuple[Vector, Vector]:
    """Scales under which ‖K‖ <= 1, from the sums of its rows and columns (Pock and Chambolle's rule)."""
    columns = g.pooled(scaling.primal * K.T.magnitudes(scaling.dual))
    rows = h.pooled(scaling.dual * K.magnitudes(scaling.primal))
    return scaling.primal / np.sqrt(np.maximum(columns, 1.0)), scaling.dual / np.sqrt(np.maximum(rows, 1.0))
