"""Objects that a scenario names as `file.py:name`. Loading one runs the file."""

import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ..channels.errors import InputError, suggestion
from ..channels.files.access import read_text

IN_MEMORY = "<an object given in Python>"  # what a run folder records in its place


def load_object(key: str, reference: Any, usual_name: str) -> Any:
    if not isinstance(reference, str):
        return reference
    if IN_MEMORY in reference:
        raise InputError(
            f"{key}: was a Python object, which is never stored. Give it again, as in "
            f"changes={{'{key}': ...}}."
        )
    file, colon, name = reference.rpartition(":")
    if not (colon and name.isidentifier()):
        file, name = reference, usual_name
    path = Path(file)
    module = ModuleType("cochannel_user_code")
    namespace = vars(module)
    namespace["__file__"] = file
    source, known = read_text(path), set(sys.modules)
    sys.path.insert(0, str(path.parent))
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, file, "exec"), namespace)
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{file}{where}: {type(error).__name__}: {error}. Correct it.") from None
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[module.__name__]  # so that its functions travel to actors by value
    _send_by_value(set(sys.modules) - known, path.parent)
    if name not in namespace:
        hint = suggestion(name, [word for word in namespace if not word.startswith("_")])
        raise InputError(f"{key}: {path.name} defines no '{name}'. {hint}")
    return namespace[name]


def _send_by_value(modules: set[str], folder: Path) -> None:
    """Actors could not import the helper modules that lie beside a code file."""
    for name in modules:
        location = getattr(sys.modules[name], "__file__", None)
        if location and Path(location).parent == folder:
            cloudpickle.register_pickle_by_value(sys.modules[name])
