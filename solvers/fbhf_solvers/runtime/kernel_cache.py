"""Keeps compiled kernels on disk. It uses Numba's non-public parts, so importing it may fail.

Numba's own cache watches only a kernel's own file, although the machine code also holds the kernels that it
calls and the constants that it reads. It also raises if the disk is full or a file is damaged.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_DIGEST_SIZE = hashlib.sha256().digest_size
_LIBRARIES = {"numba", "numpy", "scipy", *sys.stdlib_module_names}


def cache_on_disk(kernel: Any) -> None:
    """It raises if no folder can be written."""
    kernel._cache = _Cache(kernel)


class _Cache(FunctionCache):
    """Whatever goes wrong, the kernel is compiled afresh."""

    _cache_file: "_Files"

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        del self._cache_file  # raises if Numba has renamed it, and so would use its own files
        self._cache_file = _Files(kernel, Path(self.cache_path), self._impl.locator.get_source_stamp())

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class _Files:
    """One file for each signature. It starts with a digest of its content and of all that was compiled into it."""

    def __init__(self, kernel: Any, folder: Path, source_stamp: Any) -> None:
        self._kernel, self._folder, self._source_stamp = kernel, folder, source_stamp

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        digest, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        return pickle.loads(payload) if digest == self._digest(payload) else None

    def save(self, key: Any, compiled: Any) -> None:
        payload, path = dumps(compiled), self._path(key)
        draft = path.with_name(uuid.uuid4().hex)
        try:
            draft.write_bytes(self._digest(payload) + payload)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """Nothing to do: a stale file fails its digest."""

    def _path(self, key: Any) -> Path:
        signature, processor, (_, closure) = key
        function = self._kernel.py_func
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        variant = repr((function.__module__, function.__qualname__, signature, processor, closure, versions))
        return self._folder / f"{function.__name__}.{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc"

    def _digest(self, payload: bytes) -> bytes:
        sources = repr((self._source_stamp, *_described(self._kernel, set())))
        return hashlib.sha256(sources.encode() + payload).digest()


def _described(item: Any, seen: set[int]) -> Iterator[Any]:
    """What the compiler reads of `item`, as values whose `repr` is the same in every process."""
    if isinstance(item, np.ndarray):
        yield item.shape, item.dtype.str, hashlib.sha256(item.tobytes()).hexdigest()
    elif isinstance(item, int | float | complex | str | bytes | np.generic | np.dtype | None):
        yield item
    elif isinstance(item, tuple | list | set | frozenset):
        yield len(item)
        for part in item if isinstance(item, tuple | list) else sorted(item, key=repr):
            yield from _described(part, seen)
    elif isinstance(item, CodeType):
        yield item.co_code, item.co_names
        yield from _described(item.co_consts, seen)
    elif isinstance(function := getattr(item, "__wrapped__", item), FunctionType) and _is_ours(function):
        yield function.__qualname__
        if id(function) not in seen:
            seen.add(id(function))
            options = sorted(getattr(item, "targetoptions", {}).items())
            yield from _described(
                (options, function.__code__, function.__defaults__, *_read_by(function)), seen
            )
    else:
        yield getattr(item, "__name__", type(item).__name__), getattr(item, "_fields", None)


def _is_ours(item: Any) -> bool:
    module = item.__name__ if isinstance(item, ModuleType) else item.__module__
    return (module or "").partition(".")[0] not in _LIBRARIES


def _read_by(function: Callable[..., Any]) -> list[Any]:
    """The globals that it names, those reached as `module.name`, and what it closes over."""
    names = sorted(_names(function.__code__))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = set()
    for item in found:  # which grows, for `package.module.name`
        if isinstance(item, ModuleType) and _is_ours(item) and item not in modules:
            modules.add(item)
            found += [vars(item)[name] for name in names if name in vars(item)]
    return found + [cell.cell_contents for cell in function.__closure__ or ()]


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(
        *(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    )
