"""Taking a folder for a run or a sweep, without losing anything that is the researcher's.

A file is cochannel's own if the folder's manifest lists it and nobody has edited it. Only those
may be replaced. A folder's description is its scenario.toml or study.toml. Files go by their
names within the folder.

The manifest is a file that lists what cochannel wrote in the folder, with digests. Format 1, the
oldest layout, had none. Without a digest, a file is `recognised` if its content looks like
cochannel's. Copies of a researcher's code are kept in code/.
"""

import contextlib
import hashlib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path

from ...coordinator.checkpoints.files import Checkpoints
from ...core.errors import InputError
from ...core.writing import atomic_write, refuse_link
from ..scenario.paths import code_in
from ..scenario.settings import Raw
from . import report_folder, storage
from .code_copies import plan_copies
from .manifest import (
    CODE,
    RESULTS_MANIFEST,
    Manifest,
    digest,
    is_copy,
    is_plain_file,
    refuse_to_replace,
)
from .recognition import has_comments, recognised

SCENARIO = "scenario.toml"
SUMMARY = "summary.json"
CHECKPOINTS = "checkpoints"
EVENTS = "events.npz"
RUN_FILES = (SUMMARY, "rounds.csv", "users.csv", "solution.npz", "timeline.npz", SCENARIO)

STUDY = "study.toml"
JOURNAL = "trials.jsonl"
FINGERPRINT = "inputs.sha256"
TABLES = ("trials.csv", "summary.csv", "curves.csv", "rates.csv")
SWEEP_FILES = (*TABLES, JOURNAL, FINGERPRINT, STUDY)

DESCRIPTIONS = (SCENARIO, STUDY)
STORED_INPUTS = (storage.INPUTS, EVENTS)


def _manifest(folder: Path) -> Manifest:
    """The folder's manifest. Format 1 had none, so there one is inferred from the files."""
    manifest = Manifest.read(folder / RESULTS_MANIFEST)
    if manifest is not None:
        return manifest
    began = (folder / storage.LOCK).exists() or Checkpoints(folder / CHECKPOINTS).history.exists()
    names: list[str] = []
    if recognised(folder / SUMMARY) or (began and recognised(folder / SCENARIO)):
        names += [*RUN_FILES, *STORED_INPUTS]
    if recognised(folder / FINGERPRINT) and recognised(folder / STUDY):
        names += [*SWEEP_FILES, storage.INPUTS]
    return Manifest(dict.fromkeys(names))


def description_in(folder: Path) -> Path | None:
    """The stored scenario or study, if the folder holds results. It may have been edited."""
    listed = _manifest(folder).files
    paths = [folder / name for name in (STUDY, SCENARIO) if name in listed]
    existing = [path for path in paths if path.is_file()]
    # In format 1, a run could be written over a sweep and leave it there, and the reverse.
    return max(existing, key=lambda path: path.stat().st_mtime_ns, default=None)


def _checkpoint_names(folder: Path) -> list[str]:
    return [f"{CHECKPOINTS}/{path.name}" for path in Checkpoints(folder / CHECKPOINTS).files()]


def _own_files(folder: Path) -> set[str]:
    """The files that cochannel wrote, and that nobody has edited as far as can be told."""
    manifest = _manifest(folder)
    own = manifest.unchanged(folder)
    for name, recorded_digest in manifest.files.items():
        if recorded_digest is None and recognised(folder / name):
            was_annotated = name in DESCRIPTIONS and has_comments(folder / name)
            if not was_annotated:
                own.add(name)
    if SCENARIO in manifest.files and not (folder / CHECKPOINTS).is_symlink():
        own.update(_checkpoint_names(folder))
    return own


def _stored_inputs(names: set[str]) -> set[str]:
    """Those of the files that the folder's own scenario may read."""
    return {name for name in names if name in STORED_INPUTS or is_copy(name)}


