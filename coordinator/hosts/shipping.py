"""Sending the files of a researcher's modules to other nodes, in Ray's runtime environment."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...core.code_files import imported_names
from ...core.files import reading
from . import ray_internals
from .head import ask_head
from .own_code import pickled, place_of
from .ray_session import is_embedded


def _importable_files(place: Path) -> Iterator[Path]:
    """The Python files of a top-level module or package, in folders that an import can name."""
    candidates = sorted(place.rglob("*.py")) if place.is_dir() else [place]
    for file in candidates:
        folders = file.relative_to(place.parent).parent.parts
        if file.is_file() and all(folder.isidentifier() for folder in folders):
            yield file


def source_files(value: object) -> dict[str, Path]:
    """The researcher's Python files behind a value and all that they import, by importable path.

    The value's pickle shows which top-level modules of the researcher's it refers to. `place_of`
    gives a module's file or folder, or None if it is installed and so need not be sent.
    """
    places = sorted(pickled(value).places)
    files = {}
    for place in places:  # The list grows as imported modules are found.
        for file in _importable_files(place):
            files[file.relative_to(place.parent).as_posix()] = file
            imported = [place_of(name, place.parent) for name in sorted(imported_names(file))]
            places += [other for other in imported if other and other not in places]
    return files


def _archive(files: dict[str, Path]) -> bytes:
    """A zip file without times, so that the same code gives the same bytes and is stored once."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, path in sorted(files.items()):
            with reading(path, "code"):
                archive.writestr(zipfile.ZipInfo(name), path.read_bytes(), zipfile.ZIP_DEFLATED)
    return content.getvalue()


def runtime_env(value: object) -> dict[str, Any]:
    """The `runtime_env` option for an actor that is sent `value` by `pack`.

    Code files in it must be loaded already. The option holds for as long as the cluster lives, on
    nodes that join later too. It is empty if there is nothing to send.
    """
    if is_embedded():
        return {}
    files = source_files(value)
    if not files:
        return {}
    import ray

    # An actor's list would replace that of its job.
    inherited = ray.get_runtime_context().runtime_env.get("py_modules") or []
    return {"py_modules": [ask_head(ray_internals.upload, _archive(files)), *inherited]}
