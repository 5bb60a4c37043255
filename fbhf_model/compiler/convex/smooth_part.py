"""Adds up the linear, quadratic and smooth pieces into the backend's form."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.form import Term
from fbhf_solvers.runtime.arrays import Vector

from ...expressions.errors import ModelError
from ...expressions.values import numbers_in
from ..affine.entries import Entries
from ..affine.map_sums import map_product
from ..affine.parametric import Live, decide, is_live, lift, now
from ..affine.rounding import add
from . import kinds
from .convex_terms import Parts, Piece, Use, batches, label_of, label_of_all, merged
from .kinds import Claim
from .row_sums import is_row_map, is_tall, reduced_squares, row_sum_term

_LONGEST_SQUARED_ROW = 6  # with longer rows, AᵀA would be much fuller than A
_LARGEST_MERGED_FORM = 64
_HEAVY = 1e8  # times the lightest cost, which would then keep only half of its digits
_WEIGHTED = (Claim.NONNEGATIVE, Claim.FUNCTION, Claim.WITH_BOUNDS)


@dataclass(frozen=True)
class Smooth:
    """constant + offset·x + x·psd x / 2 + the terms' potentials"""

    constant: Live
    own_constants: Live
    """The squares' part of the constant, by the entries of x that they hold."""
    offset: Live
    psd: Live
    terms: list[Live]


def add_up(parts: Parts, width: int) -> Smooth:
    constants: list[Live] = [0.0]
    own: list[Live] = [np.zeros(width)]
    offsets: list[Live] = [np.zeros(width)]
    hessians: list[Live] = [LinearMap((width, width))]
    # Pieces that follow parameters are kept apart, so that a re-solve does not touch the others.
    for pieces in _split(parts.linear, _follows_parameters):
        form, (weights,) = merged(pieces)
        offsets.append(lift(Entries.adjoint, form.entries, weights, width))
        constants.append(lift(np.dot, form.offset, weights))

    expanded = _light(
        [
            use
            for use in parts.smooth
            if use.kind is kinds.SQUARES and (_stays_sparse(use) or _is_remote(use, is_tall))
        ],
        parts,
    )
    sparse = [use for use in expanded if _stays_sparse(use)]
    quadratics = [(sparse, lift(_diagonal, merged(sparse)[1][0]))] if sparse else []
    small = [piece for piece in parts.quadratic if piece.form.size <= _LARGEST_MERGED_FORM]
    large = [[piece] for piece in parts.quadratic if piece.form.size > _LARGEST_MERGED_FORM]
    for group in [small] * bool(small) + large:
        quadratics.append((group, lift(_block_diagonal, group, *[piece.data[0] for piece in group])))  # type: ignore[arg-type]
    for members, core in quadratics:
        form, _ = merged([Piece(piece.form, piece.origin) for piece in members])
        pull = lift(operator.matmul, core, form.offset)
        hessians.append(lift(_sandwich, lift(Entries.map, form.entries, width), core))
        offsets.append(lift(Entries.adjoint, form.entries, pull, width))
        own.append(lift(_constants_by_entry, form.entries, form.offset, pull, width))

    for use in (use for use in expanded if not _stays_sparse(use)):
        form, (weights,) = merged([use])
        pull = lift(lambda weights, shift: 2 * weights * shift, weights, form.offset)
        hessians.append(lift(reduced_squares, form.entries, width, use.kind.build, weights))
        offsets.append(lift(Entries.adjoint, form.entries, pull, width))
        own.append(lift(_constants_by_entry, form.entries, form.offset, pull, width))

    done = set(expanded)
    remote = [use for use in parts.smooth if use not in done and _is_remote(use)]
    done.update(remote)
    groups = [*batches(use for use in parts.smooth if use not in done), *([use] for use in remote)]
    squares = lift(lambda *vectors: sum(vectors), *own)
    return Smooth(
        lift(lambda squares, *numbers: float(squares.sum() + sum(numbers)), squares, *constants),
        squares,
        lift(add, *offsets[1:] or offsets),
        lift(lambda *maps: LinearMap.sum(maps), *hessians),
        [term_of(uses, width) for uses in groups],
    )


