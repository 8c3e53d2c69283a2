"""A program written against a release keeps working: its names and their arguments.

`stored/interface-1.json` is what `interface()` gave for format 1's release. It is never rewritten.
"""

import inspect
import json
from pathlib import Path

import cochannel
import pytest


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


RELEASED = json.loads((Path(__file__).parent / "stored" / "interface-1.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_every_released_call_still_binds(name):
    then, now = RELEASED[name], interface()[name]
    assert now["positional"][: len(then["positional"])] == then["positional"]
    assert set(then["named"]) <= set(now["named"])
    assert set(now["required"]) <= set(then["required"])
