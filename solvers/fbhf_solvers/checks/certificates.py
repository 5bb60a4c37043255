"""Proofs that a problem has no solution, checked on its own data.

With F = Mx + q + Σ Lφ, any solution satisfies, for every direction d and every η,

    0 <= <q, d> + Σ sup <φ, Lᵀd> + g∞(d) + h∞(Kd) + σ_g(Mᵀd − Kᵀη) + σ_h(η) − <η, b>

where σ is the support function of a domain and ∞ marks a recession function. A negative right side proves
that there is none; with d = 0 it proves that the constraints are infeasible. The sum is finite only if certain
products vanish. Each entry of those must vanish to the rounding of its own terms, so no scale plays a part.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..linear import LinearMap
from ..linear.systems.iterative import least_norm
from ..problem.form import Candidate
from ..problem.sizes import Sizes
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from . import cone_members

_ROUNDING = 1e-14  # of its own terms: what may be left of an entry that must vanish
# Of the terms of the right side. Constraints that fail by less than the tolerance are reconciled afterwards.
_CLEARLY_UNBOUNDED, _CLEARLY_INFEASIBLE = 1e-9, 1e-13
_NOISE_LEVELS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)  # of a direction's largest entry; smaller ones are dropped
_PROMISING = 1e3  # the margin over what the leftovers could give back, from which a direction is worked on
_CORRECTABLE = 1e-2  # a leftover that a small correction may remove
_NEARLY = 1e-4  # of its own terms: an entry that is about to vanish
_SAME_NOISE = 1e2  # times the largest leftover: an entry that is smaller is taken to be one too
_CORRECTIONS, _CORRECTION_STEPS = 8, 200
_VERY_FAR = (1e100, 1e200)
_GAIN = 0.5  # correcting goes on while it leaves less than this share


@dataclass(frozen=True)
class Certificate:
    ray: Vector
    y: Vector
    normal: Vector
    margin: float
    """How far the right side is below zero."""


@dataclass
class _Product:
    """Σ sign · linear · direction[part] over `sources`, and what is left of the entries that must vanish."""

    sources: list[tuple[float, LinearMap, slice]]
    value: Vector
    leftover: Vector

    def sizes(self, direction: Vector) -> Vector:
        parts = [linear.magnitudes(np.abs(direction[part])) for _, linear, part in self.sources]
        return np.sum(parts, axis=0) + 1e-300


@dataclass
class _Attempt:
    direction: Vector
    normal: Vector
    terms: list[float]
    products: list[_Product]
    doubt: float
    """What the leftovers could add to the right side at a point of the data's size."""
    rounding: float

    @property
    def margin(self) -> float:
        return -sum(self.terms) - self.rounding * sum(map(abs, self.terms))

    def leftover(self) -> float:
        """The largest share of its own terms that is left of an entry."""
        shares = [peak(p.leftover / p.sizes(self.direction)) for p in self.products if p.leftover.any()]
        return max(shares, default=0.0)

    def corrected(self) -> Vector:
        """The direction after the least relative change of its entries that cancels the leftovers."""
        direction, weights, excesses, noise = self.direction, [], [], _SAME_NOISE * self.leftover()
        for product in self.products:
            sizes = product.sizes(direction)
            vanishing = (product.leftover != 0) | (np.abs(product.value) < _NEARLY * sizes)
            weights.append(vanishing * (sizes > 1e-300) / sizes)
            # Noise of the harmless sign must go too, as it may be all that balances the other.
            harmless = (product.leftover == 0) & (np.abs(product.value) < min(noise, _NEARLY) * sizes)
            excesses.append(np.where(harmless, product.value, product.leftover))
        stops = np.cumsum([weight.size for weight in weights])

        def forward(change: Vector) -> Vector:
            moved = direction * change
            return np.concatenate(
                [
                    weight * sum(sign * linear.apply(moved[part]) for sign, linear, part in product.sources)
                    for product, weight in zip(self.products, weights)
                ]
            )

        def backward(shares: Vector) -> Vector:
            out = np.zeros(direction.size)
            for product, weight, own in zip(self.products, weights, np.split(shares, stops)):
                for sign, linear, part in product.sources:
                    out[part] += sign * linear.T.apply(weight * own)
            return direction * out

        shares = np.concatenate([weight * excess for excess, weight in zip(excesses, weights)])
        return direction * (1 - least_norm(forward, backward, shares, 1e-10, _CORRECTION_STEPS)[0])


