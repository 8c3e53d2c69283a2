"""Reading SNDlib's networks and demand matrices, in the native form and in XML.

Both forms are parsed into the same links and demands. The native form has sections such as:

    LINKS (
      L1 ( a b ) 40.0 0.0 0.0 0.0 ( 160.0 3.5 )
    )

The result is a `Topology`: the nodes, the links with their values as text, and a `Flow` for each
demand, whose weight is the demand's value and whose routes are its admissible paths as lists of
nodes.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ....core.errors import InputError
from ..tables.table import node_id
from .amounts import amount, plain_number
from .topology import Flow, Link, Topology, cut_off, listed_nodes

_SECTION = re.compile(r"(META|NODES|LINKS|DEMANDS|ADMISSIBLE_PATHS)\s*\(", re.IGNORECASE)
_OPENING = re.compile(r"^[ \t]*(\?SNDlib native|(NODES|DEMANDS)[ \t]*\([ \t]*$)", re.I | re.M)
# These are a link's values in the order of the native form, each with its element in XML.
_LINK_VALUES = {
    "capacity": "preInstalledModule/capacity",
    "capacity_cost": "preInstalledModule/cost",
    "routing_cost": "routingCost",
    "setup_cost": "setupCost",
}
# For each section, this has the pattern of an entry, with a w for each word, and its form in words.
_ENTRY_FORMS = {
    "NODES": (r"w(\(w*\))?", "node ( x y )"),
    "LINKS": (
        r"w\(ww\)wwww(\(w*\))?",
        "link ( source target ) capacity cost cost cost ( modules )",
    ),
    "DEMANDS": (r"w\(ww\)www", "demand ( source target ) unit value length"),
    "ADMISSIBLE_PATHS": (r"w\((w\(w+\))*\)", "demand ( path ( links ) )"),
}

# For each section, this has its entries: the line on which one starts, and its words and brackets.
_Sections = dict[str, list[tuple[int, list[str]]]]


class _SndLink(NamedTuple):
    """A link as SNDlib states it."""

    name: str
    source: str
    target: str
    values: dict[str, str]  # By the keys of _LINK_VALUES.
    has_modules: bool  # Whether further capacity is on offer.


class _SndDemand(NamedTuple):
    """A demand as SNDlib states it."""

    name: str
    source: str
    target: str
    value: str
    routing_unit: str
    max_path_length: str
    paths: list[list[str]]  # The admissible paths, each by the names of its links.


def _walk(start: str, names: list[str], links: dict[str, _SndLink]) -> list[str] | None:
    """Return the nodes along these links from `start`, or None if they form no chain."""
    nodes = [start]
    for name in names:
        if name not in links:
            return None
        source = node_id(links[name].source)
        target = node_id(links[name].target)
        if nodes[-1] not in (source, target):
            return None
        nodes.append(target if nodes[-1] == source else source)
    return nodes


def _flow(path: Path, demand: _SndDemand, links: dict[str, _SndLink]) -> Flow:
    """Make a flow of a demand. The links of an admissible path may be listed from either end."""
    where = f"{path}, demand {demand.name[:40]}"
    source = node_id(demand.source)
    routes = []
    for names in demand.paths:
        route = _walk(source, names, links) or _walk(source, names[::-1], links)
        if route is None:
            raise InputError(
                f"{where}: an admissible path is no chain of the file's links. Correct it."
            )
        routes.append(route)
    weight = amount(where, "value", demand.value).value
    return Flow(where, source, node_id(demand.target), weight, routes)


def _links(links: list[_SndLink]) -> list[Link]:
    """Convert links, without the values that are 0 for all of them. A capacity of 0 means none."""
    in_use = {
        name for link in links for name, text in link.values.items() if plain_number(text) != 0
    }
    converted = []
    for link in links:
        values = {name: text for name, text in link.values.items() if name in in_use}
        if plain_number(values.get("capacity", "")) == 0:
            del values["capacity"]
        converted.append(Link(node_id(link.source), node_id(link.target), values))
    return converted


def _topology(
    path: Path, form: str, nodes: list[str], links: list[_SndLink], demands: list[_SndDemand]
) -> Topology:
    """Make the topology. Only pre-installed capacity counts, as modules are merely on offer."""
    by_name = {link.name: link for link in links}
    flows = [_flow(path, demand, by_name) for demand in demands]
    unused = []
    if any(link.has_modules for link in links):
        unused.append("capacity modules")
    if any(plain_number(demand.routing_unit) != 1 for demand in demands):
        unused.append("routing units")
    if any(demand.max_path_length.upper() != "UNLIMITED" for demand in demands):
        unused.append("limits on path length")
    return Topology(
        path,
        form,
        listed_nodes(path, nodes),
        _links(links),
        directed=False,
        flows=flows or None,
        unused=unused,
        why_no_capacity="No capacity is pre-installed, and modules for sale do not count.",
    )


def is_sndlib_native(text: str) -> bool:
    """Recognise a line "?SNDlib native ...", "NODES (" or "DEMANDS ("."""
    return bool(_OPENING.search(text[:100_000]))


def _sections(path: Path, text: str) -> _Sections:
    """Split the native form into sections and entries. An entry goes on while a bracket is open."""
    sections: _Sections = {}
    name = ""
    depth = 0  # The number of open brackets, counting the section's own.
    for number, commented in enumerate(text.split("\n"), 1):
        line = commented.partition("#")[0].strip()
        if depth == 0:
            opening = _SECTION.match(line)
            if not opening:
                if sections and line:
                    raise InputError(f"{path}, line {number}: is in no section. Correct it.")
                continue
            name = opening[1].upper()
            sections.setdefault(name, [])
            line = line[opening.end() :]
            depth = 1
        words = re.findall(r"[()]|[^\s()]+", line)
        if name == "META":  # This holds free text, whose brackets need not match.
            depth = 0 if words == [")"] else 1
            continue
        continues_entry = depth > 1
        depth += words.count("(") - words.count(")")
        if depth < 0:
            raise InputError(f"{path}, line {number}: has a ')' too many. Remove it.")
        if depth == 0:
            words = words[:-1]
        if continues_entry:
            sections[name][-1][1].extend(words)
        elif words:
            sections[name].append((number, words))
    if depth:
        raise cut_off(path, f"within its {name} section")
    if not sections:
        raise cut_off(path, "before its first section")
    return sections


def _entries(path: Path, sections: _Sections, name: str) -> Iterator[list[str]]:
    """Yield a section's entries, each checked for its form. Only paths keep their brackets."""
    pattern, form = _ENTRY_FORMS[name]
    for number, words in sections.get(name, []):
        if not re.fullmatch(pattern, "".join(word if word in "()" else "w" for word in words)):
            raise InputError(f"{path}, line {number}: is not '{form}'. Correct it.")
        yield words if name == "ADMISSIBLE_PATHS" else [word for word in words if word not in "()"]


