"""One step of a tape: an operation on affine maps of the work vector."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Vector

from ...expressions.elementwise import Interval
from ..monotonicity.intervals import image_of_box
from .operations import Operation, Slope

_STEEP = 1e8  # stands in for an infinite slope


class Argument:
    """`linear @ work + offset`"""

    def __init__(self, linear: LinearMap, offset: Vector, compact: bool = False) -> None:
        """`compact` lets a constant with equal entries be one float."""
        self.linear, self.offset, self.varies = linear, offset, bool(linear.chains)
        self._constant = float(offset[0]) if compact and (offset == offset[0]).all() else offset
        self._view = None
        if self.varies and self.entrywise and not offset.any():
            matrix = linear.tosparse()
            if (matrix.data == 1).all() and (np.diff(matrix.indices) == 1).all():
                self._view = slice(int(matrix.indices[0]), int(matrix.indices[-1]) + 1)

    @cached_property
    def entrywise(self) -> bool:
        """Whether each entry follows exactly one entry of the work vector."""
        return self.linear.is_sparse and bool((np.diff(self.linear.tosparse().indptr) == 1).all())

    @cached_property
    def array(self) -> Vector:
        return self.linear.toarray()

    def __call__(self, work: Vector) -> Any:
        if self._view is not None:
            return work[self._view]
        if not self.varies:
            return self._constant
        out = self.offset.copy()
        self.linear.add_to(work, out)
        return out

    def over(self, box: Interval) -> Interval:
        low, high = image_of_box(self.linear, box)
        return low + self.offset, high + self.offset


@dataclass(frozen=True)
class Step:
    operation: Operation
    arguments: tuple[Argument, ...]
    result: slice

    def slopes(self, work: Vector) -> list[tuple[Argument, Any]]:
        values = [argument(work) for argument in self.arguments]
        varying = [(k, argument) for k, argument in enumerate(self.arguments) if argument.varies]
        return [(argument, _finite(self.operation.slope(k, *values), argument)) for k, argument in varying]


def _finite(slope: Any, argument: Argument) -> Slope:
    if isinstance(slope, LinearMap):
        return slope
    if np.shape(slope) != argument.offset.shape:
        slope = np.full(argument.offset.size, slope)
    return slope if np.isfinite(slope).all() else np.nan_to_num(slope, posinf=_STEEP, neginf=-_STEEP)
