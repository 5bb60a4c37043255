"""An operator's rows, with the small ones joined into one."""

from collections.abc import Sequence
from itertools import groupby

import cvxpy as cp

from ...expressions.degree import Survey
from ..affine.layout import Layout
from ..model import Rows
from .batches import Batches
from .graph import Listed, Operand, Scalar
from .reading import GraphReader

FEWEST_BATCHED = 400  # small atoms; fewer compile as quickly one by one


class BatchedRows:
    """`rows` add up to the same operator as the given ones. They are the given ones unless `wanted` and that pays."""

    def __init__(self, rows: Sequence[Rows], layout: Layout, survey: Survey, wanted: bool = True) -> None:
        self.rows = list(rows)
        self._written: dict[int, list[cp.Expression]] = {}
        if not wanted or survey.count < FEWEST_BATCHED:
            return
        reader = GraphReader(layout, survey)
        operators = [reader.read(operator) for operator, _ in rows]
        if reader.listed < FEWEST_BATCHED:
            return
        values: list[Scalar] = []
        places: list[Scalar] = []
        whole: list[tuple[Operand, Operand]] = []
        for operator, (_, target) in zip(operators, rows):
            if isinstance(operator, Listed) and isinstance(own := reader.read(target), Listed):
                values += operator.entries
                places += own.entries
            else:
                whole.append((operator, target))
        if values:
            whole.append((Listed(values, (len(values),)), Listed(places, (len(places),))))
        batches = Batches(reader.graph, [side for row in whole for side in row])
        self.rows = list(zip(batches.outputs[::2], batches.outputs[1::2]))
        self._written = {
            key: [reader.written[node] for node in nodes if node in reader.written]
            for key, nodes in batches.members.items()
        }

    def as_written(self, node: cp.Expression) -> list[cp.Expression] | None:
        """The user's expressions for which a new node stands."""
        return self._written.get(id(node))


def end_to_end(expressions: Sequence[cp.Expression], layout: Layout, survey: Survey) -> list[cp.Expression]:
    """Expressions with the same entries in the same order. Each run of small ones is joined, if that pays."""
    if len(expressions) < FEWEST_BATCHED:
        return list(expressions)
    reader, runs = GraphReader(layout, survey), list[Operand]()
    for listed, run in groupby(map(reader.read, expressions), lambda operand: isinstance(operand, Listed)):
        if listed:
            entries = [entry for operand in run if isinstance(operand, Listed) for entry in operand.entries]
            runs.append(Listed(entries, (len(entries),)))
        else:
            runs += run
    return Batches(reader.graph, runs).outputs
