"""Proofs that a problem has no solution, checked on its own data.

With F = Mx + q + Σ Lφ, any solution satisfies, for every direction d and every η,

    0 <= <q, d> + Σ sup <φ, Lᵀd> + g∞(d) + h∞(Kd) + σ_g(Mᵀd − Kᵀη) + σ_h(η) − <η, b>

where σ is the support function of a domain and ∞ marks a recession function. A negative right side proves
that there is none; with d = 0 it proves that the constraints are infeasible.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..linear import LinearMap
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from .sizes import Sizes

_RADIUS = 1e6  # no solution within this multiple of the data's size
_CANCELLATION = 1e-9  # what must vanish does so to this share of its own terms
_ROUNDING = 1e-14
_CUTOFFS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)


@dataclass(frozen=True)
class Certificate:
    ray: Vector
    y: Vector
    normal: Vector
    leftover: float = 0.0
    """The share of its terms that remains of what must vanish. Above rounding, it may be ill-conditioning."""


@dataclass
class _Leftover:
    """A vector that must vanish, made by the products `sources`, and what it would be multiplied by."""

    vector: Vector
    scale: Vector
    reach: float
    sources: list[tuple[LinearMap, Vector]]

    def share(self) -> float:
        if not self.vector.any():
            return 0.0
        terms = self.scale * sum(linear.magnitudes(np.abs(v)) for linear, v in self.sources)
        return float(np.max(np.maximum(self.scale * np.abs(self.vector) - _ROUNDING, 0) / (terms + 1e-300)))


def infeasibility(work: Workspace, sizes: Sizes, y: Vector) -> Certificate | None:
    """A Farkas certificate near the direction y, if there is one."""
    return _search(work, sizes, np.zeros(work.n), y) if work.m else None


def unboundedness(work: Workspace, sizes: Sizes, ray: Vector, y: Vector) -> Certificate | None:
    """A proof near the direction (ray, y) that there is no solution, if there is one."""
    if not work.matrix.explicit:
        return None
    return _search(work, sizes, ray, np.zeros(work.m) if work.symmetric else y)


def _search(work: Workspace, sizes: Sizes, ray: Vector, y: Vector) -> Certificate | None:
    found = None
    for clean_ray, clean_y in _without_noise(work, ray, y):
        certificate, terms, leftovers = _bound(work, sizes, clean_ray, clean_y)
        margin = -sum(terms)
        doubt = sum(peak(part.scale * part.vector) * part.reach for part in leftovers)
        if not margin > max(doubt, _CANCELLATION * sum(map(abs, terms))):
            break
        if margin > _RADIUS * doubt:
            leftover = max(part.share() for part in leftovers)
            if leftover <= (found.leftover if found else _CANCELLATION):
                found = replace(certificate, leftover=leftover)
        if margin < 1e3 * doubt:
            break
    return found


def _without_noise(work: Workspace, ray: Vector, y: Vector) -> Iterator[tuple[Vector, Vector]]:
    """The direction at unit size, with more and more of its small entries set to zero."""
    ray_size, y_size = np.abs(ray) / work.scaling.primal, np.abs(y) / work.scaling.dual
    largest = max(peak(ray_size), peak(y_size))
    if 0 < largest < np.inf:
        for cutoff in _CUTOFFS:
            yield ray * (ray_size > cutoff * largest) / largest, y * (y_size > cutoff * largest) / largest


def _bound(
    work: Workspace, sizes: Sizes, ray: Vector, y: Vector
) -> tuple[Certificate, list[float], list[_Leftover]]:
    problem, scaling = work.problem, work.scaling
    terms: list[float] = []
    leftovers = []
    push, sources = np.zeros(work.n), []
    if y.any():
        y, support = work.h.support(y)
        terms += [support, *_signed_parts(-y * problem.b)]
        push -= problem.K.T.apply(y)
        sources.append((problem.K.T, y))
    if ray.any():
        ray, slope = work.g.recession(ray)
        moved = problem.K.apply(ray)
        allowed, row_slope = work.h.recession(moved)
        terms += [slope, row_slope, *_signed_parts(work.offset * ray)]
        leftovers.append(_Leftover(moved - allowed, scaling.dual, sizes.largest_force, [(problem.K, ray)]))
        transposed = work.matrix if work.symmetric else work.matrix.T
        transposed.add_to(ray, push)
        sources.append((transposed, ray))
        for term in work.nonlinear:
            change = term.left.T.apply(ray)
            bounded, growth = term.field.support(change)
            terms.append(growth)
            scale = 1 / (peak(term.left.T.magnitudes(scaling.primal)) or 1.0)
            leftovers.append(
                _Leftover(
                    change - bounded, np.full(change.size, scale), sizes.largest_force, [(term.left.T, ray)]
                )
            )
    normal, support = work.g.support(push)
    terms.append(support)
    leftovers.append(_Leftover(push - normal, scaling.primal, sizes.largest_row, sources))
    return Certificate(ray, y, normal), terms, leftovers


def _signed_parts(products: Vector) -> tuple[float, float]:
    """Kept apart, so that a sum that is negative only by rounding proves nothing."""
    return float(products[products > 0].sum()), float(products[products < 0].sum())
