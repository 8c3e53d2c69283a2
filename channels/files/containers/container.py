"""A container: the named arrays of a NumPy, MATLAB, Octave or HDF5 file.

The file's format is told by its content. Opening it only lists the arrays, each as an `Entry`, and
an array is read when it is chosen. An array within a struct or a group has a name such as `run.H`
or `run/H`.

The reader of each format returns a `Node` for each variable: an array, a cell array, a dict of
fields, or a string that says why it is no array. An `Opener` opens the file anew at each call, and
a `Budget` limits how many cells and fields are read.

An entry `is_matrix` if two or more of its axes are longer than 1, and is `part_of` another that
holds its numbers too, as `H` holds `H_real`. `TEXT` and `EMPTY` are the reasons for skipping a
variable that cannot have been meant.
"""

import gzip
import io
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError, suggestion
from ....core.files import check_array_size, reading
from ..remarks import AmbiguityError
from .cell_index import one_cell, split_indices
from .complex_parts import join_parts
from .flattening import Flattened
from .foreign import refuse_foreign, refuse_foreign_archive
from .mat4 import is_mat4, read_mat4
from .mat5 import read_mat5
from .numpy_files import read_npy, read_npz
from .octave_text import is_octave_text, read_octave_text
from .variables import (
    EMPTY,
    MOST_DEPTH,
    REAL_BYTES,
    TEXT,
    Budget,
    Entry,
    Node,
    Opener,
    PastLimitError,
)

__all__ = ["OCTAVE_HDF5", "OCTAVE_TEXT", "Container", "Entry", "is_workbook", "open_container"]

OCTAVE_TEXT = "Octave text"
OCTAVE_HDF5 = "Octave HDF5"

