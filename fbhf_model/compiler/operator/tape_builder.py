"""From nonlinear expressions to a tape. Like operations at one depth become a single vectorised step."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from ...expressions.atoms import Pointwise
from ...expressions.building import spread
from ...expressions.cvxpy_internals import atoms
from ...expressions.degree import Survey
from ...expressions.errors import ModelError
from ...expressions.numbering import Numbering
from ...expressions.printing import name_of
from ...expressions.walking import rule_finder, subexpressions
from ..affine.layout import Layout
from .affine_data import Kept, Reader, Reading
from .operations import Elementwise, Numeric, Operation
from .steps import Argument, Step
from .tape import Tape
from .tape_rules import ELEMENTWISE_RULES, RULES

_rule = rule_finder(RULES)
_acts_by_entry = rule_finder(
    {**ELEMENTWISE_RULES, **dict.fromkeys((atoms.AddExpression, atoms.NegExpression, atoms.Wrap), True)}
)


class Shapes:
    """What the expressions of one model are made of."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.number = survey, Numbering()
        self._bases: dict[int, cp.Expression | None] = {}

    def base(self, root: cp.Expression) -> cp.Expression | None:
        """The affine expression of which `root` is an elementwise function, if there is one."""
        for node in subexpressions([root], lambda node: id(node) not in self._bases and self._by_entry(node)):
            if id(node) not in self._bases and self.survey.degree(node):
                self._bases[id(node)] = self._base(node)
        return self._bases[id(root)]

    def _by_entry(self, node: Any) -> bool:
        return bool(self.survey.degree(node) and _acts_by_entry(type(node)))

    def _base(self, node: Any) -> cp.Expression | None:
        if self._by_entry(node):
            first, *others = (self._bases[id(argument)] for argument in self.survey.varying(node))
            fits = first is not None and first.size == node.size
            if fits and all(o is not None and self.number(o) == self.number(first) for o in others):
                return first
        return node if self.survey.is_affine(node) else None

    def pattern(self, root: cp.Expression) -> tuple[Any, ...]:
        """The nonlinear atoms under `root`. Expressions with one pattern compile to the same steps."""
        nodes = subexpressions([root], lambda node: not self.survey.is_affine(node))
        curved = (node for node in nodes if not self.survey.is_affine(node))
        return tuple(node.data[0] if type(node) is Pointwise else type(node) for node in curved)


class Program:
    """Evaluates `roots`, end to end, from the affine expressions `inputs`.

    If `aligned`, each root has an input of its own, so that entry i of the result follows entry i of theirs.
    """

    def __init__(self, roots: Sequence[cp.Expression], shapes: Shapes, reader: Reader, aligned: bool) -> None:
        self._shapes = shapes
        self.inputs: list[cp.Expression] = []
        self._stand_ins: list[cp.Variable] = []
        self._depths: dict[int, int] = {}
        self._uses: dict[Any, list[tuple[cp.Variable, tuple[cp.Expression, ...]]]] = defaultdict(list)
        together = [[root] for root in roots] if aligned else [list(roots)]
        outputs = [output for group in together for output in self._rewritten(group, aligned)]

        layout = Layout(self._stand_ins)
        self._size, spans = layout.size, []
        batches = sorted(self._uses.items(), key=lambda batch: batch[0][0])
        for _, uses in batches:
            start = layout.size
            for result, _ in uses:
                layout.add(result)
            spans.append(slice(start, layout.size))
        extractor = reader.over(layout)
        self._steps = [
            (key[1], [Reading(extractor, column) for column in zip(*(use[1] for use in uses))], span)
            for (key, uses), span in zip(batches, spans)
        ]
        self._output = Reading(extractor, outputs)
        self._readings = [self._output, *(reading for _, readings, _ in self._steps for reading in readings)]
        self._tape = Kept(self._assembled)

    def tape(self) -> Tape:
        """The same object until a parameter in it changes."""
        return self._tape(*(part for reading in self._readings for part in (reading.map, reading.offset)))

    def _assembled(self, *_: Any) -> Tape:
        steps = []
        for operation, readings, span in self._steps:
            compact = isinstance(operation, Elementwise)
            arguments = tuple(Argument(r.map, r.offset, compact and k > 0) for k, r in enumerate(readings))
            steps.append(Step(operation, arguments, span))
        return Tape(self._size, steps, Argument(self._output.map, self._output.offset))

    def _rewritten(self, roots: list[cp.Expression], aligned: bool) -> list[cp.Expression]:
        """The roots as affine expressions of stand-ins for the inputs and for the operations' results."""
        shapes, survey = self._shapes, self._shapes.survey
        new: dict[int, cp.Expression] = {}

        def is_input(node: Any) -> bool:
            # Broadcasting is left to the tape, so that x / sum(x) reads the sum once.
            repeats = not aligned and isinstance(node, atoms.Promote | cp.broadcast_to)
            return survey.is_affine(node) and shapes.base(node) is node and not repeats

        for node in subexpressions(roots, lambda node: bool(survey.degree(node)) and not is_input(node)):
            if survey.is_constant(node) or shapes.number(node) in new:
                continue
            if is_input(node):
                result = cp.Variable(node.shape)
                self.inputs.append(node)
                self._stand_ins.append(result)
            else:
                arguments = [new[shapes.number(a)] if survey.degree(a) else a for a in node.args]
                result = self._result(node, arguments)
            new[shapes.number(node)] = result
        return [new[shapes.number(root)] for root in roots]

    def _result(self, node: Any, arguments: list[cp.Expression]) -> cp.Expression:
        if isinstance(node, atoms.Wrap):
            return arguments[0]
        if self._shapes.survey.is_linear(node) or self._shapes.survey.is_affine(node):
            return node.copy(arguments)
        rule = _rule(type(node))
        if rule and (result := rule(self._apply, node, *arguments)) is not None:
            return spread(result, node.shape)
        if isinstance(node, cp.perspective | atoms.SuppFuncAtom) or not hasattr(node, "numeric"):
            raise ModelError(f"{name_of(node)} cannot be evaluated inside an operator.")
        varying = sum(argument.size for argument in self._shapes.survey.varying(node))
        return self._apply(Numeric(node, varying), node.shape, *arguments)

    def _apply(self, operation: Operation, shape: tuple[int, ...], *arguments: Any) -> cp.Expression:
        depths = tuple(map(self._depth, arguments))
        depth = 1 + max(*depths, 0)
        result = cp.Variable(shape)
        self._depths[id(result)] = depth
        # A constant argument has no slope, so it is not joined with one that varies.
        self._uses[depth, operation, tuple(d < 0 for d in depths)].append((result, arguments))
        return result

    def _depth(self, root: cp.Expression) -> int:
        """How many operations deep `root` is; -1 for a constant."""
        for node in subexpressions([root], lambda node: id(node) not in self._depths):
            if id(node) not in self._depths:
                own = 0 if isinstance(node, cp.Variable) else -1
                self._depths[id(node)] = max([own, *(self._depths[id(a)] for a in node.args)])
        return self._depths[id(root)]
