"""An atom that gathers entries of several arrays, weights them and adds them up."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.runtime.arrays import Indices, Vector

from .cvxpy_internals import AffAtom
from .values import dense

Triplets = tuple[Indices, Indices, Vector]
"""Rows of the result, entries of an argument in Fortran order, and weights. They may repeat."""


class Combination(AffAtom):
    """The vector Σ Mₖ vec(argumentₖ) of `length` entries, with each Mₖ given by its triplets."""

    def __init__(self, arguments: Sequence[cp.Expression], triplets: Sequence[Triplets], length: int) -> None:
        self.triplets, self._length = list(triplets), length
        super().__init__(*arguments)

    def numeric(self, values: Sequence[Any], absolute: bool = False) -> Vector:
        """With `absolute`, the weights lose their signs."""
        total = np.zeros(self._length)
        for value, (rows, entries, weights) in zip(values, self.triplets):
            terms = dense(value).ravel(order="F")[entries] * (np.abs(weights) if absolute else weights)
            total += np.bincount(rows, terms, self._length)
        return total

    def get_data(self) -> list[Any]:
        return [self.triplets, self._length]

    def copy(self, args: Any = None, id_objects: Any = None) -> "Combination":
        return Combination(self.args if args is None else args, self.triplets, self._length)

    def shape_from_args(self) -> tuple[int, ...]:
        return (self._length,)

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def _never(self, *_: Any) -> bool:
        return False

    is_incr = is_decr = is_complex = is_imag = _never
