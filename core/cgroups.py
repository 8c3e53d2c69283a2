"""What a container or a batch job allows this process: Linux control groups, versions 1 and 2."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROCESS = Path("/proc/self")


class _MemoryFiles(NamedTuple):
    """The names under which one version of control groups reports memory."""

    limit: str
    usage: str
    totals_prefix: str  # It marks the entries of memory.stat that count the whole hierarchy.


_VERSION_2 = _MemoryFiles("memory.max", "memory.current", "")
_VERSION_1 = _MemoryFiles("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def _words(path: Path) -> list[str]:
    """The words of a file, or none if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _unescaped(field: str) -> str:
    """A path from mountinfo, which writes a space and the like as an octal escape."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _process_lines(name: str) -> list[str]:
    return os.fsdecode((PROCESS / name).read_bytes()).splitlines()


def _own_groups(cgroup_lines: list[str], controller: str) -> dict[str, PurePosixPath]:
    """The group that this process is in, by the type of file system: cgroup, or cgroup2.

    `cgroup_lines` are those of /proc/self/cgroup, and `controller` is "memory" or "cpu".
    """
    groups = {}
    for line in cgroup_lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _folders(controller: str) -> Iterator[Path]:
    """The process's own group and each ancestor that is mounted. Any of them may set the limit."""
    try:
        cgroup_lines = _process_lines("cgroup")
        mount_lines = _process_lines("mountinfo")
    except OSError:
        return
    own_groups = _own_groups(cgroup_lines, controller)
    for line in mount_lines:
        fields = line.split(" ")
        file_system = fields[-3]
        has_controller = file_system == "cgroup2" or controller in fields[-1].split(",")
        if file_system not in own_groups or not has_controller:
            continue
        # A container mounts only its own branch of the hierarchy.
        branch, mount_point = map(_unescaped, fields[3:5])
        group = own_groups[file_system]
        is_in_branch = group.is_relative_to(branch) and ".." not in group.parts
        below_mount = group.relative_to(branch) if is_in_branch else PurePosixPath()
        for level in (below_mount, *below_mount.parents):
            yield Path(mount_point, level)


def _bytes_left(folder: Path, files: _MemoryFiles) -> int:
    """The bytes left in one group. It raises `ValueError` if the limit is missing, or is "max"."""
    (limit,) = map(int, _words(folder / files.limit))
    words = _words(folder / "memory.stat")
    stat = dict(zip(words[::2], map(int, words[1::2]), strict=True))
    cached = sum(stat.get(f"{files.totals_prefix}{age}_file", 0) for age in ("active", "inactive"))
    usage = sum(map(int, _words(folder / files.usage)))
    used = max(usage - cached, 0)
    # Version 1 also tells of the ancestors that are not mounted.
    limit = min(limit, stat.get("hierarchical_memory_limit", limit))
    return max(limit - used, 0)


def memory_left() -> int | None:
    """The fewest bytes left under any limit. Cached files count as free: the kernel drops them.

    It is None if no group sets a limit, as on other systems than Linux.
    """
    left = []
    for folder in _folders("memory"):
        for files in (_VERSION_2, _VERSION_1):
            with suppress(ValueError):
                left.append(_bytes_left(folder, files))
    return min(left, default=None)


def _cpu_quotas() -> Iterator[float]:
    """The number of CPUs that each group with a quota allows. It may be a fraction."""
    for folder in _folders("cpu"):
        version_1 = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        version_2 = _words(folder / "cpu.max")
        with suppress(ValueError):  # There are no such files, or the quota is "max".
            quota, period = map(int, version_2 or version_1)
            if quota > 0:
                yield quota / period


def usable_cpus() -> int:
    """The whole CPUs that the affinity mask and every quota allow, and at least one."""
    mask = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(int(min([mask or 1, *_cpu_quotas()])), 1)
