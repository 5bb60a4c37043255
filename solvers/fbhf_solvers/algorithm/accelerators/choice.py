"""Chooses between two accelerators by trying them."""

import math

_SHORTEST_EPOCH = 200  # steps; fewer do not show a rate
_GOOD_FALL = 2.0  # in log residual over half an epoch; an accelerator this fast is not interrupted
_RETRY_EVERY = 5  # epochs, since the faster one changes as the active set settles


class Choice:
    """Epochs grow with the run. Each goes to the one that was last faster, but the other is retried now and then."""

    def __init__(self, current: bool, seconds: dict[bool, float]) -> None:
        self.current, self._seconds = current, seconds
        self._rates = {False: math.inf, True: math.inf}
        self._logs: list[float] = []
        self._length, self._total, self._streak = _SHORTEST_EPOCH, 0, 0

    def switches(self, residual: float) -> bool:
        """Count a step with this residual, and say whether `current` changed."""
        logs, used = self._logs, self.current
        logs.append(math.log(residual + 1e-300))
        if len(logs) < self._length:
            return False
        # Residuals oscillate and jump at a switch, so compare the means of the second and last quarters.
        quarter = self._length // 4
        fall = (sum(logs[quarter : 2 * quarter]) - sum(logs[-quarter:])) / quarter
        self._rates[used] = fall / (self._length * self._seconds[used])
        self._total, self._streak = self._total + self._length, self._streak + 1
        self._length, self._logs = max(_SHORTEST_EPOCH, self._total // 4), []
        if fall < _GOOD_FALL and (self._rates[not used] > self._rates[used] or self._streak >= _RETRY_EVERY):
            self.current, self._streak = not used, 0
        return self.current != used
