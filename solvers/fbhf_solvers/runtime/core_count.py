"""How many cores this process may use."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

from .cgroups import OWN_GROUPS, ROOT, binding_folders


def available_cores() -> int:
    """The least that the affinity mask, a container's quota, OMP_NUM_THREADS and Dask allow."""
    if _in_dask_task():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(min(cores, cgroup_quota(), (asked.isdecimal() and int(asked)) or cores))


def _in_dask_task() -> bool:
    """Dask plans on one core for each task."""
    state = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return hasattr(state, "execution_state")


@functools.cache
def cgroup_quota(root: Path = ROOT, groups: Path = OWN_GROUPS) -> float:
    """In whole cores, or inf."""
    return min(map(_quota_in, binding_folders("cpu", root, groups)))


def _quota_in(folder: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            if quota > 0 and period > 0:
                return math.ceil(quota / period)
    return math.inf
