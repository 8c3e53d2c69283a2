"""The columns of a table of positions, and the points that they give.

A column's role is what it holds, such as "tx x", "latitude" or "id", and its place is its index.
A row holds either the two ends of one user's link, or one node. The list `ends` has the prefixes
of the coordinates' roles: ["tx ", "rx "] in the first case, and [""] in the second.

`Columns` is a table with its header found: `rows` are the indices of its rows of data, and `places`
has the best column for each role. Its `row_units` gives each row's unit from a column "unit", and
also marks that column as dealt with.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...settings import ChannelSettings
from ..remarks import AmbiguityError, doubt
from ..tables.columns import Columns, find_columns
from ..tables.quantities import titled_unit
from ..tables.roles import DRAWS
from ..tables.table import Table, canonical
from .units import in_base_unit, in_metres, look_like_degrees, projected

_HEIGHT_TITLES = {"z", "h", "height", "alt", "altitude", "elevation", "agl"}
# For each role, these are the titles that mean it, in lower case and without separators.
_AXIS_TITLES = {
    "x": {"x", "east", "easting", "utmx"},
    "y": {"y", "north", "northing", "utmy"},
    "z": _HEIGHT_TITLES | {"antennaheight", "antheight"},
    "longitude": {"longitude", "lon", "long", "lng"},
    "latitude": {"latitude", "lat"},
}
END_NAMES = {
    "tx": {"tx", "t", "transmitter", "transmitters", "src", "source", "sender", "from"},
    "rx": {"rx", "r", "receiver", "receivers", "dst", "dest", "destination", "to"},
}
_OTHER_TITLES = {
    "id": {"id", "node", "nodeid", "name", "mote", "sensor", "device", "label", "no", "nr"}
    | {"number", "index", "idx", "station", "site", "user", "link", "pair", "ue", "mac"},
    "role": {"role", "type", "kind", "end", "txrx", "nodetype", "side"},
    "draw": DRAWS | {"run", "seed", "snapshot", "sample", "scenario", "network", "setup", "sim"},
    "time": {"time", "timestamp", "t", "timestep", "step", "frame"},
}
_POSITION_WORDS = ("", "pos", "loc", "position", "location", "coord")
_LENGTH_AXES = ("x", "y")
_ANGLE_AXES = ("longitude", "latitude")


def _coordinate_titles(end_words: set[str], axis_words: set[str]) -> set[str]:
    """The titles for one coordinate of one end, such as "txposx", "xtx" and "txxm"."""
    titles = set()
    for end, axis, position in product(end_words, axis_words, _POSITION_WORDS):
        titles |= {
            end + position + axis,
            axis + position + end,
            position + end + axis,
            position + axis + end,
            end + axis + position,
            end + axis + "m",
        }
    return titles - {"tx", "rx", "txm", "rxm"}  # These are not the x of the ends "t" and "r".


_USER_TITLES = {
    f"{end} {axis}": _coordinate_titles(end_words, axis_words)
    for end, end_words in END_NAMES.items()
    for axis, axis_words in _AXIS_TITLES.items()
} | _OTHER_TITLES
_NODE_TITLES = {
    axis: titles | {f"{axis}m"} for axis, titles in _AXIS_TITLES.items()
} | _OTHER_TITLES

# These forms of a header are tried in turn. Each has its titles, its `ends` and its two axes.
_HEADER_FORMS = (
    (_USER_TITLES, ["tx ", "rx "], _LENGTH_AXES),  # tx_x, tx_y, rx_x, rx_y
    (_USER_TITLES, ["tx ", "rx "], _ANGLE_AXES),  # tx_lon, tx_lat, rx_lon, rx_lat
    (_NODE_TITLES, [""], _LENGTH_AXES),  # x, y
    (_NODE_TITLES, [""], _ANGLE_AXES),  # lon, lat
)


def _roles(ends: list[str], axes: tuple[str, ...]) -> list[str]:
    """The role of each coordinate, end by end, as in ["tx x", "tx y", "rx x", "rx y"]."""
    return [end + axis for end in ends for axis in axes]


def position_columns(table: Table, settings: ChannelSettings) -> tuple[Columns, list[str]] | None:
    """The table's columns and their `ends`, or None if it has no header of positions."""
    is_sole_table = settings.file is None
    for titles, ends, axes in _HEADER_FORMS:
        may_repeat = {*_OTHER_TITLES, *_roles(ends, ("z",))}
        needed = _roles(ends, axes)
        if columns := find_columns(table, titles, needed, settings, may_repeat, is_sole_table):
            return _with_titled_unit(columns), list(ends)
    return None


def _with_titled_unit(columns: Columns) -> Columns:
    """Give x and y the unit of a title such as "Positions in km". Heights may well be in metres."""
    header_row = columns.rows[0] - 1 if columns.rows else 0
    titled = titled_unit(columns.table, header_row, "(?:position|coordinate|location)s?")
    if titled is None:
        return columns
    unit = titled[1]
    if unit.base != "m" or any(columns.row_units("m")):
        return columns
    headings = [
        heading._replace(unit=heading.unit or unit) if role and role[-1] in "xy" else heading
        for heading, role in zip(columns.headings, columns.roles, strict=True)
    ]
    return replace(columns, headings=headings)


