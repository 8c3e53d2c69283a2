"""Taking a folder for a run or a sweep, without losing anything that is not the product's."""

import contextlib
import hashlib
import os
from collections.abc import Collection, Iterator, Sequence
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
from .manifest import CODE, RESULTS, Manifest, digest, is_copy, is_plain_file, refuse_to_replace
from .recognition import has_comments, recognised

SCENARIO, SUMMARY, CHECKPOINTS, EVENTS = (
    "scenario.toml",
    "summary.json",
    "checkpoints",
    "events.npz",
)
STUDY, JOURNAL, FINGERPRINT = "study.toml", "trials.jsonl", "inputs.sha256"
TABLES = ("trials.csv", "summary.csv", "curves.csv", "rates.csv")
RUN_FILES = (SUMMARY, "rounds.csv", "users.csv", "solution.npz", "timeline.npz", SCENARIO)
SWEEP_FILES = (*TABLES, JOURNAL, FINGERPRINT, STUDY)
STORED_INPUTS = (storage.INPUTS, EVENTS)


def _manifest(folder: Path) -> Manifest:
    """For format 1, the names that its other files show to have been written."""
    if (manifest := Manifest.read(folder / RESULTS)) is not None:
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
    found = [folder / n for n in (STUDY, SCENARIO) if n in listed and (folder / n).is_file()]
    # In format 1, a run could be written over a sweep and leave it there, and the reverse.
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None)


def _own_files(folder: Path) -> set[str]:
    manifest = _manifest(folder)
    unsealed = {name for name, known in manifest.files.items() if known is None}
    own = manifest.unchanged(folder) | {name for name in unsealed if recognised(folder / name)}
    own -= {name for name in own & unsealed & {SCENARIO, STUDY} if has_comments(folder / name)}
    if SCENARIO in manifest.files and not (folder / CHECKPOINTS).is_symlink():
        own |= {f"{CHECKPOINTS}/{p.name}" for p in Checkpoints(folder / CHECKPOINTS).files()}
    return own


def _stored_inputs(names: set[str]) -> set[str]:
    """Those that the folder's own scenario may read."""
    return {name for name in names if name in STORED_INPUTS or is_copy(name)}


@dataclass(frozen=True)
class Output:
    """A folder that is about to be written."""

    folder: Path
    names: Collection[str]  # the files that will be written
    scenarios: Sequence[Raw]  # that will be run
    source: Path | None = None  # the file that describes the run or the sweep
    overwrite: bool = False
    resuming: bool = False

    @cached_property
    def reads(self) -> set[Path]:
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

    def check(self) -> set[str]:
        """Refuse, unless nothing would be lost. Returns the earlier results that are to go."""
        folder = self.folder
        with storage.writing(folder):
            storage.check_writable(folder)
            self._refuse_links()
            own = _own_files(folder)
            own |= {name for name in (SCENARIO, STUDY) if self._is_source(name)}
            names = list(self.names)
            if SCENARIO in names:
                storage.check_writable(folder / CHECKPOINTS)
                names += [
                    f"{CHECKPOINTS}/{p.name}" for p in Checkpoints(folder / CHECKPOINTS).files()
                ]
            has_code = any(map(code_in, self.scenarios))
            if has_code and not storage.is_direct(folder, f"{CODE}/any"):
                refuse_to_replace(folder, [CODE], ())
            reads = {os.path.realpath(path) for path in self.reads}
            read = {name for name in {*own, *names} if os.path.realpath(folder / name) in reads}
            if lost := sorted(read - _stored_inputs(own)):
                raise InputError(
                    f"{folder / lost[0]}: is an input, and the results would take its place. "
                    "Rename it, or choose another --out."
                )
            refuse_to_replace(folder, names, own)
            if is_plain_file(lock := folder / storage.LOCK) and lock.stat().st_size:
                refuse_to_replace(folder, [storage.LOCK], ())  # taking a lock empties its file
        if own and not (self.overwrite or self.resuming):
            raise InputError(
                f"{folder}: already holds {SUMMARY if SUMMARY in own else min(own)}, from earlier "
                "results. Choose another --out, go on with `cochannel resume`, or pass --overwrite."
            )
        return set() if self.resuming else own - read

    def _keep_comments(self) -> Iterator[str]:
        """The description is written anew, which would drop a researcher's notes in it."""
        for path in (self.folder / name for name in (SCENARIO, STUDY) if self._is_source(name)):
            if has_comments(path):
                copies = (path.with_suffix(f".edited-{number}.toml") for number in count(1))
                copy = next(copy for copy in copies if not os.path.lexists(copy))
                with atomic_write(copy) as file:
                    file.write(path.read_bytes())
                yield f"{path.name} is written anew. Your comments are kept in {copy.name}."

    def _clear(self, names: set[str]) -> None:
        for report in report_folder.reports_in(self.folder) if self.overwrite else ():
            report_folder.remove(report)
        # The summary goes first, since it says that the rest is whole. A description that is run
        # again stays until its successor replaces it.
        for name in sorted(names, key=lambda name: name != SUMMARY):
            if not (name in self.names and self._is_source(name)):
                (self.folder / name).unlink()
        for inner in sorted({p for name in names for p in Path(name).parents[:-1]}, reverse=True):
            with contextlib.suppress(OSError):  # the researcher keeps something there
                (self.folder / inner).rmdir()

    @contextlib.contextmanager
    def taken(self) -> Iterator[list[str]]:
        """Lock and clear the folder, and later record what was written. Gives notes to show."""
        folder, inputs = self.folder, storage.outside_inputs(self.reads, self.folder)
        with storage.occupied(folder):
            earlier = self.check()  # again, since starting Ray took a while
            with storage.writing(folder):
                notes, own = list(self._keep_comments()), _own_files(folder)
                code, copies = plan_copies(self.scenarios, folder, own)
                kept = _stored_inputs(own - earlier)
                self._clear(earlier)
                notes += [
                    f"{report} shows earlier results. `cochannel report` renews it."
                    for report in report_folder.reports_in(folder)
                ]
                names = sorted(name for name in {*self.names, *kept} if not is_copy(name))
                sealed = {name: digest(folder / name) for name in kept if is_copy(name)}
                sealed |= {name: hashlib.sha256(data).hexdigest() for name, data in code.items()}
                Manifest(dict.fromkeys(names) | sealed, inputs, copies).write(folder / RESULTS)
                for name, data in code.items():
                    if not storage.is_direct(folder, name):
                        continue  # the copy that is being run imports this file through a link
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    with atomic_write(folder / name) as file:
                        file.write(data)
            yield notes
            sealed |= {n: digest(folder / n) for n in names if is_plain_file(folder / n)}
            # A journal stays the product's even if a line of it is damaged or taken out.
            written_to = {JOURNAL: None} if JOURNAL in names else {}
            Manifest({**sealed, **written_to}, inputs, copies).write(folder / RESULTS)
