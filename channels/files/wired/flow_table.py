"""Reading a table with a row for each flow: its source and target, and perhaps weight and route.

A column's *place* is its number from 0.

`Columns` is the table with its header found, and a column's *heading* is its title split into words
and a unit. The `ReadContext` holds the scenario's keys and the trial's number, and gathers `notes`
on how the file was read.

`columns.roles` says what each column holds, such as "route", or None, and `columns.spare` lists the
columns that have no use yet. `canonical` keeps a title's letters and digits in lower case.
`one_draw` keeps the rows of this trial, where a table holds several sets of flows.
"""

import re
from collections.abc import Container
from dataclasses import replace

from ....core.errors import InputError
from ..remarks import AmbiguityError
from ..tables.columns import Columns
from ..tables.quantities import heading, quantity, unit_of
from ..tables.roles import IGNORE, RoleSpellings, as_key
from ..tables.table import Table, canonical
from .amounts import amount, in_common_unit, is_blank
from .context import ReadContext
from .routes import nodes_of_route
from .rows import doubt_hidden_draws, end_columns, end_places, one_draw, pairs_of
from .topology import Flow

FLOW_ROLES: RoleSpellings = {"weight": (), "route": {"path", "nodepath", "shortestpath", "routing"}}
_SURE_WEIGHTS = {"weight", "demand", "traffic"}
_LIKELY_WEIGHTS = {"weights", "demands", "rate", "volume", "vol", "bw", "bandwidth", "load", "w"}
_LIKELY_WEIGHTS |= {"throughput", "amount", "value", "bitrate", "datarate", "intensity"}
_LIKELY_WEIGHTS |= {"bytes", "size"}
# Numbers under a title that ends in one of these are no weights.
_NO_WEIGHTS = (
    {"id", "index", "idx", "no", "nr", "number", "name", "label", "unnamed", "key", "port"}
    | {"hops", "hop", "delay", "latency", "rtt", "length", "distance"}
    | {"start", "end", "stop", "time", "duration", "deadline", "protocol"}
)
# With one of these words, a title may name a bound on the rate, and not a weight.
_BOUNDS = {"min", "max", "minimum", "maximum", "capacity"}
_DECLARED_RANK = 0  # The rank of a column that `channel.columns` calls the weight.


def flow_columns(table: Table, context: ReadContext) -> Columns | None:
    """Return the columns of a table of flows, or None if it names no source and target."""
    return end_columns(table, FLOW_ROLES, context)


def names_demands(titles: list[str]) -> bool:
    """Tell whether a title belongs to flows alone. A link may have a weight or a rate too."""
    words = {word for title in titles for word in heading(title).words}
    return bool(words & {"demand", "demands", "traffic", "volume", "route", "path", "flow"})


def _is_no_weight(columns: Columns, place: int) -> bool:
    """Recognise a title such as "flow id" or "start time", but not "packets per time"."""
    column = columns.headings[place]
    words = [word for word in column.words if not word.isdecimal()]
    is_rate = "per" in words or (column.unit and column.unit.base == "bit/s")
    return bool(words) and words[-1] in _NO_WEIGHTS and not is_rate


def _is_numeric(columns: Columns, place: int) -> bool:
    """Tell whether most of a column's first hundred values are numbers."""
    cells = [cell for cell in columns.cells(place) if not is_blank(cell)][:100]
    return 2 * sum(quantity(columns.table, cell)[0] is not None for cell in cells) > len(cells)


def _numbers_the_rows(columns: Columns, place: int) -> bool:
    """Recognise distinct whole numbers under a title such as "flow", or as pandas' index."""
    title = canonical(columns.titles[place])
    cells = columns.ids(place)
    are_ids = len(set(cells)) == len(cells) and all(map(str.isdecimal, cells))
    return are_ids and (title in ("flow", "commodity", "user") or (place == 0 and not title))


def _weight_rank(columns: Columns, place: int) -> int | None:
    """Tell how surely a column holds the weights: 0 is the surest, and None is not at all."""
    title = columns.titles[place]
    column = columns.headings[place]
    if column.name == "weight" and not canonical(title).startswith("weight"):
        return _DECLARED_RANK  # Only `channel.columns` makes a heading differ from its title.
    if columns.roles[place] not in (None, "weight") or _is_no_weight(columns, place):
        return None
    words = set(column.words)
    unit = column.unit or unit_of(title[:40])
    sounds_like_rate = bool(words & _LIKELY_WEIGHTS) or (unit is not None and unit.base == "bit/s")
    signs = [  # The surest comes first.
        canonical(title) in _SURE_WEIGHTS,  # "demand"
        column.name in _SURE_WEIGHTS,  # "demand (Mbps)"
        bool(words & _SURE_WEIGHTS),  # "peak demand"
        column.name in _LIKELY_WEIGHTS,  # "rate"
        sounds_like_rate and not words & _BOUNDS,  # "offered load", but not "max rate"
    ]
    if any(signs) and (column.name in _SURE_WEIGHTS or _is_numeric(columns, place)):
        return 1 + signs.index(True)
    return None


