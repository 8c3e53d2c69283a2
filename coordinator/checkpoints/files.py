"""The files of checkpoints. Each is a SHA-256 digest, followed by one msgpack document."""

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

# These are the codes of the msgpack extension types.
_ARRAY = 1  # It holds an .npy file.
_TABLES = 2  # It holds the shape and the entries of an array of objects, which are tables.

_DIGEST_BYTES = 32
_ROUND_DIGITS = 12  # A file is named for its round, padded with zeros so that names sort by round.
_KEPT_CHECKPOINTS = 2


def _pack(value: Array | np.generic) -> object:
    """A NumPy value in a form that msgpack can write. Nothing is pickled."""
    if isinstance(value, np.generic):
        return value.item()
    if value.dtype == object:
        entries = msgpack.packb([value.shape, value.ravel().tolist()], default=_pack)
        return msgpack.ExtType(_TABLES, entries)
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    return msgpack.ExtType(_ARRAY, buffer.getvalue())


def _unpack(code: int, data: bytes) -> Array:
    """The array that `_pack` wrote as the extension type with this code."""
    if code == _TABLES:
        shape, entries = msgpack.unpackb(data, ext_hook=_unpack)
        return np.array(entries, object).reshape(shape)
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


class Checkpoints:
    """The checkpoints in one run's folder. The last two are kept, in case one is damaged.

    A checkpoint does not hold the record of past rounds, but only how long `history` was.
    """

    def __init__(self, folder: Path, provenance: Mapping[str, str] | None = None) -> None:
        """`provenance` goes into each checkpoint: the settings and code that the run began with."""
        self.folder = folder
        self.provenance = dict(provenance or {})
        self.history = folder / "history.bin"

    def _checkpoint_files(self) -> list[Path]:
        """The checkpoints, from the earliest round to the latest."""
        return sorted(self.folder.glob("[0-9]" * _ROUND_DIGITS + ".ckpt"))

    def files(self) -> list[Path]:
        """All that a run keeps in the folder, where a researcher may keep other things."""
        if os.path.lexists(self.history):
            return [*self._checkpoint_files(), self.history]
        return self._checkpoint_files()

    def save(self, round_: int, state: Stored) -> None:
        """Write this round's checkpoint, and remove all others but the one before it."""
        about = {"format": FORMAT, "provenance": self.provenance}
        body = msgpack.packb(about | state, default=_pack)
        path = self.folder / f"{round_:0{_ROUND_DIGITS}d}.ckpt"
        with atomic_write(path) as file:
            file.write(hashlib.sha256(body).digest() + body)
        up_to_now = [other for other in self._checkpoint_files() if other <= path]
        kept = up_to_now[-_KEPT_CHECKPOINTS:]
        for other in self._checkpoint_files():
            if other not in kept:
                other.unlink()

    def newest(self) -> tuple[Stored | None, list[str]]:
        """The newest whole checkpoint, if any, and a note for each damaged one passed over."""
        notes: list[str] = []
        history_bytes = self.history.stat().st_size if self.history.exists() else 0
        for path in reversed(self._checkpoint_files()):
            data = path.read_bytes()
            body = data[_DIGEST_BYTES:]
            if hashlib.sha256(body).digest() == data[:_DIGEST_BYTES]:
                state: Stored = msgpack.unpackb(body, ext_hook=_unpack)
                if state["format"] > FORMAT:
                    raise InputError(f"{path}: a newer cochannel wrote it. Upgrade to resume.")
                if state["history_bytes"] <= history_bytes:
                    return state, notes
            notes.append(f"Checkpoint {path.name} is damaged; going back to an earlier state.")
        return None, notes
