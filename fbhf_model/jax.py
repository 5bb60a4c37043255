"""A problem as a differentiable JAX function."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

try:
    import jax
    import jax.numpy as jnp
except ModuleNotFoundError as error:
    raise ImportError('fbhf_model.jax needs JAX: pip install "fbhf-model[jax]"') from error

from .expressions.errors import ModelError
from .tools.layers.jax_host import Result, Shape, from_bytes, on_host, to_bytes
from .tools.layers.jax_records import packed, room_for_point, room_for_unlisted, unpacked
from .tools.layers.values import CHANGED, DOUBLE, NOT_REAL, all_equal
from .tools.sensitivity.layer import Record, SolutionMap

__all__ = ["Layer"]


class Layer:
    """`layer(*values)` solves `problem` at these values of `parameters`, and gives a tuple of `variables`' values.

    It works under `jit`, `grad`, `vmap`, `scan` and `checkpoint`. A leading axis on any argument is a batch.
    `options` are those of `solve`, and each solve starts from the last.
    """

    def __init__(self, problem: Any, parameters: Any, variables: Any, **options: Any) -> None:
        self._map = SolutionMap(problem, parameters, variables, options)

    def __call__(self, *values: Any) -> tuple[jax.Array, ...]:
        arrays = [jnp.asarray(value) if _holds_jax(value) else np.asarray(value) for value in values]
        batched = self._map.batched([array.shape for array in arrays])
        if any(jnp.iscomplexobj(array) for array in arrays):
            raise ModelError(NOT_REAL)
        dtype = jnp.result_type(float, *(v if np.isscalar(v) else a for v, a in zip(values, arrays)))
        solve = partial(_solved, _Call(self._map, tuple(map(_epsilon, arrays)), dtype))
        if any(batched):
            solve = jax.vmap(solve, [0 if flag else None for flag in batched])
        return solve(*map(_without_loss, arrays))


def _holds_jax(value: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


def _is_floating(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _epsilon(array: Any) -> float:
    return float(jnp.finfo(array.dtype).eps) if _is_floating(array) else DOUBLE


def _without_loss(array: Any) -> jax.Array:
    """Python's and NumPy's numbers go as the bytes of doubles, which JAX would otherwise round."""
    if isinstance(array, np.ndarray):
        return jnp.asarray(to_bytes(array.astype(float)))
    return array.astype(int) if array.dtype == bool else array


class _Call(NamedTuple):
    """One call of a layer, without its arrays. The methods run on the host, for a whole batch."""

    map: SolutionMap
    epsilons: tuple[float, ...]
    dtype: Any

    @property
    def results(self) -> list[Result]:
        return [Result(variable.shape, self.dtype) for variable in self.map.variables]

    def solve(self, rooms: tuple[int, int] | None, batch: Shape, arrays: list[np.ndarray]) -> list[Any]:
        """The variables' values. With `rooms`, also each solve's point and the unlisted parameters' values."""
        solves = [
            self.map.solve(self._arguments(arrays, at), self.epsilons, bool(rooms))
            for at in np.ndindex(batch)
        ]
        columns: list[Any] = [[found[k] for found, _ in solves] for k in range(len(self.map.variables))]
        if rooms is None:
            return columns
        unlisted = solves[0][1].unlisted if solves else []
        if not all(all_equal(record.unlisted, unlisted) for _, record in solves):
            raise ModelError(CHANGED)
        return [
            *columns,
            [packed(record.point, rooms[0]) for _, record in solves],
            packed(unlisted, rooms[1]),
        ]

    def gradients(self, wanted: list[bool], batch: Shape, arrays: list[np.ndarray]) -> list[np.ndarray]:
        points, unlisted, *weights = arrays[len(wanted) :]
        found = [np.zeros(batch + p.shape) for p, flag in zip(self.map.parameters, wanted) if flag]
        # The axes along which only the weights vary come last, so that each solution is linearised once.
        varied = [axis for axis in range(len(batch)) if points.strides[axis]]
        for at in sorted(np.ndindex(batch), key=lambda at: [at[axis] for axis in varied]):
            if (point := unpacked(points[at])) is not None:
                record = Record(self._arguments(arrays, at), self.epsilons, unpacked(unlisted[at]), point)
                for whole, part in zip(found, self.map.gradients(record, [w[at] for w in weights], wanted)):
                    whole[at] = part
        return found

    def _arguments(self, arrays: list[np.ndarray], at: Shape) -> list[np.ndarray]:
        given = zip((array[at] for array in arrays), self.map.parameters)
        return [np.array(from_bytes(a, float) if a.ndim > p.ndim else a, dtype=float) for a, p in given]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solved(call: _Call, *arrays: Any) -> tuple[jax.Array, ...]:
    return tuple(on_host(partial(call.solve, None), arrays, call.results, repeatable=False))


def _forward(call: _Call, *primals: Any) -> tuple[Any, Any]:
    arrays, rooms = (
        [primal.value for primal in primals],
        (room_for_point(call.map), room_for_unlisted(call.map)),
    )
    results = [*call.results, Result(rooms[:1], np.uint8), Result(rooms[1:], np.uint8, shared=True)]
    *found, point, unlisted = on_host(partial(call.solve, rooms), arrays, results, repeatable=False)
    wanted = [
        () if primal.perturbed else None for primal in primals
    ]  # flags that JAX does not make arrays of
    return tuple(found), (arrays, point, unlisted, wanted)


def _backward(call: _Call, kept: Any, weights: Any) -> tuple[Any, ...]:
    arrays, point, unlisted, flags = kept
    wanted = [flag is not None and _is_floating(array) for flag, array in zip(flags, arrays)]
    weights = [
        jnp.zeros(w.shape, w.dtype) if isinstance(w, jax.custom_derivatives.SymbolicZero) else w
        for w in weights
    ]
    results = [Result(array.shape, array.dtype) for array, flag in zip(arrays, wanted) if flag]
    inputs = [*arrays, point, unlisted, *weights]
    found = iter(on_host(partial(call.gradients, wanted), inputs, results, repeatable=True))
    return tuple(next(found) if flag else None for flag in wanted)


_solved.defvjp(_forward, _backward, symbolic_zeros=True)
