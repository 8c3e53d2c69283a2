"""What edge lists and tables of flows share: each row has two *ends*, a source and a target.

Such a table may hold several *draws* of the network, told apart by a column, and a trial takes the
rows of one. A column's *place* is its number from 0.

`Columns` is the table with its header found, and a column's *role* is what it holds. The
`ReadContext` holds the scenario's keys and the trial's number. Its `claim_roles` and `choose_draw`
also record which keys have found a use, since a key that finds none is refused later.

`columns.spare` lists the columns that have no use yet, and `settled` are those that are dealt with.
`ENDS` has the usual titles of "source" and "destination".
"""

from collections import Counter
from dataclasses import replace

from ..remarks import AmbiguityError, doubt, unused
from ..tables.columns import Columns, find_columns
from ..tables.delimited import HEADER_ROWS
from ..tables.pairs import in_order
from ..tables.roles import DRAWS, IGNORE, RoleSpellings, as_key, role_of
from ..tables.table import ENDS, Table, canonical, node_id
from .amounts import plain_number
from .context import ReadContext

# These are tried only where the usual titles are absent, since "start" and "end" may be times.
_LOOSE_ENDS = {
    "source": ENDS["source"]
    | {"origin", "orig", "start", "tail", "ingress", "node1", "nodea", "nodei", "o", "s", "i"},
    "destination": ENDS["destination"]
    | {"end", "head", "egress", "sink", "node2", "nodeb", "nodej", "d", "t", "j"},
}
_TIMES = {"time", "timestamp", "t", "date", "datetime", "day", "hour", "minute", "slot", "timeslot"}
_TIMES |= {"interval", "period", "epoch", "step", "timestep"}
_DRAW_ROLES: RoleSpellings = {"draw": DRAWS | {"snapshot", "matrix", "tm", "seed"}, "time": _TIMES}
_LINK_IDS = {"key", "id", "name", "label"}  # These tell parallel links apart, and mean no more.
_FEWEST_PAIRS_IN_DRAW = 0.25  # With a smaller share of all pairs on average, draws are in doubt.


def end_places(columns: Columns) -> list[int]:
    """Return the columns of the source and of the target."""
    return [columns.places[end] for end in ENDS]


def _without_units_and_totals(columns: Columns) -> Columns:
    """Drop a first row without ends or digits, which holds units, and a last row of totals."""
    table = columns.table

    def ends(row: int) -> set[str]:
        return {canonical(table.cell(row, place)) for place in end_places(columns)}

    rows = columns.rows
    if rows and ends(rows[0]) == {""} and not any(map(str.isdigit, "".join(table.rows[rows[0]]))):
        rows = rows[1:]
    if rows and ends(rows[-1]) in ({"total", ""}, {"sum", ""}):
        unused(table.path, f"line {table.lines[rows[-1]]}, of totals")
        rows = rows[:-1]
    return replace(columns, rows=rows)


def _titles_may_be_nodes(columns: Columns) -> bool:
    """Tell whether titles such as s and t may be a first link, or the labels of a matrix."""
    places = end_places(columns)
    end_titles = {node_id(columns.titles[place]) for place in places}
    recur_as_nodes = any(end_titles.intersection(columns.ids(place)) for place in (0, *places))
    series_goes_on = any(canonical(t) in ("node0", "node3", "nodec") for t in columns.titles)
    has_number = any(plain_number(title) is not None for title in columns.titles)
    return recur_as_nodes or series_goes_on or has_number


def _columns_with_ends(
    table: Table, ends: RoleSpellings, own: RoleSpellings, context: ReadContext
) -> Columns | None:
    """Find a header with these titles for the ends, and note the scenario's keys that it used.

    `own` are the further roles of this kind of table, with that of its values first. The result is
    None if there is no such header.
    """
    names = {**ends, **_DRAW_ROLES, **own}
    settings = context.settings_for_table(names)
    if context.listed_names:
        # One list may serve both tables. Its value is then a capacity here, and a weight there.
        value_role = next(iter(own))
        listed = [value_role if n in ("capacity", "weight") else n for n in context.listed_names]
        settings = replace(settings, columns=tuple(listed))
    columns = find_columns(table, names, list(ENDS), settings, several=[*own, "draw", "time"])
    if columns is None or (ends is _LOOSE_ENDS and _titles_may_be_nodes(columns)):
        return None
    context.claim_roles(columns.titles, names)
    if settings.columns == tuple(columns.titles):
        context.used_keys.add("columns")
    selected = set(settings.select or ()) - set(columns.unselected)
    context.used_keys |= {f"select.{key}" for key in selected}
    return _without_units_and_totals(columns)


