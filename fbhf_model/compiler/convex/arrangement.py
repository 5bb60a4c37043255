"""Rearrangements of an atom's argument into the order that its resolvent expects."""

from typing import Any

import numpy as np

from fbhf_solvers.runtime.arrays import Indices

from ...expressions.selections import positions, reduced_axes
from ..affine.arithmetic import picked
from ..affine.extraction import Form
from ..affine.layout import svec_entries
from ..affine.parametric import Live, now

_BEYOND_CACHE = 100_000  # rows
_FAR = 8  # entries of x: a cache line


def broadcast(form: Form, shape: tuple[int, ...], target: tuple[int, ...]) -> Form:
    if shape == target or form.size == np.prod(target):
        return form
    return form.take(np.broadcast_to(positions(shape if form.size > 1 else ()), target).ravel(order="F"))


def grouped(form: Form, node: Any) -> tuple[Form, Indices]:
    """The argument of a reduction along axes, with each output's entries together; and their counts."""
    sizes = np.full(node.size, form.size // node.size)
    if node.size == 1:
        return form, sizes
    axes = reduced_axes(node)
    return form.take(
        np.moveaxis(positions(node.args[0].shape), axes, range(len(axes))).ravel(order="F")
    ), sizes


def in_memory_order(form: Form, weights: Live) -> tuple[Form, Live]:
    """A weighted sum's equal groups of rows, reordered if they stride through x.

    Differences of an image in C order do, since x holds it in Fortran order, and their products take twice as long.
    """
    entries, groups = now(form.entries), now(weights).size
    if form.size < _BEYOND_CACHE or entries.sources or entries.is_row_by_row or groups == 1:
        return form, weights
    first = np.full(groups, entries.columns.max(initial=0))
    np.minimum.at(first, entries.rows // (form.size // groups), entries.columns)
    if np.median(np.abs(np.diff(first))) < _FAR:
        return form, weights
    order = np.argsort(first, kind="stable")
    rows = np.arange(form.size).reshape(groups, -1)[order].ravel()
    return form.take(rows), picked(weights, order)


def interleaved(forms: list[Form], groups: int) -> Form:
    """Each form is cut into `groups` equal runs; the result has all the first runs, then all the second."""
    stacked = Form.stack(forms)
    if groups == 1:
        return stacked
    starts = np.cumsum([0] + [form.size for form in forms])
    runs = [np.arange(start, stop).reshape(groups, -1) for start, stop in zip(starts, starts[1:])]
    return stacked.take(np.hstack(runs).ravel())


def svec(form: Form, shape: tuple[int, ...]) -> Form:
    """The svec of each matrix's symmetric part."""
    embedding = svec_entries(shape)
    return form.scaled(embedding.values).summed(embedding.columns, int(embedding.columns.max()) + 1)
