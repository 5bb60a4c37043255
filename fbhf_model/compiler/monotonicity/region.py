"""What the rules may assume about x: its bounds and its linear equalities."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fbhf_solvers.runtime.arrays import Vector

from ...expressions.bounds import Bounds
from ...expressions.deadline import check_deadline
from ...expressions.walking import parameters_of
from ..affine.extraction import Affine
from ..affine.layout import Layout
from ..model import Model


class Region:
    """Each is read only if a rule asks for it, so most verdicts outlive changes to them."""

    def __init__(self, model: Model, layout: Layout, equalities: Callable[[], Affine | None]) -> None:
        self._model, self._layout, self._equalities = model, layout, equalities
        self._bounds: Bounds | None = None
        self._box: tuple[Vector, Vector] | None = None

    def box(self) -> tuple[Vector, Vector]:
        if self._box is None:
            self._bounds = Bounds(self._model.constraints)
            lower, upper = np.full(self._layout.size, -np.inf), np.full(self._layout.size, np.inf)
            for variable in self._model.variables:
                check_deadline()
                low, high = self._bounds.box(variable)
                if (place := self._layout.plain_place(variable)) is not None:
                    lower[place], upper[place] = low, high
                    continue
                entries = self._layout.entries(variable)
                np.maximum.at(lower, entries.columns, low[entries.rows] / entries.values)
                np.minimum.at(upper, entries.columns, high[entries.rows] / entries.values)
            self._box = lower, upper
        return self._box

    @cached_property
    def equalities(self) -> Affine | None:
        found = self._equalities()
        return found if found is not None and found.offset.size else None

    def outlives(self, changed: set[int]) -> bool:
        """Whether all that was read still holds after these parameters changed."""
        if self._bounds is not None and self._bounds.parameters & changed:
            return False
        return vars(self).get("equalities") is None or not self._in_constraints & changed

    @cached_property
    def _in_constraints(self) -> set[int]:
        return {parameter.id for parameter in parameters_of(*self._model.constraints)}

    def centre(self) -> Vector:
        """A point inside the bounds, and inside the cone of each semidefinite variable."""
        lower, upper = self.box()
        point = np.zeros(lower.size)
        for variable in self._model.variables:
            if sign := variable.attributes["PSD"] - variable.attributes["NSD"]:
                identity = np.broadcast_to(sign * np.eye(variable.shape[-1]), variable.shape)
                point[self._layout.place(variable)] = self._layout.pack(variable, identity)
        margin = np.minimum(1.0, (upper - lower) / 2)
        return np.minimum(np.maximum(point, lower + margin), upper - margin)

    def pair_along(self, direction: Vector) -> tuple[Vector, Vector]:
        """Two points within the bounds that differ by a multiple of `direction`."""
        (lower, upper), centre = self.box(), self.centre()
        direction = direction / np.linalg.norm(direction)
        room = np.minimum(centre - lower, upper - centre)
        moves = (direction != 0) & (room > 0)
        step = 0.5 * np.min(room[moves] / np.abs(direction[moves]), initial=1.0)
        return centre + step * direction, centre - step * direction
