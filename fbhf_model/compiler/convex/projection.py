"""Linear rows that become one exact projection, in place of multipliers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.resolvents import Polyhedron
from fbhf_solvers.resolvents.polyhedron import has_proxsuite
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.errors import ModelError
from ..affine.arithmetic import picked
from ..affine.entries import Entries
from ..affine.extraction import Form
from ..affine.parametric import decide, lift, now
from .convex_terms import Parts, Rows, Use, label_of_all
from .kinds import Claim, Kind

_MOST_ENTRIES = 4e6  # of the dense matrix
_FEW_ROWS = 20  # a projection on so few costs a few first-order steps, and saves many more


@dataclass(frozen=True)
class Projection:
    rows: Sequence[Rows]
    use: Use
    columns: Indices
    finite: np.ndarray
    """The rows that can bind."""

    def multipliers(self, x: Vector, normal: Vector) -> Vector:
        found = np.zeros(self.finite.size)
        found[self.finite] = now(self.use.resolvent).multipliers(x[self.columns], normal)
        return found


def _polyhedron(matrix: Vector, offset: Vector, equality: Any) -> Polyhedron:
    return Polyhedron(matrix, np.where(equality, -offset, -np.inf), -offset)


_POLYHEDRON = Kind(_polyhedron, Claim.OVER_BOUNDS, merges=False)


def project(rows: Sequence[Rows], parts: Parts, width: int) -> None:
    """Moves `rows` into a projection. If they have no solution they stay, so that multipliers can prove it."""
    form, name = Form.stack([piece.form for piece in rows]), label_of_all(rows)
    equality = np.repeat([piece.equality for piece in rows], [piece.form.size for piece in rows])
    linear = lift(Entries.map, form.entries, width)
    columns = decide(lambda A: np.flatnonzero(A.T.magnitudes(np.ones(form.size))), linear)
    finite = decide(lambda offset: equality | (offset != -np.inf), form.offset)
    if form.size * columns.size > _MOST_ENTRIES:
        raise ModelError(
            f"{name} has {form.size} rows on {columns.size} entries, too many for project=True. Leave it out."
        )
    matrix = lift(lambda A: (A @ LinearMap.selection(columns, width).T).toarray()[finite], linear)
    data = matrix, picked(form.offset, finite), equality[finite]
    if columns.size and finite.any() and decide(_has_a_point, *data):
        taken = set(rows)
        parts.rows[:] = [piece for piece in parts.rows if piece not in taken]
        selection = Form(Entries(columns.size, None, columns, np.ones(columns.size)), np.zeros(columns.size))
        parts.projections.append(
            Projection(rows, parts.add_use(_POLYHEDRON, selection, name, *data), columns, finite)
        )


def _has_a_point(matrix: Vector, offset: Vector, equality: Any) -> bool:
    return bool(
        np.isfinite(offset).all() and np.isfinite(_polyhedron(matrix, offset, equality)(0 * matrix[0])).all()
    )


def pays(parts: Parts, width: int) -> bool:
    """For a model that can take only first-order steps: whether all its rows are better projected on."""
    count = sum(piece.form.size for piece in parts.rows)
    return not parts.set_valued and 0 < count <= min(_FEW_ROWS, _MOST_ENTRIES / width) and has_proxsuite()
