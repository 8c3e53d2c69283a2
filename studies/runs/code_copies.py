"""The copy of a researcher's code that a folder of results keeps in code/.

A main file is one that a scenario names. Its helpers are the modules beside it that it imports.
"""

import os
from collections.abc import Collection, Iterable
from pathlib import Path

from ...core.code_files import code_digest, helper_files, split_reference
from ...core.errors import InputError
from ...core.files import printable, reading
from ..scenario.objects import full_label, source_of, was_object
from ..scenario.paths import code_in
from ..scenario.settings import Raw
from . import storage
from .manifest import CODE, Copy

OBJECTS = "given-in-python.py"  # It holds the source of objects that were given in Python.


def _objects_text(raws: Iterable[Raw]) -> str:
    """The content of the file `OBJECTS`, or "" if no object has a source that can be found."""
    objects = {}  # By identity, since the scenarios of a sweep share them.
    for raw in raws:
        for key, value in code_in(raw):
            if not isinstance(value, str):
                objects[id(value)] = (key, value)
    sections = []
    for key, part in objects.values():
        if source := source_of(part):
            sections.append(f"# {key}: {full_label(part)}\n{source}")
    if not sections:
        return ""
    heading = "# For the record. To repeat the run, give these objects again.\n"
    return "\n\n".join([heading, *dict.fromkeys(sections)])


def _read_code(path: Path) -> bytes:
    with reading(path, "code"):
        return path.read_bytes()


def _main_files_by_folder(raws: Iterable[Raw]) -> dict[Path, list[Path]]:
    """The code files that the scenarios name, each once, by the folder that they lie in."""
    by_folder: dict[Path, list[Path]] = {}
    for raw in raws:
        for _, value in code_in(raw):
            if isinstance(value, str) and not was_object(value):
                main = Path(split_reference(value)[0])
                neighbours = by_folder.setdefault(main.parent, [])
                if main not in neighbours:
                    neighbours.append(main)
    return by_folder


def _free_place(
    folder: Path, names: Collection[str], own: Collection[str], taken: Collection[str]
) -> str:
    """The first of code, code/2 and so on that is not `taken`, and has room for these files."""
    place = CODE
    number = 1
    while True:
        targets = (f"{place}/{name}" for name in names)
        if place not in taken and all(t in own or storage.is_vacant(folder, t) for t in targets):
            return place
        number += 1
        place = f"{CODE}/{number}"


def plan_copies(
    raws: Collection[Raw], folder: Path, own: Collection[str]
) -> tuple[dict[str, bytes], dict[str, Copy]]:
    """Decide where the scenarios' code is copied to. Nothing is written yet.

    The files of one folder stay together, in code/, code/2/ and so on: the first place where they
    would replace nothing but cochannel's own files, and none that is being run.

    Args:
        raws: The scenarios that will be run.
        folder: The folder of the results.
        own: The files in it that cochannel wrote, and so may replace.

    Returns:
        The content of each file to write, by its name in the folder. And each main file's copy,
        by the name that the stored scenario has for that file.
    """
    absolute = Path(os.path.abspath(folder))
    mains_by_folder = _main_files_by_folder(raws)
    places: dict[Path, str] = {}
    for home, mains in mains_by_folder.items():
        is_earlier_copy = home.is_relative_to(absolute) and any(
            main.relative_to(absolute).as_posix() in own for main in mains
        )
        if is_earlier_copy:  # A copy that is being run stays where it is.
            places[home] = home.relative_to(absolute).as_posix()

    files: dict[str, bytes] = {}
    copies = {}
    for home, mains in mains_by_folder.items():
        paths = {path for main in mains for path in (main, *helper_files(main))}
        paths_by_name = {path.relative_to(home).as_posix(): path for path in paths}
        if home not in places:
            places[home] = _free_place(absolute, paths_by_name, own, taken=places.values())
        for name, path in paths_by_name.items():
            files[f"{places[home]}/{name}"] = _read_code(path)
        for main in mains:
            stored_name = printable(storage.seen_from(folder, str(main)))
            copies[stored_name] = Copy(f"{places[home]}/{main.name}", code_digest("", str(main)))
    if text := _objects_text(raws):
        place = _free_place(absolute, [OBJECTS], own, taken=())
        files[f"{place}/{OBJECTS}"] = printable(text).encode()
    return files, copies


def is_as_copied(path: Path, copy: Copy) -> bool:
    """Whether this file and its helpers are the code that the results came from."""
    try:
        return code_digest("", str(path)) == copy.digest
    except InputError:
        return False
