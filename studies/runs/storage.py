"""Writing and reading the plain files of a folder: CSV, JSON, TOML and npz."""

import csv
import io
import json
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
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

INPUTS = "inputs.npz"  # channel arrays that were given in Python
SOLUTION = "solution.npz"
LOCK = ".lock"
RUNS = Path("runs")  # holds the folders of commands that were given no --out
ARRAY_KEYS = ("file", "gains", "H")
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def versions() -> dict[str, str]:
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
    return "_" not in text


def csv_cell(value: Value) -> str:
    """Numbers in full, missing ones empty, and text that no spreadsheet will run as a formula."""
    if isinstance(value, str):
        risky = value.lstrip("'").startswith(FORMULA_STARTS) and not _is_number(value)
        return printable(f"'{value}" if risky else value)
    if value is None or value != value:
        return ""
    return str(int(value)) if abs(value) < 2**53 and value == int(value) else repr(float(value))


def put_csv(file: IO[bytes], rows: Iterable[Iterable[Value]]) -> None:
    text = io.TextIOWrapper(file, "utf-8", newline="")
    csv.writer(text, lineterminator="\n").writerows(map(csv_cell, row) for row in rows)
    text.detach()


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Iterable[Value]]) -> None:
    with atomic_write(path) as file:
        put_csv(file, chain([columns], rows))


def write_table(path: Path, table: Mapping[str, Value]) -> None:
    write_csv(path, list(table), zip(*table.values(), strict=True))


def read_csv(path: Path) -> dict[str, Array]:
    def column(cells: Sequence[str]) -> Array:
        if all(not cell or _is_number(cell) for cell in cells):
            return np.array([float(cell or "nan") for cell in cells])
        guarded = [c.startswith("'") and c.lstrip("'").startswith(FORMULA_STARTS) for c in cells]
        return np.array([cell[quote:] for cell, quote in zip(cells, guarded, strict=True)])

    with reading(path, "a table of results"), open(path, encoding="utf-8-sig", newline="") as file:
        return {cells[0]: column(cells[1:]) for cells in zip(*csv.reader(file), strict=True)}


def finite(value: Value) -> Value:
    """Plain data for JSON, which has no NaN: null stands for it."""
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
    with reading(path, "JSON"):
        content: Raw = json.loads(path.read_text("utf-8"))
        check_format(path, content["format"])
    return content


def write_arrays(path: Path, arrays: Mapping[str, Value]) -> None:
    with atomic_write(path) as file:
        np.savez_compressed(file, allow_pickle=False, format=FORMAT, **arrays)


def read_arrays(path: Path) -> dict[str, Array]:
    with reading(path, "arrays"), np.load(path, allow_pickle=False) as file:
        return {name: file[name] for name in file if name != "format"}


def channel_array(raw: Raw) -> Array | None:
    """The channels, if they were given in Python."""
    given = (raw.get("channel", {}).get(key) for key in ARRAY_KEYS)
    return next((value for value in given if isinstance(value, np.ndarray)), None)


def inputs_path(folder: Path) -> str:
    return os.path.abspath(folder / INPUTS)


def with_array_named(scenario: Scenario | Raw, folder: Path) -> Raw:
    """The scenario as it reads once channels from Python are saved in the folder."""
    raw: Raw = plain(scenario)
    channel = raw.get("channel", {})
    for key in ARRAY_KEYS:
        if isinstance(channel.get(key), np.ndarray):
            if key != "file":
                plain_gains = key == "gains" and not np.iscomplexobj(channel[key])
                channel.setdefault("values", "power" if plain_gains else "complex")
            del channel[key]
            channel |= {"file": inputs_path(folder), "variable": "channel"}
    return raw


def storable(scenario: Scenario | Raw, folder: Path, arrays: dict[str, Array] | None = None) -> Raw:
    """Nothing but what TOML can hold, in the present format. `arrays` gets those it refers to."""
    raw: Raw = to_stored(with_array_named(scenario, folder), {} if arrays is None else arrays)
    return {"format": FORMAT} | {key: raw[key] for key in raw if key != "format"}


def array_files(scenario: Scenario | Raw) -> dict[str, dict[str, Array]]:
    """The files that keep a scenario's arrays from Python, with their content."""
    arrays: dict[str, Array] = {}
    storable(scenario, Path(), arrays)
    channel = channel_array(plain(scenario))
    files = {} if channel is None else {INPUTS: {"channel": channel}}
    return files | ({ARRAYS: arrays} if arrays else {})


def file_of(reference: str) -> Path:
    """The file that is read: without `:name`, and in a run's folder the solution."""
    path = Path(split_reference(reference)[0])
    return path / SOLUTION if os.path.isdir(path) else path


def input_files(raws: Sequence[Raw]) -> set[Path]:
    """What scenarios name and read, with the modules that their code imports."""
    named = {text for raw in raws for text in paths_in(raw)}
    files = {Path(split_reference(text)[0]) for text in named} | set(map(file_of, named))
    return files.union(*(helper_files(file) for file in files if file.suffix == ".py"))


def seen_from(folder: Path, text: str) -> str:
    """Relative where the two may be of one project, which can then move as a whole."""
    path, here = Path(text), Path(os.path.abspath(folder))
    shared = [parent for parent in path.parents[:-1] if parent in (here, *here.parents)]
    if not path.is_absolute() or not shared or path.parent == EXAMPLES:
        return text
    return Path(os.path.relpath(path, here)).as_posix()


def outside_inputs(files: Iterable[Path], folder: Path) -> dict[str, str]:
    """Where the inputs are that the folder would lose sight of if it moved alone."""
    names = {printable(seen_from(folder, str(path))): str(path) for path in files}
    return {name: names[name] for name in sorted(names) if name.startswith("../")}


def scenario_text(scenario: Scenario | Raw, folder: Path, save: bool = True) -> str:
    """TOML that repeats the scenario from `folder`. Arrays from Python are saved beside it."""
    for name, arrays in array_files(scenario).items() if save else ():
        write_arrays(folder / name, arrays)
    raw = map_paths(storable(scenario, folder), lambda text: seen_from(folder, text))
    return printable(tomli_w.dumps(raw))


def _claim_folder(stem: str) -> Path:
    """Create the first of runs/STEM, runs/STEM-2 and so on that nobody else has created."""
    number = 1
    while True:
        folder = RUNS / (stem if number == 1 else f"{stem}-{number}")
        with suppress(FileExistsError):
            RUNS.mkdir()
        try:
            folder.mkdir()  # of several processes, only one succeeds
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
    with writing(RUNS):
        check_writable(RUNS)
        runs_existed = RUNS.exists()
        folder = _claim_folder(f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")
    try:
        yield folder
    finally:
        with suppress(OSError):  # it holds results
            folder.rmdir()
            if not runs_existed:
                RUNS.rmdir()


def check_writable(folder: Path) -> None:
    nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, so it cannot hold results. Choose another --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: is read-only. Make it writable, or choose another --out.")


def is_direct(folder: Path, name: str) -> bool:
    """Whether the way to this file leads through no link and no other file."""
    ways = (folder / parent for parent in Path(name).parents[:-1])
    return not any(way.is_symlink() or way.is_file() for way in ways)


def is_vacant(folder: Path, name: str) -> bool:
    return is_direct(folder, name) and not os.path.lexists(folder / name)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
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
