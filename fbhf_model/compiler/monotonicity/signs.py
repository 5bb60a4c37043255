"""Chooses the sign of each equation so that the Jacobian can be monotone.

A diagonal block must be positive. Where it vanishes, the coupling with another block must be skew.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.linear.sparse import as_graph
from fbhf_solvers.problem.multipliers import multiplier_entries
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.deadline import check_deadline
from .probes import probes

_MIRRORED = 1e-9  # entries whose sizes differ by less mirror each other
_MIRRORED_SHARE = 0.5  # of the equations' entries: a player's constraint may also hold the others' variables
_ENTRY_NOISE, _PROBE_NOISE = 1e-14, 1e-9  # of its row, below which a diagonal entry or block counts as zero


def signs_by_entries(matrix: sp.csr_array, equations: Indices) -> Vector:
    """±1 for every row. Only those in `equations` may be turned."""
    diagonal = matrix.diagonal()
    signs = np.ones(diagonal.size)
    signs[equations] = (np.sign(diagonal) * (np.abs(diagonal) > _ENTRY_NOISE * abs(matrix).sum(axis=1)))[
        equations
    ]
    return signs if signs.all() else _completed(signs, matrix * matrix.T)


def signs_by_multipliers(matrix: sp.csr_array, equations: Indices) -> Vector | None:
    """The signs that make each multiplier's coupling skew, as in optimality conditions whose costs are not convex.

    Where the other rows leave a choice, most of the diagonal is made positive. None if the rows are no such
    conditions, in which an equation acts on the unknowns through its multiplier just as it depends on them.
    """
    signs = np.ones(matrix.shape[0])
    signs[equations] = 0.0
    multipliers = multiplier_entries(matrix, np.zeros(signs.size, bool))
    priced = equations[multipliers[equations]]
    if not _are_mirrored(abs(matrix[priced]), abs(matrix.T.tocsr()[priced])):
        return None
    coupling = sp.csr_array(sp.diags_array(1.0 * multipliers) @ (matrix * matrix.T))
    coupling.eliminate_zeros()
    groups = connected_components(as_graph(coupling), directed=False)[1]
    is_free = np.bincount(groups, signs) == 0
    signs = _completed(signs, coupling)
    turn = is_free & (np.bincount(groups, signs * np.sign(matrix.diagonal())) < 0)
    return np.where(turn[groups], -signs, signs)


def _are_mirrored(rows: sp.csr_array, columns: sp.csr_array) -> bool:
    """Whether most entries of the rows equal those of the columns, up to one factor for each row."""
    ours, theirs = (sp.csr_array(part * (other > 0)) for part, other in ((rows, columns), (columns, rows)))
    ours, theirs = (
        sp.diags_array(1 / np.maximum(part.sum(axis=1), 1e-300)) @ part for part in (ours, theirs)
    )
    mirrored = ours.count_nonzero() - (abs(ours - theirs) > _MIRRORED * ours).count_nonzero()
    return mirrored > _MIRRORED_SHARE * rows.count_nonzero()


def signs_by_products(jacobian: LinearMap, blocks: list[Indices]) -> Vector:
    """For a matrix too large to write out: the equations of one block share a sign."""
    groups, count = np.zeros(jacobian.shape[0], dtype=np.intp), len(blocks) + 1
    for group, block in enumerate(blocks, 1):
        groups[block] = group
    [probe], signs, rows = probes(groups.size, 1), np.zeros(count), []
    for group in range(count):
        check_deadline()
        part = np.where(groups == group, probe, 0.0)
        image = jacobian.apply(part)
        if abs(part @ image) > _PROBE_NOISE * (np.abs(part) @ jacobian.magnitudes(np.abs(part))):
            signs[group] = np.sign(part @ image)
        rows.append(sp.csr_array(np.bincount(groups, image * jacobian.T.apply(part), count)[None]))
    signs[0] = 1.0
    return _completed(signs, sp.vstack(rows, format="csr"))[groups]


def _completed(signs: Vector, coupling: sp.csr_array) -> Vector:
    """Fills in the zeros of `signs`, so that each coupling met on the way becomes negative."""
    size, coupling = signs.size, sp.csr_array(coupling + coupling.T)
    coupling.eliminate_zeros()
    # A set of equations that is coupled to no decided one is monotone either way round.
    _, parts = connected_components(as_graph(coupling), directed=False)
    firsts = np.unique(parts, return_index=True)[1]
    signs[firsts[np.bincount(parts, signs != 0) == 0]] = 1.0
    # One more node leads to every decided row, so that one search starts from them all.
    indices = np.concatenate([coupling.indices, np.flatnonzero(signs)])
    arrays = np.ones(indices.size), indices, np.append(coupling.indptr, indices.size)
    parents = breadth_first_order(as_graph(sp.csr_array(arrays, shape=(size + 1,) * 2)), size)[1][:size]
    waiting, turns = np.flatnonzero(signs == 0), np.ones(size)
    if waiting.size:
        turns[waiting] = -np.sign(coupling[waiting, parents[waiting]])
    while waiting.size:  # each round halves the way to a decided row
        above = parents[waiting]
        signs[waiting] = turns[waiting] * signs[above]
        turns[waiting], parents[waiting] = turns[waiting] * turns[above], parents[above]
        waiting = waiting[signs[waiting] == 0]
    return signs
