"""A radio network from a matrix in a table: between users, or between nodes with `pairs`."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...radio.layouts import ChannelLayout
from ...radio.network import Network
from ...settings import ChannelSettings
from ..arrays.stored_array import Stored, from_array
from ..arrays.units import SILENCE
from ..remarks import AmbiguityError, chose, doubt
from ..tables.pairs import between_pairs, example_pairs, refuse_two_roles, user_pairs
from ..tables.quantities import Unit, heading, in_dbm
from ..tables.table import Table, node_id
from .labels import counts_up, matched, out_of_order, paired_by_place
from .matrix import Matrix, read_matrix

FAR_DB = 30.0  # beside entries this far from 0 dB, a 0 is more likely a gap than a gain
_UNNAMED = re.compile(r"(var|v|x|col|column|g)_? ?\d+")  # as programs head columns


def _axis_words(settings: ChannelSettings) -> list[str]:
    given = settings.axes or ()
    words = re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else given
    return [word.strip().lower() for word in words]


def _in_known_unit(
    source: str, matrix: Matrix, settings: ChannelSettings
) -> tuple[Array, ChannelSettings]:
    """The values and the keys that a unit in the cells, or else in the corner, calls for."""
    values, unit = matrix.values, matrix.unit
    told = settings.values is not None or settings.probe_dbm is not None
    if unit is None and (cornered := heading(matrix.corner).unit):
        watts = cornered.base == "W" and (settings.probe_dbm is not None or not told)
        unit = cornered if watts or (cornered.base[:2] == "dB" and not told) else None
    if unit is None and settings.probe_dbm is not None and settings.values is None:
        read = values.real[np.isfinite(values)]
        if read.any() and read.min() >= 0 and read.max() < 1:
            raise InputError(
                f"{source}: its numbers look like watts or gains, and not like dBm. Write a title "
                "such as 'Rx power (mW)' above them, or remove channel.probe_dbm."
            )
    if unit is None or unit.base == "linear":
        return values, settings
    if unit.base in ("dBm", "W") and np.isrealobj(values):
        return _received(source, values, unit, settings)
    if unit.base != "dB":
        raise InputError(f"{source}: its numbers are in {unit.name}, so they are not gains.")
    if settings.values not in (None, "db", "loss-db"):
        raise InputError(f"channel.values: {source} is in dB. Set it to 'db' or 'loss-db'.")
    if not told:
        lost = re.search(r"loss|atten", matrix.corner, re.IGNORECASE)
        if (values.real > 0).any() and not lost and "gain" not in matrix.corner.lower():
            message = f"{source}: its dB could be gains or losses. Set channel.values to 'db' or "
            raise AmbiguityError(f"{message}'loss-db'.", "channel.values", ["db", "loss-db"])
        settings = replace(settings, values="loss-db" if lost and (values.real > 0).any() else "db")
        chose("channel.values", settings.values)
    return values, settings


def _received(
    source: str, values: Array, unit: Unit, settings: ChannelSettings
) -> tuple[Array, ChannelSettings]:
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


def _sides(matrix: Matrix, asked: set[str]) -> tuple[dict[str, int], dict[str, int]]:
    """Each node's row and column. In a square, one side's labels may serve both."""
    rows, columns, (size, across) = (
        matrix.row_labels,
        matrix.column_labels,
        matrix.values.shape[-2:],
    )
    if not rows and not asked <= set(columns):  # the header may be a title, or name no nodes
        numbers = [re.sub(r"\D", "", label) for label in columns]
        if not any(numbers) or counts_up(numbers, 0) or all(map(_UNNAMED.fullmatch, columns)):
            columns = columns * any(node in columns for node in asked)
    if not rows and not columns:
        rows = list(map(str, range(size)))
    down, along = ({label: i for i, label in enumerate(side)} for side in (rows, columns))
    for own, other in ((rows, columns), (columns, rows)) if size == across else ():
        numbered = {all(map(str.isdigit, side)) for side in (own, other)}
        nameless = counts_up(other, 0) or all(map(_UNNAMED.fullmatch, other)) or len(numbered) > 1
        if not other or matched(own, other) or (nameless and asked <= set(own)):
            shared = along | down if own is rows else down | along
            return shared, shared
    return down, along


def _users(
    source: str, matrix: Matrix, settings: ChannelSettings, rows_send: bool | None
) -> tuple[list[int], list[int], list[tuple[str, str]], bool]:
    """Each user's row and column and pair of nodes, and whether the rows transmit."""
    asked = {node_id(node) for pair in settings.pairs or () for node in pair}
    rows, columns = _sides(matrix, asked)
    pairs = user_pairs(source, settings.pairs, {*rows, *columns})
    for sending in (False, True) if rows_send is None else (rows_send,):
        ends = [pair if sending else pair[::-1] for pair in pairs]
        if all(row in rows and column in columns for row, column in ends):
            return [rows[r] for r, _ in ends], [columns[c] for _, c in ends], pairs, sending
    row, column = next(end for end in ends if end[0] not in rows or end[1] not in columns)
    lacking = f"row for node {row}" if row not in rows else f"column for node {column}"
    raise InputError(
        f"channel.pairs: {source} has no {lacking}, and its rows are read as "
        f"{'transmitters' if sending else 'receivers'}. Correct the pairs, or set channel.axes."
    )


