"""A report's folder. A new report replaces the earlier one whole, and nothing else."""

import contextlib
import hashlib
from collections.abc import Mapping
from pathlib import Path

from ...core.errors import InputError
from ...core.writing import atomic_write
from . import recognition, storage
from .manifest import REPORT, Manifest, refuse_to_replace

OF_ONE, OF_SEVERAL = "report", "comparison"  # where reports go in a folder of results


def own_files(folder: Path) -> set[str]:
    manifest = Manifest.read(folder / REPORT)
    if manifest is None:
        return recognition.report_files(folder)
    return {REPORT, *manifest.unchanged(folder)}


def write(folder: Path, files: Mapping[str, bytes]) -> None:
    for name in files:
        if name != Path(name).name:  # a stored study names its own measures, and so its figures
            raise InputError(
                f"{folder}: a report holds no subfolder, so it cannot hold {name!r}. Correct "
                "sweep.measures and sweep.curves."
            )
    with storage.writing(folder):
        own = own_files(folder)
        refuse_to_replace(folder, [*files, REPORT], own)
        storage.make_folder(folder)
        for name in own - {REPORT}:
            (folder / name).unlink()
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        Manifest(digests).write(folder / REPORT)
        for name, data in files.items():
            with atomic_write(folder / name) as file:
                file.write(data)


def reports_in(results: Path) -> list[Path]:
    folders = (results / name for name in (OF_ONE, OF_SEVERAL))
    return [folder for folder in folders if not folder.is_symlink() and own_files(folder)]


def remove(folder: Path) -> None:
    for name in own_files(folder):
        (folder / name).unlink()
    with contextlib.suppress(OSError):  # the researcher keeps something there
        folder.rmdir()
