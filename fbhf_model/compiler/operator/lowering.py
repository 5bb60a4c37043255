"""The operator as the backend takes it, and its refreshing when parameters change."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.bounds import Bounds
from ...expressions.combination import Combination
from ...expressions.degree import Survey
from ...expressions.errors import ModelError
from ..affine.extraction import Affine
from ..affine.layout import Layout
from ..affine.rounding import add
from ..model import Model
from ..monotonicity.region import Region
from .affine_data import Kept, Reader
from .affine_part import AffinePart, Matrix
from .grouping import pieces_of
from .judgement import Judge, Judgement, Sealed
from .nonlinear_terms import Assessed, GeneralPart, Part
from .row_transforms import RowTransform, RowTransforms, scale_groups
from .separation import PlacedPiece, SplitPiece
from .tape_builder import Shapes
from .verdicts import Verdict

Equalities = Callable[[], Affine | None]


class LoweredOperator:
    """F(x) = psd x + linear x + offset + Σ terms, at the parameters' values when it was made."""

    def __init__(self, lowering: "_Lowering", arranged: "_Arranged", judgement: Judgement) -> None:
        self._lowering, self._correction = lowering, judgement.correction
        self.transform = arranged.transform
        """From the written operator's rows to these, or None if they are the same."""
        self.equations = lowering.equations
        self.psd, self.linear, self.offset = judgement.psd, judgement.linear, arranged.offset(judgement)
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


def lower_operators(
    model: Model, layout: Layout, equalities: Equalities, survey: Survey | None = None
) -> LoweredOperator:
    """`equalities` gives the model's linear equalities, and is called only if the verdict needs them."""
    survey = survey or Survey()
    try:
        return _Lowering(model, layout, equalities, survey, batched=True).lowered()
    except ModelError:
        if Combination not in survey.kinds:
            raise
    # The error named a batch. As written, it names the user's term.
    return _Lowering(model, layout, equalities, survey, batched=False).lowered()


def _distinct(entries: Indices) -> Indices:
    return entries if (entries[1:] > entries[:-1]).all() else np.unique(entries)


class _Lowering:
    """The analysis of the expression trees, which is done once."""

    def __init__(
        self, model: Model, layout: Layout, equalities: Equalities, survey: Survey, batched: bool
    ) -> None:
        self._model, self._layout, self._equalities = model, layout, equalities
        self._reader, self._intact = Reader(layout, survey), True
        shapes, bounds = Shapes(self._reader.survey), Bounds(model.constraints, with_parameters=False)
        self._pieces = [
            SplitPiece(p, shapes, self._reader, batched) for p in pieces_of(model.operators, shapes, bounds)
        ]
        self._blocks = [_distinct(self._reader.columns_of(target)) for target in model.equations]
        self.equations = np.concatenate(self._blocks) if self._blocks else None
        self._written = self._arranged(None)
        self._best = Kept(self._most_monotone)
        self._region = Region(model, layout, equalities)

    def _arranged(self, transform: RowTransform | None) -> "_Arranged":
        return _Arranged(self._model, self._layout, self._pieces, transform)

    def lowered(self) -> LoweredOperator:
        # These objects are all the same for as long as the verdict must be.
        data = [item for piece in self._written.pieces for item in (piece.matrix, *piece.parts)]
        return LoweredOperator(self, *self._best(self._region, *data))

    def refreshed(self, changed: set[int]) -> LoweredOperator:
        # An error half way through leaves some of the data old, so the next refresh starts afresh.
        intact, self._intact = self._intact, False
        try:
            if intact and self._reader.refresh():
                if not self._region.outlives(changed):
                    self._region = Region(self._model, self._layout, self._equalities)
                lowered = self.lowered()
                self._intact = True
                return lowered
        except ModelError:
            if Combination not in self._reader.survey.kinds:  # otherwise it is raised again below, by name
                raise
        return lower_operators(self._model, self._layout, self._equalities)

    def _most_monotone(self, region: Region, *_: Any) -> tuple["_Arranged", Judgement]:
        """An operator that is monotone as it stands comes before one that must be projected on the equalities."""
        transforms = cache(lambda: RowTransforms(self._jacobian(), self._blocks, np.equal(*region.box())))
        tried: dict[_Arranged, Judgement] = {}
        for arranged in self._promising(transforms):
            tried[arranged] = arranged.judged(region, projects=False)
            if tried[arranged].is_monotone:
                return arranged, tried[arranged]
        for arranged, judgement in tried.items():
            tried[arranged] = judgement if judgement.is_final else arranged.judged(region)
            if tried[arranged].is_monotone:
                return arranged, tried[arranged]
        best = transforms().best_effort() if self._blocks else None
        for arranged, judgement in tried.items():
            if arranged.transform is best:
                return arranged, judgement
        arranged = self._arranged(best)
        return arranged, arranged.judged(region)

    def _promising(self, transforms: Callable[[], RowTransforms]) -> Iterator["_Arranged"]:
        yield self._written
        provable = not any(
            isinstance(part, GeneralPart) and not piece.known
            for piece in self._written.pieces
            for part in piece.parts
        )
        if provable and (self._blocks or np.ptp(self._groups)):
            yield from map(self._arranged, transforms().promising(self._groups))

    @cached_property
    def _groups(self) -> Indices:
        return scale_groups(self._model, self._layout)

    def _jacobian(self) -> LinearMap:
        """At a point inside the bounds where nothing vanishes by chance."""
        size, region, pieces = self._layout.size, self._region, self._written.pieces
        point = np.clip(region.centre() + np.random.default_rng(0).uniform(0.2, 0.4, size), *region.box())
        slopes = [part.jacobian(point) for piece in pieces for part in piece.parts]
        return LinearMap.sum([LinearMap((size, size)), *(piece.matrix for piece in pieces), *slopes])


class _Arranged:
    """The pieces with their rows in one order and scale."""

    def __init__(
        self, model: Model, layout: Layout, pieces: list[SplitPiece], transform: RowTransform | None
    ) -> None:
        self._model, self._layout, self.transform = model, layout, transform
        self.pieces = [PlacedPiece(piece, transform) for piece in pieces]
        self._affine: dict[tuple[int, ...], Kept] = {}
        self._assessed: dict[tuple[Part, Region], Assessed] = {}
        self._offset = Kept(
            lambda *offsets: add(*[o for o in offsets if o is not None] or [np.zeros(layout.size)])
        )

    def offset(self, judgement: Judgement) -> Vector:
        return self._offset(judgement.shift, *(piece.offset for piece in self.pieces))

    def judged(self, region: Region, projects: bool = True) -> Judgement:
        earlier, self._assessed = self._assessed, {}
        sealed, parts, open_pieces = [], [], []
        for piece in self.pieces:
            assessed = [earlier.get((part, region)) or part.assess(region.box) for part in piece.parts]
            self._assessed.update(zip(((part, region) for part in piece.parts), assessed))
            if piece.known and any(part.verdict is not Verdict.PROVED for part in assessed):
                sealed.append(Sealed(piece.known, Matrix(piece.matrix, piece.label), assessed))
            else:
                open_pieces.append(piece)
                parts += assessed
        key = tuple(map(id, open_pieces))
        kept = self._affine.setdefault(key, Kept(lambda *_: self._affine_part(open_pieces)))
        affine = kept(*(piece.matrix for piece in open_pieces))
        return Judge(self._model, self._layout, region, projects)(affine, parts, sealed)

    def _affine_part(self, pieces: list[PlacedPiece]) -> AffinePart:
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
