"""Making a radio network of a matrix in a table.

The matrix is either between users, with the direct links on its diagonal, or between nodes, of
which `channel.pairs` makes users. Its rows are the receivers, unless the file or `channel.axes`
says that they transmit. `source` is the file's name, for messages.

A `Matrix` has its `values` as [row, column] or, in a *stack*, [matrix, row, column], with NaN for
blank cells. Its *corner* is the top left cell's text, or a title that gives the unit.
`channel.probe_dbm` is the transmit power at which received powers were measured.

A unit's `base` is what it converts to, as "W" for mW. `NO_LINK_DECIBELS` has the infinity that
means no link for each `channel.values` in decibels. `doubt` and `chose` record a warning and a
choice for the run's report.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.layouts import ChannelLayout
from ...radio.network import Network
from ...settings import ChannelSettings
from ..arrays.stored_array import Stored, from_array
from ..arrays.units import NO_LINK_DECIBELS
from ..remarks import AmbiguityError, chose, doubt
from ..tables.pairs import between_pairs, example_pairs, refuse_two_roles, user_pairs
from ..tables.quantities import Unit, heading, in_dbm
from ..tables.table import Table, node_id
from .labels import counts_up, matched, out_of_order, paired_by_place, places_by_label
from .matrix import Matrix, read_matrix

FAR_DB = 30.0  # Beside entries this far from 0 dB, a 0 is more likely a gap than a gain.
_DEFAULT_TITLE = re.compile(r"(var|v|x|col|column|g)_? ?\d+")  # Programs head columns like this.
# An axis is told by its first two letters, as in "tx", "transmitter", "rx" or "receiver".
_AXIS_TRANSMITS = {"tx": True, "tr": True, "rx": False, "re": False}


def _axis_words(settings: ChannelSettings) -> list[str]:
    """Return the names in `channel.axes`, in lower case."""
    given = settings.axes or ()
    words = re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else given
    return [word.strip().lower() for word in words]


def _ends_with_tx_and_rx(axes: list[str]) -> bool:
    """Tell whether the last two axes are the transmitter and the receiver, in either order."""
    ends = {_AXIS_TRANSMITS.get(axis[:2]) for axis in axes[-2:]}
    return ends == {True, False} and "ant" not in "".join(axes[-2:])


def _paired_nodes(settings: ChannelSettings) -> set[str]:
    """Return the ids of all nodes in `channel.pairs`. There are none if that key is not set."""
    return {node_id(node) for pair in settings.pairs or () for node in pair}


def _stated_unit(matrix: Matrix, settings: ChannelSettings) -> Unit | None:
    """Return the unit in the cells, or else the corner's, unless the scenario overrides that.

    With `channel.probe_dbm`, the corner counts only if it says watts. Otherwise it counts only
    without `channel.values`. The result is None if no unit applies.
    """
    if matrix.unit:
        return matrix.unit
    unit = heading(matrix.corner).unit
    if unit is None:
        return None
    if settings.probe_dbm is not None:
        return unit if unit.base == "W" else None
    if settings.values is None and unit.base in ("W", "dB", "dBm"):
        return unit
    return None


def _refuse_watts_as_dbm(source: str, values: Array) -> None:
    """Raise if numbers that are to be read as dBm all lie in [0, 1), and are not all 0."""
    finite = values.real[np.isfinite(values)]
    if finite.any() and finite.min() >= 0 and finite.max() < 1:
        raise InputError(
            f"{source}: its numbers look like watts or gains, and not like dBm. Write a title "
            "such as 'Rx power (mW)' above them, or remove channel.probe_dbm."
        )


def _received_powers_in_dbm(
    source: str, values: Array, unit: Unit, settings: ChannelSettings
) -> tuple[Array, ChannelSettings]:
    """Convert received powers to dBm, and return them with the settings that then hold.

    The shape stays, and the transmit power is not subtracted yet. A `channel.values` of "power" is
    dropped with watts, since the numbers are no longer linear.
    """
    if settings.probe_dbm is None:
        raise AmbiguityError(
            f"channel.probe_dbm: is needed to turn the {unit.name} in {source} into gains. "
            "Give the transmit power at which they were read.",
            "channel.probe_dbm",
            [0.0],
        )
    if unit.base == "W" and (values < 0).any():
        raise InputError(f"{source}: holds a negative power in {unit.name}. Correct it.")
    if unit.base == "W" and settings.values == "power":
        settings = replace(settings, values=None)
    return in_dbm(values, unit), settings


def _as_gains_or_losses(source: str, matrix: Matrix, settings: ChannelSettings) -> ChannelSettings:
    """Set `channel.values` for a matrix in dB. Positive numbers need a word in the corner."""
    if not (matrix.values.real > 0).any():
        settings = replace(settings, values="db")
    elif re.search(r"loss|atten", matrix.corner, re.IGNORECASE):
        settings = replace(settings, values="loss-db")
    elif "gain" in matrix.corner.lower():
        settings = replace(settings, values="db")
    else:
        raise AmbiguityError(
            f"{source}: its dB could be gains or losses. Set channel.values to 'db' or 'loss-db'.",
            "channel.values",
            ["db", "loss-db"],
        )
    chose("channel.values", settings.values)
    return settings


def _apply_unit(
    source: str, matrix: Matrix, settings: ChannelSettings
) -> tuple[Array, ChannelSettings]:
    """Return the values and the settings that the unit in the file calls for.

    The values keep their shape. Received powers become dBm, and all other numbers stay as they are.
    For a matrix in dB, `channel.values` may be filled in.
    """
    values = matrix.values
    unit = _stated_unit(matrix, settings)
    if unit is None and settings.probe_dbm is not None and settings.values is None:
        _refuse_watts_as_dbm(source, values)
    if unit is None or unit.base == "linear":
        return values, settings
    if unit.base in ("dBm", "W") and np.isrealobj(values):
        return _received_powers_in_dbm(source, values, unit, settings)
    if unit.base != "dB":
        raise InputError(f"{source}: its numbers are in {unit.name}, so they are not gains.")
    if settings.values not in (None, "db", "loss-db"):
        raise InputError(f"channel.values: {source} is in dB. Set it to 'db' or 'loss-db'.")
    if settings.values is None and settings.probe_dbm is None:
        settings = _as_gains_or_losses(source, matrix, settings)
    return values, settings


def _names_no_nodes(header: list[str]) -> bool:
    """Recognise a header such as `gain,matrix`, `c0,c1` or `Var1,Var2`."""
    digits = [re.sub(r"\D", "", label) for label in header]
    return not any(digits) or counts_up(digits, 0) or all(map(_DEFAULT_TITLE.fullmatch, header))


def _serve_both_sides(own: list[str], other: list[str], asked: set[str]) -> bool:
    """Tell whether one side's labels also name the other side of a square.

    `own` and `other` are the two sides' labels, and `asked` the nodes of `channel.pairs`. They do
    if `other` is empty, or if `matched` pairs the sides one to one, as tx1 with rx1 (it returns
    None if it cannot). They also do if `other` looks like mere numbering and `own` has all the
    nodes asked for.
    """
    if not other or matched(own, other):
        return True
    only_one_is_numbers = all(map(str.isdigit, own)) != all(map(str.isdigit, other))
    other_is_nameless = (
        only_one_is_numbers or counts_up(other, 0) or all(map(_DEFAULT_TITLE.fullmatch, other))
    )
    return other_is_nameless and asked <= set(own)


def _node_places(matrix: Matrix, asked: set[str]) -> tuple[dict[str, int], dict[str, int]]:
    """Return each node's row, and each node's column. `asked` are the nodes of `channel.pairs`.

    Both are indices from 0, by the node's id. A matrix without labels has the nodes "0", "1" and so
    on.
    """
    rows = matrix.row_labels
    columns = matrix.column_labels
    height, width = matrix.values.shape[-2:]
    if not rows and asked and asked.isdisjoint(columns) and _names_no_nodes(columns):
        columns = []
    if not rows and not columns:
        rows = list(map(str, range(height)))
    row_of = places_by_label(rows)
    column_of = places_by_label(columns)
    if height == width and _serve_both_sides(rows, columns, asked):
        return column_of | row_of, column_of | row_of
    if height == width and _serve_both_sides(columns, rows, asked):
        return row_of | column_of, row_of | column_of
    return row_of, column_of


class _UserPlaces(NamedTuple):
    """Where the users of `channel.pairs` stand in a matrix between nodes."""

    pairs: list[tuple[str, str]]  # Each user's transmitting and receiving node.
    rows: list[int]
    columns: list[int]
    rows_transmit: bool


def _user_places(
    source: str, matrix: Matrix, settings: ChannelSettings, rows_transmit: bool | None
) -> _UserPlaces:
    """Find each user's row and column. If it is unknown which side transmits, try both."""
    row_of, column_of = _node_places(matrix, _paired_nodes(settings))
    pairs = user_pairs(source, settings.pairs, {*row_of, *column_of})
    directions = (False, True) if rows_transmit is None else (rows_transmit,)
    for transmit in directions:
        ends = [(tx, rx) if transmit else (rx, tx) for tx, rx in pairs]
        absent = [
            (row, column) for row, column in ends if row not in row_of or column not in column_of
        ]
        if not absent:
            rows = [row_of[row] for row, _ in ends]
            columns = [column_of[column] for _, column in ends]
            return _UserPlaces(pairs, rows, columns, transmit)
    row, column = absent[0]
    lacking = f"row for node {row}" if row not in row_of else f"column for node {column}"
    raise InputError(
        f"channel.pairs: {source} has no {lacking}, and its rows are read as "
        f"{'transmitters' if transmit else 'receivers'}. Correct the pairs, or set channel.axes."
    )


