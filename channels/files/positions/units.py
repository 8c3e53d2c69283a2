"""A table's coordinates in metres, from other lengths or from latitude and longitude.

`Columns` is a table with its header found, and a column's *place* is its number from 0. Its `real`
gives a cell's number and unit, and `row_units` each row's unit from a column "unit". A unit's
`scale` converts to its `base`.
"""

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ..remarks import AmbiguityError
from ..tables.columns import Columns

# These describe the ellipsoid of WGS 84. The radius is in metres, at the equator.
EARTH_RADIUS = 6_378_137.0
ECCENTRICITY_SQUARED = 6.694_379_990_14e-3
# At so many metres from its centre, a flat map shortens distances by 0.3%.
MOST_REACH = 500e3
# A heading may have these in brackets, as in "x (UTM)", and they are no units.
_HARMLESS_NOTES = {"", "tx", "rx", "wgs84", "utm", "agl", "asl", "local", "n", "e"}


def in_base_unit(columns: Columns, place: int, base: str) -> tuple[Array, set[float | None]]:
    """The column at index `place` in metres (`base` "m") or radians ("rad").

    Returns:
        The values, [rows], and the scales of the units that the cells came in. None stands for a
        cell without a unit, which is taken to be in metres or degrees.
    """
    if columns.headings[place].note not in _HARMLESS_NOTES:
        raise InputError(
            f"{columns.table.path}: the unit of {columns.name(place)} is not known. Give m, km, "
            "cm, mm, ft or mi, in the header or in channel.columns."
        )
    cells = [columns.real(index, place, "a coordinate") for index in columns.rows]
    if not columns.headings[place].unit:
        with_row_units = zip(cells, columns.row_units(base), strict=True)
        cells = [(value, unit or row_unit) for (value, unit), row_unit in with_row_units]
    wrong_units = {unit for _, unit in cells if unit and unit.base != base}
    if wrong_units:
        raise InputError(
            f"{columns.table.path}: {columns.name(place)} is in {wrong_units.pop().name}. Give "
            "lengths as x, y and z, or degrees as latitude and longitude."
        )
    usual_scale = np.pi / 180 if base == "rad" else 1.0
    values = np.array([value * (unit.scale if unit else usual_scale) for value, unit in cells])
    return values, {unit.scale if unit else None for _, unit in cells}


def in_metres(columns: Columns, places: list[int], roles: list[str]) -> Array:
    """The columns at `places`, whose roles are such as "tx x", as [rows, places] in metres.

    Beside a column in km, one without a unit could be in either, so it is asked about.
    """
    values = []
    not_in_metres = []
    without_unit = []
    for place, role in zip(places, roles, strict=True):
        metres, scales = in_base_unit(columns, place, "m")
        values.append(metres)
        if scales - {None, 1.0}:
            not_in_metres.append(place)
        if None in scales:
            without_unit.append((place, role))
    if not_in_metres and without_unit:
        place, role = without_unit[0]
        title = columns.titles[place][:40]
        raise AmbiguityError(
            f"{columns.table.path}: {columns.name(not_in_metres[0])} is not in metres, and "
            f"{columns.name(place)} has no unit. Give it one, as in "
            f'channel.columns = {{"{title}" = "{role} (m)"}}.',
            "channel.columns",
            [{title: f"{role} (m)"}],
        )
    return np.stack(values, 1)


def look_like_degrees(points: Array) -> bool:
    """Whether points [..., 2] lie within half a metre, and as far out as a place on Earth.

    Read as metres, such points would be a tiny cluster far from the origin. As degrees of latitude
    and longitude, they are a town.
    """
    flat = points.reshape(-1, 2)
    span = np.ptp(flat, axis=0).max()
    smaller, larger = np.sort(np.abs(flat).max(0))
    return bool(0 < span < 0.5 and smaller <= 90 and 5 < larger <= 180)


def projected(source: object, longitude: Array, latitude: Array) -> Array:
    """Map angles in radians to [..., 2] metres east and north of their centre.

    The map is the plane that touches the Earth at that centre.
    """
    if np.abs(latitude).max() > np.pi / 2 or np.abs(longitude).max() > 2 * np.pi:
        raise InputError(
            f"{source}: has a latitude beyond 90° or a longitude beyond 360°. Correct it."
        )
    # The points are first placed in three dimensions, with the z axis through the poles.
    cosine = np.cos(latitude)
    up = np.stack([cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)], -1)
    radius = EARTH_RADIUS / np.sqrt(1 - ECCENTRICITY_SQUARED * up[..., 2:] ** 2)
    points = radius * up * [1, 1, 1 - ECCENTRICITY_SQUARED]
    points = points - points.reshape(-1, 3).mean(0)
    if np.linalg.norm(points, axis=-1).max() > MOST_REACH:
        raise InputError(
            f"{source}: has places over {MOST_REACH / 1e3:g} km from their centre, too far for a "
            "flat map. Correct them, or give x and y in metres."
        )
    x, y, z = up.reshape(-1, 3).mean(0)
    lon = np.arctan2(y, x)
    lat = np.arctan2(z, np.hypot(x, y))
    east = [-np.sin(lon), np.cos(lon), 0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.asarray(points @ np.transpose([east, north]))
