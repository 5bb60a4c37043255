"""What penalties and constraints are taken apart into."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.runtime.arrays import Indices

from ...expressions.errors import ModelError
from ...expressions.printing import name_of
from ..affine.arithmetic import joined
from ..affine.extraction import Form
from ..affine.meanings import Arithmetic
from ..affine.parametric import Live, lift, now
from .kinds import Kind


@dataclass(eq=False)
class Piece:
    """An affine function, with the term or constraint that it came from and the data that go with it."""

    form: Form
    origin: Any
    data: tuple[Live, ...] = ()


@dataclass(eq=False)
class Rows(Piece):
    """form <= 0, or form == 0."""

    equality: bool = False
    start: int = 0
    """Where they begin among all linear rows."""


@dataclass(eq=False, kw_only=True)
class Use(Piece):
    """A function or set of `kind`, applied to `form`. Placement fills in the other fields."""

    kind: Kind
    resolvent: Live = None
    columns: Indices | None = None
    """If the resolvent acts directly on x: form = scale * x[columns] + offset."""
    scale: Any = 1.0
    start: int = 0
    """Otherwise, where its rows begin among those after the linear ones."""


@dataclass(frozen=True)
class Dual:
    """A constraint's multiplier is `read` of its pieces', end to end. A level set's also takes the point."""

    constraint: cp.Constraint
    pieces: Sequence[Rows | Use]
    read: Callable[..., Any]


@dataclass
class Parts:
    linear: list[Piece] = field(default_factory=list)
    """weights · form, with the weights as data."""
    quadratic: list[Piece] = field(default_factory=list)
    """formᵀ P form / 2, with the symmetric P as data."""
    smooth: list[Use] = field(default_factory=list)
    set_valued: list[Use] = field(default_factory=list)
    rows: list[Rows] = field(default_factory=list)
    projections: list[Any] = field(default_factory=list)
    """Each has taken some of the rows, and is among the set-valued terms."""

    def add_rows(self, form: Form, origin: Any, equality: bool = False) -> Rows:
        self.rows.append(Rows(form, origin, equality=equality))
        return self.rows[-1]

    def add_use(self, kind: Kind, form: Form, origin: Any, *data: Live) -> Use:
        self.set_valued.append(Use(form, origin, data, kind=kind))
        return self.set_valued[-1]


def batches(uses: Iterable[Use]) -> list[list[Use]]:
    """Uses that can share a resolvent."""
    found: dict[Any, list[Use]] = {}
    for use in uses:
        found.setdefault(use.kind if use.kind.merges else use, []).append(use)
    return list(found.values())


def merged(pieces: Sequence[Piece]) -> tuple[Form, list[Live]]:
    """One form and one set of data for them all, checked to be finite."""
    form = Form.stack([piece.form for piece in pieces])
    data = [joined(list(column)) for column in zip(*(piece.data for piece in pieces))]
    offset, *data = (lift(_finite, part, pieces, meaning=Arithmetic.KEEP) for part in (form.offset, *data))
    return Form(form.entries, offset), data


def _is_finite(values: Any) -> bool:
    return type(values) is not np.ndarray or bool(np.isfinite(values).all())


def _finite(values: Any, pieces: Sequence[Piece]) -> Any:
    if _is_finite(values):
        return np.array(values) if type(values) is np.ndarray else values
    culprit = next(p for p in pieces if not all(_is_finite(now(part)) for part in (p.form.offset, *p.data)))
    raise ModelError(f"{label_of(culprit)} has data that are infinite or undefined.")


def label_of(piece: Piece) -> str:
    return piece.origin if isinstance(piece.origin, str) else name_of(piece.origin)


def label_of_all(pieces: Sequence[Piece]) -> str:
    return label_of(pieces[0]) + (f" and {len(pieces) - 1} more" if len(pieces) > 1 else "")
