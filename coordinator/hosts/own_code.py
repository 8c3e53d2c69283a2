"""The researcher's own code behind a value: what is neither installed nor part of this package.

Its functions, classes and modules are pickled by value, so that an actor sees them as the driver
does, with any globals that a script has set. What they import as they run must be importable in the
actor, and so must a module that cannot be pickled. `shipping.py` sends those files to other nodes.
"""

import dis
import io
import marshal
import os
import pickle
import sys
import sysconfig
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple

import cloudpickle

from ...core.code_files import code_folders
from ...core.errors import InputError

_NOT_OWN = {__name__.partition(".")[0], "__main__", *sys.stdlib_module_names}
_UNPICKLABLE = (TypeError, ValueError, RuntimeError, pickle.PicklingError)
_registering = threading.RLock()  # cloudpickle has one list of modules for the whole process.
_UNSENT_NAMES = ("__builtins__", "__loader__", "__spec__")  # A module is sent without these.


class Pickled(NamedTuple):
    """A pickled value, with the data of its arrays apart in `buffers`."""

    body: bytes
    buffers: list[pickle.PickleBuffer]
    places: set[Path]  # It has the file or folder of each top-level module of the researcher's.


class _Use(NamedTuple):
    """One way in which a value refers to a top-level module of the researcher's."""

    module: str
    whole: bool  # It holds the module object, and not only a function or a class from it.


@cache
def _holds_installed(folder: Path) -> bool:
    """Whether the modules in a folder are installed packages, or the standard library."""
    is_in_site_packages = bool({"site-packages", "dist-packages"} & set(folder.parts))
    is_standard = folder.is_relative_to(sysconfig.get_path("stdlib"))
    return is_in_site_packages or is_standard or any(folder.glob("*.dist-info"))


@cache
def _is_compiled(package: Path) -> bool:
    """Whether a package contains an extension module."""
    return any(file.name.endswith(tuple(EXTENSION_SUFFIXES)) for file in package.rglob("*"))


def own_folders() -> list[Path]:
    """Where this process looks for the researcher's modules.

    These are the folders of `sys.path`, and those of the loaded code files that have helper
    modules, except for folders of installed packages.
    """
    folders = dict.fromkeys([*(Path(os.path.abspath(one)) for one in sys.path), *code_folders()])
    return [folder for folder in folders if not _holds_installed(folder)]


def _locate(name: str, beside: Path | None) -> tuple[str | None, Iterable[str] | None]:
    """A top-level module's file, and its folders if it is a package. Either may be missing."""
    module = sys.modules.get(name)
    if module is not None:
        return getattr(module, "__file__", None), getattr(module, "__path__", None)
    search_path = [str(beside), *sys.path] if beside else list(sys.path)
    spec = PathFinder.find_spec(name, search_path)
    if spec is None:
        return None, None
    return spec.origin, spec.submodule_search_locations


def place_of(name: str, beside: Path | None = None) -> Path | None:
    """The file or folder of a top-level module, or None if it is not the researcher's.

    Nothing is imported. `beside` is a folder that is searched before `sys.path`.
    """
    if name in _NOT_OWN or not name:
        return None
    file, package_folders = _locate(name, beside)
    found = next(iter(package_folders or ()), file)
    if not found:
        return None
    place = Path(os.path.abspath(found))
    if _holds_installed(place.parent):
        return None
    if package_folders:
        is_own = place.parent in own_folders() and not _is_compiled(place)
    else:
        is_own = place.suffix == ".py"
    return place if is_own else None


def _imports(code: CodeType) -> Iterator[str]:
    """The top-level modules that a function imports as it runs."""
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME" and step.argval:
            yield step.argval.partition(".")[0]
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _imports(inner)


