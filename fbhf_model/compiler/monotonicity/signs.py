"""Chooses the sign of each equation so that the Jacobian can be monotone.

A diagonal block must be positive. Where it vanishes, the coupling with another block must be skew.
"""

from collections import deque

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Vector

from .probes import probes

_FEW = 16
_NOISE = 1e-9


def equation_signs(jacobian: LinearMap, groups: Indices, equations: int) -> Vector:
    """±1 for each equation. `groups` gives each row's equation, from 1; rows of group 0 keep their sign."""
    count = equations + 1
    fills = jacobian.entries > 50 * jacobian.work + 1e6
    diagonal, coupling = (_by_products if count <= _FEW or fills else _by_entries)(jacobian, groups, count)
    signs = np.sign(diagonal)
    signs[0] = 1.0
    coupling = sp.csr_array(coupling + coupling.T)
    coupling.eliminate_zeros()
    waiting, roots = deque(np.flatnonzero(signs).tolist()), iter(range(count))
    while waiting or (root := next((group for group in roots if not signs[group]), 0)):
        if not waiting:  # a set of equations that is monotone either way round
            signs[root] = 1.0
            waiting.append(root)
        group = waiting.popleft()
        row = slice(coupling.indptr[group], coupling.indptr[group + 1])
        undecided = signs[coupling.indices[row]] == 0
        others = coupling.indices[row][undecided]
        signs[others] = -signs[group] * np.sign(coupling.data[row][undecided])
        waiting.extend(others)
    return signs[1:]


def _by_entries(jacobian: LinearMap, groups: Indices, count: int) -> tuple[Vector, sp.csr_array]:
    matrix = jacobian.tosparse()
    sums = LinearMap.selection(groups, count).tosparse()
    diagonal, size = sums.T @ matrix.diagonal(), sums.T @ abs(matrix).sum(axis=1)
    return np.where(np.abs(diagonal) > 1e-5 * _NOISE * size, diagonal, 0.0), sums.T @ (
        matrix * matrix.T
    ) @ sums


def _by_products(jacobian: LinearMap, groups: Indices, count: int) -> tuple[Vector, sp.csr_array]:
    [probe], diagonal, rows = probes(groups.size, 1), np.zeros(count), []
    for group in range(count):
        part = np.where(groups == group, probe, 0.0)
        image = jacobian.apply(part)
        if abs(part @ image) > _NOISE * (np.abs(part) @ jacobian.magnitudes(np.abs(part))):
            diagonal[group] = part @ image
        rows.append(sp.csr_array(np.bincount(groups, image * jacobian.T.apply(part), count)[None]))
    return diagonal, sp.vstack(rows, format="csr")
