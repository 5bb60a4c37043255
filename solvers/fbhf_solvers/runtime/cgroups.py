"""Finds the control groups through which Linux limits this process, as in a container or a batch job."""

import contextlib
from pathlib import Path

ROOT, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def binding_folders(controller: str, root: Path, groups: Path) -> set[Path]:
    """The process's own group and all those above it, in versions 2 and 1. Some of them may not exist."""
    folders = {root, root / controller}
    with contextlib.suppress(OSError, ValueError):
        for line in groups.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                top, own = root / (controller if controllers else ""), Path(path.lstrip("/"))
                # A container may mount any group on the path as its root.
                for below in (Path(*own.parts[depth:]) for depth in range(len(own.parts))):
                    folders |= {top / part for part in (below, *below.parents)}
    return folders
