"""Values that follow the parameters.

The compiler does its arithmetic through `lift`. With plain inputs that is an ordinary call. If an input is a
`Parametric`, the call is also recorded, so that a re-solve repeats only the calls whose inputs changed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Live = Any
"""A plain value, or a `Parametric` that holds one."""


class Parametric:
    __slots__ = ("changed", "recording", "value")

    def __init__(self, recording: "Recording", value: Any) -> None:
        self.recording, self.value, self.changed = recording, value, 0


class Recording:
    """The recorded calls, in the order in which they were made."""

    def __init__(self) -> None:
        self.calls: list[
            tuple[Parametric | None, Callable[..., Any], tuple[Live, ...], list[Parametric], Any]
        ] = []
        self._round = 0

    def replay(self, values: dict[Parametric, Any]) -> bool:
        """Give sources new values. False if that overturns a decision, after which the recording is useless."""
        self._round = this = self._round + 1
        for source, value in values.items():
            source.value, source.changed = value, this
        for result, function, inputs, sources, decision in self.calls:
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


def lift(function: Callable[..., Any], *inputs: Live) -> Live:
    """`function(*inputs)`, kept up to date. `function` must not change its inputs."""
    sources = [item for item in inputs if type(item) is Parametric]
    if not sources:
        return function(*inputs)
    result = Parametric(sources[0].recording, function(*map(now, inputs)))
    result.recording.calls.append((result, function, inputs, sources, None))
    return result


def decide(function: Callable[..., Any], *inputs: Live) -> Any:
    """A plain value on which structure may rest: the model is compiled again if it ever changes."""
    decision = function(*map(now, inputs))
    sources = [item for item in inputs if type(item) is Parametric]
    if sources:
        sources[0].recording.calls.append((None, function, inputs, sources, decision))
    return decision


def joined(parts: list[Live]) -> Live:
    """Vectors end to end."""
    if len(parts) <= 1:
        return parts[0] if parts else np.zeros(0)
    return lift(lambda *vectors: np.concatenate(vectors), *parts)
