"""The one way in which kernels are compiled."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's non-public parts may move. Kernels are compiled without them.
with contextlib.suppress(ImportError, AttributeError):
    from numba.core.compiler_lock import global_compiler_lock as _compiling

    # A child would otherwise inherit half a compilation from another thread, and wait for it for ever.
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


def _compile(function: Function, **flags: Any) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", **flags)(function)
    with contextlib.suppress(Exception):  # no folder can be written, or Numba has changed
        from .kernel_cache import cache_on_disk

        cache_on_disk(compiled)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise. NaN and inf still propagate."""
    return _compile(function, fastmath={"reassoc", "contract"})
