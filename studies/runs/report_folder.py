"""A report's folder. A new report replaces the earlier one whole, and nothing else."""

import contextlib
import hashlib
from collections.abc import Mapping
from pathlib import Path

from ...core.errors import InputError
from ...core.writing import atomic_write
from . import recognition, storage
from .manifest import REPORT_MANIFEST, Manifest, refuse_to_replace

# Within a folder of results, a report goes into one of these, by the number of results it shows.
OF_ONE = "report"
OF_SEVERAL = "comparison"


def own_files(folder: Path) -> set[str]:
    """The names of the files of an earlier report in this folder, unless they were edited."""
    manifest = Manifest.read(folder / REPORT_MANIFEST)
    if manifest is None:
        return recognition.report_files(folder)
    return {REPORT_MANIFEST, *manifest.unchanged(folder)}


def write(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write a report's files, given by name, in the place of any earlier report."""
    for name in files:
        if name != Path(name).name:  # A stored study names its own measures, and so its figures.
            raise InputError(
                f"{folder}: a report holds no subfolder, so it cannot hold {name!r}. Correct "
                "sweep.measures and sweep.curves."
            )
    with storage.writing(folder):
        own = own_files(folder)
        refuse_to_replace(folder, [*files, REPORT_MANIFEST], own)
        storage.make_folder(folder)
        for name in own - {REPORT_MANIFEST}:
            (folder / name).unlink()
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        Manifest(digests).write(folder / REPORT_MANIFEST)
        for name, data in files.items():
            with atomic_write(folder / name) as file:
                file.write(data)


def reports_in(results: Path) -> list[Path]:
    """The folders of the reports within a folder of results."""
    folders = (results / name for name in (OF_ONE, OF_SEVERAL))
    return [folder for folder in folders if not folder.is_symlink() and own_files(folder)]


def remove(folder: Path) -> None:
    """Remove a report's own files, and its folder if that leaves it empty."""
    for name in own_files(folder):
        (folder / name).unlink()
    with contextlib.suppress(OSError):  # The researcher keeps something there.
        folder.rmdir()
