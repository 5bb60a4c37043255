"""Chooses how each product enters a linear system: as triplets, as a dense strip, or through extra unknowns.

A product L C R with a narrow middle is never multiplied out. It gets the unknowns v = C R x, and adds L v.
"""

from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from ...runtime.arrays import Indices, Vector
from .. import Dense, LinearMap
from ..maps import expanded
from ..products import Chain, Submatrix, chain_entries, columns_reached, rows_reached, submatrix
from .elimination import ENTRY_BYTES, MOST_ENTRIES, TooCostly, require_memory
from .pieces import Core, Entries, Strip, triplets

_SECONDS_PER_TRIPLET = 1e-7  # to list, order and place one
STRIP_SPEEDUP = 8  # an entry of a strip takes this much less time and memory than a triplet
_LEAST_BUDGET = 0.01  # seconds; a matrix this cheap is always written out
_ALWAYS_ROOM, _MOST_GROWTH = 1e7, 10  # beyond 1 GB of triplets, a product may only grow this much
_WORTH_STRUCTURE = 10_000  # entries; fewer cost less as triplets than the calls that structure needs
_TALL = 4  # rows per column from which eliminating the rows first is clearly best
_SAVING = 2  # extra unknowns cost accuracy, so they must shrink the matrix by this factor
_DENSE_SHARE = 0.5  # of a sparse matrix's block, from which BLAS is quicker on all of it
_FEWEST_COLUMNS = 4  # of such a block; the sparse factorisation deals well with fewer
_ROUNDING = 1e-12


def most_entries(stored: int) -> float:
    """How many entries a product may have when it is written out, if its factors hold `stored` numbers."""
    return min(MOST_ENTRIES / 2, max(_ALWAYS_ROOM, _MOST_GROWTH * stored))


def materialised(chain: Chain, budget: float, as_triplets: bool = False) -> Submatrix:
    """The product, unless writing it out would exceed the budget or the memory."""
    entries: float = chain_entries(chain)
    if not as_triplets and any(isinstance(factor, Dense) for factor in chain):
        entries /= STRIP_SPEEDUP if is_strip(rows_reached(chain).size, columns_reached(chain).size) else 1
    opaque = any(factor.forming_work == np.inf for factor in chain)
    room = most_entries(sum(factor.stored for factor in chain))
    if opaque or entries > min(room, max(budget, _LEAST_BUDGET) / _SECONDS_PER_TRIPLET):
        raise TooCostly("the matrix is too large to write out")
    require_memory(ENTRY_BYTES * entries)
    return submatrix(chain)


def listed(block: Submatrix) -> tuple[Indices, Indices, Vector]:
    rows, columns, values = triplets(block.values)
    return block.rows[rows], block.columns[columns], values


class Assembler:
    """Collects scaled maps. Its `extra` unknowns start at `first`, and have negative pivots."""

    def __init__(self, scale: Vector, first: int, budget: float) -> None:
        self.entries, self.extra = Entries(), 0
        self._scale, self._first, self._budget = scale, first, budget

    def add_operator(self, J: LinearMap) -> "Assembler":
        for chain in J.chains:
            if not self._add_gram(chain):
                for part in expanded(chain):
                    self._add_product(part, 0, mirrored=False)
        return self

    def add_constraints(self, K: LinearMap) -> "Assembler":
        """K below the operator, and its transpose beside it."""
        for chain in K.chains:
            for part in expanded(chain):
                self._add_product(part, K.shape[1], mirrored=True)
        return self

    def _add_gram(self, chain: Chain) -> bool:
        """Rᵀ W R with W >= 0 keeps the system quasi-definite, so its unknowns may be eliminated in any order."""
        if len(chain) == 1 or (entries := chain_entries(chain)) <= _WORTH_STRUCTURE:
            return False
        cut, end = _waist(chain) or (0, 0)
        if cut != end or (not cut and any(isinstance(factor, Dense) for factor in chain)):
            return False
        cut = cut or min(range(1, len(chain)), key=lambda k: (chain[k].shape[0], abs(2 * k - len(chain))))
        if entries <= _SAVING * chain_entries(chain[cut:]):
            return False
        root = _gram_root(materialised(chain[:cut], self._budget), materialised(chain[cut:], self._budget))
        if root is not None:
            lifted = self._new_unknowns(chain[cut].shape[0])
            for part in _dense_and_rest(root._replace(rows=lifted[root.rows])):
                self._add_block(part, mirrored=True)
            self.entries.add(lifted, lifted, -np.ones(lifted.size))
        return root is not None

    def _add_product(self, chain: Chain, offset: int, mirrored: bool) -> None:
        cuts = _worthwhile_waist(chain)
        if cuts is None:
            block = materialised(chain, self._budget)
            block = block._replace(rows=block.rows + offset)
            for part in _dense_and_rest(block) if mirrored else [block]:
                self._add_block(part, mirrored)
            return
        start, stop = cuts
        left, right = materialised(chain[:start], self._budget), materialised(chain[stop:], self._budget)
        left, shape = left._replace(rows=left.rows + offset), (chain[start].shape[0], chain[stop].shape[0])
        core = LinearMap(shape, [chain[start:stop]]).toarray() if start < stop else None
        self._lift(left, core, right, max(shape))
        if mirrored:
            self._lift(right.T, None if core is None else core.T, left.T, max(shape))

    def _lift(self, left: Submatrix, core: Vector | None, right: Submatrix, count: int) -> None:
        lifted = self._new_unknowns(count)
        self._add_block(left._replace(columns=lifted[left.columns]))
        self._add_block(right._replace(rows=lifted[right.rows]))
        self.entries.pivoted.append(lifted)
        if core is None:
            self.entries.add(lifted, lifted, -np.ones(count))
        else:
            self.entries.cores.append(Core(lifted, np.pad(core, [(0, count - side) for side in core.shape])))

    def _new_unknowns(self, count: int) -> Indices:
        self.extra += count
        self._scale = np.append(self._scale, np.ones(self._first + self.extra - self._scale.size))
        return np.arange(self._first + self.extra - count, self._first + self.extra)

    def _add_block(self, block: Submatrix, mirrored: bool = False) -> None:
        scale = self._scale
        if sp.issparse(block.values) or not is_strip(*block.values.shape):
            rows, columns, values = listed(block)
            self.entries.add(rows, columns, values * scale[rows] * scale[columns], mirrored)
            return
        down = block.rows.size > block.columns.size
        long, short, values = block if down else block.T
        values = np.multiply(values, scale[long, None], order="C")
        values *= scale[short]
        self.entries.strips.append(Strip(long, short, values, down or mirrored, not down or mirrored))


