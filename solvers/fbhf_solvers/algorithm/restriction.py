"""A problem in some of its entries, with the others held where they rest."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..linear import Dense, Kronecker, LinearMap
from ..linear.submaps import columns, dense_entries, principal
from ..problem.form import Block, Problem, Term
from ..resolvents.kinks import Mask, kinks_of
from ..runtime.arrays import Vector

_NARROW = 600  # columns; a wider Gram matrix is dear to form, and must be much smaller than the data to pay
_FEW_COPIES = 8  # of a matrix that acts on each column of a variable; more are mostly zeros when written out
_SMALL = 4_000_000  # entries, up to which such copies are written out
_FILL = 3  # a sparse one is formed if it costs little more than the two products that it replaces


def restricted(problem: Problem, kept: Mask, x: Vector) -> Problem:
    """The problem in x[kept]. Every other entry must rest at its value in x."""
    indices, held = np.flatnonzero(kept), np.where(kept, 0.0, x)
    offset, b, constant = problem.offset[indices], problem.b, problem.constant
    displaced = bool(held.any())
    if displaced:
        curved = problem.psd.apply(held)
        offset += (curved + problem.linear.apply(held))[indices]
        b, constant = b + problem.K.apply(held), constant + float((problem.offset + curved / 2) @ held)
    squares, terms = [principal(problem.psd, indices)], []
    for term in problem.terms:
        inner = _gathered(columns(term.inner, indices))
        outer = None if term.outer is None else _gathered(columns(term.outer.T, indices)).T
        part = Term(term.label, term.field, inner, term.argument(held) if displaced else term.offset, outer)
        if (gram := _gram(part)) is None:
            terms.append(part)
        else:
            squares.append(gram)
            offset += part.left.apply(part.field.value(part.offset.copy()))
            constant += part.field.potential(part.offset) if problem.optimisation else 0.0
    place = np.cumsum(kept) - 1
    blocks = (_block(block, kept) for block in problem.direct)
    maximised = problem.maximised
    return replace(
        problem,
        offset=offset,
        psd=_gathered(LinearMap.sum(squares)),
        linear=_gathered(principal(problem.linear, indices)),
        terms=tuple(terms),
        direct=tuple(Block(block.resolvent, place[block.indices]) for block in blocks if block),
        K=_gathered(columns(problem.K, indices)),
        b=b,
        constant=constant,
        own_constants=None if problem.own_constants is None else problem.own_constants[indices],
        maximised=None if maximised is None else place[maximised[kept[maximised]]],
    )


def _block(block: Block, kept: Mask) -> Block | None:
    mine = kept[block.indices]
    if not mine.any():
        return None
    kinks = kinks_of(block.resolvent)
    return block if kinks is None else Block(kinks.restricted(mine), block.indices[mine])


def _dense(matrix: Vector) -> LinearMap:
    return LinearMap(matrix.shape, [(Dense(matrix),)])


def _is_dense(linear: LinearMap) -> bool:
    """Whether its dense factors are about as large as the whole matrix."""
    repeated = (factor for chain in linear.chains for factor in chain if isinstance(factor, Kronecker))
    entries = dense_entries(linear) + min(sum(f.entries for f in repeated if f.count <= _FEW_COPIES), _SMALL)
    return linear.explicit and 0 < linear.shape[0] * linear.shape[1] <= 2 * entries


def _gathered(linear: LinearMap) -> LinearMap:
    """Weights, an intercept and a dense matrix as one matrix, which takes one call."""
    return _dense(linear.toarray()) if _is_dense(linear) else linear


def _gram(term: Term) -> LinearMap | None:
    """A weighted sum of squares as one matrix, where that is the quicker."""
    inner, (rows, width) = term.inner, term.inner.shape
    if not (term.field.linear and term.field.symmetric and term.outer is None):
        return None
    if inner.is_sparse:
        quicker = has_sparse_gram(inner)
    else:
        quicker = _is_dense(inner) and width <= (2 * rows if width <= _NARROW else rows)
    core = term.field.jacobian(term.offset) if quicker else None
    return None if core is None else weighted_gram(inner, core)


def has_sparse_gram(inner: LinearMap) -> bool:
    lengths = np.diff(inner.sparse_part.indptr).astype(float)
    return inner.is_sparse and bool(lengths @ lengths <= _FILL * inner.work)


def weighted_gram(inner: LinearMap, core: LinearMap) -> LinearMap | None:
    """innerᵀ core inner, multiplied out, if `core` is a nonnegative diagonal."""
    if not core.is_sparse:
        return None
    weights = core.tosparse().diagonal()
    if (weights < 0).any() or np.count_nonzero(weights) < np.count_nonzero(core.tosparse().data):
        return None
    if inner.is_sparse:
        left = inner.T.tosparse()
        weighted = sp.csr_array((left.data * weights[left.indices], left.indices, left.indptr), left.shape)
        return LinearMap.of(weighted @ inner.tosparse())
    root = np.sqrt(weights)[:, None] * inner.toarray()
    return _dense(root.T @ root)  # BLAS does half the work for a product with its own transpose
