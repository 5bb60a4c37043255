"""How much memory this process may still take."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

from .cgroups import OWN_GROUPS, ROOT, binding_folders

if sys.platform != "win32":
    import resource

_ASSUMED = 8e9  # bytes, where the system does not tell
_NEGLIGIBLE = 1e6  # bytes that are not worth a question to the system
_USAGE = Path("/proc/self/statm")
# A group is killed at memory.max, and slowed to a crawl at memory.high. The last is version 1's.
_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")


def fits_in_memory(size: float) -> bool:
    return size <= _NEGLIGIBLE or size <= available_memory()


def available_memory() -> float:
    """In bytes: the machine's memory, or what the limits of a cgroup or of the process leave, if that is less."""
    machine = _machine_memory()
    group = cgroup_limit() if cgroup_limit() < machine else math.inf
    limits = (*_process_limits(), group)
    if min(limits) == math.inf:
        return machine
    return max(min(machine, *(limit - used for limit, used in zip(limits, _used()))), 0.0)


def _machine_memory() -> float:
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED
    return size if size > 0 else _ASSUMED


@functools.cache
def cgroup_limit(root: Path = ROOT, groups: Path = OWN_GROUPS) -> float:
    """In bytes, or inf."""
    limits = [math.inf]
    for folder in binding_folders("memory", root, groups):
        for name in _LIMIT_FILES:
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                limits.append(int((folder / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def _process_limits() -> list[float]:
    """On the address space and on the data."""
    if sys.platform == "win32":
        return [math.inf, math.inf]
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [math.inf if limit == resource.RLIM_INFINITY else limit for limit in limits]


def _used() -> list[float]:
    """The address space, the data and the resident memory. The libraries alone map about a gigabyte."""
    try:
        mapped, resident, _, _, _, data, *_ = map(int, _USAGE.read_bytes().split())
    except (OSError, ValueError):
        return [0.0, 0.0, 0.0]
    return [pages * os.sysconf("SC_PAGE_SIZE") for pages in (mapped, data, resident)]
