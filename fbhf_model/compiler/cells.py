"""Values that follow the parameters.

The compiler does its arithmetic through `lift`. With plain inputs that is an ordinary call. If an input is a
`Cell`, the call is also recorded, so that a re-solve repeats only the calls whose inputs changed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Live = Any
"""A plain value, or a `Cell` that holds one."""


class Cell:
    __slots__ = ("changed", "tape", "value")

    def __init__(self, tape: "Tape", value: Any) -> None:
        self.tape, self.value, self.changed = tape, value, 0


class Tape:
    """The recorded calls, in the order in which they were made."""

    def __init__(self) -> None:
        self.calls: list[tuple[Cell | None, Callable[..., Any], tuple[Live, ...], list[Cell], Any]] = []
        self._round = 0

    def replay(self, values: dict[Cell, Any]) -> bool:
        """Give cells new values. False if that overturns a decision, after which the tape is useless."""
        self._round = this = self._round + 1
        for source, value in values.items():
            source.value, source.changed = value, this
        for cell, function, inputs, cells, decision in self.calls:
            for source in cells:
                if source.changed == this:
                    break
            else:
                continue
            value = function(*[item.value if type(item) is Cell else item for item in inputs])
            if cell is None:
                if not same(decision, value):
                    return False
            elif not same(cell.value, value):
                cell.value, cell.changed = value, this
        return True


def same(old: Any, new: Any) -> bool:
    if type(old) is np.ndarray and type(new) is np.ndarray:
        return old is new or (old.shape == new.shape and not np.count_nonzero(old != new))
    return old is new or (isinstance(old, float | int | np.generic) and np.isscalar(new) and old == new)


def now(item: Live) -> Any:
    return item.value if type(item) is Cell else item


def is_live(item: Live) -> bool:
    return type(item) is Cell


def lift(function: Callable[..., Any], *inputs: Live) -> Live:
    """`function(*inputs)`, kept up to date. `function` must not change its inputs."""
    cells = [item for item in inputs if type(item) is Cell]
    if not cells:
        return function(*inputs)
    cell = Cell(cells[0].tape, function(*map(now, inputs)))
    cell.tape.calls.append((cell, function, inputs, cells, None))
    return cell


def decide(function: Callable[..., Any], *inputs: Live) -> Any:
    """A plain value on which structure may rest: the model is compiled again if it ever changes."""
    decision = function(*map(now, inputs))
    cells = [item for item in inputs if type(item) is Cell]
    if cells:
        cells[0].tape.calls.append((None, function, inputs, cells, decision))
    return decision


def joined(parts: list[Live]) -> Live:
    """Vectors end to end."""
    if len(parts) <= 1:
        return parts[0] if parts else np.zeros(0)
    return lift(lambda *vectors: np.concatenate(vectors), *parts)