def _check_gaps(source: str, values: Array, labels: list[str], with_pairs: bool) -> None:
    """Of a square whose diagonal is each node's or user's own."""
    gaps, size = np.isnan(values).reshape(-1, *values.shape[-2:]), values.shape[-1]
    above, below = (gaps[:, *np.triu_indices(size, 1)], gaps[:, *np.tril_indices(size, -1)])
    if size > 2 and any(a.all() and not b.any() for a, b in ((above, below), (below, above))):
        raise InputError(
            f"{source}: has values on one side of its diagonal only. If links are reciprocal, "
            "mirror them. If they are absent, write 0, or -inf in dB."
        )
    if not with_pairs and (own := gaps.diagonal(0, 1, 2).any(0)).any():
        nodes = labels or [str(number) for number in range(size)]
        raise AmbiguityError(
            f"{source}: entry {[int(own.argmax())] * 2}, a user's direct link, is blank or NaN. "
            "Fill it, or set channel.pairs if the matrix is one between nodes.",
            "channel.pairs",
            [example_pairs(nodes, nodes[1:])] * bool(own.all()),
        )


def _check_zeros(source: str, values: Array, settings: ChannelSettings) -> None:
    """Of the users' matrix in dB."""
    zeros, others = values == 0, np.abs(values[np.isfinite(values) & (values != 0)])
    if not zeros.any() or not len(others) or others.min() < FAR_DB:
        return
    if (zeros & ~np.eye(values.shape[-1], dtype=bool)).any():
        doubt(f"{source}: a 0 is read as 0 dB. Leave the cell blank where there is no link.")
    elif settings.pairs is None:
        doubt(
            f"{source}: the 0 on its diagonal is read as a direct gain of 0 dB. Set channel.pairs: "
            "to each user's two nodes, or to one id twice if the rows are users."
        )


def _own_entries(
    source: str, matrix: Matrix, settings: ChannelSettings, rows_send: bool | None
) -> tuple[Array, bool]:
    """The entries between users, [..., user, user], and whether the rows transmit."""
    values, rows, columns = matrix.values, matrix.row_labels, matrix.column_labels
    square = values.shape[-1] == values.shape[-2]
    aligned = not rows or not columns or rows == columns or matched(rows, columns) is not None
    if square and (aligned or settings.pairs is None):
        _check_gaps(source, values, rows or columns, settings.pairs is not None)
    if settings.pairs is None:
        if not aligned and not (square and paired_by_place(rows, columns)):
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
        return values, bool(rows_send)
    down, across, pairs, rows_send = _users(source, matrix, settings, rows_send)
    taken = values[..., down, :][..., across]
    decibels = settings.values in SILENCE or settings.probe_dbm is not None
    senders, hearers = ({pair[end]: user for user, pair in enumerate(pairs)} for end in (0, 1))
    for node in senders.keys() & hearers.keys():
        users = (senders[node], hearers[node])
        own = taken[(..., *(users if rows_send else users[::-1]))]
        if np.isnan(own).any() or (decibels and (own == 0).all() and (node, node) not in pairs):
            refuse_two_roles(node)
    return taken, rows_send


def from_matrix(
    table: Table, settings: ChannelSettings, layout: ChannelLayout, trial: int | Array
) -> Network:
    source, words = str(table.path), _axis_words(settings)
    nodes = {node_id(node) for pair in settings.pairs or () for node in pair}
    matrix = read_matrix(table, settings.variable, nodes)
    stored = Stored(
        source, matrix.values, matrix.name, bool(matrix.printed and matrix.printed.matlab)
    )
    several = matrix.printed is None and matrix.values.ndim > 2
    if several and len(words) != 3:
        ends = ["tx", "rx"] if matrix.rows_send else ["rx", "tx"]
        raise AmbiguityError(
            f"{source}: holds {len(matrix.values)} matrices, one below another. Set channel.axes "
            f'= ["carrier", "{ends[0]}", "{ends[1]}"], or "draw" or "time" for "carrier". If each '
            "row is a link, name the columns in channel.columns.",
            "channel.axes",
            [[first, *ends] for first in ("carrier", "draw", "time")],
        )
    sides = [{"tx": True, "tr": True, "rx": False, "re": False}.get(w[:2]) for w in words[-2:]]
    between_ends = not words or (set(sides) == {True, False} and "ant" not in "".join(words[-2:]))
    rounded = matrix.printed.rounded if matrix.printed else 0
    notes = f"; {rounded:,} entries printed as 0.0000" * bool(rounded)
    if not between_ends or matrix.values.ndim != 2 + several:
        network = from_array(stored, settings, layout, trial)
        network = between_pairs(network, matrix.row_labels, settings, source)
        return replace(network, origin=network.origin + notes)
    values, settings = _in_known_unit(source, matrix, settings)
    stated = sides[0] if words else matrix.rows_send
    values, rows_send = _own_entries(source, matrix._replace(values=values), settings, stated)
    if rows_send and not words:
        settings = replace(settings, axes=("tx", "rx"))
    meaning = "db" if settings.probe_dbm is not None else settings.values or ""
    if meaning in SILENCE:
        _check_zeros(table.path.name, values, settings)
    if (gaps := np.isnan(values)).any():
        values = np.where(gaps, SILENCE.get(meaning, 0.0), values)
        notes += f"; {gaps.sum():,} blank or NaN {'entries' if gaps.sum() > 1 else 'entry'}"
        notes += " as no link"
    if settings.pairs is not None:
        notes += f"; taken from {list(matrix.values.shape[-2:])} between nodes"
    network = from_array(stored._replace(raw=values), settings, layout, trial)
    return replace(network, origin=network.origin + notes)
