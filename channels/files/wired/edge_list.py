"""Reading a topology from an edge list: a table with a row for each link.

`Columns` is a table with its header found, and a column's *place* is its number from 0. A link's
*ends* are its source and its target. The `ReadContext` holds the scenario's keys and the trial's
number, and records which keys have found a use.

`columns.spare` lists the columns that have no use yet, and `columns.ids` gives a column's cells as
normalised ids. `one_draw` keeps the rows of this trial's network, where a table holds several.
"""

from dataclasses import replace

from ....core.errors import InputError
from ..remarks import AmbiguityError
from ..tables.columns import Columns
from ..tables.roles import IGNORE, RoleSpellings
from ..tables.table import Table, canonical
from .context import ReadContext
from .rows import doubt_hidden_draws, end_columns, end_places, one_draw, pairs_of
from .topology import Link, Topology, parse_flag

# Other titles for these roles are recognised later, among the link attributes of any format.
LINK_ROLES: RoleSpellings = {"capacity": (), "length": ()}


def edge_columns(table: Table, context: ReadContext) -> Columns | None:
    """Return the columns of an edge list, or None if the table names no source and target."""
    return end_columns(table, LINK_ROLES, context)


def _bare_pairs(table: Table, context: ReadContext) -> Columns | None:
    """Recognise `a,b / b,c`: two columns, whose first row is no header as its nodes recur.

    The result has the two columns as source and target, or is None for any other table.
    """
    as_ends = ReadContext(replace(context.settings, columns=("source", "target")))
    columns = edge_columns(table, as_ends)
    if columns is None or not columns.rows:
        return None
    first, *others = pairs_of(columns)
    if not others or set(first) & {end for pair in others for end in pair}:
        return columns
    return None


def columns_without_header(table: Table, context: ReadContext) -> Columns:
    """Take two untitled columns for the ends. Ask about a third: it may be a cost or a length."""
    width = len(table.rows[-1])
    if width < 2:
        raise InputError(
            f"{table.path}: is not a topology. Give GraphML, GML, node-link JSON, a file of "
            "SNDlib or Repetita, or a table of source, target and capacity."
        )
    if width == 2 and (columns := _bare_pairs(table, context)):
        return columns
    names = ["source", "target", "capacity", *[IGNORE] * 8][:width]
    raise AmbiguityError(
        f"{table.path}: has no header that names a source and a target. Name the columns in their "
        f"order, as in channel.columns = {names}.".replace("'", '"'),
        "channel.columns",
        [names],
    )


def _direction_column(columns: Columns) -> int | None:
    """Find the column that says which links are one-way: Gephi's "Type", or a flag "directed"."""
    for place in columns.spare():
        title = canonical(columns.titles[place])
        if title == "type" and set(columns.ids(place)) <= {"directed", "undirected"}:
            return place
        if title == "directed" and None not in map(parse_flag, set(columns.ids(place))):
            return place
    return None


def _attribute_columns(columns: Columns, direction: int | None) -> dict[str, int]:
    """Return the other columns by title. An empty or repeated title gets its column's number."""
    taken = end_places(columns)
    if direction is not None:
        taken.append(direction)
    places: dict[str, int] = {}
    for place in columns.spare(taken):
        title = columns.titles[place]
        is_pandas_index = place == 0 and canonical(title) in ("", "unnamed0")
        if is_pandas_index:
            continue
        if not title or title in places:
            title = f"{title} {place + 1}".strip()
        places[title] = place
    return places


def read_edge_list(columns: Columns, context: ReadContext) -> Topology:
    """Make a link of each row, with the other columns as its attributes."""
    columns = one_draw(columns, context)
    doubt_hidden_draws(columns, "their capacities are added up")
    table = columns.table
    direction = _direction_column(columns)
    places = _attribute_columns(columns, direction)
    links = []
    for row, (source, target) in zip(columns.rows, pairs_of(columns), strict=True):
        cells = {title: cell for title, place in places.items() if (cell := table.cell(row, place))}
        directed = None if direction is None else parse_flag(table.cell(row, direction))
        links.append(Link(source, target, cells, directed))
    units = {title: columns.headings[place].unit for title, place in places.items()}
    return Topology(
        table.path,
        "edge list",
        nodes=[],
        links=links,
        directed=None,
        parallel=False,
        units={title: unit for title, unit in units.items() if unit},
        number=table.number,
    )
