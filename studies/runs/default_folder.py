"""The folder under runs/ that a command gets when it is given no --out."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from . import storage

RUNS = Path("runs")


def _claim_folder(stem: str) -> Path:
    """Create the first of runs/STEM, runs/STEM-2 and so on that nobody else has created."""
    number = 1
    while True:
        folder = RUNS / (stem if number == 1 else f"{stem}-{number}")
        with suppress(FileExistsError):
            RUNS.mkdir()
        try:
            folder.mkdir()  # Of several processes, only one succeeds.
        except FileExistsError:
            number += 1
        except FileNotFoundError:
            # A command that was refused has just removed the empty runs/, unless that is a link.
            if RUNS.is_symlink():
                raise
        else:
            return folder


@contextmanager
def folder_for_results(out: Path | None, name: str) -> Iterator[Path]:
    """Give `out`, or else a new folder under runs/, which is removed again if it stays empty."""
    if out is not None:
        yield out
        return
    with storage.writing(RUNS):
        storage.check_writable(RUNS)
        runs_existed = RUNS.exists()
        folder = _claim_folder(f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")
    try:
        yield folder
    finally:
        with suppress(OSError):  # A folder that holds results cannot be removed.
            folder.rmdir()
            if not runs_existed:
                RUNS.rmdir()
