"""Objects that a scenario names as `file.py:name`. Loading one runs the file.

Such a text is called a reference. A helper is a module or package that lies beside the file, and
that the file imports.

A `key` is the scenario key that holds a reference, such as "method.name". Errors begin with it.
"""

import ast
import hashlib
import importlib
import os
import sys
import threading
import traceback
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .errors import InputError, suggestion
from .files import read_text

IN_MEMORY = "<an object given in Python>"  # A folder records this, and the object's label.
# The keys that take a researcher's code, each with the name that a bare `file.py` stands for.
CODE_KEYS = {
    "problem.code": "problem",
    "problem.utility": "utility",
    "problem.projection": "",
    "method.name": "",
    "link.codec": "",
    "link.measurement.codec": "",
    "link.control.codec": "",
    "schedule.kind": "",
    "channel.model": "",
}
_MODULE = "cochannel_user_code"
_PACKAGE = __name__.partition(".")[0]  # A clone may lie beside a code file, and is no helper.


class _Helper(NamedTuple):
    """A helper module as it was when it was imported."""

    folder: Path  # It holds the code file that imported the helper.
    file: Path
    text: str


_loaded_helpers: dict[str, _Helper] = {}  # The keys are the names of the modules.
_loaded_files: dict[str, dict[str, object]] = {}  # It holds the names that each file defines.
_loading = threading.RLock()  # A file is run with changes to `sys.path` and `sys.modules`.


def split_reference(reference: str) -> tuple[str, str]:
    """Split a reference into the file and ":name". The latter is empty for a bare file."""
    file, colon, name = reference.rpartition(":")
    if colon and name.isidentifier() and not os.path.exists(reference):
        return file, colon + name
    return reference, ""


def imported_names(path: Path) -> set[str]:
    """The top-level modules that a file imports anywhere, also inside its functions."""
    try:
        nodes = list(ast.walk(ast.parse(read_text(path))))
    except (SyntaxError, RecursionError):  # Loading the file will say what is wrong.
        return set()
    names: set[str] = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names.add(node.module or "")
    return {name.partition(".")[0] for name in names} - {_PACKAGE}


def helper_files(path: Path) -> list[Path]:
    """The modules and packages beside a code file that it imports, directly or through others."""
    folder = path.parent
    found = [path]
    for file in found:  # The list grows as helpers are found.
        for name in sorted(imported_names(file)):
            beside = [*folder.glob(f"{name}.py"), *sorted(folder.glob(f"{name}/**/*.py"))]
            found += [helper for helper in beside if helper not in found]
    return found[1:]


def code_digest(key: str, reference: str) -> str:
    """A digest of the object's name and all its source, whatever the place and the line endings."""
    file, name = split_reference(reference)
    texts = [read_text(path) for path in (Path(file), *helper_files(Path(file)))]
    object_name = name[1:] or CODE_KEYS.get(key) or None
    return hashlib.sha256(repr([object_name, texts]).encode()).hexdigest()


def _forget_stale_helpers(folder: Path) -> None:
    """Have all helpers imported anew if one was edited, or is from another folder than this.

    Python would go on using the old text, or a module of the same name from another project.
    """
    any_is_stale = any(
        helper.folder != folder
        or not helper.file.is_file()
        or read_text(helper.file) != helper.text
        for helper in _loaded_helpers.values()
    )
    if any_is_stale:
        for name in _loaded_helpers:
            sys.modules.pop(name, None)
        _loaded_helpers.clear()
        importlib.invalidate_caches()


def names_code(text: str) -> bool:
    """Whether it stands for a researcher's own code, and not for a built-in name."""
    return ".py" in text or IN_MEMORY in text


def forget_code() -> None:
    """Have each code file run again at its next use, since it or its data may have been edited.

    It is called before each run or sweep.
    """
    with _loading:
        _loaded_files.clear()


def code_folders() -> set[Path]:
    """The folders of the code files whose helpers are loaded.

    They are on `sys.path` only while a file runs. Whoever ships a researcher's modules to other
    processes needs them afterwards, to tell those modules from installed ones.
    """
    with _loading:
        return {helper.folder for helper in _loaded_helpers.values()}


def must_be_given_again(key: str) -> InputError:
    """The error for a key that held a Python object, of which a folder has only the label.

    The folder is that of a run's results, and the label is the object's name.
    """
    return InputError(
        f"{key}: was a Python object, which is never stored. Give it again, as in "
        f"changes={{'{key}': ...}}."
    )


def load_object(key: str, reference: object, usual_name: str = "") -> object:
    """The object that a reference names. A value that is not text is returned as it is.

    Args:
        key: The scenario key that holds the reference. Errors begin with it.
        reference: `file.py:name`, a bare `file.py`, or the object itself.
        usual_name: What to take from a bare file. The default is in `CODE_KEYS`.
    """
    if not isinstance(reference, str):
        return reference
    if IN_MEMORY in reference:
        raise must_be_given_again(key)
    file, suffix = split_reference(reference)
    with _loading:
        if file not in _loaded_files:
            _loaded_files[file] = _executed(file)
        namespace = _loaded_files[file]
    name = suffix[1:] or usual_name or CODE_KEYS.get(key, "")
    if name in namespace:
        return namespace[name]
    raise _not_defined(key, Path(file).name, name, namespace)


def _not_defined(key: str, file_name: str, name: str, namespace: dict[str, object]) -> InputError:
    """The error for a name that the file lacks, or for a reference that gives no name."""
    public = [word for word in namespace if not word.startswith("_")]
    if name:
        return InputError(f"{key}: {file_name} defines no '{name}'. {suggestion(name, public)}")
    own = [word for word in public if getattr(namespace[word], "__module__", "") == _MODULE]
    example = own[-1] if own else "name"
    return InputError(
        f"{key}: names only a file. Add what to take from it: '{file_name}:{example}'."
    )


def _executed(file: str) -> dict[str, object]:
    """Run a code file with its folder on the import path, and return the names that it defines."""
    path = Path(file)
    _forget_stale_helpers(path.parent)
    module = ModuleType(_MODULE)
    namespace = vars(module)
    namespace["__file__"] = file
    source = read_text(path)
    modules_before = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    sys.modules[module.__name__] = module
    # Cached bytecode misses an edit of equal length within the same second.
    bytecode_was_off = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        exec(compile(source, file, "exec"), namespace)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == file]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{file}{where}: {type(error).__name__}: {error}. Correct it.") from None
    finally:
        sys.dont_write_bytecode = bytecode_was_off
        sys.path.remove(str(path.parent))
        # Without a module to import them from, its functions travel to Ray actors by value.
        del sys.modules[module.__name__]
        _note_helpers(set(sys.modules) - modules_before, path.parent)
    return namespace


def _note_helpers(modules: set[str], folder: Path) -> None:
    """Remember those of the newly imported modules that lie in a code file's folder."""
    for name in modules:
        file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        top = name.partition(".")[0]
        beside = file.parent == folder or folder / top in file.parents
        if beside and top != _PACKAGE and file.suffix == ".py":
            _loaded_helpers[name] = _Helper(folder, file, read_text(file))
