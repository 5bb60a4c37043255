"""A problem as a differentiable JAX function."""

from collections.abc import Callable
from typing import Any

import numpy as np

try:
    import jax
    import jax.numpy as jnp
except ModuleNotFoundError as error:
    raise ImportError('fbhf_model.jax needs JAX: pip install "fbhf-model[jax]"') from error

from .tools.sensitivity.derivative import Sensitivity
from .tools.sensitivity.layer import SolutionMap

__all__ = ["Layer"]

_MOST_WAITING = 128  # solutions kept for a backward pass; one that has been dropped is found again


class Layer:
    """`layer(*values)` solves `problem` at these values of `parameters`, and gives a tuple of `variables`' values.

    It works under `jit`, `grad` and `vmap`. A leading axis on any argument is a batch. `options` are those of
    `solve`, and each solve starts from the last.
    """

    def __init__(self, problem: Any, parameters: Any, variables: Any, **options: Any) -> None:
        self._map = SolutionMap(problem, parameters, variables, options)
        # JAX hands only arrays from one pass to the next, so those are the keys to what was solved.
        self._waiting: dict[bytes, Any] = {}
        self._latest: tuple[bytes, Sensitivity] | None = None
        self._one = jax.custom_vjp(lambda *values: self._solved(False, values))
        self._one.defvjp(self._forward, self._backward)

    def __call__(self, *values: Any) -> tuple[jax.Array, ...]:
        arrays = [jnp.asarray(value) for value in values]
        batched = self._map.batched([array.shape for array in arrays])
        dtype = jnp.result_type(float, *arrays)
        function = (
            jax.vmap(self._one, [0 if flag else None for flag in batched]) if any(batched) else self._one
        )
        return function(*(array.astype(dtype) for array in arrays))

    def _solved(self, differentiate: bool, values: tuple[Any, ...]) -> tuple[jax.Array, ...]:
        def solve(*values: Any) -> list[np.ndarray]:
            found, solution = self._map.solve(values, differentiate)
            if differentiate:
                self._waiting[_key(*values, *found)] = solution
                for key in list(self._waiting)[:-_MOST_WAITING]:
                    self._waiting.pop(key, None)
            return found

        return _on_host(solve, self._map.variables, values)

    def _forward(self, *values: Any) -> tuple[Any, Any]:
        found = self._solved(True, values)
        return found, (values, found)

    def _backward(self, kept: Any, weights: Any) -> tuple[jax.Array, ...]:
        count, outputs = len(self._map.parameters), len(self._map.variables)

        def gradients(*arrays: Any) -> list[np.ndarray]:
            key, latest = _key(*arrays[:-outputs]), self._latest
            if latest is None or latest[0] != key:
                solution = self._waiting.pop(key, None) or self._map.solve(arrays[:count], True)[1]
                assert solution is not None
                self._latest = latest = key, Sensitivity(solution)
            return self._map.gradients(latest[1], arrays[-outputs:], [True] * count)

        return _on_host(gradients, self._map.parameters, (*kept[0], *kept[1], *weights))


def _key(*arrays: Any) -> bytes:
    return b"".join(np.asarray(array, dtype=arrays[0].dtype).tobytes() for array in arrays)


def _on_host(
    function: Callable[..., Any], leaves: list[Any], arrays: tuple[Any, ...]
) -> tuple[jax.Array, ...]:
    """Arrays of the leaves' shapes. Outside a trace the call is direct, so that errors keep their class."""
    dtype = arrays[0].dtype

    def call(*given: Any) -> tuple[np.ndarray, ...]:
        return tuple(np.asarray(result, dtype=dtype) for result in function(*map(np.asarray, given)))

    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return tuple(map(jnp.asarray, call(*arrays)))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, dtype) for leaf in leaves)
    return jax.pure_callback(call, shapes, *arrays, vmap_method="sequential")