def is_strip(rows: int, columns: int) -> bool:
    return rows * columns > _WORTH_STRUCTURE and max(rows, columns) >= _TALL * min(rows, columns)


def _waist(chain: Chain) -> tuple[int, int] | None:
    """The cuts into left, core and right that store the least, if the chain is narrow inside."""
    ends = min(rows_reached(chain).size, columns_reached(chain).size)
    narrow = [cut for cut in range(1, len(chain)) if _SAVING * chain[cut].shape[0] <= ends]
    if len(narrow) <= 1:
        return (narrow[0], narrow[0]) if narrow else None
    left = {cut: chain_entries(chain[:cut]) for cut in narrow}
    right = {cut: chain_entries(chain[cut:]) for cut in narrow}

    def stored(cuts: tuple[int, int]) -> int:
        start, stop = cuts
        return left[start] + right[stop] + (1 + (start < stop)) * _remainder_entries(chain, cuts)

    return min(combinations_with_replacement(narrow, 2), key=stored)


def _remainder_entries(chain: Chain, cuts: tuple[int, int]) -> int:
    return max(chain[cut].shape[0] for cut in cuts) ** 2


def _worthwhile_waist(chain: Chain) -> tuple[int, int] | None:
    if len(chain) == 1 or not (cuts := _waist(chain)):
        return None
    stored = (
        chain_entries(chain[: cuts[0]]) + chain_entries(chain[cuts[1] :]) + _remainder_entries(chain, cuts)
    )
    return cuts if chain_entries(chain) > max(_WORTH_STRUCTURE, _SAVING * stored) else None


def _gram_root(left: Submatrix, right: Submatrix) -> Submatrix | None:
    """R with left · right = Rᵀ R, if each column of `left` is a nonnegative multiple of that row of `right`."""
    mirror, rows = left.values.T, right.values
    if not (np.array_equal(left.rows, right.columns) and np.array_equal(left.columns, right.rows)):
        return None
    if sp.issparse(mirror) != sp.issparse(rows):
        return None
    squares = (rows * rows).sum(axis=1)
    ratios = (mirror * rows).sum(axis=1) / np.where(squares > 0, squares, 1.0)
    mismatch = abs(mirror - sp.diags_array(ratios) @ rows).sum(axis=1)
    if ratios.min() < 0 or (mismatch > _ROUNDING * abs(mirror).sum(axis=1)).any():
        return None
    return right._replace(values=sp.diags_array(np.sqrt(ratios)) @ rows)


def _dense_and_rest(block: Submatrix) -> list[Submatrix]:
    """Takes a sparse matrix's dense columns, or else its dense rows, out of it."""
    if not sp.issparse(block.values) or block.values.nnz <= _WORTH_STRUCTURE:
        return [block]
    if parts := _dense_columns(block):
        return parts
    return [part.T for part in _dense_columns(block.T)] or [block]


def _dense_columns(block: Submatrix) -> list[Submatrix]:
    matrix = block.values if block.values.format == "csc" else block.values.tocsr()
    by_row = matrix.format == "csr"
    counts = np.bincount(matrix.indices, minlength=matrix.shape[1]) if by_row else np.diff(matrix.indptr)
    if counts.size < _FEWEST_COLUMNS:
        return []
    dense = counts >= _DENSE_SHARE * np.partition(counts, -_FEWEST_COLUMNS)[-_FEWEST_COLUMNS]
    width, height = int(dense.sum()), int(np.median(counts[dense]))
    if height < width or not is_strip(height, width):
        return []
    part = matrix[:, np.flatnonzero(dense)].tocsr()
    full = np.diff(part.indptr) >= _DENSE_SHARE * width
    if not (full.sum() > width and is_strip(int(full.sum()), width)):
        return []
    rest = matrix.tocoo()
    kept = ~(full[rest.row] & dense[rest.col])
    rest = sp.csr_array((rest.data[kept], (rest.row[kept], rest.col[kept])), shape=matrix.shape)
    strip = Submatrix(block.rows[full], block.columns[dense], part[np.flatnonzero(full)].toarray())
    return [strip, block._replace(values=rest)]
