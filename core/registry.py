"""Finding and configuring parts: methods, codecs, schedules, channel models and problems.

A part is found by a built-in name, as `file.py:name`, or as the object itself. It declares its own
options: a class by annotated attributes, and a function by its further parameters.
"""

import copy
import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import Annotated, Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .code_files import load_object, names_code
from .errors import InputError, suggestion
from .user_code import before_the_run, invoke

T = TypeVar("T")
PartT = TypeVar("PartT", bound="Part")
Reference: TypeAlias = object  # It is a built-in name, `file.py:name`, or the part itself.
Options: TypeAlias = dict[str, object]
Derived: TypeAlias = Annotated[T, "derived"]  # It marks an attribute of a part that is no option.
REQUIRED = inspect.Parameter.empty
# An option without an annotation takes its type from its default. `distance=3` may become 2.5.
_HINT_BY_DEFAULT_TYPE = {bool: bool, int: int | float, float: float, str: str}


class Part:
    """Annotated class attributes are options: typed, stored with a run, and open to sweeps."""

    def __init__(self, **options: object) -> None:
        vars(self).update(_checked(type(self).__name__, self, options))


class Option(NamedTuple):
    """The type of a part's option, and its default, which is `REQUIRED` if it has none."""

    hint: object
    default: object


@dataclass(frozen=True)
class Registry:
    """The parts of one kind. A built-in one is imported only when it is chosen.

    Attributes:
        key: The scenario key that names such a part.
        package: The package to which the modules in `builtin` are relative.
        builtin: The forms of each name, as "module:object". They serve different problems.
    """

    key: str
    package: str
    builtin: Mapping[str, Sequence[str]]

    def is_builtin(self, reference: Reference) -> bool:
        return isinstance(reference, str) and reference in self.builtin

    def forms(self, reference: Reference) -> list[object]:
        """All forms of the part that a reference names. A researcher's own part has one."""
        if not isinstance(reference, str) or names_code(reference):
            return [load_object(self.key, reference)]
        if reference not in self.builtin:
            hint = suggestion(reference, self.builtin)
            raise InputError(f"{self.key}: '{reference}' is unknown. {hint}")
        places = [place.split(":") for place in self.builtin[reference]]
        return [getattr(import_module(module, self.package), name) for module, name in places]

    def find(self, reference: Reference) -> object:
        """The first form of the part that a reference names."""
        return self.forms(reference)[0]


def is_builtin_part(part: object) -> bool:
    """Whether the part's class is defined in this package."""
    return type(part).__module__.partition(".")[0] == __name__.partition(".")[0]


def label(reference: Reference) -> str:
    """What a part is called in messages, tables and figures."""
    if isinstance(reference, str):
        return reference.replace("\\", "/").rpartition("/")[2]
    reference = reference.func if isinstance(reference, partial) else reference
    return str(getattr(reference, "__name__", type(reference).__name__))


def _hints(owner: object) -> dict[str, Any]:
    """The annotations of a class or a function. One that cannot be evaluated is None.

    They are keyed by the name of the attribute or parameter.
    """
    try:
        return typing.get_type_hints(owner, include_extras=True)
    except (NameError, TypeError):  # They are postponed, and their module is gone.
        written: dict[str, Any] = {}
        for one in reversed(owner.__mro__) if isinstance(owner, type) else [owner]:
            written.update(getattr(one, "__annotations__", {}))
        return {
            name: None if isinstance(hint, str) else hint
            for name, hint in written.items()
            if "ClassVar" not in str(hint)
        }


def _option(hint: object, default: object) -> Option:
    return Option(hint or _HINT_BY_DEFAULT_TYPE.get(type(default), object), default)


@cache
def _class_hints(kind: type) -> dict[str, object]:
    """The annotations of those attributes of a class that are options."""
    return {
        name: hint
        for name, hint in _hints(kind).items()
        if not name.startswith("_")
        and ClassVar not in (hint, typing.get_origin(hint))
        and "derived" not in getattr(hint, "__metadata__", ())
    }


def _is_instance_or_subclass(value: object, kind: type) -> bool:
    return isinstance(value, kind) or (isinstance(value, type) and issubclass(value, kind))


