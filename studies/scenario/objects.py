"""Objects from Python in a scenario: what they are called, and the source that defines them.

An object is a value that no file can hold, such as a researcher's function or method. A stored
scenario has a note in its place, which is `IN_MEMORY` followed by the object's label.
"""

import ast
import inspect
import linecache
import sysconfig
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import PurePath
from types import FunctionType

import numpy as np

from ...core.code_files import IN_MEMORY
from ...core.registry import Part, label, options_of

DATA_TYPES = (str, int, float, complex, list, tuple, dict, range, np.ndarray, np.generic, PurePath)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PACKAGE = __name__.partition(".")[0]


def is_object(value: object) -> bool:
    """Whether the value is one that no file can hold."""
    return value is not None and not isinstance(value, DATA_TYPES)


def was_object(value: object) -> bool:
    """Whether the value is the note that a stored scenario has in an object's place."""
    return isinstance(value, str) and value.startswith(IN_MEMORY)


def _option_text(value: object) -> str:
    """An option's value in short: an array's shape, an object's label, or up to 30 characters."""
    if isinstance(value, np.ndarray):
        return f"array {list(value.shape)}"
    return label(value) if is_object(value) else f"{value!s:.30}"


def full_label(part: object) -> str:
    """The object's name with the options that it was given, as in `Damped(step=0.5)`."""
    if isinstance(part, str) and was_object(part):
        return part.removeprefix(IN_MEMORY).strip() or part
    given = part.keywords if isinstance(part, partial) else {}
    if isinstance(part, Part):
        given = {name: vars(part)[name] for name in options_of(part) if name in vars(part)}
    options = ", ".join(f"{name}={_option_text(value)}" for name, value in given.items())
    return f"{label(part)}({options})" if options else label(part)


def _is_researchers_own(definition: type | FunctionType) -> bool:
    """Whether it comes neither from cochannel, nor from Python or an installed library."""
    package = str(definition.__module__).partition(".")[0]
    file = str(getattr(inspect.getmodule(definition), "__file__", ""))
    return package not in (_PACKAGE, "builtins") and not file.startswith(_LIBRARY_FOLDERS)


def definitions(part: object) -> Iterator[type | FunctionType]:
    """The researcher's own functions and classes that make up an object, base classes first."""
    if isinstance(part, partial):
        yield from definitions(part.func)
    elif isinstance(part, list | tuple):
        for item in part:
            yield from definitions(item)
    elif is_object(part):
        part = getattr(part, "__func__", part)  # A bound method is defined by its function.
        its_class = part if isinstance(part, type) else type(part)
        candidates = [part] if isinstance(part, FunctionType) else its_class.__mro__[::-1]
        yield from (one for one in candidates if _is_researchers_own(one))
        # An instance of one of cochannel's dataclasses may hold a researcher's functions.
        is_our_instance = its_class is not part and its_class.__module__.startswith(f"{_PACKAGE}.")
        if is_our_instance and is_dataclass(part):
            yield from definitions([getattr(part, field.name) for field in fields(part)])


def _source(definition: type | FunctionType) -> str:
    """The source of a function or a class, or "" if it cannot be found."""
    with suppress(OSError, TypeError, SyntaxError):
        return textwrap.dedent(inspect.getsource(definition))
    # `inspect` misses a notebook's class, but the class's methods know their cell.
    for method in filter(inspect.isfunction, vars(definition).values()):
        lines = linecache.getlines(method.__code__.co_filename)
        with suppress(SyntaxError):
            for node in ast.walk(ast.parse("".join(lines))):
                if isinstance(node, ast.ClassDef) and node.name == definition.__name__:
                    return textwrap.dedent("".join(lines[node.lineno - 1 : node.end_lineno]))
    return ""


def source_of(part: object) -> str:
    """As much of an object's source as can be found, which may be nothing."""
    sources = dict.fromkeys(map(_source, definitions(part)))
    return "\n\n".join(source for source in sources if source)