def _fill(module: ModuleType, names: dict[str, object]) -> None:
    vars(module).update(names)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler for one value, which notes what it meets of the researcher's code.

    Attributes:
        by_value: The uses that are pickled by value, or None for all. The others go by name.
        uses: The uses that it has met, in order.
        places: What `place_of` says of each top-level module that it has met.
        registered: The modules that it has put on cloudpickle's list, and must take off again.
    """

    def __init__(self, by_value: Collection[_Use] | None) -> None:
        self.file = io.BytesIO()
        self.by_value = by_value
        self.buffers: list[pickle.PickleBuffer] = []
        self.uses: dict[_Use, None] = {}
        self.places: dict[str, Path | None] = {}
        self.registered: list[ModuleType] = []
        super().__init__(self.file, protocol=5, buffer_callback=self.buffers.append)

    def _note_module(self, name: str, beside: Path | None = None) -> bool:
        """Note where a top-level module lies, and return whether it is the researcher's."""
        if name not in self.places:
            self.places[name] = place_of(name, beside)
        return self.places[name] is not None

    def _goes_by_value(self, module: str, whole: bool) -> bool:
        """Note a use of a module, and return whether that is pickled by value."""
        use = _Use(module.partition(".")[0], whole)
        if not self._note_module(use.module):
            return False
        self.uses[use] = None
        return self.by_value is None or use in self.by_value

    def _reduce_code(self, code: CodeType) -> object:
        """Send code through `marshal`. cloudpickle drops the file name, which messages need."""
        for name in _imports(code):
            self._note_module(name, Path(code.co_filename).parent)
        return marshal.loads, (marshal.dumps(code),)

    def _reduce_module(self, module: ModuleType) -> object:
        """Pickle's recipe for a module: its contents if it goes by value, or else an import.

        For a module that cannot be imported by its name, NotImplemented leaves it to the default.
        """
        if self._goes_by_value(module.__name__, whole=True):
            names = {name: one for name, one in vars(module).items() if name not in _UNSENT_NAMES}
            # It is filled after it is made, because the modules of a package refer to each other.
            return ModuleType, (module.__name__,), names, None, None, _fill
        if sys.modules.get(module.__name__) is module:
            return cloudpickle.cloudpickle.subimport, (module.__name__,)
        return NotImplemented

    def _register_if_by_value(self, module_name: str) -> None:
        """Have cloudpickle send a module's functions and classes by value, if they go that way."""
        module = sys.modules.get(module_name)
        is_registered = module_name in cloudpickle.list_registry_pickle_by_value()
        if module is None or not self._goes_by_value(module_name, whole=False):
            return
        if not is_registered:
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)

    def reducer_override(self, value: object) -> object:
        """`pickle` asks this how to send each object that is not plain data."""
        if isinstance(value, CodeType):
            return self._reduce_code(value)
        if isinstance(value, ModuleType):
            return self._reduce_module(value)
        if isinstance(value, type | FunctionType):
            self._register_if_by_value(str(value.__module__))
        elif callable(value):  # A cached function, for one, is always pickled by name.
            self._note_module(str(getattr(value, "__module__", "")).partition(".")[0])
        return super().reducer_override(value)

    def run(self, value: object) -> Pickled:
        """Pickle the value, and leave cloudpickle's list of modules as it was."""
        with _registering:
            try:
                self.dump(value)
            finally:
                for module in self.registered:
                    cloudpickle.unregister_pickle_by_value(module)
        return Pickled(self.file.getvalue(), self.buffers, set(filter(None, self.places.values())))


def pickled(value: object) -> Pickled:
    """Pickle a value, with as much of the researcher's code by value as can be.

    A module that holds a lock, a file or the like goes by name, and the actor imports it.
    """
    with suppress(*_UNPICKLABLE):
        return _Pickler(by_value=None).run(value)

    # Begin with everything by name, and then try one use after another by value.
    pickler = _Pickler(by_value=())
    try:
        best = pickler.run(value)
    except _UNPICKLABLE as error:
        raise InputError(
            f"engine.kind: your code cannot be sent to an actor ({error}). Keep files, locks and "
            "connections out of it, or set engine.kind = 'local'."
        ) from error
    uses = list(pickler.uses)
    by_value: set[_Use] = set()
    for use in uses:  # The list grows, since code that goes by value brings further uses.
        with suppress(*_UNPICKLABLE):
            pickler = _Pickler(by_value | {use})
            best = pickler.run(value)
            by_value.add(use)
            uses += [further for further in pickler.uses if further not in uses]
    return best
