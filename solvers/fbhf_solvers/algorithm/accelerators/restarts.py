"""When to restart, and Halpern's anchoring between restarts. The thresholds are heuristics without proof."""

import math

from ...runtime.arrays import Vector
from ...runtime.jit import kernel

_SUFFICIENT, _NECESSARY, _LONGEST_SHARE = 0.2, 0.8, 0.36  # the values that PDLP uses
_WINDOW = 10  # steps between decisions, since single residuals oscillate
_DIVERGING = 10.0  # times a round's first residual: more than any oscillation


class Rounds:
    def __init__(self) -> None:
        self.total = self.length = 0
        self._first = self._last = math.inf

    def ends(self, residual: float) -> bool:
        """Count a step with this fixed-point residual, and say whether to restart after it."""
        self.total += 1
        self.length += 1
        if self.length == 1:
            self._first = self._last = residual
        if self.length % _WINDOW:
            return False
        rising, self._last = residual > self._last, residual
        if (
            residual <= _SUFFICIENT * self._first
            or (residual <= _NECESSARY * self._first and rising)
            or self.length >= _LONGEST_SHARE * self.total
            # Anchoring is proved only for nonexpansive maps; Method 1's is quasi-nonexpansive.
            or residual > _DIVERGING * self._first
        ):
            self.length = 0
            return True
        return False


@kernel
def pull_to_anchor(z: Vector, anchor: Vector, share: float) -> None:
    for i in range(z.size):
        z[i] += share * (anchor[i] - z[i])
