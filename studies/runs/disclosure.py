"""Saying which code and which cluster a stored run or sweep is about to use.

A folder may come from anyone, and its description may name any file and any address.
"""

from collections.abc import Sequence
from pathlib import Path

from ...coordinator.hosts.ray_session import EMBEDDED
from ...core.code_files import helper_files, split_reference
from ...core.files import printable
from ..scenario.objects import was_object
from ..scenario.paths import entries, is_code
from ..scenario.settings import Raw
from .progress import Display


def _visible(text: str) -> str:
    """The text with its control characters escaped, since they could erase a terminal's line."""
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in printable(text))


def _code_files(scenarios: Sequence[Raw]) -> list[Path]:
    """The scenarios' code files, each with the modules beside it that it imports."""
    named: dict[Path, None] = {}
    for raw in scenarios:
        for key, value in entries(raw):
            if not isinstance(value, str) or was_object(value):
                continue
            # A projection has no built-in names, so its file is run whatever it is called.
            if is_code(key, value) or key == "problem.projection":
                named[Path(split_reference(value)[0])] = None
    files = (file for main in named for file in (main, *helper_files(main)))
    return list(dict.fromkeys(files))


def _cluster_addresses(scenarios: Sequence[Raw]) -> list[str]:
    addresses = {raw.get("engine", {}).get("address") for raw in scenarios}
    return sorted(addresses - {None, EMBEDDED})


def disclose(scenarios: Sequence[Raw], progress: bool) -> None:
    """Name the code files and the cluster. Where no progress is shown, they are logged."""
    display = Display(progress)
    if files := _code_files(scenarios):
        names = ", ".join(_visible(str(file)) for file in files)
        display.alert(f"Resuming runs the Python code in {names}.")
    for address in _cluster_addresses(scenarios):
        display.alert(
            f"Resuming uses the Ray cluster at {_visible(address)}. To stay on this machine, set "
            f"engine.address = '{EMBEDDED}'."
        )
