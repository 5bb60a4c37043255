"""Each variable's place in x.

A symmetric variable is stored as its svec, and a diagonal or sparse one by its free entries. So vec(variable)
is E x with EᵀE = I, and distances in x are the user's.
"""

import math
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.runtime.arrays import Indices, Vector

from ...expressions.cvxpy_internals import sparsity_pattern
from ...expressions.selections import positions
from .entries import Entries


def svec_entries(shape: tuple[int, ...]) -> Entries:
    """E such that vec(X) = E svec(X), matrix by matrix. Eᵀ gives the svec of the symmetric part."""
    order = shape[-1]
    columns, rows = np.triu_indices(order)
    within = np.zeros((order, order), dtype=np.intp)
    within[rows, columns] = within[columns, rows] = np.arange(rows.size)
    places = positions(shape[:-2])[..., None, None] * rows.size + within
    scales = np.broadcast_to(np.where(np.eye(order, dtype=bool), 1.0, math.sqrt(0.5)), shape)
    return Entries(places.size, None, places.ravel(order="F"), scales.ravel(order="F"))


def _embedding(variable: cp.Variable) -> Entries | None:
    """E, or None if it is the identity."""
    attributes, shape = variable.attributes, variable.shape
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        return svec_entries(shape)
    if attributes["diag"]:
        free = np.diagonal(positions(shape), axis1=-2, axis2=-1).ravel()
    elif (pattern := sparsity_pattern(variable)) is not None:
        free = np.ravel_multi_index(pattern, shape, order="F")
    else:
        return None
    return Entries(variable.size, free, np.arange(free.size), np.ones(free.size))


class Layout:
    """Variables in the order given. More may be added until the first `LinearMap` is made."""

    def __init__(self, variables: Iterable[cp.Variable] = ()) -> None:
        self.variables: list[cp.Variable] = []
        self.size = 0
        self._places: dict[int, tuple[slice, Entries | None]] = {}
        self._whole: cp.Variable | None = None
        for variable in variables:
            self.add(variable)

    def copy(self) -> "Layout":
        other = Layout()
        other.variables, other.size, other._places = self.variables[:], self.size, dict(self._places)
        return other

    def whole(self) -> cp.Variable:
        """One more name for all of x, to be asked for when it has stopped growing."""
        if self._whole is None:
            self._whole = cp.Variable(self.size, name="x")
            self._places[self._whole.id] = (slice(0, self.size), None)
        return self._whole

    def __contains__(self, variable: cp.Variable) -> bool:
        return variable.id in self._places

    def add(self, variable: cp.Variable) -> None:
        if variable not in self:
            embedding = _embedding(variable)
            size = (
                math.prod(variable.shape) if embedding is None else int(embedding.columns.max(initial=-1)) + 1
            )
            self._places[variable.id] = (slice(self.size, self.size + size), embedding)
            self.variables.append(variable)
            self.size += size

    def place(self, variable: cp.Variable) -> slice:
        return self._places[variable.id][0]

    def plain_place(self, variable: cp.Variable) -> slice | None:
        """Its place, if it has one and is stored entry by entry."""
        place, embedding = self._places.get(variable.id, (None, None))
        return place if embedding is None else None

    def indices(self, variables: Iterable[cp.Variable]) -> Indices:
        places = map(self.place, variables)
        return np.concatenate([np.zeros(0, np.intp), *(np.arange(p.start, p.stop) for p in places)])

    def entries(self, variable: cp.Variable) -> Entries:
        place, embedding = self._places[variable.id]
        if embedding is None:
            return Entries.unit(place.start, place.stop - place.start)
        rows = None if embedding.values.size == embedding.count > place.stop - place.start else embedding.rows
        return Entries(embedding.count, rows, embedding.columns + place.start, embedding.values)

    def embedding(self, variable: cp.Variable) -> LinearMap:
        """x -> vec(variable)"""
        return self.entries(variable).map(self.size)

    def pack(self, variable: cp.Variable, value: Any) -> Vector:
        """The entries of x whose variable is nearest to the dense array `value`."""
        place, embedding = self._places[variable.id]
        flat = np.asarray(value, dtype=float).ravel(order="F")
        return flat if embedding is None else embedding.adjoint(flat, place.stop - place.start)

    def unpack(self, variable: cp.Variable, x: Vector) -> Vector:
        """A fresh dense array of the variable's shape."""
        place, embedding = self._places[variable.id]
        if embedding is None:
            return x[place].copy().reshape(variable.shape, order="F")
        flat = np.zeros(embedding.count)
        flat[embedding.rows] = embedding.values * x[place][embedding.columns]
        return flat.reshape(variable.shape, order="F")
