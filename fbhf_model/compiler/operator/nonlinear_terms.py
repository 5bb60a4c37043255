"""The nonlinear parts `left φ(inner x + offset)` of an operator, and what the rules say about each."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.form import Field, Term
from fbhf_solvers.runtime.arrays import Vector

from ...expressions.elementwise import Interval, product_range
from ..monotonicity.intervals import image_of_box
from ..monotonicity.probes import common_weight, row_weights
from .tape import Tape
from .verdicts import Verdict

Box = Callable[[], Interval]
"""Gives the bounds on x. A verdict that calls it holds only while they stay as they are."""


@dataclass(frozen=True, eq=False)
class Assessed:
    """A part in the form that the backend gets. If it is cocoercive, its field has a curvature."""

    term: Term
    verdict: Verdict
    reason: str
    least_slope: Vector | None = None
    """m such that the term less innerᵀ diag(m) inner x is monotone."""

    @cached_property
    def without_curvature(self) -> Term:
        term = self.term
        if term.field.curvature is None:
            return term
        field = copy.copy(term.field)
        if field.lipschitz is None:
            field.lipschitz = float(np.max(term.field.curvature))
        field.curvature = None
        return Term(term.label, field, term.inner, term.offset, term.outer)


class Part(ABC):
    def __init__(self, label: str, field: Field, inner: LinearMap, offset: Vector, left: LinearMap) -> None:
        self.term = Term(label, field, inner, offset, left)

    @abstractmethod
    def assess(self, box: Box) -> Assessed: ...

    def jacobian(self, x: Vector) -> LinearMap:
        """Good for its signs only: a user's function is taken to be the identity, and is not called."""
        term = self.term
        core = term.field.jacobian(term.argument(x)) if isinstance(term.field, Tape) else None
        if core is None:
            return (
                term.left @ term.inner if term.left.shape[1] == term.offset.size else LinearMap((x.size,) * 2)
            )
        return term.left @ (core @ term.inner)

    def _with_field(self, field: Field) -> Term:
        return Term(self.term.label, field, self.term.inner, self.term.offset)

    def _unmatched(self) -> Assessed:
        return Assessed(self.term, Verdict.UNVERIFIED, "not of the form B.T @ G(B @ x + c)")


class GeneralPart(Part):
    def assess(self, box: Box) -> Assessed:
        return Assessed(self.term, Verdict.UNVERIFIED, "no rule decides whether it is monotone")


class Scaled(Field):
    """A nonnegative multiple of a field."""

    def __init__(self, field: Field, weight: float) -> None:
        self._field, self._weight = field, weight
        self.symmetric, self.linear, self.differentiable = field.symmetric, field.linear, field.differentiable
        self.curvature = None if field.curvature is None else weight * field.curvature
        self.lipschitz = None if field.lipschitz is None else weight * field.lipschitz
        self.image = product_range(field.image, (weight, weight))

    def value(self, u: Vector) -> Vector:
        return self._weight * self._field.value(u)

    def jacobian(self, u: Vector) -> LinearMap | None:
        jacobian = self._field.jacobian(u)
        return None if jacobian is None else jacobian * self._weight


class DeclaredPart(Part):
    """A user's function."""

    verdict, reason = Verdict.DECLARED, "declared monotone"

    def assess(self, box: Box) -> Assessed:
        term = self.term
        weight = common_weight(row_weights(term.left, term.inner), term.inner)
        if weight is None or weight < 0:
            return self._unmatched()
        field = term.field if weight == 1 else Scaled(term.field, weight)
        return Assessed(self._with_field(field), self.verdict, self.reason)


class SoftmaxPart(DeclaredPart):
    verdict, reason = Verdict.PROVED, "the gradient of log_sum_exp"

    def __init__(self, label: str, field: Field, inner: LinearMap, offset: Vector, left: LinearMap) -> None:
        field = copy.copy(field)
        field.curvature, field.symmetric, field.image = 0.5, True, (0.0, 1.0)
        super().__init__(label, field, inner, offset, left)


class Separable(Field):
    """weights * φ(u), entry by entry.

    Past `limits`, which the variables' bounds keep u within, it is held constant. So it is monotone also at
    the infeasible points that an iteration visits.
    """

    separable = True

    def __init__(self, tape: Tape, weights: Vector, limits: Interval | None = None) -> None:
        self._tape, self._limits, self.domain = tape, limits, tape.domain
        self._weights = None if (weights == 1).all() else weights

    def _held(self, u: Vector) -> Vector:
        return u if self._limits is None else np.minimum(np.maximum(u, self._limits[0]), self._limits[1])

    def value(self, u: Vector) -> Vector:
        value = self._tape.value(self._held(u))
        # An entry that no row uses may be outside the domain.
        return value if self._weights is None else np.where(self._weights == 0, 0.0, self._weights * value)

    def jacobian(self, u: Vector) -> LinearMap:
        held = self._held(u)
        slopes = np.where(held == u, self._tape.slopes(held), 0.0)
        return LinearMap.diagonal(slopes if self._weights is None else self._weights * slopes)


class ElementwisePart(Part):
    """φ acts entry by entry, so interval arithmetic can bound its slope."""

    @np.errstate(all="ignore")
    def assess(self, box: Box) -> Assessed:
        term, tape = self.term, self.term.field
        assert isinstance(tape, Tape)
        weights = row_weights(term.left, term.inner)
        if weights is None:
            return self._unmatched()
        weights[np.abs(weights - 1) < 1e-14] = 1.0
        image, (least, most) = self._ranges(tape, weights, (-np.inf, np.inf))
        everywhere = bool((least >= 0).all())
        whole_line = not any(np.isfinite(end).any() for end in tape.domain)
        limits = None
        if not (everywhere and whole_line):
            low, high = (end + term.offset for end in image_of_box(term.inner, box()))
            if np.isfinite(low).any() or np.isfinite(high).any():
                limits = low, high
                image, (least, _) = self._ranges(tape, weights, limits)
        field = Separable(tape, weights, limits)
        field.image, field.symmetric = image, bool((least >= 0).all())
        if whole_line and np.isfinite(most).all() and most.any() and everywhere:
            field.curvature = np.maximum(most, 1e-12 * most.max())
        floor = least if np.isfinite(least).all() else None
        if not field.symmetric:
            return Assessed(
                self._with_field(field), Verdict.UNVERIFIED, "elementwise, and it may decrease", floor
            )
        reason = "elementwise and nondecreasing" + ("" if everywhere else " within the bounds")
        return Assessed(self._with_field(field), Verdict.PROVED, reason, floor)

    @staticmethod
    def _ranges(tape: Tape, weights: Vector, limits: Interval) -> tuple[Interval, Interval]:
        """Each sign is taken apart, which is what shows that u|u| rises."""
        low, high = (np.broadcast_to(end, weights.shape) for end in limits)
        middle = np.clip(0.0, low, high)
        below, above = tape.ranges((low, middle)), tape.ranges((middle, high))
        image, slope = ((np.minimum(a[0], b[0]), np.maximum(a[1], b[1])) for a, b in zip(below, above))
        return product_range(image, (weights, weights)), product_range(slope, (weights, weights))
