"""The linear constraints, as bounds on x and the rows that remain."""

import operator
from collections.abc import Sequence

import numpy as np

from fbhf_solvers.runtime.arrays import Mask, Vector

from ...expressions.errors import ModelError
from ..affine.bound_rows import BoundRows, RowSplit
from ..affine.entries import Entries
from ..affine.extraction import Form
from ..affine.parametric import Live, lift, now
from .convex_terms import Rows, label_of


class LinearRows:
    """row_lower <= form <= row_upper, with a finite offset. Only the `movable` entries of x get bounds."""

    def __init__(self, rows: Sequence[Rows], movable: Mask) -> None:
        self._rows, width = rows, movable.size
        sizes = [piece.form.size for piece in rows]
        for piece, start in zip(rows, np.cumsum([0, *sizes]).tolist()):
            piece.start = start
        self.equality = np.repeat([piece.equality for piece in rows], sizes).astype(bool)
        stacked = Form.stack([piece.form for piece in rows])
        # An infinite side frees its row, or makes it read 0 x + 1 <= 0.
        infinite = lift(self._infinite, stacked.offset)
        impossible = lift(lambda signs: (signs > 0) | (self.equality & (signs < 0)), infinite)
        self.form = Form(
            lift(_emptied, stacked.entries, impossible), lift(_finite, stacked.offset, impossible)
        )
        self.row_lower = np.where(self.equality, 0.0, -np.inf)
        self.row_upper = lift(lambda signs: np.where(~self.equality & (signs < 0), np.inf, 0.0), infinite)

        self.pattern = lift(Entries.pattern, self.form.entries, width)
        bound_rows, free = (
            lift(BoundRows, self.pattern, np.append(movable, False)),
            np.full(width + 1, np.inf),
        )
        self._split = lift(
            BoundRows.split, bound_rows, self.form.offset, self.row_lower, self.row_upper, -free, free
        )
        self.lower: Live = lift(lambda split: split.lower[:-1], self._split)
        self.upper: Live = lift(lambda split: split.upper[:-1], self._split)
        self.kept: Live = lift(operator.attrgetter("kept"), self._split)

    def _infinite(self, offset: Vector) -> Vector:
        """The sign of each infinite entry, and 0 elsewhere."""
        if np.isfinite(offset).all():
            return np.zeros(offset.size)
        for piece in self._rows if np.isnan(offset).any() else ():
            if np.isnan(now(piece.form.offset)).any():
                raise ModelError(f"{label_of(piece)} is undefined: its data give NaN.")
        return np.where(np.isinf(offset), np.sign(offset), 0.0)

    def multipliers(self, normal: Vector, known: Vector) -> Vector:
        """Every row's, given the bounds' share of the normal and a vector that is right on the kept rows."""
        split: RowSplit = now(self._split)
        return split.multipliers(np.concatenate([normal, [0.0]]), known[split.kept])


def _emptied(entries: Entries, rows: Mask) -> Entries:
    return entries.scaled(~rows) if rows.any() else entries


def _finite(offset: Vector, impossible: Mask) -> Vector:
    return np.where(np.isinf(offset), impossible, offset)
