"""A sum of resolvents on disjoint entries, used as one resolvent."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..runtime.arrays import Indices, Vector
from .resolvent import Derivative, Resolvent

Place = slice | Indices


def _as_place(place: Place) -> Place:
    """A slice if the indices are consecutive, so that the block works on views."""
    if isinstance(place, slice) or not place.size or (np.diff(place) != 1).any():
        return place
    return slice(int(place[0]), int(place[-1]) + 1)


class BlockSum:
    """Entries in no block are free."""

    def __init__(self, size: int, blocks: Iterable[tuple[Resolvent, Place]]) -> None:
        self.size = size
        self.blocks = [(resolvent, _as_place(place)) for resolvent, place in blocks if resolvent.size]
        self.complete = sum(resolvent.size for resolvent, _ in self.blocks) == size
        self.work = sum(resolvent.work() + 1000 for resolvent, _ in self.blocks)
        self.curved = any(resolvent.curved for resolvent, _ in self.blocks)
        whole = len(self.blocks) == 1 and self.complete and isinstance(self.blocks[0][1], slice)
        self._whole = self.blocks[0][0] if whole else None

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        if self._whole is not None:
            self._whole.prox(v, step, out)
            return
        if not self.complete:
            out[:] = v
        for resolvent, place in self.blocks:
            part = out[place]
            resolvent.prox(v[place], step[place], part)
            if not isinstance(place, slice):
                out[place] = part

    def dual_prox(self, v: Vector, step: Vector, out: Vector, u: Vector) -> None:
        """For blocks that are consecutive and cover every entry."""
        for resolvent, place in self.blocks:
            resolvent.dual_prox(v[place], step[place], out[place], u[place])

    def dual_step(self, v: Vector, step: Vector, out: Vector, scratch: Vector) -> None:
        """`dual_prox`, for a caller that does not need u."""
        for resolvent, place in self.blocks:
            resolvent.dual_step(v[place], step[place], out[place], scratch[place])

    def gather(self, read: Callable[[Resolvent], Vector | float], default: float = 0.0) -> Vector:
        out = np.full(self.size, default)
        for resolvent, place in self.blocks:
            out[place] = read(resolvent)
        return out

    @cached_property
    def free(self) -> Vector:
        """1 on the entries that no block holds."""
        return self.gather(lambda _: 0.0, 1.0)

    @cached_property
    def lengths(self) -> Vector:
        return np.abs(self.gather(lambda resolvent: resolvent.lengths()))

    @cached_property
    def slopes(self) -> Vector:
        return np.abs(self.gather(lambda resolvent: resolvent.slopes()))

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        return self.gather(lambda r: r.bounds()[0], -np.inf), self.gather(lambda r: r.bounds()[1], np.inf)

    @cached_property
    def groups(self) -> Indices | None:
        """Each entry's group, named by one of its own entries; None if every entry is alone."""
        entries = np.arange(self.size)
        labels = None
        for resolvent, place in self.blocks:
            local = resolvent.groups()
            if local is not None:
                labels = entries.copy() if labels is None else labels
                members = np.empty(local.size, np.intp)
                members[local] = entries[place]
                labels[place] = members[local]
        return labels

    def pooled(self, values: Vector) -> Vector:
        """Nonnegative values, each replaced by the largest in its group."""
        if self.groups is None:
            return values
        largest = np.zeros(self.size)
        np.maximum.at(largest, self.groups, values)
        return largest[self.groups]

    @cached_property
    def curves(self) -> NDArray[np.bool_]:
        """Marks the entries of smooth functions."""
        return self.gather(lambda resolvent: float(resolvent.curved)) > 0

    def _each(self, u: Vector, read: Callable[[Resolvent, Vector], Vector]) -> Vector:
        out = np.zeros(self.size)
        for resolvent, place in self.blocks:
            if not resolvent.indicator:
                out[place] = read(resolvent, u[place])
        return out

    def summands(self, u: Vector) -> Vector:
        return self._each(u, lambda resolvent, part: resolvent.summands(part))

    def gradient(self, u: Vector) -> Vector:
        return self._each(u, lambda resolvent, part: resolvent.gradient(part))

    def stiffness(self, u: Vector) -> Vector:
        return self._each(u, lambda resolvent, part: resolvent.stiffness(part))

    def support(self, y: Vector) -> tuple[Vector, float]:
        return self._bound(y, np.zeros(self.size), lambda resolvent, part: resolvent.support(part))

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return self._bound(d, d.copy(), lambda resolvent, part: resolvent.recession(part))

    def _bound(
        self, v: Vector, out: Vector, read: Callable[[Resolvent, Vector], tuple[Vector, float]]
    ) -> tuple[Vector, float]:
        total = 0.0
        for resolvent, place in self.blocks:
            out[place], bound = read(resolvent, v[place])
            total += bound
        return out, total

    @cached_property
    def differentiable(self) -> bool:
        return all(resolvent.derivative_entries() is not None for resolvent, _ in self.blocks)

    def derivative(self, v: Vector, step: Vector) -> Derivative | None:
        diagonal = np.ones(self.size)
        parts = []
        for resolvent, place in self.blocks:
            part = resolvent.derivative(v[place], step[place])
            if part is None:
                return None
            diagonal[place] = part.diagonal
            if part.vectors is not None:
                parts.append((part.vectors, np.arange(self.size)[place], part.eigenvalues, part.replaced))
        if not parts:
            return Derivative(diagonal)
        vectors, places, eigenvalues, replaced = zip(*parts)
        return Derivative(
            diagonal,
            place_columns(vectors, places, self.size),
            np.concatenate(eigenvalues),
            np.concatenate(replaced),
        )


def place_columns(matrices: Iterable[sp.csc_array], places: Iterable[Indices], size: int) -> sp.csc_array:
    """The matrices side by side, with each one's rows moved to its place. Stored zeros are kept."""
    data, rows, counts = [], [], [np.zeros(1, dtype=np.intp)]
    for matrix, place in zip(matrices, places):
        data.append(matrix.data)
        rows.append(place[matrix.indices])
        counts.append(np.diff(matrix.indptr))
    starts = np.concatenate(counts).cumsum()
    return sp.csc_array((np.concatenate(data), np.concatenate(rows), starts), shape=(size, starts.size - 1))
