"""The forward steps that turn the conceptual algorithm into a method."""

import numpy as np

from ..runtime.arrays import Vector
from .conceptual import Iteration, Trial

_PARALLEL = 1e-15  # an angle that is only rounding


def method1(iteration: Iteration, trial: Trial) -> None:
    """z⁺ = z + γ (Π_T z − z)"""
    length = iteration.constants.relaxation * iteration.depth(trial) / trial.normal if trial.normal else 0.0
    iteration.split.move(iteration.previous, length, iteration.z)


def half_forward(iteration: Iteration, trial: Trial) -> None:
    """z⁺ = z̄ + α (A2 z − A2 z̄): FBHF. It is FBF if A1 = 0, and FB if A2 = 0."""
    iteration.split.move(iteration.previous, iteration.alpha, iteration.z)


class Method2:
    """z⁺ is the projection of the anchor on T ∩ Γ, with Γ = {u : <anchor − z, u − z> <= 0}. P is the identity."""

    def __init__(self, anchor: Vector) -> None:
        self.anchor = anchor.copy()
        # Γ is built on the last projection, even if the loop had to evaluate the operator short of it.
        self.projection = anchor.copy()

    def __call__(self, iteration: Iteration, trial: Trial) -> None:
        w, z = iteration.split.direction, self.projection
        depth = iteration.depth(trial) + float(w @ (z - iteration.previous))
        projection = project_on_two_halfspaces(self.anchor, z, w, depth)
        if projection is None:
            # T ∩ Γ is empty only if there is no solution; plain projections then expose a certificate.
            method1(iteration, trial)
            self.anchor[:] = iteration.z
        else:
            iteration.z[:] = projection
        self.projection[:] = iteration.z


def project_on_two_halfspaces(anchor: Vector, z: Vector, w: Vector, depth: float) -> Vector | None:
    """Project `anchor` on {u : <w, u − z> <= −depth, <anchor − z, u − z> <= 0}; None if that is empty."""
    if depth <= 0:
        return z.copy()
    back = anchor - z
    ww, wb, bb = float(w @ w), float(w @ back), float(back @ back)
    if ww == 0:
        return None
    length = (wb + depth) / ww
    if length * wb >= bb:  # the projection on T alone lies in Γ; this covers z = anchor and parallel normals
        return anchor - length * w
    along_boundary = w - (wb / bb) * back
    size = float(along_boundary @ along_boundary)
    if size <= _PARALLEL**2 * ww:
        return None
    return np.asarray(z - (depth / size) * along_boundary)
