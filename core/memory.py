"""Refusing what would not fit, before trying."""

from pathlib import Path

import psutil

from .errors import InputError

WORKING_COPIES = 4  # the data, the users' layout of it, and temporaries


def available_bytes() -> int:
    free = int(psutil.virtual_memory().available)
    try:  # a container or a batch job may allow less than the machine has
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def require_memory(name: str, data_bytes: float, remedy: str) -> None:
    needed = WORKING_COPIES * data_bytes
    if needed > 1e8 and needed > (free := available_bytes()):
        raise InputError(
            f"{name}: needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. {remedy}"
        )
