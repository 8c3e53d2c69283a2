"""Sorting a link table's readings by link, carrier, antennas, draw and time.

A *reading* is one measurement of a channel. A row holds one, or in a wide table one in each of
several columns. A *draw* is one of several networks in the same table. A column's *place* is its
number from 0, and `matrices` says that links hold MIMO matrices, and not power gains.

`Columns` is the table with its header found, and a column's *role* is what it holds, such as
"carrier". `ValueColumns` are those that hold the readings: their `partners` hold imaginary parts or
phases, and `axis` is the role along which a wide table's columns run, or "".
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...settings import ChannelSettings, axis_index
from ..remarks import doubt
from ..tables.columns import Columns
from ..tables.pairs import in_order, in_text_order
from ..tables.table import ENDS, NO_VALUE, canonical
from .columns import CARRIER_TITLES, LINK_COLUMNS, VALUE_ROLES
from .gains import LinearValues, linear_values
from .value_columns import ValueColumns, find_value_columns

ANTENNAS = ("rx antenna", "tx antenna")
FEW_LEVELS = 16  # A column with no more values than this looks like a setting of the experiment.
MOST_ENTRIES = 2**40  # One link's channel may have this many.
_MISSING = re.compile(r"nan|n/?a|null|[-+]?inf(inity)?|#(n/a|.*[!?])")  # As programs write it.
_POSSIBLE_NAMES = ("na", "inf")  # These look missing, but a node may be called so.
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:[\d:.]+Z?)?")
# These are logged beside each reading, and so differ between repeats of one link.
_LOGGED_ALONGSIDE = re.compile(
    r"(mean|avg|min|max|std|median|tx|rx|n|num)?(pdr|prr|per|ber|lqi|snr|sinr|rsrq|cqi|noise(floor)?"
    r"|count|crc(ok)?|seq(uence)?|(packet|pkt|frame)s?|rep(eat|etition)?|reading|samples|retries"
    r"|temp(erature)?|humidity|voltage|battery|dist(ance)?|delay|latency|std(dev)?|var(iance)?"
    r"|rssi(min|max|std|var)?|comments?|notes?|remarks?|transaction|throughput)(no|num|number|id)?"
)


@dataclass(frozen=True)
class LinkReadings:
    """All the readings of a link table.

    Attributes:
        linear: [reading], the power gains or the complex coefficients.
        nodes: The ids of all nodes.
        ends: [2, reading], each reading's source and destination, as indices into `nodes`.
        entries: [reading], where each reading belongs in its link's flattened channel.
        shape: The shape of one link's channel.
        draws: For each draw, the indices of its readings, in the order in which they are played.
    """

    linear: Array
    nodes: list[str]
    ends: Array
    entries: Array
    shape: tuple[int, ...]
    draws: list[Array]
    draw_names: list[str]
    description: str


class _Coded(NamedTuple):
    """A categorical variable: item i has the value `labels[codes[i]]`."""

    codes: Array
    labels: list[str]


def _coded(columns: Columns, places: list[int], text_order: bool = True) -> _Coded:
    """Number the rows by their values in these columns, taken together and in sorted order.

    The codes are [row]. `text_order` sorts n10 before n2, and otherwise n2 comes first. Numbers
    always sort by value. Without columns, all rows have the code 0.
    """
    sort = in_text_order if text_order else in_order
    codes = np.zeros(len(columns.rows), int)
    names = [""]
    for place in places:
        ids = columns.ids(place)
        labels = sort(set(ids))
        index = {label: number for number, label in enumerate(labels)}
        codes = codes * len(labels) + np.fromiter(map(index.__getitem__, ids), int, len(ids))
        occurring, codes = np.unique(codes, return_inverse=True)
        earlier, own = divmod(occurring, len(labels))
        names = [
            f"{names[name]} {labels[label]}".strip()
            for name, label in zip(earlier.tolist(), own.tolist(), strict=True)
        ]
    return _Coded(codes, names)


def _times(columns: Columns, places: list[int]) -> Array:
    """Return a number for each row that sorts it in time.

    Times are understood as numbers, or as in 2024-05-31 12:00. Others keep the order of the file.
    """
    stamps = [" ".join(cells) for cells in zip(*map(columns.cells, places), strict=True)]
    numbers = {stamp: columns.table.number(stamp) for stamp in set(stamps)}
    if stamps and all(isinstance(number, float) for number in numbers.values()):
        return np.array([numbers[stamp] for stamp in stamps])
    if stamps and all(map(_ISO_TIME.fullmatch, numbers)):
        rank = {stamp: place for place, stamp in enumerate(sorted(numbers))}
        return np.array([rank[stamp] for stamp in stamps])
    return np.zeros(len(columns.rows))


def _unheard_rows(columns: Columns, place: int, is_end: bool, is_log: bool) -> set[int]:
    """Return the rows in which a logger left this column without a value. Refuse other gaps.

    `is_end` says that the column holds a source or a destination. `is_log` says that the table
    holds received powers, and only such a table may have gaps.
    """
    cells = columns.cells(place)
    gaps = {cell for cell in set(cells) if not cell or _MISSING.fullmatch(cell.lower())}
    if is_end:
        gaps = {cell for cell in gaps if cell.lower() not in _POSSIBLE_NAMES}
    if not gaps:
        return set()
    unheard = set()
    for index, cell in zip(columns.rows, cells, strict=True):
        if cell not in gaps:
            continue
        if is_log and (not cell or (is_end and cell.lower() in NO_VALUE)):
            unheard.add(index)
        else:
            what = "a node" if is_end else "a carrier, an antenna or a draw"
            raise columns.table.bad_cell(index, place, what if cell else "filled")
    return unheard


def _complete_rows(
    columns: Columns, values: ValueColumns, ends: list[int], key_places: list[int]
) -> Columns:
    """Drop the rows in which a logger heard nothing. In a table of gains, a gap is a mistake.

    `key_places` are the columns that say what a reading is of, and include the two `ends`.
    """
    unheard: set[int] = set()
    for place in key_places:
        unheard |= _unheard_rows(columns, place, place in ends, values.are_received_powers)
    if values.are_received_powers and len(values.places) == 1:
        cells = zip(columns.rows, columns.cells(values.places[0]), strict=True)
        unheard |= {index for index, cell in cells if cell.lower() in NO_VALUE}
    if len(unheard) == len(columns.rows):
        raise InputError(
            f"{columns.table.path}: has a header and no complete row. Add the readings."
        )
    return replace(columns, rows=[index for index in columns.rows if index not in unheard])


def _selected(columns: Columns, values: ValueColumns, settings: ChannelSettings) -> ValueColumns:
    """Apply `channel.select` to the columns of a wide table, and refuse keys that have no use.

    `columns.unselected` are the keys of `channel.select` that named no column. If the wide table's
    axis is one, only the column at that index is kept.
    """
    select = settings.select or {}
    if settings.positions is None:  # Otherwise the keys may be meant for the positions.
        roles = set(map(canonical, LINK_COLUMNS))
        # It is harmless to ask for index 0 of an axis that the table does not have.
        harmless = [key for key, value in select.items() if value == 0 and canonical(key) in roles]
        columns.refuse_unselected([*harmless, values.axis])
    if values.axis not in columns.unselected:
        return values
    index = axis_index(values.axis, select[values.axis])
    if not 0 <= index < len(values.places):
        raise InputError(f"channel.select: {values.axis} runs from 0 to {len(values.places) - 1}.")
    one = slice(index, index + 1)
    return values._replace(places=values.places[one], partners=values.partners[one])


def _places_by_role(
    columns: Columns, values: ValueColumns, ends: list[int]
) -> dict[str, list[int]]:
    """Return the columns of the carrier, of each antenna, of the draw and of the time."""
    of_values = {*values.places, *values.partners}
    places = {}
    for role in ("carrier", *ANTENNAS, "draw", "time"):
        fitting = [p for p, own in enumerate(columns.roles) if own == role and p not in of_values]
        # The column that fits best comes first, and so decides the order.
        places[role] = sorted(fitting, key=lambda place: place not in columns.places.values())
    if places["draw"] and len(_coded(columns, ends).labels) > 1:
        # With several links, a column that differs in every row only numbers the rows.
        places["draw"] = [
            place for place in places["draw"] if len(set(columns.cells(place))) < len(columns.rows)
        ]
    return places


def _link_axes(
    columns: Columns, values: ValueColumns, places: dict[str, list[int]], matrices: bool
) -> list[str]:
    """Return the roles that are the axes of one link's channel. Refuse any other such axis.

    These are "carrier" for gains, and the two antennas for matrices, perhaps after "carrier".
    `places` has the columns of each role.
    """

    def table_has(role: str) -> bool:
        """Whether the table has this axis: as wide columns, a sure title, or differing cells."""
        own = [place for place in places[role] if place not in columns.settled]
        if role == values.axis:
            return True
        if role == "carrier" and any(canonical(columns.titles[p]) in CARRIER_TITLES for p in own):
            return True
        return any(len(set(columns.ids(place))) > 1 for place in own)

    axes = [*ANTENNAS] if matrices else ["carrier"]
    if matrices and table_has("carrier") and any(places[role] for role in ANTENNAS):
        axes.insert(0, "carrier")
    for role in ("carrier", *ANTENNAS):
        if role not in axes and table_has(role):
            raise InputError(
                f"{columns.table.path}: has a column for the {role}. Change problem.kind, or "
                "choose one value in channel.select."
            )
    return axes


def _joint_codes(first: _Coded, *others: _Coded) -> Array:
    """Number the rows so that two have the same number if they agree in all these variables."""
    codes = first.codes
    for other in others:
        codes = np.unique(codes * len(other.labels) + other.codes, return_inverse=True)[1]
    return codes


def _check_merging(columns: Columns, used: list[int], keys: Array, time_places: list[int]) -> None:
    """Check that no column outside `used` tells apart rows that are taken as repeats.

    Rows with equal `keys` are repeats, and are averaged. Such a column is an error if the rows
    also have the same time, and otherwise a doubt if it looks like a setting.
    """
    suspects = [
        place
        for place in columns.spare(used)
        if columns.roles[place] not in (*VALUE_ROLES, "tx power")
        and not _LOGGED_ALONGSIDE.fullmatch(columns.headings[place].name)
    ]
    if not suspects:
        return
    keys_with_time = keys * len(keys) + _coded(columns, time_places).codes
    columns.refuse_merging(keys_with_time.tolist(), suspects, ("carrier", "draw", "time"))
    if not time_places:
        return
    for place in suspects:
        looks_like_setting = len(set(columns.cells(place))) <= FEW_LEVELS
        if looks_like_setting and columns.telling_apart(keys.tolist(), place):
            title = columns.titles[place][:40] or place + 1
            doubt(
                f"{columns.table.path.name}: readings that differ in the column "
                f"{columns.name(place)} are taken as repeats. Choose one value in channel.select, "
                f'or set channel.columns = {{"{title}" = "ignore"}}.'
            )


def _per_reading(
    per_row: dict[str, _Coded], columns: Columns, values: ValueColumns, row: Array, column: Array
) -> dict[str, _Coded]:
    """Turn each row's codes into each reading's. A wide table's columns extend their own axis.

    `row` and `column` say where each reading stands, in `columns.rows` and in `values.places`.
    """
    coded = {role: _Coded(codes[row], labels) for role, (codes, labels) in per_row.items()}
    if values.axis in coded:
        codes, labels = coded[values.axis]
        titles = [columns.titles[place] for place in values.places]
        coded[values.axis] = _Coded(
            codes * len(titles) + column,
            [f"{label} {title}".strip() for label in labels for title in titles],
        )
    return coded


def _nodes_and_ends(tx: _Coded, rx: _Coded, row: Array) -> tuple[list[str], Array]:
    """Return all nodes, and the ends of these rows among them, as [2, reading]."""
    nodes = in_text_order({*tx.labels, *rx.labels})
    index = {node: number for number, node in enumerate(nodes)}
    ends = [np.array([index[node] for node in end.labels])[end.codes[row]] for end in (tx, rx)]
    return nodes, np.array(ends)


def _description(
    columns: Columns, values: ValueColumns, linear: LinearValues, rows_left_out: int
) -> str:
    """Say how the table was read, for a run's account of its channels.

    `rows_left_out` counts the rows in which the logger heard nothing.
    """
    named = columns.name(values.places[0])
    if len(values.places) > 1:
        named += f" to {columns.name(values.places[-1])}"
    if values.partners:
        named += f" and {columns.name(values.partners[0])}"
    description = f"link table of {linear.present.sum():,} readings of {named}, as {linear.meaning}"
    if rows_left_out:
        description += f" ({rows_left_out:,} rows with empty cells left out)"
    elif not linear.present.all():
        description += f" ({(~linear.present).sum():,} empty cells as no link)"
    return description


def read_readings(columns: Columns, settings: ChannelSettings, matrices: bool) -> LinkReadings:
    """Read the values of a link table, and find the link, the entry and the draw of each."""
    values = _selected(columns, find_value_columns(columns, settings, matrices), settings)
    ends = [columns.places[end] for end in ENDS]
    places = _places_by_role(columns, values, ends)
    axes = _link_axes(columns, values, places, matrices)
    key_roles = [*axes, "draw"]
    key_places = [*ends, *(place for role in key_roles for place in places[role])]
    listed_rows = len(columns.rows)
    columns = _complete_rows(columns, values, ends, key_places)
    linear = linear_values(columns, values, settings, matrices)

    tx = _coded(columns, [ends[0]])
    rx = _coded(columns, [ends[1]])
    per_row = {role: _coded(columns, places[role], text_order=role != "draw") for role in key_roles}
    used = [*key_places, *values.places, *values.partners, *places["time"]]
    if linear.needs_tx_power and "tx power" in columns.places:
        used.append(columns.places["tx power"])
    _check_merging(columns, used, _joint_codes(tx, rx, *per_row.values()), places["time"])
    if not settings.series:  # A mean makes no use of the times.
        used = [place for place in used if place not in places["time"]]
    columns.remark_unused(used)

    row, column = linear.present.nonzero()
    coded = _per_reading(per_row, columns, values, row, column)
    draw = coded["draw"]
    times = _times(columns, places["time"] if settings.series else [])[row]
    order = np.lexsort((times, draw.codes))
    draw_starts = np.searchsorted(draw.codes[order], np.arange(1, len(draw.labels)))
    shape = tuple(len(coded[axis].labels) for axis in axes)
    if np.prod(shape, dtype=float) > MOST_ENTRIES:
        raise InputError(
            f"{columns.table.path}: has {list(shape)} entries in a link. Check its columns."
        )
    nodes, reading_ends = _nodes_and_ends(tx, rx, row)
    return LinkReadings(
        linear=linear.values,
        nodes=nodes,
        ends=reading_ends,
        entries=np.ravel_multi_index(tuple(coded[axis].codes for axis in axes), shape),
        shape=shape,
        draws=np.split(order, draw_starts),
        draw_names=draw.labels,
        description=_description(columns, values, linear, listed_rows - len(columns.rows)),
    )
