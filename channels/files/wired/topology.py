"""A wired network as its file states it, whatever the format, and what the parsers share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ....core.errors import InputError
from ..tables.quantities import Unit
from ..tables.table import node_id
from .amounts import plain_number

MOST_DEPTH = 100  # The elements of XML, and the lists of GML, may nest this deep.
_FLAGS = dict.fromkeys(("true", "1", "yes", "directed"), True)
_FLAGS |= dict.fromkeys(("false", "0", "no", "undirected", "mutual"), False)


class Link(NamedTuple):
    """One entry in a file's list of links."""

    source: str
    target: str
    attributes: Mapping[str, Any]  # These are under their names in the file.
    directed: bool | None = None  # With None, the topology decides.


class Flow(NamedTuple):
    """A user of the network, who sends from one node to another."""

    name: str  # Where it was stated, for messages.
    source: str
    target: str
    weight: float
    routes: Sequence[Sequence[str]] = ()  # The nodes of each route that it may take; empty for any.


@dataclass(frozen=True)
class Topology:
    """The contents of one file, before capacities and directions are worked out.

    Attributes:
        format: The name of the file's format, for messages.
        nodes: The nodes' ids. The list is empty where only the links name them.
        directed: Whether links are one-way. With None, the way in which they are listed decides.
        parallel: Whether a-b and b-a are two links. None says that they may be.
        labels: The nodes' other names, by id.
        naming: What the file calls `nodes` and `labels`.
        flows: The file's own demands.
        units: The units of link attributes, where the file states them apart from their names.
        number: Parses the text of an attribute, with the file's decimal mark.
        unused: What was not read. Parsed files are cached, so this waits here to be reported.
        why_no_capacity: A sentence for the error about a link without a capacity.
        numbered_by_us: Whether the file has no names for its nodes.
    """

    path: Path
    format: str
    nodes: list[str]
    links: list[Link]
    directed: bool | None
    parallel: bool | None = None
    labels: dict[str, str] = field(default_factory=dict)
    naming: tuple[str, str] = ("id", "label")
    flows: list[Flow] | None = None
    units: dict[str, Unit] = field(default_factory=dict)
    number: Callable[[str], complex | float | None] = plain_number
    unused: list[str] = field(default_factory=list)
    why_no_capacity: str = ""
    numbered_by_us: bool = False


def listed_nodes(path: Path, names: Iterable[object]) -> list[str]:
    """Return the ids of a file's own list of nodes, and refuse two names that have one id.

    An id is the name in lower case, with "07" and "7.0" as "7". The ids keep the file's order, and
    a repeated name counts once.
    """
    name_of_id: dict[str, str] = {}
    for name in map(str, names):
        first = name_of_id.setdefault(node_id(name), name)
        if first != name:
            raise InputError(
                f"{path}: the nodes '{first[:40]}' and '{name[:40]}' differ only in letter case "
                "or in zeros, so they would be one. Rename one."
            )
    return list(name_of_id)


def parse_flag(value: object) -> bool | None:
    """Read a flag, or a word that says whether links are one-way. Anything else gives None."""
    return _FLAGS.get(str(value).strip().lower())


def too_deep(path: Path) -> InputError:
    return InputError(f"{path}: is nested more than {MOST_DEPTH} deep. Flatten it.")


def cut_off(path: Path, where: str) -> InputError:
    return InputError(f"{path}: ends {where}, so it is cut off. Copy it again.")
