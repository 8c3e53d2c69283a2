"""A program written against a release keeps working: its names and their arguments.

`stored/interface-N.json` is what `interface()` gave for format N's release. It is never rewritten.
Run this file as a script to write that of a new format.
"""

import inspect
import json
from pathlib import Path

import cochannel
import pytest
from cochannel.core.state import FORMAT


def interface():
    """Each exported name's positional parameters, in order, all of them, and the required ones."""
    found = {}
    for name in cochannel.__all__:
        exported = getattr(cochannel, name)
        if isinstance(exported, type) and issubclass(exported, BaseException):
            found[name] = {"positional": [], "named": [], "required": []}
            continue
        all_ = inspect.signature(exported).parameters.values()
        found[name] = {
            "positional": [one.name for one in all_ if one.kind != one.KEYWORD_ONLY],
            "named": [one.name for one in all_],
            "required": [one.name for one in all_ if one.default is one.empty],
        }
    return found


RELEASED = {
    f"{path.stem} {name}": (name, call)
    for path in sorted(Path(__file__).parent.glob("stored/interface-*.json"))
    for name, call in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize(("name", "then"), RELEASED.values(), ids=RELEASED)
def test_every_released_call_still_binds(name, then):
    now = interface()[name]
    assert now["positional"][: len(then["positional"])] == then["positional"]
    assert set(then["named"]) <= set(now["named"])
    assert set(now["required"]) <= set(then["required"])


if __name__ == "__main__":
    with (Path(__file__).parent / "stored" / f"interface-{FORMAT}.json").open("x") as file:
        json.dump(interface(), file, indent=1)
