"""Values that TOML cannot hold, and what stands for them in a stored scenario.

An array that is a start or an option becomes {array = its name in arrays.npz}, and a complex number
there {complex = "1+2j"}, so that both come back exactly. An object leaves only its label.
"""

import hashlib
from pathlib import Path, PurePath

import numpy as np

from ...core.arrays import Array
from ...core.code_files import IN_MEMORY
from ...core.errors import InputError
from ...core.files import reading
from ...core.keys import Value
from .objects import full_label, is_object

ARRAYS = "arrays.npz"


def is_free_form(key: str) -> bool:
    """Whether this dotted key is an option or `method.start`.

    Such a value goes to its method or model as it is, so its type matters.
    """
    return ".options." in f"{key}." or f".{key}".endswith(".method.start")


def _name_by_content(array: Array) -> str:
    content = f"{array.dtype.str}{array.shape}".encode() + array.tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


def to_stored(value: Value, arrays: dict[str, Array], key: str = "") -> Value:
    """The value in a form that TOML can hold.

    Args:
        value: A scenario as nested dicts, or a part of one.
        arrays: The arrays that must be saved in arrays.npz are added to it.
        key: The dotted key at which `value` stands, with a dot in front.
    """
    if isinstance(value, np.ndarray) and is_free_form(key) and not value.dtype.hasobject:
        name = _name_by_content(value)
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.ndarray | np.generic | range):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(name): to_stored(item, arrays, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_stored(item, arrays, key) for item in value]
    if isinstance(value, complex):
        text = str(value).strip("()")
        return {"complex": text} if is_free_form(key) else text
    if is_object(value) or value is None:
        return f"{IN_MEMORY} {full_label(value)}"
    return str(value) if isinstance(value, PurePath) else value


def _parse_complex(key: str, text: str) -> complex:
    try:
        return complex(text)
    except ValueError:
        raise InputError(f"{key}: {text!r} is not a number. Write it as '1+2j'.") from None


def from_stored(value: Value, folder: Path, key: str = "") -> Value:
    """Bring back the arrays and complex numbers that `to_stored` replaced, from this folder."""
    if isinstance(value, list):
        return [from_stored(item, folder, key) for item in value]
    if not isinstance(value, dict):
        return value
    # The table of options itself is no stand-in, even if its only option is called "array".
    may_be_stand_in = is_free_form(key) and not key.endswith(".options") and len(value) == 1
    if may_be_stand_in and isinstance(value.get("array"), str):
        with reading(folder / ARRAYS, "arrays"), np.load(folder / ARRAYS) as file:
            return file[value["array"]]
    if may_be_stand_in and isinstance(value.get("complex"), str):
        return _parse_complex(key.removeprefix("."), value["complex"])
    return {name: from_stored(item, folder, f"{key}.{name}") for name, item in value.items()}
