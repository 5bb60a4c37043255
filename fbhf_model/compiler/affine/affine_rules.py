"""What each affine atom does to the linear part of its arguments.

A rule takes the node and, for each argument, its `Entries`. A product's rule takes the value of the constant
factor in that factor's place.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import convolution_matrix

from fbhf_solvers.linear import Convolution, Opaque
from fbhf_solvers.linear.factors import DENSE_SPEEDUP

from ...expressions.applied.atom import Applied
from ...expressions.combination import Combination
from ...expressions.cvxpy_internals import atoms
from ...expressions.errors import ModelError
from ...expressions.printing import name_of
from ...expressions.selections import numbered, output_of_entries, positions
from ...expressions.values import dense, numbers_in, numeric
from ...expressions.walking import rule_finder
from .entries import Entries

_LONGEST_EXPLICIT_CUMSUM = 2000  # its triangle takes 32 MB, and lets the Newton systems see it
_CLEARLY = 2  # times quicker; short of that a matrix is better, as each entry of its products is exact


def spread(entries: Entries, shape: tuple[int, ...], target: tuple[int, ...]) -> Entries:
    """Broadcast from `shape` to `target`."""
    if shape == target or entries.count == np.prod(target):
        return entries
    numbered = positions(shape if entries.count > 1 else ())
    return entries.take(np.broadcast_to(numbered, target).ravel(order="F"))


def _same(node: Any, entries: Entries) -> Entries:
    return entries


def _add(node: Any, *parts: Entries) -> Entries:
    shape = node.shape
    spread_parts = [spread(p, arg.shape, shape) for p, arg in zip(parts, node.args) if p.values.size]
    return Entries.total(*spread_parts) if spread_parts else Entries.zero(node.size)


def _pick(node: Any, entries: Entries) -> Entries:
    picked = node.numeric([numbered(node.args[0].shape)])
    return entries.take(np.asarray(picked, dtype=np.intp).ravel(order="F"))


def _reshape(node: Any, entries: Entries) -> Entries:
    return entries if node.order == "F" else _pick(node, entries)


def _join(node: Any, *parts: Entries) -> Entries:
    if len(node.shape) == 1 and all(len(arg.shape) <= 1 for arg in node.args):
        return Entries.stack(*parts)
    starts = np.cumsum([0] + [part.count for part in parts])
    picked = node.numeric([positions(arg.shape) + start for arg, start in zip(node.args, starts)])
    return Entries.stack(*parts).take(np.asarray(picked, dtype=np.intp).ravel(order="F"))


def _combine(node: Combination, *parts: Entries) -> Entries:
    terms = []
    for part, (rows, entries, weights) in zip(parts, node.triplets):
        if part.values.size:
            if not part.is_row_by_row:  # so that a factored product holds only the rows that are used
                distinct, entries = np.unique(entries, return_inverse=True)
                part = part.take(distinct)
            terms.append(part.take(entries).scaled(weights).summed(rows, node.size))
    return Entries.total(*terms) if terms else Entries.zero(node.size)


def _diagonal_matrix(node: Any, entries: Entries) -> Entries:
    along = np.arange(entries.count)
    return entries.summed(along + max(-node.k, 0) + (along + max(node.k, 0)) * node.shape[0], node.size)


def _trace(node: Any, entries: Entries) -> Entries:
    diagonals = np.diagonal(positions(node.args[0].shape), axis1=-2, axis2=-1).ravel(order="F")
    return entries.take(diagonals).summed(np.arange(diagonals.size) % node.size, node.size)


def _cumsum(node: Any, entries: Entries) -> Entries:
    numbered = positions(node.args[0].shape)
    flat = node.axis is None or numbered.ndim == 0
    lines = numbered.ravel() if flat else np.moveaxis(numbered, node.axis, 0)
    length, order = lines.shape[0], lines.ravel(order="F")
    if length <= _LONGEST_EXPLICIT_CUMSUM:
        sums = entries.take(order).times(np.tri(length), order.size // length)
    else:
        running = Opaque(
            (order.size, order.size),
            lambda v: v.reshape(-1, length).cumsum(axis=1),
            lambda v: v.reshape(-1, length)[:, ::-1].cumsum(axis=1)[:, ::-1],
        )
        sums = entries.take(order).through(running)
    return sums if flat else sums.take(np.argsort(order))


def _factors(node: Any, left: Any, right: Any) -> tuple[Entries, Any, int]:
    """The variable factor, the constant one, and the former's position."""
    entries, constant, side = (left, right, 0) if type(left) is Entries else (right, left, 1)
    if not np.isfinite(numbers_in(constant)).all():
        raise ModelError(f"{name_of(node)} has an infinite coefficient.")
    return entries, constant, side


def _multiply(node: Any, left: Any, right: Any) -> Entries:
    entries, weights, side = _factors(node, left, right)
    entries, weights = spread(entries, node.args[side].shape, node.shape), dense(weights)
    if weights.size == 1:
        return entries.scaled(weights.item())
    if weights.shape != node.shape:
        weights = np.broadcast_to(weights, node.shape)
    return entries.scaled(weights.ravel(order="F"))


