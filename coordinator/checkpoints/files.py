"""Checkpoints: a SHA-256 digest, then one msgpack document. The last two are kept."""

import hashlib
import io
import os
from collections.abc import Mapping
from pathlib import Path

import msgpack
import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.state import FORMAT, Stored
from ...core.writing import atomic_write

# The msgpack extension types: an .npy file, and the shape and the entries of an array of tables.
_ARRAY, _TABLES = 1, 2


def _pack(value: Array | np.generic) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if value.dtype == object:
        entries = msgpack.packb([value.shape, value.ravel().tolist()], default=_pack)
        return msgpack.ExtType(_TABLES, entries)
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    return msgpack.ExtType(_ARRAY, buffer.getvalue())


def _unpack(code: int, data: bytes) -> Array:
    if code == _TABLES:
        shape, entries = msgpack.unpackb(data, ext_hook=_unpack)
        return np.array(entries, object).reshape(shape)
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


class Checkpoints:
    def __init__(self, folder: Path, provenance: Mapping[str, str] | None = None) -> None:
        """`provenance` goes into each checkpoint: the settings and code that the run began with."""
        self.folder, self.provenance = folder, dict(provenance or {})
        self.history = folder / "history.bin"

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("[0-9]" * 12 + ".ckpt"))

    def files(self) -> list[Path]:
        """All that a run keeps in the folder, where a researcher may keep other things."""
        if os.path.lexists(self.history):
            return [*self._files(), self.history]
        return self._files()

    def save(self, round_: int, state: Stored) -> None:
        about = {"format": FORMAT, "provenance": self.provenance}
        body = msgpack.packb(about | state, default=_pack)
        path = self.folder / f"{round_:012d}.ckpt"
        with atomic_write(path) as file:
            file.write(hashlib.sha256(body).digest() + body)
        kept = [other for other in self._files() if other <= path][-2:]
        for other in self._files():
            if other not in kept:
                other.unlink()

    def newest(self) -> tuple[Stored | None, list[str]]:
        """The newest whole checkpoint, if any, and a note for each damaged one passed over."""
        notes: list[str] = []
        recorded = self.history.stat().st_size if self.history.exists() else 0
        for path in reversed(self._files()):
            data = path.read_bytes()
            if hashlib.sha256(data[32:]).digest() == data[:32]:
                state: Stored = msgpack.unpackb(data[32:], ext_hook=_unpack)
                if state["format"] > FORMAT:
                    raise InputError(f"{path}: a newer cochannel wrote it. Upgrade to resume.")
                if state["history_bytes"] <= recorded:
                    return state, notes
            notes.append(f"Checkpoint {path.name} is damaged; going back to an earlier state.")
        return None, notes
