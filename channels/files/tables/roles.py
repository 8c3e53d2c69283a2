"""Telling a column's role from its title, under the spellings that people use.

A role is what a column holds: "Tx ID", "src" and "from_node" all have the role "source".

`canonical` keeps a title's letters and digits in lower case, and `heading(title).name` is its words
run together without its unit.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from .quantities import heading
from .table import canonical

RoleSpellings = Mapping[str, Collection[str]]  # The titles of each role, in canonical form.
IGNORE = "ignore"  # The role that `channel.columns` gives to a column that is not to be read.
# These are the titles of a column that numbers independent draws of the whole network.
DRAWS = {"draw", "trial", "layout", "realization", "realisation", "drop", "instance", "topology"}
ID_ROLES = {"source", "destination", "id"}  # These have no unit, so "Tx (dBm)" is no node.
# These words add nothing to a title. Of two that begin alike, the longer stands first.
_FILLER = (
    "(?:index|idx|ids|id|nodes|node|no|nr|number|num|name|label|location|loc|position|pos"
    "|coordinate|coord|mean|average|avg|value|address|addr)"
)


class RoleFit(NamedTuple):
    """A role that a title fits. Closer fits sort first."""

    looseness: int  # It is 0 for the title as written, and grows as more of the title is dropped.
    role: str


def _without_leading_fillers(name: str) -> str:
    return re.sub(f"^{_FILLER}+(?=.)", "", name)


@lru_cache(maxsize=4096)
def _spellings(title: str) -> list[str]:
    """List the forms in which a title is looked up, from the strictest to the loosest."""
    without_unit = heading(title).name[:40]
    without_last_filler = re.sub(f"(?<=.){_FILLER}$", "", without_unit)
    without_trailing_fillers = re.sub(f"(?<=.){_FILLER}+$", "", without_unit)
    return [
        canonical(title),
        without_unit,
        without_last_filler,
        without_trailing_fillers,
        _without_leading_fillers(without_unit),
        _without_leading_fillers(without_trailing_fillers),
    ]


def role_of(title: str, names: RoleSpellings) -> RoleFit | None:
    """Return the role among `names` that the title fits most closely, or None."""
    for looseness, spelling in enumerate(_spellings(title)):
        for role, known in names.items():
            if spelling in known or spelling == canonical(role):
                is_id_with_unit = looseness > 0 and role in ID_ROLES and heading(title).unit
                if not is_id_with_unit:
                    return RoleFit(looseness, role)
    return None


def _without_unit(title: str) -> str:
    return heading(title).name


def place_of(key: str, titles: Sequence[str]) -> int | None:
    """Return the index of the column that a scenario's `key` names, or None.

    The key is a title, with or without its unit, or the number from 1 of an untitled column.
    """
    for simplified in (str.strip, canonical, _without_unit):
        if wanted := simplified(key):
            present = [simplified(title) for title in titles]
            if wanted in present:
                return present.index(wanted)
    is_column_number = key.isdecimal() and 0 < int(key[:9]) <= len(titles)
    if is_column_number and not titles[int(key) - 1]:
        return int(key) - 1
    return None


def as_key(title: str) -> str:
    """Write a column's title as a key of an inline table in TOML, in quotes if it needs them."""
    is_bare_key = title.isascii() and title.replace("_", "").replace("-", "").isalnum()
    return title[:40] if is_bare_key else f'"{title[:40]}"'
