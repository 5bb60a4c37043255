"""Calls a NumPy function from JAX. Unlike `jax.pure_callback`, it can keep `jax.checkpoint` from repeating a call."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ...expressions.errors import ModelError
from ..sensitivity.layer import FIRST_ORDER_ONLY

Shape = tuple[int, ...]


class Result(NamedTuple):
    shape: Shape
    dtype: Any
    shared: bool = False
    """True if a whole batch has only one."""

    def within(self, batch: Shape) -> Shape:
        return self.shape if self.shared else batch + self.shape


def on_host(
    function: Callable[[Shape, list[np.ndarray]], Sequence[Any]],
    arrays: Sequence[Any],
    results: Sequence[Result],
    repeatable: bool,
) -> list[jax.Array]:
    """`function(batch, arrays)`, once for all the enclosing `vmap`s, whose lengths are `batch`.

    Those are the first axes of each array. Unless the call is compiled it is direct, so errors keep their class.
    """
    return _call.bind(*arrays, function=function, results=tuple(results), batch=(), repeatable=repeatable)


def _computed(function: Any, results: Sequence[Result], batch: Shape, arrays: Any) -> list[np.ndarray]:
    spread = [np.broadcast_to(array, batch + array.shape[len(batch) :]) for array in map(np.asarray, arrays)]
    found = zip(function(batch, spread), results)
    return [np.asarray(value).astype(result.dtype).reshape(result.within(batch)) for value, result in found]


def _direct(
    *arrays: Any, function: Any, results: Sequence[Result], batch: Shape, **_: Any
) -> list[jax.Array]:
    return [jnp.asarray(array) for array in _computed(function, results, batch, arrays)]


def _compiled(*arrays: Any, function: Any, results: Sequence[Result], batch: Shape, **_: Any) -> list[Any]:
    """Arrays travel as bytes. The callback may run on a thread where `jax.enable_x64()` is not in force."""
    dtypes = [array.dtype for array in arrays]

    def callback(*given: Any) -> list[np.ndarray]:
        values = [from_bytes(np.asarray(array), dtype) for array, dtype in zip(given, dtypes)]
        return [to_bytes(array) for array in _computed(function, results, batch, values)]

    shapes = [jax.ShapeDtypeStruct((*r.within(batch), np.dtype(r.dtype).itemsize), np.uint8) for r in results]
    cast = jax.lax.bitcast_convert_type
    found = jax.pure_callback(
        callback, shapes, *(cast(a, np.uint8).reshape(*a.shape, a.dtype.itemsize) for a in arrays)
    )
    return [cast(array, r.dtype).reshape(r.within(batch)) for array, r in zip(found, results)]


def to_bytes(array: np.ndarray) -> np.ndarray:
    """With a last axis for the bytes of each entry."""
    return np.ascontiguousarray(array[..., None]).view(np.uint8)


def from_bytes(array: np.ndarray, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(array).view(dtype)[..., 0]


@cache
def _printing() -> Any:
    """The effect of a debugging call. JAX allows it everywhere, and saves the results of whatever has it."""
    return jax.make_jaxpr(lambda: jax.debug.callback(print))().effects


def _shapes(*_: Any, results: Sequence[Result], batch: Shape, repeatable: bool, **__: Any) -> Any:
    shapes = [jax.core.ShapedArray(result.within(batch), result.dtype) for result in results]
    return shapes, frozenset() if repeatable else _printing()


def _mapped(arrays: Any, axes: Any, batch: Shape, **others: Any) -> Any:
    length = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    moved = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(arrays, axes)]
    found = _call.bind(*moved, batch=(length, *batch), **others)
    return found, [None if result.shared else 0 for result in others["results"]]


def _refused(*_: Any, **__: Any) -> Any:
    raise ModelError(FIRST_ORDER_ONLY)


_call = Primitive("fbhf_layer")
_call.multiple_results = True
_call.def_impl(_direct)
_call.def_effectful_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_compiled))
batching.primitive_batchers[_call] = _mapped
ad.primitive_jvps[_call] = _refused
