"""A trial reading of HDF5 attributes, in a process of its own.

A damaged attribute of variable length makes the HDF5 library loop for ever, ask for gigabytes or
crash, and nothing in Python can catch that.
"""

import json
import subprocess
import sys
from functools import lru_cache
from pathlib import Path

MOST_SECONDS = 20
# This program reads the attributes with 512 MiB to spare, and leaves no core dump.
_PROGRAM = """
import contextlib, gzip, io, json, sys, h5py, psutil
path, wanted = json.load(sys.stdin)
raw = open(path, "rb")
if raw.read(2) == b"\\x1f\\x8b":
    raw = io.BytesIO(gzip.open(path).read())
with contextlib.suppress(Exception):  # Not every system has such limits.
    import resource
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
with h5py.File(raw) as file:
    for name, key in wanted:
        file[name].attrs[key]
"""


@lru_cache(maxsize=8)
def _survives(request: str, version: tuple[int, int]) -> bool:
    """Whether the program ends well and in time. The file's `version` only keys the cache."""
    command = [sys.executable, "-P", "-c", _PROGRAM]
    try:
        done = subprocess.run(
            command, input=request.encode(), capture_output=True, timeout=MOST_SECONDS
        )
    except subprocess.TimeoutExpired:
        return False
    return done.returncode == 0


def check_attributes(path: Path, wanted: list[tuple[str, str]]) -> None:
    """Refuse the file unless these attributes, each a dataset's path and a key, can be read."""
    status = path.stat()
    version = (status.st_mtime_ns, status.st_size)
    if wanted and not _survives(json.dumps([str(path), wanted]), version):
        raise ValueError("an attribute that states units or axes is damaged")
