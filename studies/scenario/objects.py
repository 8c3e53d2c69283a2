"""Objects from Python in a scenario: what they are called, and the source that defines them."""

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

DATA = (str, int, float, complex, list, tuple, dict, range, np.ndarray, np.generic, PurePath)
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PACKAGE = __name__.partition(".")[0]


def is_object(value: object) -> bool:
    """Whether no file can hold it."""
    return value is not None and not isinstance(value, DATA)


def was_object(value: object) -> bool:
    return isinstance(value, str) and value.startswith(IN_MEMORY)


def _short(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"array {list(value.shape)}"
    return label(value) if is_object(value) else f"{value!s:.30}"


def full_label(part: object) -> str:
    """With the options that an instance or a partial function was given."""
    if isinstance(part, str) and was_object(part):
        return part.removeprefix(IN_MEMORY).strip() or part
    given = part.keywords if isinstance(part, partial) else {}
    if isinstance(part, Part):
        given = {name: vars(part)[name] for name in options_of(part) if name in vars(part)}
    options = ", ".join(f"{name}={_short(value)}" for name, value in given.items())
    return f"{label(part)}({options})" if options else label(part)


def definitions(part: object) -> Iterator[type | FunctionType]:
    """The functions and classes of a researcher's own that make up an object."""
    if isinstance(part, partial):
        yield from definitions(part.func)
    elif isinstance(part, list | tuple):
        yield from (one for item in part for one in definitions(item))
    elif is_object(part):
        part = getattr(part, "__func__", part)
        kind = part if isinstance(part, type) else type(part)
        for one in [part] if isinstance(part, FunctionType) else kind.__mro__[::-1]:
            module, file = str(one.__module__), getattr(inspect.getmodule(one), "__file__", "")
            foreign = module.partition(".")[0] in (_PACKAGE, "builtins")
            if not (foreign or str(file).startswith(_INSTALLED)):
                yield one
        if is_dataclass(part) and kind.__module__.startswith(f"{_PACKAGE}.") and kind is not part:
            yield from definitions([getattr(part, field.name) for field in fields(part)])


def _source(definition: type | FunctionType) -> str:
    """`inspect` misses a notebook's class, whose cell is found here through its methods."""
    with suppress(OSError, TypeError, SyntaxError):
        return textwrap.dedent(inspect.getsource(definition))
    for code in (one.__code__ for one in vars(definition).values() if inspect.isfunction(one)):
        lines = linecache.getlines(code.co_filename)
        with suppress(SyntaxError):
            for node in ast.walk(ast.parse("".join(lines))):
                if isinstance(node, ast.ClassDef) and node.name == definition.__name__:
                    return textwrap.dedent("".join(lines[node.lineno - 1 : node.end_lineno]))
    return ""


def source_of(part: object) -> str:
    """As much of it as can be found, which may be nothing."""
    return "\n\n".join(filter(None, dict.fromkeys(map(_source, definitions(part)))))