def _could_be_weights(columns: Columns, place: int) -> bool:
    """Tell whether a column holds numbers that nothing else explains."""
    if columns.roles[place] or _is_no_weight(columns, place):
        return False
    return _is_numeric(columns, place) and not _numbers_the_rows(columns, place)


def _weight_place(columns: Columns, context: ReadContext) -> int | None:
    """Return the column of the weights, or None if no column could hold them."""
    places = columns.spare(end_places(columns))
    # This also records that those entries of `channel.columns` have found a use.
    declared = context.claim_roles(columns.titles, {"weight": ()})
    ranks = {}
    for place in places:
        rank = _DECLARED_RANK if columns.titles[place] in declared else _weight_rank(columns, place)
        if rank is not None:
            ranks[place] = rank
    best = [place for place, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) == 1:
        return best[0]
    rivals = best or [place for place in places if _could_be_weights(columns, place)]
    if not rivals:
        return None
    titles = [columns.titles[place] or str(place + 1) for place in rivals[:4]]
    raise AmbiguityError(
        f"{columns.table.path}: the column {' or '.join(map(columns.name, rivals[:4]))} may hold "
        f'the weights of the flows. Set channel.columns = {{{as_key(titles[0])} = "weight"}}, '
        f'or "{IGNORE}" if it does not.',
        "channel.columns",
        [*({title: "weight"} for title in titles), dict.fromkeys(titles, IGNORE)],
    )


def _read_weights(
    columns: Columns, place: int, names: list[str], pairs: list[tuple[str, str]], notes: list[str]
) -> list[float]:
    """Read each row's weight, given its name and its ends. From a node to itself it is 0.

    The weights are in one unit. Their column and that unit are added to `notes`, unless both go
    without saying.
    """
    table = columns.table
    unit = columns.headings[place].unit
    units = [unit] * len(names) if unit else columns.row_units("bit/s")
    amounts = []
    for row, name, (source, target), row_unit in zip(
        columns.rows, names, pairs, units, strict=True
    ):
        given = 0 if source == target else table.cell(row, place)
        if is_blank(given):
            raise table.bad_cell(row, place, "a weight")
        amounts.append(amount(name, "weight", given, table.number, row_unit))
    weights, unit_name = in_common_unit(amounts, unit)
    if unit_name:
        notes.append(f"weights from {columns.name(place)} in {unit_name}")
    elif canonical(columns.titles[place]) not in _SURE_WEIGHTS:
        notes.append(f"weights from {columns.name(place)}")
    return weights


def _with_column_emptied(table: Table, place: int) -> Table:
    return replace(table, rows=[[*row[:place], "", *row[place + 1 :]] for row in table.rows])


def read_flow_table(columns: Columns, nodes: Container[str], context: ReadContext) -> list[Flow]:
    """Make a flow of each row. `nodes` are the known names, by which routes are split."""
    columns = one_draw(columns, context)
    used = end_places(columns)
    route_cells = [""] * len(columns.rows)
    route_place = columns.places.get("route")
    if route_place is not None:
        used.append(route_place)
        route_cells = columns.cells(route_place)
        # The commas in routes must not be taken for decimal marks.
        columns = replace(columns, table=_with_column_emptied(columns.table, route_place))

    table = columns.table
    weight_place = _weight_place(columns, context)
    names = [f"{table.path}, line {table.lines[row]}" for row in columns.rows]
    pairs = pairs_of(columns)
    if weight_place is None:
        weights = [1.0] * len(pairs)
        context.notes.append("all weights 1")
    else:
        used.append(weight_place)
        weights = _read_weights(columns, weight_place, names, pairs, context.notes)
    doubt_hidden_draws(replace(columns, settled={*columns.settled, *used}), "each row is a flow")
    columns.remark_unused(used)
    routes = [nodes_of_route(cell, nodes) for cell in route_cells]
    return [
        Flow(name, *pair, weight, [route] if route else [])
        for name, pair, weight, route in zip(names, pairs, weights, routes, strict=True)
    ]


def no_header(table: Table) -> InputError:
    """Make the error for a table of flows without a header, with likely names for its columns."""
    last_row = table.rows[-1]
    has_routes = len(last_row) == 4 and not re.fullmatch(r"[\d.e+]+", last_row[-1])
    names = ["source", "target", "weight", "route" if has_routes else IGNORE, *[IGNORE] * 8]
    names = names[: len(last_row)]
    message = (
        f"{table.path}: has no header that names a source and a target. Name the columns in their "
        f"order, as in channel.columns = {names}. A matrix belongs in channel.demands."
    )
    return AmbiguityError(message.replace("'", '"'), "channel.columns", [names])