def _check_gaps(source: str, values: Array, labels: list[str], has_pairs: bool) -> None:
    """Refuse a blank triangle, and blank direct links, in a square whose sides are in one order.

    `labels` name the nodes, for the message. With `has_pairs` the diagonal leads from a node to
    itself, so it may be blank.
    """
    size = values.shape[-1]
    gaps = np.isnan(values).reshape(-1, size, size)
    above = gaps[:, *np.triu_indices(size, 1)]
    below = gaps[:, *np.tril_indices(size, -1)]
    is_triangle = (above.all() and not below.any()) or (below.all() and not above.any())
    if size > 2 and is_triangle:
        raise InputError(
            f"{source}: has values on one side of its diagonal only. If links are reciprocal, "
            "mirror them. If they are absent, write 0, or -inf in dB."
        )
    lacks_direct_link = gaps.diagonal(axis1=1, axis2=2).any(0)
    if not has_pairs and lacks_direct_link.any():
        nodes = labels or [str(number) for number in range(size)]
        user = int(lacks_direct_link.argmax())
        raise AmbiguityError(
            f"{source}: entry {[user, user]}, a user's direct link, is blank or NaN. "
            "Fill it, or set channel.pairs if the matrix is one between nodes.",
            "channel.pairs",
            [example_pairs(nodes, nodes[1:])] if lacks_direct_link.all() else [],
        )


