"""Finds the multipliers among the unknowns of optimality conditions that were written out by hand."""

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Mask
from ..runtime.jit import kernel


def multiplier_entries(jacobian: sp.csr_array, excluded: Mask) -> Mask:
    """Marks a large set of entries whose rows hold none of them, as constraints hold no multiplier.

    A speed that enters its cost linearly has a zero on the diagonal too, but it meets several multipliers. So the
    candidates that meet the fewest others are taken first.
    """
    meets = sp.csr_array((jacobian != 0) + (jacobian.T != 0))
    candidates = ~meets.diagonal() & ~excluded
    order = np.argsort(meets @ candidates.astype(float), kind="stable")
    return _independent(order[candidates[order]], meets.indptr.astype(np.intp), meets.indices.astype(np.intp))


@kernel
def _independent(candidates: Indices, starts: Indices, neighbours: Indices) -> Mask:
    chosen, blocked = np.zeros(starts.size - 1, np.bool_), np.zeros(starts.size - 1, np.bool_)
    for entry in candidates:
        if not blocked[entry]:
            chosen[entry] = True
            blocked[neighbours[starts[entry] : starts[entry + 1]]] = True
    return chosen
