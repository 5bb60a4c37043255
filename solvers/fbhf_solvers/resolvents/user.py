"""A resolvent that the user wrote: J(v, step) = (I + step B)⁻¹ v."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..linear.user_functions import call_on_copy, checked_callable
from ..runtime.arrays import Vector, peak
from ..runtime.errors import ModelError
from .resolvent import Resolvent


class UserResolvent(Resolvent):
    name = "the given resolvent"

    def __init__(self, J: Callable[[Any, float], Any], shape: tuple[int, ...], label: str) -> None:
        self._function, self._shape, self._label = checked_callable(J, label), shape, label
        self.size = int(np.prod(shape))

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        if not peak(v) < 1e150:
            out[:] = np.nan
            return
        out[:] = call_on_copy(self._function, v, self._shape, self._label, float(step[0]))
        if np.isnan(out).all():
            raise ModelError(f"{self._label} returned only NaN for a finite point.")

    def work(self) -> float:
        return 10_000 + 5.0 * self.size
