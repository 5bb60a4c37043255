"""Values that follow the parameters.

The compiler does its arithmetic through `lift`. With plain inputs that is an ordinary call. If an input is a
`Parametric`, the call is also recorded, so that a re-solve repeats only the calls whose inputs changed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .meanings import Arithmetic, Choice

Live = Any
"""A plain value, or a `Parametric` that holds one."""


class Parametric:
    __slots__ = ("changed", "recording", "value")

    def __init__(self, recording: "Recording", value: Any) -> None:
        self.recording, self.value, self.changed = recording, value, 0


class Call(NamedTuple):
    """One recorded `function(*inputs)`."""

    result: Parametric | None
    """None for a decision."""
    function: Callable[..., Any]
    inputs: tuple[Live, ...]
    sources: list[Parametric]
    """The inputs that follow the parameters."""
    meaning: Arithmetic | Choice | None
    decision: Any = None


class Recording:
    """The recorded calls, in the order in which they were made."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self._round = 0

    def replay(self, values: dict[Parametric, Any]) -> bool:
        """Give sources new values. False if that overturns a decision, after which the recording is useless."""
        self._round = this = self._round + 1
        for source, value in values.items():
            source.value, source.changed = value, this
        for result, function, inputs, sources, _, decision in self.calls:
            for source in sources:
                if source.changed == this:
                    break
            else:
                continue
            value = function(*[item.value if type(item) is Parametric else item for item in inputs])
            if result is None:
                if not same(decision, value):
                    return False
            elif not same(result.value, value):
                result.value, result.changed = value, this
        return True


def same(old: Any, new: Any) -> bool:
    if type(old) is np.ndarray and type(new) is np.ndarray:
        return old is new or (old.shape == new.shape and not np.count_nonzero(old != new))
    return old is new or (isinstance(old, float | int | np.generic) and np.isscalar(new) and old == new)


def now(item: Live) -> Any:
    return item.value if type(item) is Parametric else item


def is_live(item: Live) -> bool:
    return type(item) is Parametric


def lift(function: Callable[..., Any], *inputs: Live, meaning: Arithmetic | None = None) -> Live:
    """Computes `function(*inputs)`, and keeps it up to date. `function` must not change its inputs.

    A call with a `meaning` has an exact derivative. Any other is differenced, which is slower.
    """
    sources = [item for item in inputs if type(item) is Parametric]
    if not sources:
        return function(*inputs)
    result = Parametric(sources[0].recording, function(*map(now, inputs)))
    result.recording.calls.append(Call(result, function, inputs, sources, meaning))
    return result


def decide(function: Callable[..., Any], *inputs: Live, meaning: Choice | None = None) -> Any:
    """Computes a plain value that the compiler may branch on. The model is compiled again if it ever changes."""
    decision = function(*map(now, inputs))
    sources = [item for item in inputs if type(item) is Parametric]
    if sources:
        sources[0].recording.calls.append(Call(None, function, inputs, sources, meaning, decision))
    return decision
