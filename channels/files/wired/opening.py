"""Opening a wired network's file, whose format is recognised by its content.

A network has two *parts*, its links and its flows, and one file may hold both.

A file becomes a `Topology` if it is in a graph format, a `Container` if it holds named arrays, and
otherwise a `Table` of text cells. `while_unchanged` caches the result until the file changes.
"""

import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Literal

from ....core.errors import InputError
from ....core.files import read_text, reading
from ...settings import ChannelSettings
from ..containers.container import Container, is_workbook, open_container
from ..opening import while_unchanged
from ..tables.table import Table, read_table
from .edge_dicts import is_edge_dicts, read_edge_dicts
from .gml import is_gml, read_gml
from .graphml import read_graphml
from .node_link import read_node_link
from .repetita import is_repetita, read_repetita
from .sndlib import is_sndlib_native, read_sndlib_native, read_sndlib_xml
from .topology import Topology
from .xml_tree import read_xml

# These are the usual names of each part's sheet in a workbook.
_SHEET_NAMES = {
    "links": re.compile(r"links?|edges?|topology|capacit(y|ies)", re.IGNORECASE),
    "flows": re.compile(r"flows?|demands?|traffic( matrix)?", re.IGNORECASE),
}


def _is_json_object(text: str) -> bool:
    """Recognise `{"nodes": ...`."""
    return bool(re.match(r'\{\s*("[^"\n]*"\s*:|\}|$)', text))


def _is_xml(text: str) -> bool:
    """Recognise `<?xml ...`, or a known root such as `<graphml>`."""
    return bool(re.match(r"<(\?xml|!|(\w+:)?(graphml|network|gexf|html)\b)", text))


def _read_xml_topology(path: Path, text: str) -> Topology:
    """Read XML as GraphML or as an SNDlib network, by its root element. Refuse any other kind."""
    root = read_xml(path, text)
    if root.tag == "graphml":
        return read_graphml(path, root)
    if root.tag == "network":
        return read_sndlib_xml(path, root)
    raise InputError(f"{path}: is XML of the kind <{root.tag[:40]}>. Save it as GraphML.")


# Each format has a recogniser and a reader. The first that recognises a text reads it.
_TEXT_FORMATS = (
    (_is_json_object, read_node_link),
    (_is_xml, _read_xml_topology),
    (is_sndlib_native, read_sndlib_native),
    (is_repetita, read_repetita),
    (is_gml, read_gml),
    (is_edge_dicts, read_edge_dicts),
)


@while_unchanged
def _open_unless_table(
    path: Path, sheet: str | None, decimal: str | None
) -> Topology | Container | None:
    """Open a file of arrays or one in a graph format, and return None for a table.

    `sheet` and `decimal` are not used. They are here because `while_unchanged` passes them.
    """
    if container := open_container(path):
        return container
    with reading(path, "a topology or its flows"):
        if is_workbook(path):
            return None
        text = read_text(path).lstrip()
        for recognises, read in _TEXT_FORMATS:
            if recognises(text):
                return read(path, text)
    return None


def stated_topology(path: Path) -> Topology | None:
    """Read a file in a graph format. Return None for tables and arrays, which may hold anything."""
    contents = _open_unless_table(path, None, None)
    return contents if isinstance(contents, Topology) else None


def _names_a_part(sheet: str) -> bool:
    """Tell whether a sheet has a usual name for the links or for the flows."""
    return any(pattern.fullmatch(sheet) for pattern in _SHEET_NAMES.values())


@while_unchanged
def _open_table(path: Path, sheet: str | None, decimal: str | None) -> Table:
    """Read a table. The sheet of the network's other part is in use, and is not reported."""
    table = read_table(path, sheet, decimal)
    if table.sheet and _names_a_part(table.sheet.name):
        others = [name for name in table.sheet.others if not _names_a_part(name)]
        return replace(table, sheet=table.sheet._replace(others=others))
    return table


def _sheet_of_part(path: Path, given: str | None, part: str) -> str | None:
    """Choose the `given` sheet unless it is the other part's, and else one with a usual name."""
    other_part = "flows" if part == "links" else "links"
    if given is not None and not _SHEET_NAMES[other_part].fullmatch(given):
        return given
    with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as file:
        listing = file.read(1_000_000).decode(errors="replace")
    names = re.findall(r'sheet\b[^<>]{0,200}?\bname="([^"<>]*)"', listing)
    fitting = [name for name in names if _SHEET_NAMES[part].fullmatch(name)]
    return fitting[0] if len(fitting) == 1 else given


def open_wired(
    path: Path, settings: ChannelSettings, part: Literal["links", "flows"]
) -> Topology | Table | Container:
    """Open a file for one part of the network. The part only matters in a workbook."""
    with reading(path, "a topology or its flows"):
        given = settings.sheet or settings.variable
        sheet = _sheet_of_part(path, given, part) if is_workbook(path) else None
    return _open_unless_table(path, None, None) or _open_table(path, sheet, settings.decimal)