def _height_column(columns: Columns, role: str) -> int | None:
    """The place of one end's height, if it has any.

    Of a ground's elevation and a mast's height, either or their sum may be meant. So of several
    columns, one is taken only if it alone has a z in its title.
    """
    places = [place for place, own in enumerate(columns.roles) if own == role]
    if len(places) < 2:
        return columns.places.get(role)
    titled_z = [place for place in places if "z" in canonical(columns.titles[place])]
    first, other = sorted(places, key=lambda place: place not in titled_z)[:2]
    remedy = f'channel.columns = {{"{columns.titles[other][:40]}" = "ignore"}}'
    both = f"{columns.name(first)} and {columns.name(other)} could both be the height."
    if len(titled_z) != 1:
        choices = [{columns.titles[place]: "ignore"} for place in (other, first)]
        raise AmbiguityError(
            f"{columns.table.path}: {both} Set {remedy}, or the reverse.",
            "channel.columns",
            choices,
        )
    doubt(f"{columns.table.path.name}: {both} The first is read. Set {remedy}, or the reverse.")
    return first


def _height_columns(columns: Columns, ends: list[str]) -> dict[str, int]:
    """The places of the heights that the table has, by their roles."""
    places = {role: _height_column(columns, role) for role in _roles(ends, ("z",))}
    return {role: place for role, place in places.items() if place is not None}


def _stated_bases(columns: Columns, places: list[int]) -> set[str]:
    """The base units, such as "m" or "rad", that these columns state in their first row.

    A unit counts whether it stands in the cell or in the column's title. Degrees have the base
    "rad". The set is empty if there is no unit.
    """
    units = [columns.real(columns.rows[0], place, "a coordinate")[1] for place in places]
    return {unit.base for unit in units if unit}


def _degrees_error(columns: Columns, ends: list[str], places: list[int]) -> AmbiguityError:
    """The error that asks whether columns of x and y without units hold degrees."""
    titles = [columns.titles[place][:40] for place in places]
    as_degrees = list(zip(titles, _roles(ends, _ANGLE_AXES), strict=True))
    keys = ", ".join(f'"{title}" = "{role}"' for title, role in as_degrees)
    x_in_metres = f"{ends[0]}x (m)"
    return AmbiguityError(
        f"{columns.table.path}: its coordinates look like degrees. Set channel.columns = "
        f'{{{keys}}} or the reverse, or {{"{titles[0]}" = "{x_in_metres}"}} if they are metres.',
        "channel.columns",
        [dict(as_degrees), {titles[0]: x_in_metres}],
    )


def _ground_the_other_end(columns: Columns, heights: Array, role: str, place: int) -> Array:
    """Make [rows, 2] of the heights [rows, 1] of just one end, with a warning.

    The columns are (tx, rx) in metres, and the other end is at 0. `role` is "tx z" or "rx z", and
    `place` the column that gave the heights.
    """
    is_transmitter = role == "tx z"
    other_end = "rx" if is_transmitter else "tx"
    doubt(
        f"{columns.table.path.name}: only {columns.name(place)} gives a height, so {other_end} is "
        f"at 0 m. Add the column {other_end}_z, or set channel.columns = "
        f'{{"{columns.titles[place][:40]}" = "ignore"}}.'
    )
    factors = [1, 0] if is_transmitter else [0, 1]
    return heights * factors


def points_of(columns: Columns, ends: list[str]) -> tuple[Array, list[int]]:
    """The points [rows, ends, 2 or 3] in metres, and the places of the columns that gave them."""
    row_count = len(columns.rows)
    has_x_and_y = all(role in columns.places for role in _roles(ends, _LENGTH_AXES))
    roles = _roles(ends, _LENGTH_AXES if has_x_and_y else _ANGLE_AXES)
    places = [columns.places[role] for role in roles]
    height_columns = _height_columns(columns, ends)
    height_roles = list(height_columns)
    height_places = list(height_columns.values())
    bases = _stated_bases(columns, places)

    if has_x_and_y and bases != {"rad"}:
        metres = in_metres(columns, places + height_places, roles + height_roles)
        plane = metres[:, : len(places)].reshape(row_count, -1, 2)
        heights = metres[:, len(places) :]
        if not bases and not any(columns.row_units("m")) and look_like_degrees(plane):
            raise _degrees_error(columns, ends, places)
    else:
        radians = np.stack([in_base_unit(columns, place, "rad")[0] for place in places], 1)
        angles = radians.reshape(row_count, -1, 2)
        plane = projected(columns.table.path, angles[..., 0], angles[..., 1])
        heights = np.empty((row_count, 0))
        if height_places:
            heights = in_metres(columns, height_places, height_roles)

    if not height_places:
        return plane, places
    if len(height_places) < len(ends):
        heights = _ground_the_other_end(columns, heights, height_roles[0], height_places[0])
    return np.concatenate([plane, heights[..., None]], -1), places + height_places


def no_header(table: Table) -> InputError:
    """The error for a table in which `position_columns` finds nothing."""
    return InputError(
        f"{table.path}: has no header of positions. Name the columns tx_x, tx_y, rx_x, rx_y, or "
        'id, x, y: in the file, or as in channel.columns = ["id", "x", "y"].'
    )