def _doubt_zeros(source: str, values: Array, settings: ChannelSettings) -> None:
    """Warn of a 0 in the users' matrix in dB, if it looks like a gap."""
    zeros = values == 0
    others = np.abs(values[np.isfinite(values) & ~zeros])
    if not zeros.any() or not len(others) or others.min() < FAR_DB:
        return
    off_diagonal = ~np.eye(values.shape[-1], dtype=bool)
    if (zeros & off_diagonal).any():
        doubt(f"{source}: a 0 is read as 0 dB. Leave the cell blank where there is no link.")
    elif settings.pairs is None:
        doubt(
            f"{source}: the 0 on its diagonal is read as a direct gain of 0 dB. Set channel.pairs: "
            "to each user's two nodes, or to one id twice if the rows are users."
        )


def _sides_agree(matrix: Matrix) -> bool:
    """Tell whether the labels pair row k with column k, or at least one side has none.

    `matched` returns None unless the labels pair one to one, as tx1 and rx1 do. Labels that pair
    were put in one order when the matrix was read.
    """
    rows = matrix.row_labels
    columns = matrix.column_labels
    return not rows or not columns or rows == columns or matched(rows, columns) is not None


def _check_between_users(source: str, matrix: Matrix) -> None:
    """Check that row k and column k can be taken for user k, as they are without pairs.

    Labels that differ are accepted if `paired_by_place` finds that nothing in them speaks against
    their order.
    """
    rows = matrix.row_labels
    columns = matrix.column_labels
    is_square = matrix.values.shape[-1] == matrix.values.shape[-2]
    if is_square:
        _check_gaps(source, matrix.values, rows or columns, has_pairs=False)
    if not _sides_agree(matrix) and not (is_square and paired_by_place(rows, columns)):
        raise AmbiguityError(
            f"channel.pairs: is needed for {source}, whose {len(rows)} rows and {len(columns)} "
            "columns have labels that do not match. List each user's [tx, rx].",
            "channel.pairs",
            [example_pairs(columns, rows), example_pairs(rows, columns)],
        )
    if not (rows and columns) and out_of_order(rows or columns):
        doubt(
            f"{Path(source).name}: its labels are out of order, and the side without labels is "
            "taken to be in the same order. Label both sides, or set channel.pairs."
        )