def _ends_named(row: list[str], ends: RoleSpellings) -> list[str]:
    """Return the role of each cell that is the title of an end, sorted."""
    texts = [cell for cell in row[:200] if plain_number(cell) is None]
    return sorted(fit.role for text in texts if (fit := role_of(text, ends)))


def end_columns(table: Table, own: RoleSpellings, context: ReadContext) -> Columns | None:
    """Return the columns of a table with a source and a target, or None if it has no such header.

    `own` are the roles that only this kind of table has, with that of its values first. Several
    columns may fit each.
    """
    top_rows = table.rows[:HEADER_ROWS]
    may_have_usual_ends = context.settings.columns or any(
        set(_ends_named(row, ENDS)) == set(ENDS) for row in top_rows
    )
    if may_have_usual_ends and (columns := _columns_with_ends(table, ENDS, own, context)):
        return columns
    # Loose titles count only in a row that has exactly one for each end.
    if any(_ends_named(row, _LOOSE_ENDS) == sorted(ENDS) for row in top_rows):
        return _columns_with_ends(table, _LOOSE_ENDS, own, context)
    return None


def pairs_of(columns: Columns) -> list[tuple[str, str]]:
    """Return each row's source and target, and refuse a row that lacks one."""
    places = end_places(columns)
    for place in places:
        cells = columns.cells(place)
        if "" in cells:
            raise columns.table.bad_cell(columns.rows[cells.index("")], place, "a node")
    return list(zip(*map(columns.ids, places), strict=True))


def _holds_draws(columns: Columns, place: int, pairs: list[tuple[str, str]]) -> bool:
    """Recognise a column of draws. Times count if pairs recur; else flows just start at them.

    `pairs` has each row's ends. `telling_apart` finds two rows of one pair that differ in this
    column, or gives None.
    """
    if columns.roles[place] == "time":
        return columns.telling_apart(pairs, place) is not None
    return columns.roles[place] == "draw"


def one_draw(columns: Columns, context: ReadContext) -> Columns:
    """Keep only the rows of this trial's draw, if the table has several."""
    pairs = pairs_of(columns)
    places = [place for place in columns.spare(used=()) if _holds_draws(columns, place, pairs)]
    if not places or not pairs:
        return columns
    row_labels = [" ".join(cells) for cells in zip(*map(columns.ids, places), strict=True)]
    draws = list(dict.fromkeys(row_labels))
    title = columns.titles[places[0]]
    is_called_draw = canonical(title) == "draw"
    is_declared = title in context.claim_roles([title], {"draw": ()}) or is_called_draw
    if not is_declared and len(pairs) < _FEWEST_PAIRS_IN_DRAW * len(draws) * len(set(pairs)):
        raise AmbiguityError(
            f"{columns.table.path}: the column {columns.name(places[0])} could number draws, each "
            f"with few rows, or mean nothing. Set channel.columns = "
            f'{{{as_key(title)} = "draw"}}, or "{IGNORE}".',
            "channel.columns",
            [{title: "draw"}, {title: IGNORE}],
        )
    are_numbers = all(plain_number(label) is not None for label in draws)
    if are_numbers or (is_declared and len(places) == 1):  # Dates stay in the file's order.
        draws = in_order(set(draws))
    index = context.choose_draw(columns.table.path, len(draws), draws if is_called_draw else ())
    rows = [
        row for row, label in zip(columns.rows, row_labels, strict=True) if label == draws[index]
    ]
    return replace(columns, rows=rows, settled={*columns.settled, *places})


def doubt_hidden_draws(columns: Columns, outcome: str) -> None:
    """Warn of a column that is not understood, under each value of which all pairs recur.

    `outcome` tells the warning what becomes of the repeated rows.
    """
    pairs = pairs_of(columns)
    counts = Counter(pairs)
    repeats = max(counts.values(), default=0)
    if len(counts) < 2 or repeats == 1 or min(counts.values()) != repeats:
        return
    for place in columns.spare():
        title = columns.titles[place]
        if columns.roles[place] or not title or canonical(title) in _LINK_IDS:
            continue
        cells = columns.ids(place)
        if len(set(cells)) == repeats and len(set(zip(pairs, cells, strict=True))) == len(pairs):
            doubt(
                f"{columns.table.path.name} repeats every pair for each value of the column "
                f"{columns.name(place)}, and {outcome}. Set channel.columns = "
                f'{{{as_key(title)} = "draw"}} to take one value in each trial, or "{IGNORE}".'
            )