def read_sndlib_native(path: Path, text: str) -> Topology:
    """Read a network in the native form."""
    if kind := re.match(r"\?SNDlib[^\n]{0,40}type: *(solution|model)", text, re.IGNORECASE):
        raise InputError(f"{path}: is an SNDlib {kind[1]}. Give the network's file.")
    sections = _sections(path, text)
    nodes = [words[0] for words in _entries(path, sections, "NODES")]
    links = []
    for name, source, target, *numbers in _entries(path, sections, "LINKS"):
        values = dict(zip(_LINK_VALUES, numbers, strict=False))
        links.append(_SndLink(name, source, target, values, has_modules=len(numbers) > len(values)))
    paths = {}
    for words in _entries(path, sections, "ADMISSIBLE_PATHS"):
        listed = re.findall(r"\(([^()]*)\)", " ".join(words[2:-1]))
        paths[words[0]] = [names.split() for names in listed]
    demands = [
        _SndDemand(name, source, target, value, unit, length, paths.get(name, []))
        for name, source, target, unit, value, length in _entries(path, sections, "DEMANDS")
    ]
    return _topology(path, "SNDlib native", nodes, links, demands)


def read_sndlib_xml(path: Path, root: Element) -> Topology:
    """Read a network in XML."""

    def text(item: Element, tag: str, default: str | None = None) -> str:
        """Return the text at the path `tag` within `item`. Without a `default`, it must exist."""
        found = item.findtext(tag, default)
        if found is None:
            raise InputError(f"{path}, {item.tag} {item.get('id', '')[:40]}: has no {tag}. Add it.")
        return found.strip()

    links = [
        _SndLink(
            name=link.get("id", ""),
            source=text(link, "source"),
            target=text(link, "target"),
            values={name: text(link, tag, "0") for name, tag in _LINK_VALUES.items()},
            has_modules=link.find("additionalModules/*") is not None,
        )
        for link in root.iterfind("networkStructure/links/link")
    ]
    demands = [
        _SndDemand(
            name=demand.get("id", ""),
            source=text(demand, "source"),
            target=text(demand, "target"),
            value=text(demand, "demandValue"),
            routing_unit=text(demand, "routingUnit", "1"),
            max_path_length=text(demand, "maxPathLength", "UNLIMITED"),
            paths=[
                [text(link, ".") for link in admissible.iter("linkId")]
                for admissible in demand.iter("admissiblePath")
            ],
        )
        for demand in root.iterfind("demands/demand")
    ]
    nodes = [node.get("id", "") for node in root.iterfind("networkStructure/nodes/node")]
    return _topology(path, "SNDlib XML", nodes, links, demands)
