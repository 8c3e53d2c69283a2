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
from ...core.writing import open_to_append

TIMELINE_USERS = 128  # a timeline of more users could not be read


class Event(IntFlag):
    UPDATED = 1
    MISSED_PRICE = 2
    CRASHED = 4
    QUIT = 8
    STRAGGLING = 16
    PARTITIONED = 32
    KILLED = 64


class History:
    def __init__(self, columns: tuple[str, ...], users: int, path: Path | None, rows: int = 0):
        """Keep the first `rows` rows of what `path` already holds."""
        self.columns, self.users, self.rows = columns, min(users, TIMELINE_USERS), rows
        self.dtype = np.dtype([("values", "<f8", (len(columns),)), ("events", "u1", (self.users,))])
        self.last: dict[str, float] = {}  # corrections to the last row, made when the run ends
        self.file: IO[bytes]
        if path is None:
            self.file = tempfile.SpooledTemporaryFile(1_000_000)  # noqa: SIM115
        else:
            self.file = open_to_append(path, buffering=0)
            self.file.truncate(rows * self.dtype.itemsize)
        weakref.finalize(self, self.file.close)

    def append(self, row: Mapping[str, float], events: Array) -> None:
        values = np.array([row.get(column, np.nan) for column in self.columns], "<f8")
        data = values.tobytes() + events[: self.users].astype("u1").tobytes()
        if self.file.write(data) != len(data):
            self.file.write(b"\0")  # a short write means a full disk: this one raises the reason
        self.rows += 1

    def sync(self) -> int:
        """Make the rows durable, and return their size in bytes."""
        os.fsync(self.file.fileno())
        return self.rows * self.dtype.itemsize

    def chunks(self, size: int = 4096) -> Iterator[Array]:
        for first in range(0, self.rows, size):
            self.file.seek(first * self.dtype.itemsize)
            count = min(size, self.rows - first)
            chunk = np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype).copy()
            if first + count == self.rows:
                for column, value in self.last.items():
                    chunk["values"][-1, self.columns.index(column)] = value
            yield chunk

    def table(self, names: Collection[str] | None = None) -> dict[str, Array]:
        """All columns, or these."""
        kept = {name: i for i, name in enumerate(self.columns) if names is None or name in names}
        parts = (chunk["values"][:, list(kept.values())] for chunk in self.chunks())
        return dict(zip(kept, np.concatenate([np.empty((0, len(kept))), *parts]).T, strict=True))

    def timeline(self) -> Array:
        """[row, user] of `Event` flags."""
        empty = np.empty((0, self.users), "u1")
        return np.concatenate([empty, *(chunk["events"].copy() for chunk in self.chunks())])
