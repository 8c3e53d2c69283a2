"""Opening a file by its content, as a table of text cells or as a container of named arrays.

The last few files stay open, since each trial of a sweep asks for them again.

`open_container` returns None for a file that holds no named arrays, which is then read as a table.
"""

import os
from collections.abc import Callable
from functools import lru_cache, wraps
from pathlib import Path
from typing import TypeAlias, TypeVar

from ..settings import ChannelSettings
from .containers.container import Container, open_container
from .tables.table import Table, read_table

Contents = TypeVar("Contents")
# An opening function takes a path, the name of a sheet and a decimal mark.
Opening: TypeAlias = Callable[[Path, str | None, str | None], Contents]

# A scenario has channels with their positions, or a topology with its flows.
_FILES_KEPT_OPEN = 2


def _file_version(path: Path) -> tuple[int, ...] | None:
    """Numbers that change when the file is written or replaced, or None if there is no file."""
    if not os.path.isfile(path):
        return None
    status = path.stat()
    return status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size


def while_unchanged(open_file: Opening[Contents]) -> Opening[Contents]:
    """Cache what an opening function returns, for as long as the file does not change."""

    @lru_cache(maxsize=_FILES_KEPT_OPEN)
    def cached(path: Path, version: object, sheet: str | None, decimal: str | None) -> Contents:
        """Open the file. Its `version` only keys the cache, so that a changed file is reread."""
        return open_file(path, sheet, decimal)

    @wraps(open_file)
    def open_current(path: Path, sheet: str | None, decimal: str | None) -> Contents:
        return cached(path, _file_version(path), sheet, decimal)

    return open_current


@while_unchanged
def opened(path: Path, sheet: str | None, decimal: str | None) -> Table | Container:
    """The contents of a file. The sheet and the decimal mark apply only to a table."""
    return open_container(path) or read_table(path, sheet, decimal)


def open_with_settings(path: Path, settings: ChannelSettings) -> Table | Container:
    """The contents of a file, as `[channel]` asks. In a workbook, `variable` may name the sheet."""
    return opened(path, settings.sheet or settings.variable, settings.decimal)