def _divide(node: Any, entries: Entries, denominator: Any) -> Entries:
    denominator = dense(denominator)
    if not denominator.all():
        raise ModelError(f"{name_of(node)} divides by zero.")
    return _multiply(node, entries, np.asarray(1 / denominator))


def _matmul(node: Any, left: Any, right: Any) -> Entries:
    shapes = [arg.shape for arg in node.args]
    if () in shapes:
        return _multiply(node, left, right)
    entries, matrix, side = _factors(node, left, right)
    if max(map(len, shapes)) > 2:
        return _batched_matmul(node, entries, dense(matrix), side)
    matrix = matrix[None, :] if matrix.ndim == 1 else matrix if side else matrix.T
    return entries.times(matrix, entries.count // matrix.shape[1], on_rows=not side)


def _batched_matmul(node: Any, entries: Entries, matrix: Any, side: int) -> Entries:
    numbered = positions(node.args[side].shape)
    left, right = (matrix, numbered) if side else (numbered, matrix)
    left, right = np.broadcast_arrays(left[..., :, :, None], right[..., None, :, :])
    weights, picked = (left, right) if side else (right, left)
    targets = np.broadcast_to(positions(left.shape[:-2] + left.shape[-1:])[..., None, :], left.shape)
    return entries.take(picked.ravel()).scaled(weights.ravel()).summed(targets.ravel(), node.size)


def _kron(node: Any, left: Any, right: Any) -> Entries:
    entries, matrix, side = _factors(node, left, right)
    pair = (sp.coo_array(matrix), sp.coo_array(positions(node.args[side].shape) + 1.0))
    (outer, inner), height = pair if side else pair[::-1], node.shape[0]
    rows, columns = (
        np.add.outer(outer.coords[axis].astype(np.intp) * inner.shape[axis], inner.coords[axis])
        for axis in (0, 1)
    )
    values = np.broadcast_arrays(outer.data[:, None], inner.data)
    weights, picked = values if side else values[::-1]
    taken = entries.take(picked.ravel().astype(np.intp) - 1)
    return taken.scaled(weights.ravel()).summed((rows + columns * height).ravel(), node.size)


def _convolve(node: Any, left: Any, right: Any) -> Entries:
    """By FFT, as a dense matrix or as a band, whichever makes the quickest product."""
    entries, kernel, _ = _factors(node, left, right)
    kernel, length = dense(kernel).ravel(), entries.count
    transform = Convolution(kernel, length)
    banded, full = transform.entries, node.size * length / DENSE_SPEEDUP
    if _CLEARLY * transform.work < min(banded, full):
        return entries.through(transform)
    if full < banded:
        return entries.times(convolution_matrix(kernel, length))
    return entries.times(sp.diags_array(kernel, offsets=-np.arange(kernel.size), shape=(node.size, length)))


def _applied(node: Applied, entries: Entries) -> Entries:
    return entries.times(node.factor.tosparse()) if node.factor.explicit else entries.through(node.factor)


def _probed(node: Any, *parts: Entries) -> Entries:
    """For an affine atom with no rule: its matrix, read off column by column."""
    sizes = [part.count for part in parts]

    def image(flat: Any) -> Any:
        pieces = np.split(flat, np.cumsum(sizes)[:-1])
        values = [piece.reshape(arg.shape, order="F") for piece, arg in zip(pieces, node.args)]
        return dense(numeric(node, *values)).ravel(order="F")

    origin = image(np.zeros(sum(sizes)))
    columns = (image(np.eye(1, sum(sizes), j)[0]) - origin for j in range(sum(sizes)))
    return Entries.stack(*parts).times(sp.vstack([sp.csr_array(column[None]) for column in columns]).T)


_PRODUCTS = {
    atoms.MulExpression: _matmul,
    cp.multiply: _multiply,
    atoms.DivExpression: _divide,
    cp.kron: _kron,
    cp.conv: _convolve,
    cp.convolve: _convolve,
}
_PICKS = (atoms.index, atoms.special_index, cp.transpose, cp.broadcast_to, atoms.diag_mat, cp.upper_tri)

product_rule = rule_finder(_PRODUCTS)
linear_rule = rule_finder(
    {
        **_PRODUCTS,
        **dict.fromkeys(_PICKS, _pick),
        **dict.fromkeys((atoms.Hstack, atoms.Vstack, atoms.Concatenate), _join),
        **dict.fromkeys((atoms.Wrap, cp.real, cp.conj, atoms.Power), _same),
        atoms.AddExpression: _add,
        atoms.NegExpression: lambda node, entries: entries.scaled(-1.0),
        atoms.Promote: lambda node, entries: entries.take(np.zeros(node.size, dtype=np.intp)),
        atoms.diag_vec: _diagonal_matrix,
        cp.reshape: _reshape,
        cp.Sum: lambda node, entries: entries.summed(output_of_entries(node), node.size),
        cp.Trace: _trace,
        cp.cumsum: _cumsum,
        cp.imag: lambda node, entries: Entries.zero(node.size),
        Applied: _applied,
        Combination: _combine,
        atoms.AffAtom: _probed,
    }
)
