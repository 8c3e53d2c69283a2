"""Users' positions from a table: one row for each user's two ends, or for each node.

A table may hold several layouts, which are placements of the whole network. Trial t of a sweep
takes layout t. A column's role is what it holds, such as "id", and its place is its index.
Positions are returned as the users' transmitters and their receivers, each [users, 2 or 3] in
metres.

`Columns` is the table with its header found. `used` lists the places of the columns that have been
read, and `spare` gives those that are left.

`columns.ids` gives a column's cells as normalised ids. `refuse_merging` raises if two rows with one
key differ in a column that is not understood, and `remark_unused` reports the columns that were not
read. `source` names the file, for messages.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...settings import ChannelSettings
from ..matrices.labels import matched
from ..remarks import AmbiguityError, too_few
from ..tables.columns import Columns
from ..tables.pairs import example_pairs, in_order, user_pairs
from ..tables.table import canonical, node_id
from .columns import END_NAMES, points_of

_NUMBERED_LABEL = re.compile(r"[^\d.,-]*\d+")  # Examples are "7" and "node7".


class _EndColumn(NamedTuple):
    """The column that says "tx" or "rx" in each row of a table of nodes."""

    place: int
    transmits: list[bool]  # It has one entry for each row.


def layout_number(source: object, layouts: int, trial: int) -> int:
    """Which of so many layouts a trial takes. A single one serves all trials."""
    if layouts > 1 and not 0 <= trial < layouts:
        raise too_few(source, layouts, "layouts")
    return trial if layouts > 1 else 0


def between_nodes(
    source: object, points: Array, ids: Sequence[str] | None, settings: ChannelSettings
) -> tuple[Array, Array]:
    """The users that `channel.pairs` makes of nodes at `points`. Without ids, they count from 0.

    `points` is [nodes, 2 or 3] in metres, and `ids` names its rows.
    """
    nodes = list(ids or map(str, range(len(points))))
    if settings.pairs is None:
        message = f"channel.pairs: is needed for {source}. List each user's [tx, rx]."
        raise AmbiguityError(message, "channel.pairs", [example_pairs(nodes, nodes[1:])])
    row = {node: index for index, node in enumerate(nodes)}
    if len(row) < len(points):
        raise InputError(f"{source}: lists a node twice. Give each one row.")
    pairs = user_pairs(source, settings.pairs, set(row))
    return points[[row[tx] for tx, _ in pairs]], points[[row[rx] for _, rx in pairs]]


def _places_with_role(columns: Columns, role: str) -> list[int]:
    """All the columns that have this role, with the one that was chosen for it first."""
    places = [place for place, own in enumerate(columns.roles) if own == role]
    return sorted(places, key=lambda place: place != columns.places.get(role))


def _refuse_several_times(columns: Columns) -> None:
    """Ask about a column of times with several values, which may or may not count layouts."""
    for place in _places_with_role(columns, "time"):
        times = in_order(set(columns.ids(place)))
        if len(times) > 1:
            title = columns.titles[place][:40]
            raise AmbiguityError(
                f"{columns.table.path}: has {len(times)} values of {columns.name(place)}. Set "
                f'channel.select = {{"{title}" = "{times[0][:40]}"}}, or channel.columns = '
                f'{{"{title}" = "draw"}} or "ignore".',
                "channel.columns",
                [{title: "draw"}, {title: "ignore"}],
            )


def _ranks(labels: list[str]) -> list[int]:
    """For each label, its place among the distinct labels in their natural order."""
    rank_of = {label: rank for rank, label in enumerate(in_order(set(labels)))}
    return [rank_of[label] for label in labels]


def layouts_of(columns: Columns) -> list[list[int]]:
    """The rows of each layout, in the order of their labels in the columns of draws."""
    _refuse_several_times(columns)
    draw_ranks = [_ranks(columns.ids(place)) for place in _places_with_role(columns, "draw")]
    layouts: dict[tuple[int, ...], list[int]] = {}
    for index, row in enumerate(columns.rows):
        key = tuple(ranks[index] for ranks in draw_ranks)
        layouts.setdefault(key, []).append(row)
    if len(layouts) == len(columns.rows) > 1:  # A new label in each row only numbers the rows.
        return [columns.rows]
    return [layouts[key] for key in sorted(layouts)]


def _end_column(columns: Columns) -> _EndColumn | None:
    """The first column that holds nothing but words for "tx" and "rx", and both of them."""
    for place in (*_places_with_role(columns, "role"), *columns.spare()):
        cells = [canonical(cell) for cell in columns.cells(place)]
        transmits = [cell in END_NAMES["tx"] for cell in cells]
        if set(cells) <= END_NAMES["tx"] | END_NAMES["rx"] and len(set(transmits)) == 2:
            return _EndColumn(place, transmits)
    return None


def _best_titled_ids(columns: Columns, titled: list[int], wanted: set[str]) -> int:
    """Of the columns titled like ids, prefer one with the `wanted` nodes, and no id twice."""
    holding = [place for place in titled if wanted <= set(columns.ids(place))]
    unique = [place for place in holding if len(set(columns.ids(place))) == len(columns.rows)]
    return (unique or holding or titled)[0]


def _untitled_ids(columns: Columns, wanted: set[str], used: list[int]) -> int | None:
    """Recognise ids by their cells, as with "a", "b", "c" if `channel.pairs` names just such.

    A column of labels like "3" or "node3" is asked about, unless it is the first and has no title.

    `wanted` are the nodes of `channel.pairs`. The result is the column's place, or None if no
    column looks like ids.
    """
    row_numbers = [str(row) for row in range(len(columns.rows))]
    likely = []
    for place in columns.spare(used):
        ids = columns.ids(place)
        if len(set(ids)) < len(ids) or ids == row_numbers:
            continue
        if wanted <= set(ids) and not wanted <= set(row_numbers):
            return place
        if all(_NUMBERED_LABEL.fullmatch(label) for label in ids):
            likely.append(place)
    if not likely:
        return None
    if likely == [0] and not columns.titles[0]:
        return 0
    title = columns.titles[likely[-1]][:40] or str(likely[-1] + 1)
    raise AmbiguityError(
        f"{columns.table.path}: the column {columns.name(likely[-1])} could hold the nodes' "
        f'ids. Set channel.columns = {{"{title}" = "id"}}, or "ignore" to count rows from 0.',
        "channel.columns",
        [{title: "id"}, {title: "ignore"}],
    )


def _id_column(columns: Columns, settings: ChannelSettings, used: list[int]) -> int | None:
    """The column with the nodes of `channel.pairs`, or None if rows are numbered beyond doubt."""
    wanted = {node_id(node) for pair in settings.pairs or () for node in pair}
    if titled := _places_with_role(columns, "id"):
        return _best_titled_ids(columns, titled, wanted)
    return _untitled_ids(columns, wanted, used) if wanted else None


def _pair_ends(
    source: object,
    points: Array,
    ids: list[str] | None,
    transmits: list[bool],
    settings: ChannelSettings,
) -> tuple[Array, Array]:
    """Make users of nodes that are marked as transmitters and receivers.

    Unless `channel.pairs` is given, a transmitter goes with the receiver of its own id. Without
    ids, the nth transmitter goes with the nth receiver.

    `points` is [rows, 2 or 3], and `ids` and `transmits` have an entry for each row. `matched`
    gives the orders that pair ids such as tx1 and rx1, or None if they do not pair.
    """
    tx_rows = np.flatnonzero(transmits)
    rx_rows = np.flatnonzero(np.logical_not(transmits))
    if ids is None and settings.pairs is None and len(tx_rows) == len(rx_rows):
        return points[tx_rows], points[rx_rows]
    if ids is None or (settings.pairs is not None and len(set(ids)) == len(ids)):
        return between_nodes(source, points, ids, settings)

    row_of_tx = {ids[row]: row for row in tx_rows}
    row_of_rx = {ids[row]: row for row in rx_rows}
    if len(row_of_tx) + len(row_of_rx) < len(ids):
        raise InputError(f"{source}: lists a node twice. Give each one row.")
    if settings.pairs is None:
        orders = matched(list(row_of_tx), list(row_of_rx))
        if orders is None:
            return between_nodes(source, points, ids, settings)
        return points[tx_rows[orders[0]]], points[rx_rows[orders[1]]]

    pairs = user_pairs(source, settings.pairs, set(ids))
    for tx, rx in pairs:
        if tx not in row_of_tx or rx not in row_of_rx:
            raise InputError(
                f"channel.pairs: {source} has no tx {tx} or no rx {rx}. Correct the pair."
            )
    return points[[row_of_tx[tx] for tx, _ in pairs]], points[[row_of_rx[rx] for _, rx in pairs]]


def _from_user_rows(columns: Columns, points: Array, used: list[int]) -> tuple[Array, Array]:
    """The users of a table with both ends in each row. Their ids are only checked for repeats.

    `points` is [rows, 2, 2 or 3], with the transmitter first.
    """
    id_place = columns.places.get("id")
    if id_place is not None and len(_places_with_role(columns, "id")) == 1:
        # Users of one cell may share a station's id, so only unknown columns can tell them apart.
        spare = columns.spare([*used, id_place])
        unknown = [place for place in spare if columns.roles[place] is None]
        columns.refuse_merging(columns.ids(id_place), unknown, ("draw",))
    columns.remark_unused(used)
    return points[:, 0], points[:, 1]


def _from_node_rows(
    columns: Columns, points: Array, used: list[int], settings: ChannelSettings
) -> tuple[Array, Array]:
    """The users of a table with one node in each row. `points` is [rows, 2 or 3]."""
    end_column = _end_column(columns)
    if end_column:
        used = [*used, end_column.place]
    ids = None
    id_place = _id_column(columns, settings, used)
    if id_place is not None:
        used = [*used, id_place]
        ids = columns.ids(id_place)
        keys = list(zip(ids, end_column.transmits, strict=True)) if end_column else ids
        columns.refuse_merging(keys, columns.spare(used), ("draw",))
    columns.remark_unused(used)
    if end_column:
        return _pair_ends(columns.table.path, points, ids, end_column.transmits, settings)
    return between_nodes(columns.table.path, points, ids, settings)


def users_of(
    columns: Columns, ends: list[str], rows: list[int], settings: ChannelSettings
) -> tuple[Array, Array]:
    """The users' transmitters and receivers in the layout that these rows of the table hold.

    `ends` is ["tx ", "rx "] if a row holds both ends of a user, and [""] if it holds one node.
    """
    columns = replace(columns, rows=rows)
    points, used = points_of(columns, ends)
    used += _places_with_role(columns, "draw")
    if len(ends) > 1:
        return _from_user_rows(columns, points, used)
    return _from_node_rows(columns, points[:, 0], used, settings)