class CertificateSearch:
    """Turns the direction in which iterates drift into a proof, where there is one nearby."""

    def __init__(self, work: Workspace, sizes: Sizes) -> None:
        self._work, self._sizes = work, sizes
        self._worth_correcting = _CORRECTABLE

    def infeasibility(self, y: Vector) -> Certificate | None:
        """A Farkas certificate near the direction y."""
        return self._search(np.zeros(self._work.n), y) if self._work.m else None

    def unboundedness(self, ray: Vector, y: Vector) -> Certificate | None:
        """A proof near the direction (ray, y) that there is no solution."""
        work = self._work
        return self._search(ray, np.zeros(work.m) if work.symmetric else y) if work.matrix.explicit else None

    def levels_off(self, start: Candidate, ray: Vector) -> bool:
        """Whether one can go on for ever along about this ray, while the objective falls to a finite limit."""
        for direction in self._without_noise(ray, np.zeros(self._work.m)):
            attempt = self._attempt(direction)
            level = sum(attempt.terms) <= _NEARLY * sum(map(abs, attempt.terms))
            recedes = attempt.direction.any() and level and attempt.leftover() <= _NEARLY
            if recedes and self._late_fall(start, attempt.direction[: self._work.n]) <= _ROUNDING:
                return True
        return False

    def _late_fall(self, start: Candidate, ray: Vector) -> float:
        """What the curved terms still gain very far along the ray. A logarithm has no slope there, but gains."""
        work, fall = self._work, 0.0
        moved = work.h.recession(work.problem.K.apply(ray))[0]
        for blocks, point, direction in (work.g, start.x, ray), (work.h, start.u, moved):
            for resolvent, place in blocks.blocks:
                if resolvent.curved:
                    near, far = (resolvent.value(point[place] + t * direction[place]) for t in _VERY_FAR)
                    fall += near - far
        return fall

    def _search(self, ray: Vector, y: Vector) -> Certificate | None:
        best, least = None, math.inf
        for direction in self._without_noise(ray, y):
            attempt = self._attempt(direction)
            if not attempt.margin > attempt.doubt:
                break
            if (leftover := attempt.leftover()) < least:
                best, least = attempt, leftover
            if leftover <= _ROUNDING or attempt.margin < _PROMISING * attempt.doubt:
                break
        if best is not None and _ROUNDING < least < self._worth_correcting:
            # A feasible problem can come this close again and again, so the next try must be closer.
            self._worth_correcting = _GAIN * least
            best, least = self._sharpened(best, least)
        if best is None or not least <= _ROUNDING:
            return None
        return Certificate(
            best.direction[: self._work.n], best.direction[self._work.n :], best.normal, best.margin
        )

    def _without_noise(self, ray: Vector, y: Vector) -> Iterator[Vector]:
        """The direction at unit size, with more and more of its small entries set to zero."""
        work = self._work
        ray, y = work.g.recession(ray)[0] if ray.any() else ray, work.h.support(y)[0] if y.any() else y
        direction = np.concatenate([ray, y])
        sizes = np.abs(direction) / np.concatenate([work.scaling.primal, work.scaling.dual])
        largest, count = peak(sizes), -1
        for level in _NOISE_LEVELS if 0 < largest < np.inf else ():
            kept = sizes > level * largest
            if count != (count := int(kept.sum())):
                yield direction * kept / largest

    def _sharpened(self, attempt: _Attempt, leftover: float) -> tuple[_Attempt, float]:
        for _ in range(_CORRECTIONS):
            corrected = attempt.corrected()
            following = self._attempt(corrected)
            if not following.leftover() < _GAIN * leftover:
                # A level set's support function shifts every direction a little, so aim off by that shift.
                following = self._attempt(2 * corrected - following.direction)
            left = following.leftover()
            if not (following.margin > 0 and left < _GAIN * leftover):
                break
            attempt, leftover = following, left
            if leftover <= _ROUNDING:
                break
        return attempt, leftover

    def _attempt(self, direction: Vector) -> _Attempt:
        work, sizes = self._work, self._sizes
        problem, scaling = work.problem, work.scaling
        on_x, on_rows = slice(0, work.n), slice(work.n, None)
        ray, y = direction[on_x], direction[on_rows]
        terms: list[float] = []
        products, sources, doubt, push = [], [], 0.0, np.zeros(work.n)
        if y.any():
            y, support = cone_members.support(work.h, y)
            terms += [support, *_signed_parts(-y * problem.b)]
            push -= problem.K.T.apply(y)
            sources.append((-1.0, problem.K.T, on_rows))
        if ray.any():
            ray, slope = cone_members.recession(work.g, ray)
            moved = problem.K.apply(ray)
            allowed, row_slope = cone_members.recession(work.h, moved)
            terms += [slope, row_slope, *_signed_parts(work.offset * ray)]
            products.append(_Product([(1.0, problem.K, on_x)], moved, moved - allowed))
            doubt += peak(scaling.dual * (moved - allowed)) * sizes.largest_operator
            transposed = work.matrix if work.symmetric else work.matrix.T
            transposed.add_to(ray, push)
            sources.append((1.0, transposed, on_x))
            for term in work.nonlinear:
                change = term.left.T.apply(ray)
                bounded, growth = term.field.support(change)
                terms.append(growth)
                products.append(_Product([(1.0, term.left.T, on_x)], change, change - bounded))
                unit = peak(term.left.T.magnitudes(scaling.primal)) or 1.0
                doubt += peak(change - bounded) / unit * sizes.largest_operator
        normal, support = cone_members.support(work.g, push)
        products.append(_Product(sources, push, push - normal))
        doubt += peak(scaling.primal * (push - normal)) * sizes.largest_row
        rounding = _CLEARLY_UNBOUNDED if ray.any() else _CLEARLY_INFEASIBLE
        return _Attempt(np.concatenate([ray, y]), normal, [*terms, support], products, doubt, rounding)


def _signed_parts(products: Vector) -> tuple[float, float]:
    """Kept apart, so that a sum that is negative only by rounding proves nothing."""
    return float(products[products > 0].sum()), float(products[products < 0].sum())
