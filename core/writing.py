"""Writing a file of results, and never through a link.

A folder of results may come from anyone, and a link in it may lead to any file of the researcher's.
So a file is either made anew with `atomic_write`, or continued with `open_to_append`.
"""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .errors import InputError, RunError

_NO_FOLLOW = getattr(os, "O_NOFOLLOW", 0)  # Windows lacks this flag.


def refuse_link(path: Path) -> None:
    """Refuse a symbolic link in the place of a file or a folder that is to be written."""
    if path.is_symlink():
        raise InputError(
            f"{path}: is a link, and cochannel never writes through one. Remove it, or put a copy "
            "of what it points to in its place."
        )


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Make a file that appears whole or not at all. A link of that name is replaced by it."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.unlink(missing_ok=True)
        with open(partial, "xb") as file:  # Exclusive creation never follows a link.
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Make room, then resume." if full else "Make it writable, or choose another --out."
        raise RunError(
            f"{path}: cannot be written ({error.strerror}). What was saved before is intact. "
            + remedy
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _open_unless_link(path: str, flags: int) -> int:
    return os.open(path, flags | _NO_FOLLOW, 0o666)


def open_to_append(path: Path, buffering: int = -1) -> IO[bytes]:
    """Open or create a file that grows in place. It can also be read and truncated.

    A symbolic link is refused. A hard link, as `cp -al` leaves in a backup, is first replaced by a
    copy, so that the file keeps its content under its other names.
    """
    refuse_link(path)
    if path.is_file() and path.stat().st_nlink > 1:
        with atomic_write(path) as copy, open(path, "rb", opener=_open_unless_link) as shared:
            shutil.copyfileobj(shared, copy)
    return open(path, "a+b", buffering, opener=_open_unless_link)
