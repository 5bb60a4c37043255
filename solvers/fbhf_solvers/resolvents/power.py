"""Σ weights |u|^p for p > 1 or p < 0, and −Σ weights u^p for 0 < p < 1; on u >= 0 unless `whole_line`.

The prox solves u ± c u^(p−1) = v. In log u, with the terms arranged to be positive on both sides, that equation
is monotone and convex or concave, so Newton's method needs no safeguard.
"""

from typing import Any

import numpy as np

from ..runtime.arrays import Vector
from ..runtime.errors import ModelError
from ..runtime.jit import kernel
from .box import nonnegative
from .power_cone import PowerCones
from .smooth import Smooth
from .triples import triples


@kernel
def _log_sum(a: float, b: float) -> tuple[float, float]:
    """log(e^a + e^b), and the share of e^a in the sum."""
    total = max(a, b) + np.log1p(np.exp(-abs(a - b)))
    return total, np.exp(a - total)


@kernel
def _roots(v: Vector, c: Vector, q: float, out: Vector) -> None:
    for i in range(v.size):
        if v[i] != v[i] or (q > 0 and v[i] <= 0):
            out[i] = 0 * v[i]
            continue
        log_v, log_c = np.log(abs(v[i])), np.log(c[i])
        u = min(log_v, (log_v - log_c) / q) if q > 0 else log_c / (1 - q)
        for _ in range(100):
            if q > 0:
                total, share = _log_sum(u, log_c + q * u)
                change = (total - log_v) / (share + q * (1 - share))
            elif v[i] >= 0:
                total, share = _log_sum(log_c + q * u, log_v)
                change = (u - total) / (1 - q * share)
            else:
                total, share = _log_sum(u, log_v)
                change = (total - log_c - q * u) / (share - q)
            u -= change
            if not abs(change) > 1e-10:
                break
        root = np.exp(u)
        # A short move is more accurate as a difference.
        move = c[i] * root**q
        out[i] = v[i] - np.sign(q) * move if move < 1e-3 * v[i] else root


class Power(Smooth):
    name = "prox of a power"

    def __init__(self, p: float, weights: Any, whole_line: bool = False) -> None:
        super().__init__(weights)
        if p in (0, 1) or not np.isfinite(p) or (whole_line and p < 1):
            raise ModelError(f"The power {p} is not strictly convex or concave there.")
        self.p, self.finite = float(p), bool(whole_line)

    def _solve(self, v: Vector, t: Vector) -> Vector:
        out = np.empty(self.size)
        _roots(np.abs(v) if self.finite else v, abs(self.p) * t, self.p - 1, out)
        return np.copysign(out, v) if self.finite else out

    def _values(self, u: Vector) -> Vector:
        return np.abs(u) ** self.p * (-1 if 0 < self.p < 1 else 1)

    def _slope(self, u: Vector) -> Vector:
        return abs(self.p) * np.copysign(np.abs(u) ** (self.p - 1), u) * (1 if self.p > 1 else -1)

    def _curvature(self, u: Vector) -> Vector:
        curvature = abs(self.p * (self.p - 1)) * np.abs(u) ** (self.p - 2)
        return curvature if self.finite else np.where(u > 0, curvature, np.inf)

    def _epigraph(self, u: Any, t: Any) -> list:
        p = self.p
        entries, exponent = (
            ((t, 1.0, u), 1 / p) if p > 1 else ((u, 1.0, -t), p) if p > 0 else ((t, u, 1.0), 1 / (1 - p))
        )
        signs = [(u, 0, nonnegative(self.size))] if p > 1 and not self.finite else []
        return [(*triples(*entries), PowerCones(np.full(self.size, exponent))), *signs]

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return np.maximum(d, 0) * (self.p < 1), 0.0
