"""Writing and reading the plain files of a folder of results: CSV, JSON, TOML and npz.

First come the file formats, then the form in which a scenario is stored, and last the checks and
the lock that guard a folder. A table is a dict of columns of equal length.
"""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import tomli_w
from filelock import FileLock, Timeout

from ...core.arrays import Array
from ...core.code_files import helper_files, split_reference
from ...core.errors import InputError
from ...core.files import printable, reading
from ...core.keys import Value
from ...core.state import FORMAT
from ...core.version import VERSION
from ...core.writing import atomic_write, refuse_link
from ..scenario.loading import EXAMPLES, plain
from ..scenario.paths import map_paths, paths_in
from ..scenario.settings import Raw, Scenario
from ..scenario.stored_values import ARRAYS, to_stored
from ..scenario.validation import check_format

INPUTS = "inputs.npz"  # It holds channels that were given in Python as an array.
SOLUTION = "solution.npz"
LOCK = ".lock"
ARRAY_KEYS = ("file", "gains", "H")  # These keys of [channel] take such an array.
# A spreadsheet runs a cell that starts with one of these, unless a quote stands before it.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def versions() -> dict[str, str]:
    """The versions of cochannel, NumPy and Ray, for a run's summary."""

    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    return {"cochannel": VERSION} | {package: version(package) for package in ("numpy", "ray")}


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return "_" not in text  # Only Python reads "1_0" as a number.


def csv_cell(value: Value) -> str:
    """A value as CSV text: a number in full, a missing one empty, and text never as a formula."""
    if isinstance(value, str):
        is_formula = value.lstrip("'").startswith(FORMULA_STARTS) and not _is_number(value)
        return printable(f"'{value}" if is_formula else value)
    if value is None or value != value:  # Only NaN differs from itself.
        return ""
    is_exact_integer = abs(value) < 2**53 and value == int(value)
    return str(int(value)) if is_exact_integer else repr(float(value))


def put_csv(file: IO[bytes], rows: Iterable[Iterable[Value]]) -> None:
    """Write rows as UTF-8 to an open binary file, and leave it open."""
    text = io.TextIOWrapper(file, "utf-8", newline="")
    csv.writer(text, lineterminator="\n").writerows(map(csv_cell, row) for row in rows)
    text.detach()


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Iterable[Value]]) -> None:
    with atomic_write(path) as file:
        put_csv(file, chain([columns], rows))


def write_table(path: Path, table: Mapping[str, Value]) -> None:
    write_csv(path, list(table), zip(*table.values(), strict=True))


def _parse_column(cells: Sequence[str]) -> Array:
    """Undo `csv_cell` for a column, which becomes floats if it can, and otherwise text."""
    if all(not cell or _is_number(cell) for cell in cells):
        return np.array([float(cell or "nan") for cell in cells])
    texts = [
        cell.removeprefix("'") if cell.lstrip("'").startswith(FORMULA_STARTS) else cell
        for cell in cells
    ]
    return np.array(texts)


def read_csv(path: Path) -> dict[str, Array]:
    """The table in a CSV file that `write_csv` wrote."""
    with reading(path, "a table of results"), open(path, encoding="utf-8-sig", newline="") as file:
        columns = zip(*csv.reader(file), strict=True)
        return {cells[0]: _parse_column(cells[1:]) for cells in columns}


def finite(value: Value) -> Value:
    """The value as plain data for JSON, with None in the place of NaN and infinity."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [finite(item) for item in value]
    if isinstance(value, str):
        return printable(value)
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(printable(text).encode())


def read_json(path: Path) -> Raw:
    """The content of a JSON file that cochannel wrote. One of a newer format is refused."""
    with reading(path, "JSON"):
        content: Raw = json.loads(path.read_text("utf-8"))
        check_format(path, content["format"])
    return content


def write_arrays(path: Path, arrays: Mapping[str, Value]) -> None:
    with atomic_write(path) as file:
        np.savez_compressed(file, allow_pickle=False, format=FORMAT, **arrays)


def read_arrays(path: Path) -> dict[str, Array]:
    """The arrays of an npz file by name, without the "format" that `write_arrays` adds."""
    with reading(path, "arrays"), np.load(path, allow_pickle=False) as file:
        return {name: file[name] for name in file if name != "format"}


def channel_array(raw: Raw) -> Array | None:
    """The scenario's channels, if they were given in Python as an array."""
    given = (raw.get("channel", {}).get(key) for key in ARRAY_KEYS)
    return next((value for value in given if isinstance(value, np.ndarray)), None)


def inputs_path(folder: Path) -> str:
    """The absolute path at which a folder keeps channels that were given in Python."""
    return os.path.abspath(folder / INPUTS)


