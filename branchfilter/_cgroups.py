"""The memory limits that Linux's control groups put on this process. See `man 7 cgroups`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

#: For each version's file system: the files that hold a limit, and what comes before the number.
#: Version 1's statistics also know of parents that a container cannot see.
_LIMITS = {
    "cgroup2": {"memory.max": ""},
    "cgroup": {"memory.limit_in_bytes": "", "memory.stat": "hierarchical_memory_limit "},
}


def memory_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """Yield the limits, in bytes, of the process's own groups and of their parents."""
    groups = {}
    for controllers, group in re.findall(r"(?m)^\d+:([^:]*):(.*)$", _text(process / "cgroup")):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(group)
    for kind, root, mount_point in _mounts(process):
        group = groups.get(kind, root)
        # A container may have its own group mounted under another name than the process knows.
        is_below = group.is_relative_to(root) and ".." not in group.parts
        own = group.relative_to(root) if is_below else Path()
        for folder in (own, *own.parents):
            for name, label in _LIMITS[kind].items():
                text = _text(mount_point / folder / name)
                yield from map(int, re.findall(rf"(?m)^{label}(\d+)$", text))


def _mounts(process: Path) -> Iterator[tuple[str, Path, Path]]:
    """Yield each hierarchy's kind, the group that is mounted, and where."""
    mount = r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, mount_point, kind, options in re.findall(mount, _text(process / "mountinfo")):
        if kind == "cgroup2" or "memory" in options.split(","):
            yield kind, _unescaped(root), _unescaped(mount_point)


def _unescaped(path: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path))


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