def options_of(part: object, arguments: int = 0) -> dict[str, Option]:
    """The options that a part declares, by name.

    A function's first `arguments` parameters are no options, because its caller gives them.
    """
    if _is_instance_or_subclass(part, Part):
        kind: type = part if isinstance(part, type) else type(part)
        return {
            name: _option(hint, getattr(part, name, REQUIRED))
            for name, hint in _class_hints(kind).items()
        }
    assert callable(part)
    further = list(inspect.signature(part).parameters.values())[arguments:]
    named = [one for one in further if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    hints: dict[str, Any] = _hints(part) if inspect.isroutine(part) else {}
    return {one.name: _option(hints.get(one.name), one.default) for one in named}


def _converted(name: str, hint: Any, value: object) -> object:
    """An option's value in its declared type. `name` is the dotted key that an error blames."""
    # Ray actors never get here, and so are spared this import.
    from pydantic import PydanticUserError, TypeAdapter, ValidationError

    if hasattr(value, "tolist") and not hasattr(value, "__len__"):  # It is a NumPy scalar.
        value = value.tolist()
    try:
        converted = TypeAdapter(hint).validate_python(value)
    except ValidationError as error:
        wanted = error.errors()[0]["msg"].replace("Input should be", "Give")
        raise InputError(f"{name}: {str(value)[:60]!r} is not allowed. {wanted}.") from None
    except PydanticUserError:  # Pydantic does not know the type, which may be an array's.
        is_array = "ndarray" in str(hint) and isinstance(value, list | tuple)
        return np.asarray(value) if is_array else value
    if isinstance(converted, float) and np.isnan(converted):
        raise InputError(f"{name}: is NaN. Give a number.")
    return converted


def _unknown_option(key: str, part: object, name: str, declared: dict[str, Option]) -> InputError:
    """The error for an option `name` that the part does not declare, with a fitting remedy."""
    attribute = getattr(part, name, None)
    if isinstance(attribute, bool | int | float | str):
        remedy = f"Annotate it, as in `{name}: {type(attribute).__name__} = {attribute!r}`."
    elif declared:
        remedy = suggestion(name, declared)
    else:
        remedy = "It declares none, so remove the key."
    return InputError(f"{key}.{name}: is not an option of '{label(part)}'. {remedy}")


def _checked(key: str, part: object, given: Mapping[str, object], arguments: int = 0) -> Options:
    """The given options in their declared types. One that the part does not declare is refused.

    `key` begins the error. A function's first `arguments` parameters are no options.
    """
    if not given:
        return {}
    declared = options_of(part, arguments)
    unknown = given.keys() - declared.keys()
    if unknown:
        raise _unknown_option(key, part, next(iter(unknown)), declared)
    return {
        name: _converted(f"{key}.{name}", declared[name].hint, value)
        for name, value in given.items()
    }


def filled_options(
    key: str, part: object, given: Mapping[str, object] | None, arguments: int = 0
) -> Options:
    """Every option's value: the given one, checked against its type, or else the default.

    Args:
        key: The scenario key of the table of options. Errors begin with it.
        part: A `Part`, its class, or a function.
        given: The options that the scenario sets.
        arguments: How many of a function's first parameters its caller gives.
    """
    defaults = {name: option.default for name, option in options_of(part, arguments).items()}
    filled = defaults | _checked(key, part, given or {}, arguments)
    missing = [name for name, value in filled.items() if value is REQUIRED]
    if missing:
        raise InputError(
            f"{key}.{missing[0]}: is missing, and '{label(part)}' has no default. Add it."
        )
    return filled


def _has_values(instance: object, options: Mapping[str, object]) -> bool:
    """Whether the instance's attributes equal these options already."""
    return all(
        np.array_equal(np.asarray(getattr(instance, name, None), object), np.asarray(value, object))
        for name, value in options.items()
    )


def _accepted_by(function: Callable[..., object], options: Mapping[str, object]) -> Options:
    """Those of the options that the function takes as keyword arguments."""
    parameters = inspect.signature(function).parameters
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return {name: value for name, value in options.items() if takes_all or name in parameters}


def configured(key: str, part: type[PartT] | PartT, options: Mapping[str, object]) -> PartT:
    """A new instance of a part, with these options. A researcher's object is left as it was.

    An `__init__` may work things out from the options, so it is run with them.

    A failure of that `__init__` is reported as bad input under the scenario key `key`.
    """
    options = copy.deepcopy(dict(options))
    if isinstance(part, type):
        instance = object.__new__(part)
        is_initialised = False
    else:
        instance = copy.copy(part)
        is_initialised = _has_values(part, options)
    vars(instance).update(options)
    kind = part if isinstance(part, type) else type(part)
    if kind.__init__ is not Part.__init__ and not is_initialised:
        accepted = _accepted_by(kind.__init__, options)
        with before_the_run(key):
            invoke(f"{label(kind)}.__init__", kind.__init__, instance, **accepted)
        vars(instance).update(options)
    return instance


def as_part(key: str, found: object, kind: type[PartT]) -> type[PartT] | PartT:
    """Return `found` if it is a complete subclass of `kind` or an instance of one, or refuse it."""
    if not (isinstance(found, kind) or (isinstance(found, type) and issubclass(found, kind))):
        raise InputError(
            f"{key}: '{label(found)}' is not a cochannel.{kind.__name__}. Subclass that."
        )
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise InputError(f"{key}: '{label(found)}' lacks {' and '.join(missing)}(). Define that.")
    return found


def as_function(key: str, found: object, *arguments: str) -> Callable[..., object]:
    """Return `found` if it is a function that can take these arguments first, or refuse it."""
    try:
        inspect.signature(found).bind_partial(*arguments)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(
            f"{key}: '{label(found)}' must be a function of ({', '.join(arguments)}). Correct it."
        ) from None
    assert callable(found)
    return found
