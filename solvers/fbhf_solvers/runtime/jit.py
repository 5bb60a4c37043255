"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from .kernel_cache import cache_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **flags: Any) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", **flags)(function)
    cache_on_disk(compiled)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise. NaN and inf still propagate."""
    return _compile(function, fastmath={"reassoc", "contract"})
