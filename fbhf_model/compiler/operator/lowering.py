"""The operator as the backend takes it, and its refreshing when parameters change."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.bounds import Bounds
from ...expressions.building import negated
from ..affine.extraction import Affine
from ..affine.layout import Layout
from ..model import Model
from ..monotonicity.region import Region
from ..monotonicity.signs import equation_signs
from .affine_data import Kept, Reader
from .affine_part import AffinePart, Matrix
from .grouping import pieces_of
from .judgement import Judge, Judgement, Sealed
from .nonlinear_terms import Assessed, Part
from .separation import SplitPiece
from .tape_builder import Shapes

Equalities = Callable[[], Affine | None]


class LoweredOperator:
    """F(x) = psd x + linear x + offset + Σ terms, at the parameters' values when it was made."""

    def __init__(self, lowering: "_Lowering", judgement: Judgement, offset: Vector) -> None:
        self._lowering, self._correction = lowering, judgement.correction
        self.rows = lowering.rows
        """The model's operators, with the signs chosen for its equations."""
        self.psd, self.linear, self.offset = judgement.psd, judgement.linear, offset
        self.terms, self.maximised, self.entries = (
            tuple(judgement.terms),
            judgement.maximised,
            judgement.entries,
        )
        self.verdict, self.witness, self.refutation = (
            judgement.verdict,
            judgement.witness,
            judgement.refutation,
        )

    def equality_correction(self, x: Vector) -> Vector | None:
        """What to add to the equalities' multipliers, if the operator was projected on their null space."""
        return None if self._correction is None else self._correction @ x

    def refreshed(self, changed_parameter_ids: Iterable[int]) -> "LoweredOperator":
        """At the parameters' new values. Parts that did not change stay the same objects."""
        return self._lowering.refreshed(set(changed_parameter_ids))


def lower_operators(model: Model, layout: Layout, equalities: Equalities) -> LoweredOperator:
    """`equalities` gives the model's linear equalities, and is called only if the verdict needs them."""
    lowering = _Lowering(model, layout, equalities, list(model.operators))
    return lowering.with_best_signs().lowered()


class _Lowering:
    """The analysis of the expression trees, which is done once."""

    def __init__(self, model: Model, layout: Layout, equalities: Equalities, rows: list[Any]) -> None:
        self._model, self._layout, self._equalities, self.rows = model, layout, equalities, rows
        self._reader, self._intact = Reader(layout), True
        shapes, bounds = Shapes(self._reader.survey), Bounds(model.constraints, with_parameters=False)
        self._pieces = [SplitPiece(piece, shapes, self._reader) for piece in pieces_of(rows, shapes, bounds)]
        self._affine: dict[tuple[int, ...], Kept] = {}
        self._signs, self._judgement = Kept(self._best_signs), Kept(self._judged)
        self._offset = Kept(
            lambda *offsets: sum((o for o in offsets if o is not None), np.zeros(layout.size))
        )
        self._forget_region()

    def _forget_region(self) -> None:
        self._region = Region(self._model, self._layout, self._equalities)
        self._assessed: dict[int, tuple[Part, Assessed]] = {}

    def _data(self) -> list[Any]:
        """Objects that are all the same for as long as the verdict must be."""
        return [piece.matrix for piece in self._pieces] + [part for p in self._pieces for part in p.parts]

    def lowered(self) -> LoweredOperator:
        judgement = self._judgement(self._region, *self._data())
        return LoweredOperator(
            self, judgement, self._offset(judgement.shift, *(p.offset for p in self._pieces))
        )

    def refreshed(self, changed: set[int]) -> LoweredOperator:
        # An error half way through leaves some of the data old, so the next refresh starts afresh.
        intact, self._intact = self._intact, False
        if not (intact and self._reader.refresh()):
            return lower_operators(self._model, self._layout, self._equalities)
        if not self._region.outlives(changed):
            self._forget_region()
        lowered = self.with_best_signs().lowered()
        self._intact = True
        return lowered

    def with_best_signs(self) -> "_Lowering":
        if not self._model.equations or (signs := self._signs(*self._data())).min() > 0:
            return self
        rows = list(self.rows)
        for place in np.array(self._model.equations)[signs < 0]:
            operator, target = rows[place]
            rows[place] = negated(operator), target
        return _Lowering(self._model, self._layout, self._equalities, rows)

    def _best_signs(self, *_: Any) -> Vector:
        size, region = self._layout.size, Region(self._model, self._layout, self._equalities)
        point = np.clip(region.centre() + np.random.default_rng(0).uniform(0.2, 0.4, size), *region.box())
        slopes = [part.jacobian(point) for piece in self._pieces for part in piece.parts]
        jacobian = LinearMap.sum([LinearMap((size, size)), *(p.matrix for p in self._pieces), *slopes])
        targets = [self.rows[place][1] for place in self._model.equations]
        picks = self._reader.of_x(targets).map.tosparse().tocoo()
        groups = np.zeros(size, dtype=np.intp)
        groups[picks.col] = np.repeat(1 + np.arange(len(targets)), [t.size for t in targets])[picks.row]
        return equation_signs(jacobian, groups, len(targets))

    def _judged(self, region: Region, *_: Any) -> Judgement:
        earlier, self._assessed = self._assessed, {}
        sealed, parts, open_pieces = [], [], []
        for piece in self._pieces:
            for part in piece.parts:
                self._assessed[id(part)] = earlier.get(id(part)) or (part, part.assess(region.box))
            assessed = [self._assessed[id(part)][1] for part in piece.parts]
            if piece.known and any(part.verdict != "proved" for part in assessed):
                sealed.append(Sealed(piece.known, Matrix(piece.matrix, piece.label), assessed))
            else:
                open_pieces.append(piece)
                parts += assessed
        key = tuple(map(id, open_pieces))
        kept = self._affine.setdefault(key, Kept(lambda *_: self._affine_part(open_pieces)))
        affine = kept(*(piece.matrix for piece in open_pieces))
        return Judge(self._model, self._layout, region)(affine, parts, sealed)

    def _affine_part(self, pieces: list[SplitPiece]) -> AffinePart:
        matrices = [
            Matrix(piece.matrix, piece.label, None if piece.nonlinear else piece.known)
            for piece in pieces
            if piece.matrix.chains
        ]
        return AffinePart(matrices, self._layout.size, self._second_side())

    def _second_side(self) -> Indices | None:
        """The maximising side, or what would be one if a game or an inequality is zero-sum."""
        model = self._model
        targets = list({id(target): target for _, target in model.operators}.values())
        if model.maximised:
            return self._layout.indices(model.maximised)
        if len(model.players) == 2:
            return self._layout.indices(model.players[1][1])
        two = len(targets) == 2 and not targets[1].args
        return self._layout.indices(targets[1:]) if two else None
