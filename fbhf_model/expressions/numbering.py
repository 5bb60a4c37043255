"""Tells which expressions are written alike."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .walking import subexpressions


class Numbering:
    """Gives expressions that are written alike the same number."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._keys: dict[Any, int] = {}
        self._arrays: dict[Any, list[Any]] = {}
        self._alive: list[Any] = []  # so that no `id()` is reused

    def __call__(self, root: cp.Expression) -> int:
        for node in subexpressions([root], lambda node: id(node) not in self._numbers):
            if id(node) not in self._numbers:
                self._numbers[id(node)] = self._keys.setdefault(self._key(node), len(self._keys))
                self._alive.append(node)
        return self._numbers[id(root)]

    def _key(self, node: Any) -> Any:
        if isinstance(node, cp.Constant):
            return self._frozen(node.value)
        if not isinstance(node, cp.Expression) or not node.args:
            return id(node)
        arguments = tuple(self._numbers[id(argument)] for argument in node.args)
        weights = node.w if isinstance(node, cp.GeoMean) else None
        return type(node), node.shape, arguments, self._frozen(node.get_data()), weights

    def _frozen(self, data: Any) -> Any:
        if data is None or data is Ellipsis or isinstance(data, int | float | str | np.generic):
            return type(data), data
        if isinstance(data, list | tuple):
            return type(data), *map(self._frozen, data)
        if isinstance(data, slice):
            return slice, data.start, data.stop, data.step
        if isinstance(data, cp.Expression):
            return cp.Expression, self(data)
        if sp.issparse(data):
            entries = data.tocoo()
            return data.shape, self._frozen([entries.data, *entries.coords])
        if isinstance(data, np.ndarray):
            sample = (data.shape, data.dtype.str, data.flat[:: data.size // 64 + 1].tobytes())
            alike = self._arrays.setdefault(sample, [])
            place = next((k for k, other in enumerate(alike) if np.array_equal(other, data)), len(alike))
            if place == len(alike):
                alike.append(data)
            return sample, place
        return id(data)
