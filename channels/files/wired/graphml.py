"""Reading GraphML, as NetworkX, igraph, Gephi, yEd and the Topology Zoo write it.

A `Topology` holds the nodes' ids, their `labels` by id, and the links with their attributes as
text. `node_id` normalises a name, so that "07" is "7". `parse_flag` gives True for "directed" or
"true", False for their opposites, and otherwise None.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

from ....core.errors import InputError
from ..tables.table import node_id
from .topology import Link, Topology, listed_nodes, parse_flag

_YED_DRAWING = "yfiles.type"  # This marks a key whose data say how yEd draws an item.


class _DeclaredAttributes:
    """The attributes that a file's <key> elements declare for its nodes, or for its edges."""

    def __init__(self, root: Element, scope: str) -> None:
        """Collect the names and the defaults that apply to `scope`, which is "node" or "edge"."""
        self.names: dict[str, str] = {}  # By the key's id. A drawing's name is empty.
        self.defaults: dict[str, str] = {}  # By name.
        for key in root.findall("key"):
            if key.get("for", "all") in (scope, "all"):
                name = key.get("attr.name", key.get("id", ""))
                self.names[key.get("id", "")] = "" if _YED_DRAWING in key.attrib else name
                if default := key.findtext("default", "").strip():
                    self.defaults[name] = default

    def of(self, item: Element) -> dict[str, str]:
        """Return the attributes of a node or an edge. A text that yEd draws on it is its label."""
        own = {}
        for data in item.findall("data"):
            key = data.get("key", "")
            name = self.names.get(key, key)
            text = (data.text or "").strip()
            if name and text:
                own[name] = text
            elif drawn := data.findtext(".//NodeLabel") or data.findtext(".//EdgeLabel"):
                own.setdefault("label", drawn.strip())
        return self.defaults | own


def _required(path: Path, item: Element, name: str) -> str:
    """Return the element's XML attribute `name`, and refuse the file if it has none."""
    value = item.get(name)
    if value is None:
        raise InputError(f"{path}: one <{item.tag}> has no {name}. Add it.")
    return value


def _links(path: Path, outer: Element, attributes: _DeclaredAttributes) -> list[Link]:
    """Read the edges of a graph and of all the graphs within it."""
    links = []
    for graph in outer.iter("graph"):
        default = parse_flag(graph.get("edgedefault"))
        for edge in graph.findall("edge"):
            source = node_id(_required(path, edge, "source"))
            target = node_id(_required(path, edge, "target"))
            own = parse_flag(edge.get("directed"))
            links.append(Link(source, target, attributes.of(edge), default if own is None else own))
    return links


def _in_order_of_nodes(links: list[Link], nodes: list[str], directed: bool) -> list[Link]:
    """Sort links by their nodes, as NetworkX does. The order decides between equal paths."""
    place = {node: number for number, node in enumerate(nodes)}
    if directed:
        return sorted(links, key=lambda link: place[link.source])
    return sorted(links, key=lambda link: min(place[link.source], place[link.target]))


def read_graphml(path: Path, root: Element) -> Topology:
    """Read the first graph. Nested graphs are flattened, and a mere group of nodes is left out."""
    graphs = root.findall("graph")
    if not graphs:
        raise InputError(f"{path}: has no <graph>. Save it again.")
    graph = graphs[0]
    if graph.find(".//hyperedge") is not None:
        raise InputError(f"{path}: has hyperedges, and a link has two ends. Replace them by edges.")
    links = _links(path, graph, _DeclaredAttributes(root, "edge"))
    linked = dict.fromkeys(end for link in links for end in (link.source, link.target))

    node_attributes = _DeclaredAttributes(root, "node")
    names = []
    labels = {}
    unused = []
    for node in graph.iter("node"):
        name = _required(path, node, "id")
        if node.find("graph") is not None and node_id(name) not in linked:
            unused.append(f"group '{name[:40]}'")
            continue
        names.append(name)
        data = {key.lower(): value for key, value in node_attributes.of(node).items()}
        if label := data.get("label") or data.get("name"):
            labels[node_id(name)] = node_id(label)
    if len(graphs) > 1:
        unused.append(f"{len(graphs) - 1} further graphs")

    nodes = list(dict.fromkeys([*listed_nodes(path, names), *linked]))
    directed = bool(parse_flag(graph.get("edgedefault")))
    links = _in_order_of_nodes(links, nodes, directed)
    return Topology(path, "GraphML", nodes, links, directed, labels=labels, unused=unused)