# A format is told by these bytes near the start of a file.
_GZIP_MARK = b"\x1f\x8b"
_NPY_MARK = b"\x93NUMPY"
_ZIP_MARKS = (b"PK\3\4", b"PK\5\6")
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_HDF5_MARK_OFFSETS = (0, 512, 1024, 2048, 4096)
_MAT5_MARKS = (b"\0\1IM", b"\1\0MI")  # These are its version and byte order.
_MAT5_MARK_PLACE = slice(124, 128)
_MATLAB_TITLES = (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")
_HEAD_BYTES = _HDF5_MARK_OFFSETS[-1] + len(_HDF5_MARK)
_WORKBOOK_MEMBER = "xl/workbook.xml"

_GZIP_CHUNK_BYTES = 10**7
_MOST_NAMED = 8  # A message names at most so many arrays.
_MOST_SUGGESTED_FROM = 50  # A misspelt name is compared with at most so many.


def _matching(name: str, keys: Iterable[str]) -> str | None:
    """The name itself, or else the only one that differs from it just in case or in separators."""

    def plain(key: str) -> str:
        return key.strip("/").lower().replace("/", ".")

    wanted = plain(name)
    matches = [key for key in keys if plain(key) == wanted]
    for exact in (name, name.strip("/")):
        if exact in matches:
            return exact
    return matches[0] if len(matches) == 1 else None


def _lies_within(name: str, parent: str) -> bool:
    """Whether `name` belongs to the group or struct `parent`."""
    return name.startswith((f"{parent}/", f"{parent}."))


@dataclass(frozen=True)
class Container:
    """The arrays of one file, by their names.

    Attributes:
        matlab: Whether it is from MATLAB or Octave, which drop trailing axes of length 1 and count
            from 1.
        format: The format's name for display, as in "MATLAB 7.3".
        skipped: The variables that are no usable arrays, each with the reason.
        links: HDF5's further names for datasets and groups, each with its target.
        loaded: The arrays that have been read, since a sweep asks again for each trial.
    """

    path: Path
    entries: dict[str, Entry]
    matlab: bool = False
    format: str = ""
    skipped: dict[str, str] = field(default_factory=dict)
    links: dict[str, str] = field(default_factory=dict)
    loaded: dict[str, Array] = field(default_factory=dict)

    def follow_links(self, name: str) -> str:
        """Where a name leads through links. In a cycle, that is still a link."""
        if not self.links:
            return name
        for _ in range(MOST_DEPTH):
            parts = name.strip("/").split("/")[: MOST_DEPTH + 1]
            prefixes = ("/".join(parts[:end]) for end in range(1, len(parts) + 1))
            link = next((prefix for prefix in prefixes if prefix in self.links), None)
            if link is None:
                break
            name = self.links[link] + name.strip("/").removeprefix(link)
        return name

    def named(self, name: str) -> str | None:
        """The entry that a name means, allowing for links, case and separators; or None."""
        if name in self.entries:
            return name
        target = self.follow_links(_matching(name, self.links) or name)
        return _matching(target, self.entries)

    def beside(self, name: str, wanted: str) -> str | None:
        """The entry `wanted` in the struct or group of `name`, or in the nearest one around it."""
        prefixes = [name[: at + 1] for at, mark in enumerate(name) if mark in "./"]
        for prefix in [*reversed(prefixes), ""]:
            if found := self.named(prefix + wanted):
                return found
        return None

    def unreadable(self) -> list[str]:
        """The skipped variables that might have been meant, had they been arrays."""
        return [name for name, reason in self.skipped.items() if reason not in (TEXT, EMPTY)]

    def why_not(self, name: str) -> str:
        """Why a skipped variable is no usable array, as in "'label' is text"."""
        return f"'{name}' {self.skipped[name]}" if name else self.skipped[name]

    def candidates(self) -> list[str]:
        """The arrays that could be meant. Scalars, vectors and masks count only if no other is."""
        whole = {name: entry for name, entry in self.entries.items() if entry.part_of is None}
        matrices = [name for name, entry in whole.items() if entry.is_matrix]
        without_masks = [name for name in matrices if whole[name].kind != "logical"]
        return without_masks or matrices or list(whole)

    def ambiguity(self, names: list[str]) -> AmbiguityError:
        """The error that asks which of these arrays is meant."""
        shown = names[:_MOST_NAMED]
        listed = ", ".join(f"'{name}' {list(self.entries[name].shape)}" for name in shown)
        if len(names) > len(shown):
            listed += f" and {len(names) - len(shown)} more"
        message = f"{self.path}: could mean any of {listed}. Name one in channel.variable."
        return AmbiguityError(message, "channel.variable", shown)

    def choose(self, variable: str | None, usual: str) -> str:
        """The entry that `channel.variable` names, else the `usual` name, else the only one.

        If the variable names one cell, as `H{2, 1}` does, an entry for it is added to `entries`.
        """
        if variable is not None:
            return self._asked_for(variable)
        return self.named(usual) or self.only()

    def only(self) -> str:
        """The one candidate. A scalar or a vector is none while something could not be read."""
        names = self.candidates()
        unreadable = self.unreadable()
        if not names or (unreadable and not self.entries[names[0]].is_matrix):
            reasons = [self.why_not(name) for name in (unreadable or list(self.skipped))[:2]]
            if "" in self.skipped:  # The file has just one variable, which has no name.
                raise InputError(f"{self.path}: {reasons[0]}.")
            causes = "".join(f"{reason}. " for reason in reasons)
            what = "matrix" if names else "numeric array"
            raise InputError(f"{self.path}: holds no {what}. {causes}Save the data as an array.")
        if len(names) > 1:
            raise self.ambiguity(names)
        return names[0]

    def load(self, name: str) -> Array:
        """The numbers of an entry, as float64 or complex128. Callers share the array."""
        if name not in self.loaded:
            self.loaded[name] = self._read(name)
        return self.loaded[name]

    def _read(self, name: str) -> Array:
        """Read an entry as float64 or complex128, after checking that it fits in memory."""
        entry = self.entries[name]
        check_array_size(self.path, entry.shape, entry.item_bytes)
        with reading(self.path, "an array"), np.errstate(invalid="ignore"):
            array = np.asarray(entry.load())
            return array.astype(complex if np.iscomplexobj(array) else float, copy=False)

    def _asked_for(self, variable: str) -> str:
        """The entry for `channel.variable`, which names an array, one cell, or a group."""
        found = self.named(variable)
        if found is not None:
            return found
        target = self.follow_links(variable).strip("/")
        self._refuse_skipped(variable, target)
        found = self._indexed_cell(variable) or self._only_array_within(target)
        if found:
            return found
        names = [name for name in self.entries if name][:_MOST_SUGGESTED_FROM]
        hint = suggestion(variable, names) if names else "Remove the key."
        raise InputError(f"channel.variable: {self.path} has no array '{variable}'. {hint}")

    def _refuse_skipped(self, variable: str, target: str) -> None:
        """Give the reason if `variable`, which leads to `target`, is or lies in a skipped one."""
        parents = (name for name in self.skipped if _lies_within(target, name))
        skipped = (
            _matching(target, self.skipped)
            or next(parents, None)
            or _matching(variable, self.skipped)
        )
        if skipped:
            raise InputError(f"channel.variable: in {self.path}, {self.why_not(skipped)}.")

    def _indexed_cell(self, variable: str) -> str | None:
        """Recognise one cell, as in `H{2, 1}` or `runs(2).H`, and add an entry under that name."""
        bare_name, indices = split_indices(variable)
        whole_name = self.named(bare_name) if indices else None
        if not whole_name or not self.entries[whole_name].cells:
            return None
        whole = self.entries[whole_name]
        check_array_size(self.path, whole.shape, whole.item_bytes)
        cell = one_cell(whole, indices)
        if isinstance(cell, str):
            raise InputError(f"channel.variable: in {self.path}, '{variable}' {cell}.")
        self.entries[variable] = replace(cell, part_of=whole_name)
        return variable

    def _only_array_within(self, parent: str) -> str | None:
        """Recognise a group or struct that holds one candidate, as `run` may for `run.H`."""
        within = [name for name in self.candidates() if _lies_within(name, parent)]
        if len(within) > 1:
            raise self.ambiguity(within)
        if within and self.entries[within[0]].is_matrix:
            return within[0]
        return None


def _container(path: Path, format_name: str, variables: dict[str, Node]) -> Container:
    """Flatten the tree of variables that a format's reader returned.

    Each array gets its full name, such as `run.H`. Parts such as `H_real` and `H_imag` also give a
    complex `H`.
    """
    flat = Flattened()
    for name, node in variables.items():
        flat.add(name, node)
    join_parts(flat.entries)
    matlab = format_name.startswith(("MATLAB", "Octave"))
    return Container(path, flat.entries, matlab, format_name, flat.skipped)


def _octave_hdf5(path: Path, variables: dict[str, Node], datasets: dict[str, Node]) -> Container:
    """Octave's variables. Each one's HDF5 path, `H/value`, gives it in the order of storage."""
    container = _container(path, OCTAVE_HDF5, variables)
    for name in container.candidates():
        hdf5_path = f"{name}/value"
        dataset = datasets.get(hdf5_path)
        if isinstance(dataset, Entry):
            container.entries[hdf5_path] = replace(dataset, part_of=name)
    return container


def _plain_hdf5(path: Path, datasets: dict[str, Node], links: dict[str, str]) -> Container:
    """The datasets of a plain HDF5 file. A link that leads to none of them counts as skipped."""
    container = replace(_container(path, "HDF5", datasets), links=links)
    datasets_and_groups = {
        name[:at] for name in datasets for at, mark in enumerate(f"{name}/") if mark == "/"
    }
    for link, target in links.items():
        end = container.follow_links(link).strip("/")
        if end and end not in datasets_and_groups:
            container.skipped[link] = f"is a link to '/{target}', which leads to no array here"
    return container


def _open_hdf5(path: Path, opener: Opener, matlab: bool) -> Container:
    """Open an HDF5 file: a workspace of MATLAB or of Octave, or else plain datasets."""
    import h5py

    from .hdf5 import MOST_OBJECTS, read_hdf5
    from .hdf5_workspaces import MatlabWorkspace, OctaveWorkspace, is_octave

    with opener() as raw, h5py.File(raw) as file:
        if matlab:
            variables = MatlabWorkspace(file, opener, Budget(path, MOST_OBJECTS)).variables()
            return _container(path, "MATLAB 7.3", variables)
        datasets, links = read_hdf5(file, opener, Budget(path, MOST_OBJECTS))
        if is_octave(file):
            variables = OctaveWorkspace(file, opener, Budget(path, MOST_OBJECTS)).variables()
            return _octave_hdf5(path, variables, datasets)
    return _plain_hdf5(path, datasets, links)


def _open_zip(path: Path, opener: Opener) -> Container | None:
    """Open a zip archive as .npz. A workbook is a table, so it gives None."""
    with opener() as raw, zipfile.ZipFile(raw) as archive:
        members = archive.namelist()
    refuse_foreign_archive(path, members)
    if _WORKBOOK_MEMBER in members:
        return None
    if members and not any(member.endswith(".npy") for member in members):
        raise InputError(f"{path}: is a zip archive, and neither .npz nor .xlsx. Unpack it.")
    return _container(path, "NumPy .npz", read_npz(path, opener))


def is_workbook(path: Path) -> bool:
    """Whether the file is an .xlsx workbook, whatever its name."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return _WORKBOOK_MEMBER in archive.namelist()


def _opener(path: Path, gzipped: bool) -> Opener:
    """A function that opens the file. A gzipped one is unpacked into memory, once."""
    if not gzipped:
        return lambda: path.open("rb")
    data = io.BytesIO()
    with gzip.open(path) as file:
        while data.write(file.read(_GZIP_CHUNK_BYTES)):
            check_array_size(path, [data.tell() // REAL_BYTES])
    return partial(io.BytesIO, data.getvalue())


def _open_by_content(path: Path) -> Container | None:
    """Tell the format by the file's first bytes, and hand the file to that format's reader."""
    with open(path, "rb") as file:
        gzipped = file.read(len(_GZIP_MARK)) == _GZIP_MARK
        file.seek(0)
        content = gzip.GzipFile(fileobj=file) if gzipped else file
        head = content.read(_HEAD_BYTES)

    if head.startswith(_NPY_MARK):
        return _container(path, "NumPy .npy", read_npy(path, _opener(path, gzipped)))
    if head.startswith(_ZIP_MARKS):
        return _open_zip(path, _opener(path, gzipped))
    if any(head.startswith(_HDF5_MARK, offset) for offset in _HDF5_MARK_OFFSETS):
        return _open_hdf5(path, _opener(path, gzipped), matlab=head.startswith(b"MATLAB"))
    if head[_MAT5_MARK_PLACE] in _MAT5_MARKS:
        return _container(path, "MATLAB 5 to 7", read_mat5(path, _opener(path, gzipped)))
    if is_mat4(head):
        return _container(path, "MATLAB 4", read_mat4(_opener(path, gzipped)))
    refuse_foreign(path, head)
    if head.startswith(_MATLAB_TITLES):
        raise ValueError("its MATLAB header is cut off or damaged")
    if is_octave_text(head):
        return _container(path, OCTAVE_TEXT, read_octave_text(path))
    return None


def open_container(path: Path) -> Container | None:
    """Open a file of named arrays by its content, whatever its name. A table gives None."""
    with reading(path, "a channel file"), np.errstate(invalid="ignore"):
        try:
            return _open_by_content(path)
        except PastLimitError as limit:
            raise InputError(f"{path}: {limit}. Save the channels as one array.") from None