@dataclass(frozen=True)
class Output:
    """A folder that is about to be written.

    Attributes:
        folder: It need not exist yet.
        names: The files that will be written.
        scenarios: The scenarios that will be run.
        source: The file from which the scenario or the study was read, if any.
        overwrite: Whether earlier results may be removed.
        resuming: Whether earlier results are continued.
    """

    folder: Path
    names: Collection[str]
    scenarios: Sequence[Raw]
    source: Path | None = None
    overwrite: bool = False
    resuming: bool = False

    @cached_property
    def input_files(self) -> set[Path]:
        return storage.input_files(self.scenarios)

    def _is_source(self, name: str) -> bool:
        """Whether it is the folder's own description that is being run, edited or not."""
        path = self.folder / name
        listed = name in _manifest(self.folder).files and is_plain_file(path)
        if not listed or self.source is None or not self.source.samefile(path):
            return False
        return self.resuming or recognised(path)

    def _refuse_links(self) -> None:
        """Refuse a link in the place of anything that is written in place, and not made anew."""
        refuse_link(self.folder / storage.LOCK)
        if SCENARIO in self.names:
            refuse_link(self.folder / CHECKPOINTS)
            refuse_link(Checkpoints(self.folder / CHECKPOINTS).history)
        if JOURNAL in self.names:
            refuse_link(self.folder / JOURNAL)

    def _inputs_among(self, names: set[str]) -> set[str]:
        """Those of the folder's files that the scenarios read, by whatever path."""
        inputs = {os.path.realpath(path) for path in self.input_files}
        return {name for name in names if os.path.realpath(self.folder / name) in inputs}

    def check(self) -> set[str]:
        """Refuse, unless nothing would be lost. Returns the earlier results that are to go."""
        folder = self.folder
        with storage.writing(folder):
            storage.check_writable(folder)
            self._refuse_links()
            own = _own_files(folder) | {name for name in DESCRIPTIONS if self._is_source(name)}
            to_write = list(self.names)
            if SCENARIO in to_write:
                storage.check_writable(folder / CHECKPOINTS)
                to_write += _checkpoint_names(folder)
            has_code = any(map(code_in, self.scenarios))
            if has_code and not storage.is_direct(folder, f"{CODE}/any"):
                refuse_to_replace(folder, [CODE], own=())  # It is a link or a file.
            inputs = self._inputs_among({*own, *to_write})
            if endangered := inputs - _stored_inputs(own):
                raise InputError(
                    f"{folder / min(endangered)}: is an input, and the results would take its "
                    "place. Rename it, or choose another --out."
                )
            refuse_to_replace(folder, to_write, own)
            lock = folder / storage.LOCK
            if is_plain_file(lock) and lock.stat().st_size:
                refuse_to_replace(folder, [storage.LOCK], own=())  # Taking a lock empties its file.
        if own and not (self.overwrite or self.resuming):
            raise InputError(
                f"{folder}: already holds {SUMMARY if SUMMARY in own else min(own)}, from earlier "
                "results. Choose another --out, go on with `cochannel resume`, or pass --overwrite."
            )
        return set() if self.resuming else own - inputs

    def _keep_comments(self) -> list[str]:
        """Copy a description that has comments, which writing it anew drops. Returns notes."""
        notes = []
        for name in DESCRIPTIONS:
            path = self.folder / name
            if self._is_source(name) and has_comments(path):
                candidates = (path.with_suffix(f".edited-{number}.toml") for number in count(1))
                copy = next(one for one in candidates if not os.path.lexists(one))
                with atomic_write(copy) as file:
                    file.write(path.read_bytes())
                notes.append(f"{name} is written anew. Your comments are kept in {copy.name}.")
        return notes

    def _clear(self, names: set[str]) -> None:
        """Remove these files and the subfolders that they leave empty, and any replaced report."""
        if self.overwrite:
            for report in report_folder.reports_in(self.folder):
                report_folder.remove(report)
        # The summary goes first, since it says that the rest is whole. A description that is run
        # again stays until its successor replaces it.
        for name in sorted(names, key=lambda name: name != SUMMARY):
            if not (name in self.names and self._is_source(name)):
                (self.folder / name).unlink()
        subfolders = {parent for name in names for parent in Path(name).parents[:-1]}
        for subfolder in sorted(subfolders, reverse=True):
            with contextlib.suppress(OSError):  # The researcher keeps something there.
                (self.folder / subfolder).rmdir()

    def _write_code(self, code: Mapping[str, bytes]) -> None:
        """Write the copies of code, whose content is given by their names within the folder."""
        for name, content in code.items():
            if not storage.is_direct(self.folder, name):
                continue  # The copy that is being run imports this file through a link.
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(self.folder / name) as file:
                file.write(content)

    @contextlib.contextmanager
    def taken(self) -> Iterator[list[str]]:
        """Lock the folder for a `with` block, prepare it, and yield notes to show.

        Earlier results are removed, except when resuming and except those that the scenarios read.
        The researcher's code is copied in. The manifest is written before the block, with the names
        of the files to come. It is written again with their digests only if the block raises
        nothing.
        """
        folder = self.folder
        outside_inputs = storage.outside_inputs(self.input_files, folder)
        with storage.occupied(folder):
            obsolete = self.check()  # It is checked again, since starting Ray took a while.
            with storage.writing(folder):
                notes = self._keep_comments()
                own = _own_files(folder)
                code, copies = plan_copies(self.scenarios, folder, own)
                kept = _stored_inputs(own - obsolete)
                self._clear(obsolete)
                for report in report_folder.reports_in(folder):
                    notes.append(f"{report} shows earlier results. `cochannel report` renews it.")

                names = sorted(name for name in {*self.names, *kept} if not is_copy(name))
                digests: dict[str, str | None] = {
                    name: digest(folder / name) for name in kept if is_copy(name)
                }
                for name, content in code.items():
                    digests[name] = hashlib.sha256(content).hexdigest()
                announced = dict.fromkeys(names) | digests
                Manifest(announced, outside_inputs, copies).write(folder / RESULTS_MANIFEST)
                self._write_code(code)

            yield notes

            for name in names:
                if is_plain_file(folder / name):
                    digests[name] = digest(folder / name)
            if JOURNAL in names:
                # A journal stays cochannel's own even if a line of it is damaged or taken out.
                digests[JOURNAL] = None
            Manifest(digests, outside_inputs, copies).write(folder / RESULTS_MANIFEST)