def with_channels_in_file(scenario: Scenario | Raw, folder: Path) -> Raw:
    """The scenario as it reads once channels from Python are saved in the folder."""
    raw: Raw = plain(scenario)
    channel = raw.get("channel", {})
    for key in ARRAY_KEYS:
        if not isinstance(channel.get(key), np.ndarray):
            continue
        array = channel.pop(key)
        if key != "file":  # The keys `gains` and `H` imply a meaning, which `file` does not.
            are_power_gains = key == "gains" and not np.iscomplexobj(array)
            channel.setdefault("values", "power" if are_power_gains else "complex")
        channel["file"] = inputs_path(folder)
        channel["variable"] = "channel"
    return raw


def storable(scenario: Scenario | Raw, folder: Path, arrays: dict[str, Array] | None = None) -> Raw:
    """The scenario with nothing but what TOML can hold, in the present format.

    The starts and options that it refers to in arrays.npz are added to `arrays`.
    """
    raw: Raw = to_stored(with_channels_in_file(scenario, folder), {} if arrays is None else arrays)
    raw.pop("format", None)
    return {"format": FORMAT, **raw}


def array_files(scenario: Scenario | Raw) -> dict[str, dict[str, Array]]:
    """The files that keep a scenario's arrays from Python, with their content."""
    arrays: dict[str, Array] = {}
    storable(scenario, Path(), arrays)
    files = {}
    channel = channel_array(plain(scenario))
    if channel is not None:
        files[INPUTS] = {"channel": channel}
    if arrays:
        files[ARRAYS] = arrays
    return files


def file_of(reference: str) -> Path:
    """The file that a scenario's path stands for: without `:name`, or a run's solution."""
    path = Path(split_reference(reference)[0])
    return path / SOLUTION if os.path.isdir(path) else path


def input_files(raws: Sequence[Raw]) -> set[Path]:
    """All that the scenarios name and read, with the modules that their code imports."""
    references = {reference for raw in raws for reference in paths_in(raw)}
    files = {Path(split_reference(reference)[0]) for reference in references}
    files.update(map(file_of, references))
    helpers = {helper for file in files if file.suffix == ".py" for helper in helper_files(file)}
    return files | helpers


def seen_from(folder: Path, text: str) -> str:
    """A path as a scenario that is stored in this folder writes it.

    It is relative if the two share a folder below the root. They may then be of one project,
    which can move as a whole.
    """
    path = Path(text)
    here = Path(os.path.abspath(folder))
    share_a_folder = any(parent in (here, *here.parents) for parent in path.parents[:-1])
    if not path.is_absolute() or not share_a_folder or path.parent == EXAMPLES:
        return text
    return Path(os.path.relpath(path, here)).as_posix()


def outside_inputs(files: Iterable[Path], folder: Path) -> dict[str, str]:
    """The inputs that the folder would lose if it moved alone: absolute paths by relative ones."""
    paths = {printable(seen_from(folder, str(path))): str(path) for path in files}
    return {name: paths[name] for name in sorted(paths) if name.startswith("../")}


def scenario_text(scenario: Scenario | Raw, folder: Path, save: bool = True) -> str:
    """TOML that repeats the scenario from `folder`. With `save`, its arrays are written there."""
    if save:
        for name, arrays in array_files(scenario).items():
            write_arrays(folder / name, arrays)
    raw = map_paths(storable(scenario, folder), lambda text: seen_from(folder, text))
    return printable(tomli_w.dumps(raw))


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written, or that cannot be created if it does not exist."""
    nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, so it cannot hold results. Choose another --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: is read-only. Make it writable, or choose another --out.")


def is_direct(folder: Path, name: str) -> bool:
    """Whether the way from the folder to the file `name` leads through no link and no file."""
    subfolders = (folder / parent for parent in Path(name).parents[:-1])
    return not any(subfolder.is_symlink() or subfolder.is_file() for subfolder in subfolders)


def is_vacant(folder: Path, name: str) -> bool:
    """Whether a file of this name can be made in the folder without replacing anything."""
    return is_direct(folder, name) and not os.path.lexists(folder / name)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn an `OSError` within a `with` block into an `InputError` that names the folder."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Choose another --out."
        ) from None


def make_folder(folder: Path) -> None:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def occupied(folder: Path) -> Iterator[None]:
    """Create the folder, and keep any other run out of it."""
    make_folder(folder)
    lock = FileLock(folder / LOCK, timeout=0)
    with writing(folder):
        refuse_link(folder / LOCK)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{folder}: a run is writing there now. Wait, or choose another --out."
            ) from None
    try:
        yield
    finally:
        lock.release()
