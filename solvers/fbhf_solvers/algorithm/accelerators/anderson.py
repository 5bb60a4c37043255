"""Anderson acceleration of a fixed-point map, with a safeguard."""

import math

import numpy as np

from ...linear.systems.cholesky import Cholesky
from ...runtime.arrays import Vector

_REGULARISATION = 1e-10  # the stored changes become nearly dependent
_TOLERATED_RISE = 2.0  # good proposals do not lower the residual at every step
_ENVELOPE, _ENVELOPE_DECAY = 1e6, 1.1  # so loose that it seldom binds, and a power above 1 is summable
_LONGEST_JUMP = 1e4  # in plain steps


class Anderson:
    """A proposal is kept if its residual is little above the best so far and below a summable envelope.

    Otherwise the plain step that it replaced is taken, so the plain method's convergence is the fallback.
    """

    def __init__(self, weights: Vector, memory: int = 10) -> None:
        self._scale = np.sqrt(weights)
        self._residual_changes = np.empty((memory, weights.size))
        self._image_changes = np.empty((memory, weights.size))
        self._gram = np.zeros((memory, memory))
        self.accepted = self.rejected = 0
        self._first = math.inf
        self.forget()

    def forget(self) -> None:
        """Call when the map changes."""
        self._stored, self._best = 0, math.inf
        self._last: tuple[Vector, Vector] | None = None
        self._proposed = False

    def propose(self, point: Vector, image: Vector) -> None:
        """Overwrite `image`, the plain step from `point`, with the point to visit next."""
        residual = self._scale * (image - point)
        size = math.sqrt(residual @ residual)
        if self._first == math.inf:
            self._first = size
        if self._proposed and self._last is not None:
            envelope = _ENVELOPE * self._first / (self.accepted + 1) ** _ENVELOPE_DECAY
            if not size <= min(_TOLERATED_RISE * self._best, envelope):
                image[:] = self._last[1]
                self.rejected += 1
                self.forget()
                return
            self.accepted += 1
        self._best = min(self._best, size)
        last, self._last, self._proposed = self._last, (residual, image.copy()), False
        if last is None:
            return
        slot = self._stored % len(self._gram)
        self._stored += 1
        count = min(self._stored, len(self._gram))
        changes = self._residual_changes[:count]
        np.subtract(residual, last[0], out=changes[slot])
        np.subtract(image, last[1], out=self._image_changes[slot])
        self._gram[slot, :count] = self._gram[:count, slot] = changes @ changes[slot]
        gram = self._gram[:count, :count].copy()
        gram.flat[:: count + 1] += _REGULARISATION * (gram.trace() + size * size)
        if (factors := Cholesky.of(gram)) is None:
            return
        mixture = factors.solve(changes @ residual)
        if mixture @ mixture < _LONGEST_JUMP**2:
            image -= mixture @ self._image_changes[:count]
            self._proposed = True
