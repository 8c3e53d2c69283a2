"""The manifest lists the files that cochannel wrote in a folder.

Nothing else there is ever removed or replaced. All digests are SHA-256, in hexadecimal.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ...core.errors import InputError
from ...core.files import reading
from ...core.state import FORMAT
from . import storage

RESULTS_MANIFEST = ".cochannel.json"
REPORT_MANIFEST = ".cochannel-report.json"
CODE = "code"  # The folder for copies of a researcher's code.


def digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def input_digest(reference: str) -> str:
    """The digest of the file that a path in a scenario stands for."""
    path = storage.file_of(reference)
    with reading(path, "an input"):
        return digest(path)


def is_plain_file(path: Path) -> bool:
    """Whether it is a file and no link, as all that cochannel writes are."""
    return path.is_file() and not path.is_symlink()


def is_copy(name: str) -> bool:
    """Whether a name within a folder of results lies among the copies of code."""
    return name.startswith(f"{CODE}/") and ".." not in Path(name).parts


class Copy(NamedTuple):
    """The copy of a code file that a scenario names."""

    name: str  # It is relative to the folder of results.
    digest: str  # It covers the file and the modules beside it that it imports.


@dataclass(frozen=True)
class Manifest:
    """The content of a manifest.

    Attributes:
        files: Each file's digest. It is None while the file is being written, and then only the
            file's content can tell whose it is.
        inputs: For each input outside the folder that is named relative to it, where it was at
            the time.
        code: The copy of each code file, by the name that the stored scenario has for the file.
    """

    files: Mapping[str, str | None]
    inputs: Mapping[str, str] = field(default_factory=dict)
    code: Mapping[str, Copy] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Manifest | None":
        """The manifest in this file. None if there is none, as in format 1, or if it is damaged."""
        try:
            content = json.loads(path.read_bytes())
            files = dict(content["files"])
            inputs = dict(content["inputs"])
            stored_code = dict(content.get("code", {}))
            code = {name: Copy(*map(str, pair)) for name, pair in stored_code.items()}
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return None
        # A folder may come from anyone, and must not name files outside itself.
        copies = {name for name in files if is_copy(name) and storage.is_direct(path.parent, name)}
        files = {name: files[name] for name in files if name == Path(name).name or name in copies}
        code = {name: copy for name, copy in code.items() if copy.name in copies}
        return cls(files, inputs, code)

    def write(self, path: Path) -> None:
        """Save the manifest as JSON, in the place of any earlier one."""
        content = {"format": FORMAT, "files": dict(self.files), "inputs": dict(self.inputs)}
        if self.code:
            content["code"] = dict(self.code)
        storage.write_text(path, json.dumps(content, indent=2) + "\n")

    def unchanged(self, folder: Path) -> set[str]:
        """The listed files that still have their recorded digest."""
        return {
            name
            for name, recorded in self.files.items()
            if recorded and is_plain_file(folder / name) and digest(folder / name) == recorded
        }


def refuse_to_replace(folder: Path, names: Iterable[str], own: Collection[str]) -> None:
    """Refuse if any of `names` exists in the folder, and is not among cochannel's `own` files."""
    for name in names:
        if name not in own and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name}: would be replaced, but cochannel did not write it, or it was "
                "edited since. Move it away, or choose another --out."
            )
