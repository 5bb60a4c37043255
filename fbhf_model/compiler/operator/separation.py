"""Splits a piece into a matrix, an offset and nonlinear parts."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Vector

from ...expressions.atoms import Softmax, UserOperator
from ...expressions.cvxpy_internals import atoms
from ...expressions.errors import ModelError
from ...expressions.walking import subexpressions
from ..affine.map_sums import image, map_product
from ..batching.rows import BatchedRows
from .affine_data import Kept, Reader, Reading
from .grouping import Piece, joined_names
from .nonlinear_terms import DeclaredPart, ElementwisePart, GeneralPart, Part, SoftmaxPart
from .row_transforms import RowTransform
from .tape_builder import Program, Shapes


def _columns(linear: LinearMap, span: slice) -> LinearMap:
    if span.stop - span.start == linear.shape[1]:
        return linear
    return linear @ LinearMap.selection(np.arange(span.start, span.stop), linear.shape[1]).T


class _Group:
    """Outermost nonlinear nodes that become one part."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.stand_ins: list[cp.Variable] = []
        self.written: dict[int, cp.Expression] = {}

    def compile(self, kind: type[Part], span: slice, shapes: Shapes, reader: Reader) -> None:
        self._field: Any
        if kind is DeclaredPart:
            field = self.nodes[0].field()
            self._field, inputs = lambda: field, self.nodes[0].args
        elif kind is SoftmaxPart:
            # Its constant holds for its own argument, so that is the input, scale and all.
            [node], entry = self.nodes, cp.Variable(self.nodes[0].shape)
            self._field, inputs = Program([node.copy([entry])], shapes, reader, aligned=False).tape, node.args
        else:
            program = Program(self.nodes, shapes, reader, aligned=kind is ElementwisePart)
            self._field, inputs = program.tape, program.inputs
        self._inner = reader.of_x(inputs)
        self._span, self._make = span, partial(kind, joined_names(list(self.written.values())))

    def part_maker(self) -> Callable[[LinearMap], Part]:
        """From the piece's whole map to the part, which stays the same object while its data do."""
        left, part = Kept(partial(_columns, span=self._span)), Kept(self._make)
        return lambda whole: part(self._field(), self._inner.map, self._inner.offset, left(whole))


class SplitPiece:
    """A piece as an affine function of x and of its outermost nonlinear nodes."""

    def __init__(self, piece: Piece, shapes: Shapes, reader: Reader, batched: bool) -> None:
        self.known, self._piece, self._shapes = piece.known, piece, shapes
        self.groups: dict[Any, _Group] = defaultdict(_Group)
        self._outermost: dict[int, tuple[cp.Variable, _Group]] = {}
        written = [(summand.expression, summand.target) for summand in piece.summands]
        self._batched = BatchedRows(written, reader.layout, shapes.survey, batched)
        expressions = [self._linearised(operator) for operator, _ in self._batched.rows]
        self.nonlinear = bool(self.groups)
        if self.nonlinear:
            layout = reader.layout.copy()
            for (kind, _), group in self.groups.items():
                start = layout.size
                for stand_in in group.stand_ins:
                    layout.add(stand_in)
                group.compile(kind, slice(start, layout.size), shapes, reader)
            self.reading = Reading(reader.over(layout), expressions)
        else:
            self.reading = reader.of_x(expressions)
        self.rows = reader.of_x([target for _, target in self._batched.rows]).map.T

    @cached_property
    def label(self) -> str:
        return joined_names([summand.expression for summand in self._piece.summands])

    def _linearised(self, root: cp.Expression) -> cp.Expression:
        """`root` with a stand-in for each outermost nonlinear node."""
        shapes, new = self._shapes, {}
        is_affine = shapes.survey.is_affine
        for node in subexpressions(
            [root], lambda node: not is_affine(node) and shapes.survey.is_linear(node)
        ):
            if is_affine(node):
                new[id(node)] = node
            elif shapes.survey.is_linear(node):
                arguments = [new[id(argument)] for argument in node.args]
                new[id(node)] = arguments[0] if isinstance(node, atoms.Wrap) else node.copy(arguments)
            else:
                new[id(node)], group = self._stand_in(node)
                group.written.update((id(term), term) for term in self._batched.as_written(node) or [root])
        return new[id(root)]

    def _stand_in(self, node: Any) -> tuple[cp.Variable, _Group]:
        shapes = self._shapes
        number = shapes.number(node)
        if number not in self._outermost:
            key: tuple[type[Part], Any] = GeneralPart, None
            if isinstance(node, UserOperator):
                key = DeclaredPart, number
            elif isinstance(node, Softmax) and shapes.survey.is_affine(node.args[0]):
                key = SoftmaxPart, number
            elif shapes.base(node) is not None:
                key = ElementwisePart, shapes.pattern(node)
            group = self.groups[key]
            group.nodes.append(node)
            group.stand_ins.append(cp.Variable(node.shape))
            self._outermost[number] = group.stand_ins[-1], group
        return self._outermost[number]


class PlacedPiece:
    """matrix x + offset + Σ parts, in the operator's rows. Each stays the same object while its data do."""

    def __init__(self, piece: SplitPiece, transform: RowTransform | None) -> None:
        self._piece, self._rows, self.known, self.nonlinear = piece, piece.rows, piece.known, piece.nonlinear
        if transform is not None:
            self._rows = transform.map @ piece.rows
            if not transform.keeps(np.flatnonzero(piece.rows.magnitudes(np.ones(piece.rows.shape[1])))):
                self.known = None
        self._whole = Kept(self._placed)
        self._matrix = Kept(partial(_columns, span=slice(0, self._rows.shape[0])))
        self._offset = Kept(lambda offset: self._finite(image(self._rows, offset)))
        self._makers = [group.part_maker() for group in piece.groups.values()]

    def _placed(self, linear: LinearMap) -> LinearMap:
        self._finite(linear.magnitudes(np.ones(linear.shape[1])))
        return map_product(self._rows, linear)

    def _finite(self, numbers: Vector) -> Vector:
        if np.count_nonzero(np.isfinite(numbers)) < numbers.size:
            raise ModelError(f"The operator's term {self.label} has NaN or infinite data.")
        return numbers

    @property
    def label(self) -> str:
        return self._piece.label

    @property
    def matrix(self) -> LinearMap:
        return self._matrix(self._whole(self._piece.reading.map))

    @property
    def offset(self) -> Vector:
        return self._offset(self._piece.reading.offset)

    @property
    def parts(self) -> list[Part]:
        parts = [make(self._whole(self._piece.reading.map)) for make in self._makers]
        return [part for part in parts if part.term.left.chains]
