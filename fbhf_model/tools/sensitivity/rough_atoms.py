"""Atoms that may have two slopes, or no finite one. They matter only if a derivative passes through that place."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from fbhf_solvers.runtime.arrays import Vector

from ...compiler.operator.operations import Elementwise, GroupMax, Operation
from ...expressions.atoms import Pointwise
from ...expressions.degree import is_linear_atom
from ...expressions.elementwise import FUNCTIONS
from ...expressions.gradient import smooth_rule
from .atom_slopes import is_differenced
from .differences import Slope
from .graph import Sweep, Vertex, flat

ROUNDED = 1e-9
"""The relative change of a parameter, or of an atom's argument, within which a kink counts as met."""
_NUDGE = 1e-100  # for an argument that is exactly 0
_PAST = 10.0  # widths, by which a move is followed to either side


class Applied(NamedTuple):
    """One of the operations in which an atom is written."""

    atom: cp.Expression
    operation: Operation
    vertex: Vertex
    slope: Callable[[int], Slope]

    def moves(self, tangents: Sweep) -> dict[int, Vector]:
        return {k: flat(tangents[a]) for k, a in enumerate(self.vertex.arguments) if a in tangents}


def may_have_kink(node: Any) -> bool:
    if isinstance(node, Pointwise):
        return not FUNCTIONS[node.data[0]].smooth
    return bool(node.args) and (
        isinstance(node, cp.Pnorm) or not (smooth_rule(type(node)) or is_linear_atom(node))
    )


def without_slope(steps: list[Applied], tangents: Sweep, weights: Sweep | None) -> Iterator[cp.Expression]:
    """The atoms that have no finite slope in entries that the tangents move, and that the weights reach, if given."""
    for step in steps:
        reached = flat(1.0 if weights is None else weights.get(step.vertex, 0.0)) != 0
        reached = reached if isinstance(step.operation, Elementwise) else reached.any()
        if any(move[step.slope(k).failed & reached].any() for k, move in step.moves(tangents).items()):
            yield step.atom


def on_kinks(
    steps: list[Applied], errors: Sweep, tangents: Sweep, weights: Sweep | None
) -> Iterator[cp.Expression]:
    """The atoms that the tangents move across a kink which is within `errors` of their arguments."""
    for step in steps:
        reached = weights is None or np.any(weights.get(step.vertex, 0.0))
        if reached and (moves := step.moves(tangents)) and _crosses_kink(step, errors, moves):
            yield step.atom


def _crosses_kink(step: Applied, errors: Sweep, moves: dict[int, Vector]) -> bool:
    atom, operation, arguments = step.atom, step.operation, step.vertex.arguments
    if is_differenced(operation):
        return any(move[step.slope(k).kinked].any() for k, move in moves.items())
    values = [flat(argument.value) for argument in arguments]
    widths = _NUDGE + sum(
        np.abs(flat(errors.get(argument, 0.0))) + ROUNDED * np.abs(np.where(np.isfinite(value), value, 0.0))
        for argument, value in zip(arguments, values)
    )
    speeds: Any = sum(map(np.abs, moves.values()))
    if isinstance(atom, cp.Pnorm):  # whose one kink is where all its entries vanish
        if values[0].size != atom.args[0].size:
            return False
        near, moving = (
            a.reshape(atom.args[0].shape, order="F") for a in (np.abs(values[0]) <= widths, speeds)
        )
        return bool((near.all(axis=atom.axis) & moving.any(axis=atom.axis)).any())
    if isinstance(operation, GroupMax):
        rows = values[0].reshape(-1, operation.length)
        slack = widths.reshape(rows.shape)
        tied, rates = rows + slack >= (rows - slack).max(axis=1, keepdims=True), moves[0].reshape(rows.shape)
        fastest, slowest = rates.max(1, initial=-np.inf, where=tied), rates.min(1, initial=np.inf, where=tied)
        return bool((fastest - slowest > ROUNDED * np.abs(fastest)).any())
    if not isinstance(operation, Elementwise) or operation.function.smooth:
        return False
    reach = np.where(speeds > 0, _PAST * widths / speeds, 0.0)
    above, here, below = (
        operation.value(*[value + sign * reach * moves.get(k, 0.0) for k, value in enumerate(values)])
        for sign in (1, 0, -1)
    )
    return bool((np.abs(above - 2 * here + below) > widths / _PAST).any())