def term_of(uses: Sequence[Use], width: int) -> Live:
    form, data = merged(uses)
    if len(uses) == 1 and _is_remote(uses[0]):
        return lift(
            row_sum_term, label_of_all(uses), width, form.entries, form.offset, uses[0].kind.build, *data
        )
    field, inner = lift(uses[0].kind.make, *data), lift(Entries.map, form.entries, width)
    return lift(Term, label_of_all(uses), field, inner, form.offset)


def hessian_of(pieces: Sequence[Piece], width: int) -> LinearMap:
    """Of quadratic forms, at the parameters' current values."""
    core = _block_diagonal(pieces, *[now(piece.data[0]) for piece in pieces])
    return _sandwich(Entries.stack(*[now(piece.form.entries) for piece in pieces]).map(width), core)


def _split(pieces: Sequence[Piece], test: Any) -> list[list[Piece]]:
    groups = ([piece for piece in pieces if test(piece) == answer] for answer in (False, True))
    return [group for group in groups if group]


def _follows_parameters(piece: Piece) -> bool:
    return is_live(piece.form.entries) or is_live(piece.form.offset) or is_live(piece.data[0])


def _light(squares: list[Use], parts: Parts) -> list[Use]:
    """Those that can be multiplied out without rounding the model's other costs away."""
    if not squares:
        return []
    penalties = [use for use in parts.set_valued if use.kind.claim in _WEIGHTED]
    sizes = [lift(_coefficients, use.form.entries, use.data[0], 2) for use in parts.smooth]
    others = [
        lift(_coefficients, piece.form.entries, piece.data[-1], 1) for piece in (*parts.linear, *penalties)
    ]

    def are_light(*ranges: tuple[float, float]) -> Any:
        lightest = min(least for least, _ in ranges)
        return np.array([most <= _HEAVY * lightest for _, most in ranges[: len(sizes)]])

    light = dict(zip(parts.smooth, decide(are_light, *sizes, *others)))
    return [use for use in squares if light[use]]


def _coefficients(entries: Entries, weights: Vector, power: int) -> tuple[float, float]:
    """The least nonzero weight and the largest, each times the argument's largest coefficient to this power."""
    weights = np.abs(weights) * np.abs(entries.values).max(initial=0.0) ** power
    return weights.min(initial=np.inf, where=weights > 0), weights.max(initial=0.0)


def _stays_sparse(use: Use) -> bool:
    entries = now(use.form.entries)
    if entries.sources:
        return False
    return entries.values.size <= _LONGEST_SQUARED_ROW or entries.row_lengths().max() <= _LONGEST_SQUARED_ROW


def _is_remote(use: Use, test: Callable[[Entries], bool] = is_row_map) -> bool:
    """Whether it is a sum over the rows of a Dask array."""
    sources = now(use.form.entries).sources.values()
    return (
        hasattr(use.kind.build, "bends")
        and not all(s.factor.explicit for s in sources)
        and decide(test, use.form.entries)
    )


def _constants_by_entry(entries: Entries, shift: Vector, pull: Vector, width: int) -> Vector:
    """Each row's constant, at one of the entries of x that the row holds."""
    owners, plain = np.zeros(entries.count, np.intp), entries.columns < width
    owners[entries.rows[plain]] = entries.columns[plain]
    return np.bincount(owners, shift * pull / 2, width).astype(float, copy=False)


def _diagonal(weights: Vector) -> LinearMap:
    return LinearMap.diagonal(2 * weights)


def _block_diagonal(pieces: Sequence[Piece], *matrices: Any) -> LinearMap:
    for piece, matrix in zip(pieces, matrices):
        if not np.isfinite(numbers_in(matrix)).all():
            raise ModelError(f"{label_of(piece)} has an infinite coefficient.")
    return LinearMap.of(matrices[0] if len(matrices) == 1 else sp.block_diag(matrices, format="csr"))


def _sandwich(outer: LinearMap, core: LinearMap) -> LinearMap:
    return outer.T @ map_product(core, outer)
