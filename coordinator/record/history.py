"""The per-round record. It is kept in a file, so that memory stays flat however long a run is."""

import os
import tempfile
import weakref
from collections.abc import Collection, Iterator, Mapping
from enum import IntFlag
from pathlib import Path
from typing import IO

import numpy as np

from ...core.arrays import Array
from ...core.errors import RunError
from ...core.writing import open_to_append

TIMELINE_USERS = 128  # A timeline of more users could not be read.
MOST_BYTES_IN_MEMORY = 1_000_000  # Without a folder, a longer record goes to a temporary file.


class Event(IntFlag):
    """What can happen to a user in a round. The timeline has one byte of these for each."""

    UPDATED = 1
    MISSED_PRICE = 2
    CRASHED = 4
    QUIT = 8
    STRAGGLING = 16
    PARTITIONED = 32
    KILLED = 64


class History:
    """The rows of a single run. Each has a float for each column, and then the users' events."""

    def __init__(self, columns: tuple[str, ...], users: int, path: Path | None, rows: int = 0):
        """It keeps the first `rows` rows of what `path` already holds."""
        self.columns = columns
        self.users = min(users, TIMELINE_USERS)
        self.rows = rows
        self.dtype = np.dtype([("values", "<f8", (len(columns),)), ("events", "u1", (self.users,))])
        self.last: dict[str, float] = {}  # These correct the last row, once the run has ended.
        self.file: IO[bytes]
        if path is None:
            self.file = tempfile.SpooledTemporaryFile(MOST_BYTES_IN_MEMORY)  # noqa: SIM115
        else:
            self.file = open_to_append(path, buffering=0)
            self.file.truncate(rows * self.dtype.itemsize)
        weakref.finalize(self, self.file.close)

    def append(self, row: Mapping[str, float], events: Array) -> None:
        """Add a round, with its `Event` flags [user]. A column that `row` lacks is NaN."""
        values = np.array([row.get(column, np.nan) for column in self.columns], "<f8")
        data = values.tobytes() + events[: self.users].astype("u1").tobytes()
        try:
            if self.file.write(data) != len(data):
                self.file.write(b"\0")  # A short write means a full disk. This one raises why.
        except OSError as error:
            raise _unwritable(error) from error
        self.rows += 1

    def sync(self) -> int:
        """Make the rows durable, and return their size in bytes."""
        try:
            os.fsync(self.file.fileno())
        except OSError as error:
            raise _unwritable(error) from error
        return self.rows * self.dtype.itemsize

    def chunks(self, size: int = 4096) -> Iterator[Array]:
        """The rows as records with the fields "values" and "events", so many at a time."""
        for first in range(0, self.rows, size):
            self.file.seek(first * self.dtype.itemsize)
            count = min(size, self.rows - first)
            chunk = np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype).copy()
            if first + count == self.rows:
                for column, value in self.last.items():
                    chunk["values"][-1, self.columns.index(column)] = value
            yield chunk

    def table(self, names: Collection[str] | None = None) -> dict[str, Array]:
        """All columns, or those of these names that it has. Each is [row]."""
        kept = [name for name in self.columns if names is None or name in names]
        places = [self.columns.index(name) for name in kept]
        no_rows = np.empty((0, len(kept)))
        values = np.concatenate([no_rows, *(chunk["values"][:, places] for chunk in self.chunks())])
        return dict(zip(kept, values.T, strict=True))

    def timeline(self) -> Array:
        """The `Event` flags, [row, user]."""
        no_rows = np.empty((0, self.users), "u1")
        return np.concatenate([no_rows, *(chunk["events"].copy() for chunk in self.chunks())])


class RecordError(RunError):
    """The record cannot be written. No user and no round is at fault."""


def _unwritable(error: OSError) -> RecordError:
    return RecordError(f"The record cannot be written ({error.strerror}). Make room.")
