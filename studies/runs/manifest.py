"""Which files in a folder the product wrote. Nothing else there is ever removed or replaced."""

import hashlib
import json
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ...core.errors import InputError
from ..scenario.settings import FORMAT
from . import storage

RESULTS, REPORT = ".cochannel.json", ".cochannel-report.json"


def digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_plain_file(path: Path) -> bool:
    """The product writes neither links nor folders in a file's place."""
    return path.is_file() and not path.is_symlink()


@dataclass(frozen=True)
class Manifest:
    # Each file's SHA-256; None while it is being written, when only its content can tell.
    files: Mapping[str, str | None]
    # For each input that is named relative to the folder, where it was at the time.
    inputs: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Manifest | None":
        """None if there is none, as in format 1, or if it is damaged."""
        try:
            content = json.loads(path.read_bytes())
            files, inputs = dict(content["files"]), dict(content["inputs"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return None
        # A folder may come from anyone, and must not name files outside itself.
        return cls({name: files[name] for name in files if name == Path(name).name}, inputs)

    def write(self, path: Path) -> None:
        content = {"format": FORMAT, "files": dict(self.files), "inputs": dict(self.inputs)}
        storage.write_text(path, json.dumps(content, indent=2) + "\n")

    def unchanged(self, folder: Path) -> set[str]:
        return {
            name
            for name, known in self.files.items()
            if known and is_plain_file(folder / name) and digest(folder / name) == known
        }


def refuse_to_replace(folder: Path, names: Iterable[str], own: Collection[str]) -> None:
    for name in names:
        if name not in own and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name}: would be replaced, but cochannel did not write it, or it was "
                "edited since. Move it away, or choose another --out."
            )
