"""The low-rank part of a system's weights as entries, with an extra unknown for each long vector."""

import numpy as np
import scipy.sparse as sp

from ...runtime.arrays import Mask, Vector
from .pieces import Entries
from .weights import Weights

_SMALL_SUPPORT = 6  # a vector this short is multiplied out, which costs less than an unknown of its own


class LowRank:
    """Assembles `sign` U diag(c) Uᵀ for one pattern of U, whose rows start at `offset`."""

    def __init__(
        self, vectors: sp.csc_array, offset: int, first: int, sign: float, apart: Mask | bool
    ) -> None:
        """The vectors that are marked `apart` get an extra unknown however short they are."""
        self._starts, self._indices = vectors.indptr.copy(), vectors.indices.copy()
        self._first, self._sign = first, sign
        support = np.diff(self._starts)
        self._owners = owners = np.repeat(np.arange(support.size), support)
        large = (support > _SMALL_SUPPORT) | apart
        self._large, self._lifted = np.flatnonzero(large), np.flatnonzero(large[owners])
        partners = np.where(large, 0, support)[owners]
        self._left = np.repeat(np.arange(owners.size), partners)
        within = np.arange(self._left.size) - (partners.cumsum() - partners)[self._left]
        self._right = self._starts[owners[self._left]] + within
        places = self._indices.astype(np.intp) + offset
        self._pairs = places[self._left], places[self._right]
        self._border = places[self._lifted], (large.cumsum() - 1 + first)[owners[self._lifted]]
        self._extra = np.arange(self._large.size) + first

    def fits(self, vectors: sp.csc_array, first: int) -> bool:
        same = np.array_equal(vectors.indptr, self._starts) and np.array_equal(vectors.indices, self._indices)
        return same and first == self._first

    def add_to(self, entries: Entries, weights: Weights, scale: Vector) -> Vector:
        """Returns the pivot signs of the extra unknowns."""
        assert weights.vectors is not None and weights.coefficients is not None
        signs = np.where(weights.coefficients < 0, -self._sign, self._sign)
        data = weights.vectors.data * scale[self._indices] * np.sqrt(abs(weights.coefficients))[self._owners]
        entries.add(*self._pairs, (data * signs[self._owners])[self._left] * data[self._right])
        entries.add(*self._border, data[self._lifted], mirrored=True)
        entries.add(self._extra, self._extra, -signs[self._large])
        return -signs[self._large]
