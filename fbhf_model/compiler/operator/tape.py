"""Straight-line NumPy evaluation of a nonlinear expression, with its Jacobian.

One work vector holds the inputs and then each step's result. Every argument is an affine map of it.
"""

from functools import cached_property
from typing import Any

import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.linear.links import Links
from fbhf_solvers.problem.form import Field
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.elementwise import EVERYTHING, Interval, product_range
from ..monotonicity.intervals import image_of_box
from .jacobian_plan import JacobianPlan
from .operations import Elementwise
from .steps import Argument, Step

_SMALL = 150  # work entries up to which dense Jacobians beat sparse algebra's overhead


class Tape(Field):
    def __init__(self, inputs: int, steps: list[Step], output: Argument) -> None:
        self._inputs, self._steps, self._output = inputs, steps, output
        self._size = output.linear.shape[1]
        self._calls = [(step.operation.value, step.arguments, step.result) for step in steps]
        self.differentiable = all(step.operation.differentiable for step in steps)
        self.domain = self._domain()

    @np.errstate(divide="ignore", invalid="ignore")
    def _run(self, u: Vector) -> Vector:
        """Underflow and overflow are left to the caller, since the stopping test listens for them."""
        work = np.empty(self._size)
        work[: self._inputs] = u
        for value, arguments, result in self._calls:
            work[result] = value(*[argument(work) for argument in arguments])
        return work

    def value(self, u: Vector) -> Vector:
        return self._output(self._run(u))

    @np.errstate(all="ignore")
    def jacobian(self, u: Vector) -> LinearMap | None:
        if not self.differentiable:
            return None
        work = self._run(u)
        return self._dense_jacobian(work) if self._size <= _SMALL else self._plan.at(work)

    def groups(self, arguments: int, values: int) -> tuple[Indices, Indices]:
        links = Links()
        work, outputs = links.add(self._size), links.add(values)
        links.join(outputs, self._output.linear, work)
        for step in self._steps:
            results = work[step.result]
            for argument in (argument for argument in step.arguments if argument.varies):
                if isinstance(step.operation, Elementwise):
                    links.join(results, argument.linear, work)
                    continue
                entries, count = links.add(argument.offset.size), step.operation.parts(argument.offset.size)
                links.join(entries, argument.linear, work)
                parts = links.add(count)
                for nodes in entries, results:
                    links.tie(nodes, parts.repeat(nodes.size // count))
        labels = links.labels()
        return labels[work[:arguments]], labels[outputs]

    def _dense_jacobian(self, work: Vector) -> LinearMap:
        tangents = np.eye(self._size, self._inputs)
        for step in self._steps:
            for argument, slope in step.slopes(work):
                inner = argument.array @ tangents
                outer = slope.toarray() @ inner if isinstance(slope, LinearMap) else slope[:, None] * inner
                tangents[step.result] += outer
        return LinearMap.of(self._output.array @ tangents)

    @cached_property
    def _plan(self) -> JacobianPlan:
        return JacobianPlan(self._inputs, self._steps, self._output)

    @np.errstate(all="ignore")
    def slopes(self, u: Vector) -> Vector:
        """The Jacobian's diagonal, for a tape that acts entry by entry."""
        work, tangent = self._run(u), np.zeros(self._size)
        tangent[: self._inputs] = 1.0
        for step in self._steps:
            for argument, slope in step.slopes(work):
                tangent[step.result] += slope * argument.linear.apply(tangent)
        return self._output.linear.apply(tangent)

    @np.errstate(all="ignore")
    def ranges(self, box: Interval) -> tuple[Interval, Interval]:
        """Intervals that hold the values and the slopes over `box`, for a tape that acts entry by entry."""
        values: Any = np.zeros((2, self._size))
        slopes: Any = np.zeros((2, self._size))
        values[:, : self._inputs], slopes[:, : self._inputs] = box, 1.0
        for step in self._steps:
            assert isinstance(step.operation, Elementwise)
            rule = step.operation.function.ranges or (lambda *u: [EVERYTHING] * (len(u) + 1))
            value, *partials = rule(*(argument.over(values) for argument in step.arguments))
            values[0, step.result], values[1, step.result] = value
            for argument, partial in zip(step.arguments, partials):
                slopes[:, step.result] += product_range(partial, image_of_box(argument.linear, slopes))
        return self._output.over(values), image_of_box(self._output.linear, slopes)

    def _domain(self) -> Interval:
        """What the steps that read a single input demand of it."""
        box = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        for step in self._steps:
            first, *data = step.arguments
            if isinstance(step.operation, Elementwise) and first.entrywise:
                matrix = first.linear.tosparse()
                ends = step.operation.function.domain(*(datum.offset for datum in data))
                with np.errstate(all="ignore"):
                    low, high = np.sort([(end - first.offset) / matrix.data for end in ends], axis=0)
                np.fmax.at(box[0], matrix.indices, low)
                np.fmin.at(box[1], matrix.indices, high)
        return box[0][: self._inputs], box[1][: self._inputs]
