"""Affine expressions whose data follow the parameters."""

from collections.abc import Callable, Sequence
from operator import is_
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.deadline import check_deadline
from ...expressions.degree import Survey
from ..affine.extraction import Extractor, Form
from ..affine.layout import Layout
from ..affine.parametric import now


class Kept:
    """A result that is made again only when one of its inputs is a different object."""

    def __init__(self, make: Callable[..., Any]) -> None:
        self._make = make
        self._inputs: tuple[Any, ...] | None = None

    def __call__(self, *inputs: Any) -> Any:
        if (
            self._inputs is None
            or len(inputs) != len(self._inputs)
            or not all(map(is_, inputs, self._inputs))
        ):
            check_deadline()
            self._result = self._make(*inputs)
            self._inputs = inputs
        return self._result


class Reading:
    """Expressions end to end. `map` and `offset` stay the same objects until a parameter changes them."""

    def __init__(self, extractor: Extractor, expressions: Sequence[cp.Expression]) -> None:
        with np.errstate(all="ignore"):
            self._form = Form.stack([extractor.form(expression) for expression in expressions])
        self._map = Kept(lambda entries: entries.map(extractor.layout.size))
        self._offset = Kept(np.array)

    @property
    def map(self) -> LinearMap:
        return self._map(now(self._form.entries))

    @property
    def offset(self) -> Vector:
        return self._offset(now(self._form.offset))


class Reader:
    """Makes the extractors of one model, and keeps them all up to date."""

    def __init__(self, layout: Layout, survey: Survey) -> None:
        self.layout, self.survey = layout, survey
        self._extractors: list[Extractor] = []
        self._of_x = self.over(layout)

    def over(self, layout: Layout) -> Extractor:
        self._extractors.append(Extractor(layout, self.survey))
        return self._extractors[-1]

    def of_x(self, expressions: Sequence[cp.Expression]) -> Reading:
        return Reading(self._of_x, expressions)

    def columns_of(self, selection: cp.Expression) -> Indices:
        """The entries of x in a variable or a slice of one."""
        return self._of_x.form(selection).entries.columns

    def refresh(self) -> bool:
        """False if the new values call for reading everything again."""
        pending = [(e.constants, changes) for e in self._extractors if (changes := e.constants.changes())]
        with np.errstate(all="ignore"):
            return all(constants.apply(changes) for constants, changes in pending)
