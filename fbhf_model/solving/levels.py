"""What a bisection knows about the optimal cost, and which level it should ask about next."""

import math

_GEOMETRIC_FROM = 4  # ends that differ by this factor are split by their orders of magnitude
_DEEPEST_CUT = 1e-4  # of the way to 0 in one step; a far smaller level makes a hard problem
_SHARP = 8  # the open levels are known well enough once the gaps beside them are this much narrower


class Levels:
    """No point costs less than `low`, which a certificate or the cost's sign proves. One costs `high`.

    `open` holds the levels between them that were asked about in vain.
    """

    def __init__(self, low: float, most: float) -> None:
        self.low, self.high, self.most = low, math.inf, most
        self._open: list[float] = []
        self._guess, self._stride, self._cut = 0.0, 1.0, 0.5
        self.doublings = 0

    def start_at(self, guess: float) -> None:
        self._guess, self._stride = guess, max(abs(guess), 1.0)

    def leave_open(self, level: float) -> None:
        self._open.append(level)

    @property
    def open(self) -> list[float]:
        return [level for level in self._open if self.low <= level < self.high]

    @property
    def width(self) -> float:
        return max(self.high - self.low, 0.0)

    @property
    def size(self) -> float:
        """The smaller magnitude of the two ends."""
        return min(abs(self.low), abs(self.high))

    def next(self, narrow: float) -> float | None:
        """None if no gap that is wider than `narrow` is left to ask about."""
        gaps = [(self.low, self.high)]
        if unsure := self.open:
            gaps = [(max(unsure), self.high), (self.low, min(unsure))]
            narrow = max(narrow / 4, (max(unsure) - min(unsure)) / _SHARP)
        for low, high in sorted(gaps, key=lambda gap: gap[0] - gap[1]):
            if high - low > narrow and low < (level := self._between(low, high)) < high:
                return level
        return None

    def _between(self, low: float, high: float) -> float:
        if math.isinf(high - low):
            self.doublings, self._stride = self.doublings + 1, 2 * self._stride
            if high == math.inf:
                return min(max(self._guess, low) + self._stride / 2, self.most)
            return high - max(self._stride / 2, abs(high))
        if low < 0 < high:
            return 0.0
        near, far = sorted((low, high), key=abs)
        if not near:
            cut, self._cut = self._cut, max(self._cut**2, _DEEPEST_CUT)
            return cut * far
        if far / near > _GEOMETRIC_FROM:
            return far * max(math.sqrt(near / far), _DEEPEST_CUT)
        return (low + high) / 2