def _entries_of_pairs(
    source: str, matrix: Matrix, settings: ChannelSettings, rows_transmit: bool | None
) -> tuple[Array, bool]:
    """Cut [..., user, user] out of a matrix between nodes, and tell whether the rows transmit.

    The result keeps the file's orientation and units. The argument `rows_transmit` is None if
    neither the file nor `channel.axes` says which side transmits.
    """
    values = matrix.values
    if values.shape[-1] == values.shape[-2] and _sides_agree(matrix):
        _check_gaps(source, values, matrix.row_labels or matrix.column_labels, has_pairs=True)
    users = _user_places(source, matrix, settings, rows_transmit)
    taken = values[..., users.rows, :][..., users.columns]

    # A node that both transmits and receives needs a real entry from itself to itself.
    in_decibels = settings.values in NO_LINK_DECIBELS or settings.probe_dbm is not None
    user_of_tx = {tx: user for user, (tx, _) in enumerate(users.pairs)}
    user_of_rx = {rx: user for user, (_, rx) in enumerate(users.pairs)}
    for node in user_of_tx.keys() & user_of_rx.keys():
        if users.rows_transmit:
            to_itself = taken[..., user_of_tx[node], user_of_rx[node]]
        else:
            to_itself = taken[..., user_of_rx[node], user_of_tx[node]]
        is_filler = in_decibels and (to_itself == 0).all() and (node, node) not in users.pairs
        if is_filler or np.isnan(to_itself).any():
            refuse_two_roles(node)
    return taken, users.rows_transmit


def _with_gaps_as_no_link(name: str, values: Array, settings: ChannelSettings) -> tuple[Array, str]:
    """Fill blank entries with what means a gain of 0, and return a note that says so.

    `name` is the file's. The filling is 0, or an infinity in decibels. The note is for the
    network's origin, and is empty without blanks. In decibels, this also warns of a 0 that looks
    like a gap.
    """
    meaning = "db" if settings.probe_dbm is not None else settings.values or ""
    if meaning in NO_LINK_DECIBELS:
        _doubt_zeros(name, values, settings)
    gaps = np.isnan(values)
    count = gaps.sum()
    if not count:
        return values, ""
    note = f"; {count:,} blank or NaN {'entries' if count > 1 else 'entry'} as no link"
    return np.where(gaps, NO_LINK_DECIBELS.get(meaning, 0.0), values), note


def _stack_needs_axes(source: str, matrix: Matrix) -> AmbiguityError:
    """Make the error that asks whether stacked matrices are carriers, draws or times."""
    ends = ["tx", "rx"] if matrix.rows_transmit else ["rx", "tx"]
    return AmbiguityError(
        f"{source}: holds {len(matrix.values)} matrices, one below another. Set channel.axes "
        f'= ["carrier", "{ends[0]}", "{ends[1]}"], or "draw" or "time" for "carrier". If each '
        "row is a link, name the columns in channel.columns.",
        "channel.axes",
        [[first, *ends] for first in ("carrier", "draw", "time")],
    )


def from_matrix(
    table: Table, settings: ChannelSettings, layout: ChannelLayout, trial: int | Array
) -> Network:
    """Read a table as a matrix, and return its network. `trial` picks among several draws."""
    source = str(table.path)
    axes = _axis_words(settings)
    matrix = read_matrix(table, settings.variable, _paired_nodes(settings))
    printed = matrix.printed
    stored = Stored(source, matrix.values, matrix.name, bool(printed and printed.matlab))
    is_stack = printed is None and matrix.values.ndim > 2
    if is_stack and len(axes) != 3:
        raise _stack_needs_axes(source, matrix)
    notes = ""
    if printed and printed.rounded:
        notes = f"; {printed.rounded:,} entries printed as 0.0000"

    has_other_axes = bool(axes) and not _ends_with_tx_and_rx(axes)
    if has_other_axes or matrix.values.ndim != (3 if is_stack else 2):
        # This is no matrix between transmitters and receivers, so it is read as any array is.
        network = from_array(stored, settings, layout, trial)
        network = between_pairs(network, matrix.row_labels, settings, source)
        return replace(network, origin=network.origin + notes)

    values, settings = _apply_unit(source, matrix, settings)
    matrix = matrix._replace(values=values)
    rows_transmit = _AXIS_TRANSMITS[axes[-2][:2]] if axes else matrix.rows_transmit
    if settings.pairs is None:
        _check_between_users(source, matrix)
    else:
        values, rows_transmit = _entries_of_pairs(source, matrix, settings, rows_transmit)
    if rows_transmit and not axes:
        settings = replace(settings, axes=("tx", "rx"))
    values, note_on_gaps = _with_gaps_as_no_link(table.path.name, values, settings)
    notes += note_on_gaps
    if settings.pairs is not None:
        notes += f"; taken from {list(matrix.values.shape[-2:])} between nodes"
    network = from_array(stored._replace(raw=values), settings, layout, trial)
    return replace(network, origin=network.origin + notes)
