"""A problem together with everything derived from it that a re-solve can keep."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..linear import LinearMap
from ..resolvents.block_sum import BlockSum
from ..runtime.arrays import Vector
from .form import Candidate, Problem, Term
from .scaling import Scaling, equilibrate

Kept = TypeVar("Kept")
_EPSILON = 1e-16
_MANY = 300  # entries, from which looking for a zero vector costs far less than its product


def _same(these: Iterable[Any], those: Iterable[Any]) -> bool:
    these, those = list(these), list(those)
    return len(these) == len(those) and all(a is b for a, b in zip(these, those))


def _matrices(problem: Problem) -> list[Any]:
    terms = [part for term in problem.terms for part in (term.field, term.inner, term.outer)]
    return [problem.psd, problem.linear, problem.K, *terms]


def _term_jacobian(term: Term, x: Vector) -> LinearMap | None:
    core = term.field.jacobian(term.argument(x)) if term.field.differentiable else None
    return None if core is None else term.left @ (core @ term.inner)


def _sharpened(blocks: BlockSum, points: Vector, slopes: Vector, steps: Vector, primal: bool) -> Vector:
    """A resolvent's subgradient is a difference of two points, which loses a slight slope at a large point.

    Smooth functions get their own gradient there. Returns u²/step for the entries of the other functions.
    """
    blur = np.zeros(points.size)
    for resolvent, at in blocks.blocks:
        if resolvent.indicator:
            continue
        u, rates = points[at], 1 / steps[at] if primal else steps[at]
        if resolvent.curved:
            exact, (lower, upper) = resolvent.gradient(u), resolvent.bounds()
            better = (resolvent.stiffness(u) < rates) & np.isfinite(exact) & (lower < u) & (u < upper)
            slopes[at] = np.where(better, exact, slopes[at])
        else:
            blur[at] = u * u * rates
    return blur


class Workspace:
    def __init__(self, problem: Problem, earlier: "Workspace | None" = None) -> None:
        self.problem, self.n, self.m = problem, problem.size, problem.rows
        if earlier and earlier.n == self.n and _same(problem.direct, earlier.problem.direct):
            self.g: BlockSum = earlier.g
        else:
            self.g = BlockSum(self.n, [(block.resolvent, block.indices) for block in problem.direct])
        if earlier and _same(problem.composed, earlier.problem.composed):
            self.h: BlockSum = earlier.h
        else:
            self.h = BlockSum(self.m, problem.row_blocks)
        self.nonlinear = tuple(term for term in problem.terms if not term.field.linear)
        self.curved = bool(self.nonlinear) or self.g.curved or self.h.curved
        """Whether the problem's scale depends on the point."""
        self.symmetric = not problem.linear.chains and all(
            term.field.symmetric and term.outer is None for term in problem.terms
        )
        self.evaluations = 0
        self._kept: dict[str, Any] = earlier._kept if earlier and self._has_structure_of(earlier) else {}

    def _has_structure_of(self, other: "Workspace") -> bool:
        return _same(_matrices(self.problem), _matrices(other.problem)) and all(
            ours is theirs or np.array_equal(ours.groups, theirs.groups)  # type: ignore[arg-type]
            for ours, theirs in ((self.g, other.g), (self.h, other.h))
        )

    def kept(self, name: str, make: Callable[[], Kept]) -> Kept:
        """A value that depends only on the matrices, made once for all solves that share them."""
        if name not in self._kept:
            self._kept[name] = make()
        return self._kept[name]

    def recalled(self, name: str) -> Any:
        return self._kept.get(name)

    def keep(self, name: str, value: Any) -> None:
        self._kept[name] = value

    def borrow(self, other: "Workspace", *names: str) -> None:
        """Share values with a problem that differs only by a small diagonal term."""
        self._kept.update({name: other._kept[name] for name in names if name in other._kept})

    @property
    def scaling(self) -> Scaling:
        return self._kept["scaling"]

    def scaling_at(self, x: Vector, local: bool = False) -> Scaling:
        """`local` takes every curvature at x. At a mere start, a term's bound says more, and a set's says nothing."""
        jacobian = self.jacobian(x, prefer_bounds=not local) or self.matrix
        if local and (self.g.curved or self.h.curved):
            on_x, on_rows = (
                LinearMap.diagonal(np.nan_to_num(stiffness, posinf=0.0))
                for stiffness in (self.g.stiffness(x), self.h.stiffness(self.rows_at(x).clip(*self.h.bounds)))
            )
            jacobian = jacobian + on_x + self.problem.K.T @ (on_rows @ self.problem.K)
        return equilibrate(jacobian, self.symmetric, self.problem.K, self.g, self.h)

    @property
    def matrix(self) -> LinearMap:
        """The Jacobian of F's affine terms."""

        def add_up() -> LinearMap:
            problem, origin = self.problem, np.zeros(self.n)
            parts = [_term_jacobian(term, origin) for term in problem.terms if term.field.linear]
            return LinearMap.sum([problem.psd, problem.linear, *(part for part in parts if part is not None)])

        return self.kept("matrix", add_up)

    @cached_property
    def offset(self) -> Vector:
        """F's affine terms at 0."""
        out = self.problem.offset.copy()
        for term in self.problem.terms:
            if term.field.linear:
                term.left.add_to(term.field.value(term.offset.copy()), out)
        return out

    def jacobian(self, x: Vector, prefer_bounds: bool = False) -> LinearMap | None:
        """F's Jacobian, or None if a term has none. It is the same object every time if F is affine.

        With `prefer_bounds`, a cocoercive term gives the bound on its Jacobian instead.
        """
        parts = [self.matrix]
        for term in self.nonlinear:
            bounded = prefer_bounds and term.field.curvature is not None
            part = term.curvature_bound if bounded else _term_jacobian(term, x)
            if part is None:
                return None
            parts.append(part)
        return LinearMap.sum(parts)

    def operator(self, x: Vector) -> Vector:
        self.evaluations += 1
        if self.n >= _MANY and not self.nonlinear and not x.any():
            return self.offset.copy()
        return self.problem.operator(x)

    def rows_at(self, x: Vector) -> Vector:
        """Kx + b"""
        out = self.problem.b.copy()
        self.problem.K.add_to(x, out)
        return out

    def pair_at(
        self, x: Vector, normal: Vector, u: Vector, y: Vector, tau: Vector, sigma: Vector
    ) -> Candidate:
        """Round approximate subgradients to exact ones, by one resolvent of each block."""
        point, x_bar = x + tau * normal, np.empty(self.n)
        self.g.prox(point, tau, x_bar)
        y_bar, u_bar = np.empty(self.m), np.empty(self.m)
        self.h.dual_prox(y + sigma * u, sigma, y_bar, u_bar)
        return self.candidate(point, x_bar, u_bar, y_bar, tau, sigma)

    def candidate(
        self, point: Vector, x: Vector, u: Vector, y: Vector, tau: Vector, sigma: Vector
    ) -> Candidate:
        """x is the resolvent of g at `point`, and (u, y) came from that of h. The arrays are copied."""
        normal, y = (point - x) / tau, y.copy()
        blur = np.concatenate(
            [_sharpened(self.g, x, normal, tau, True), _sharpened(self.h, u, y, sigma, False)]
        )
        return Candidate(x.copy(), normal, u.copy(), y, blur=_EPSILON * blur if blur.any() else None)

    @cached_property
    def operator_work(self) -> float:
        """The cost of one evaluation of F, in nanoseconds."""
        problem = self.problem
        terms = sum(2 * t.inner.work + t.field.work + 10 * t.offset.size + 10_000 for t in problem.terms)
        return problem.psd.work + problem.linear.work + terms + self.n
