"""Finding the columns of a link table that hold the measured values.

Most tables have one such column, or two for a complex number. A *wide* table has one for each
carrier, time or draw. A column's *place* is its number from 0, and `matrices` says that links hold
complex MIMO matrices, so that phases matter.

`Columns` is the table with its header found. A column's *role* is what it holds, such as "rssi",
and its *heading* is its title split into words and a unit. `spare()` lists the columns that have no
use yet.
"""

import re
from typing import NamedTuple

from ....core.errors import InputError, suggestion
from ...settings import ChannelSettings
from ..remarks import AmbiguityError
from ..tables.columns import Columns
from ..tables.quantities import Unit, heading, unit_of
from ..tables.roles import place_of, role_of
from ..tables.table import canonical
from .columns import LINK_COLUMNS, VALUE_ROLES

# A column under one of these titles goes before any other that could hold the values.
USUAL_TITLES = (
    {"rssi", "meanrssi", "rssidbm", "meanrssidbm", "rxpowerdbm", "rss"}
    | {"gain", "gains", "powergain", "gaindb", "pathgaindb"}
    | {"pathloss", "pathlossdb", "lossdb"}
    | {"h", "value", "coefficient", "amplitude"}
)
_SECOND_PARTS = {"imag", "phase"}  # A column with one of these roles is no value by itself.
_WIDE_AXES = ("carrier", "time", "draw")
# The groups are the text before a title's number, the number, a unit of frequency, and the rest.
_NUMBERED = re.compile(r"(\D*?)(?<![a-z]-)(-?\d+(?:[.,]\d+)?)\s*([kmg]?hz)?(\D*)", re.IGNORECASE)
_POWER_UNIT = re.compile(r"(?<![a-z])(?:dbm?|mw)(?![a-z])")


class ValueColumns(NamedTuple):
    """One column of values, or in a wide table one for each carrier, time or draw."""

    places: list[int]
    role: str | None  # A key of VALUE_ROLES, or None if the titles do not tell.
    unit: Unit | None
    partners: list[int]  # The columns of their imaginary parts or phases, if they have any.
    axis: str = ""  # The axis along which a wide table's columns run.

    @property
    def are_received_powers(self) -> bool:
        """Whether they are received powers, which a logger leaves empty if it heard nothing."""
        return self.role == "rssi" or bool(self.unit and self.unit.base in ("dBm", "W"))


def _other_parts(columns: Columns, place: int, role: str | None, matrices: bool) -> list[int]:
    """List the columns that could make a complex number with this one."""
    if role == "real":
        wanted = "imag"
    elif role == "imag":
        wanted = "real"
    elif matrices:
        wanted = "phase"
    else:
        return []
    others = [other for other, own in enumerate(columns.roles) if own == wanted and other != place]
    if not others and role == "real":  # The imaginary part may have a title that is not known.
        return [other for other in columns.spare() if columns.headings[other].name[:2] == "im"]
    return others


def _single_column(columns: Columns, place: int, matrices: bool) -> ValueColumns:
    """Take the values from this column, together with their other part if they are complex."""
    role = columns.roles[place] if columns.roles[place] in VALUE_ROLES else None
    others = _other_parts(columns, place, role, matrices)
    if len(others) > 1 or role == "phase" or (role == "imag" and not others):
        raise InputError(
            f"{columns.table.path}: {columns.name(place)} needs one column for its other part. "
            "Name the two in channel.columns, as real and imag or as amplitude and phase."
        )
    if role == "imag":
        return ValueColumns(others, "real", None, [place])
    return ValueColumns([place], role, columns.headings[place].unit, others)


class _NumberedColumns(NamedTuple):
    """Columns whose titles differ only in a number, such as rssi_ch11 and rssi_ch12."""

    places: list[int]  # They are in the order of their numbers.
    roles: list[str]  # The roles that the titles' words have, here "rssi" and "carrier".
    unit: Unit | None

    @property
    def value_role(self) -> str | None:
        """The last of the roles that is a value's: "h_real_1" holds real parts, and not gains."""
        return next((role for role in reversed(self.roles) if role in VALUE_ROLES), None)


def _numbered_columns(columns: Columns) -> list[_NumberedColumns]:
    """Group the columns that have no other use by their stem: their title without its number."""
    by_stem: dict[str, dict[float, int]] = {}
    taken = [place for role, place in columns.places.items() if role not in VALUE_ROLES]
    for place in columns.spare(taken):
        found = _NUMBERED.fullmatch(columns.titles[place][:80])
        if not found:
            continue
        number = float(found[2].replace(",", "."))
        axis_word = ""
        if hertz := unit_of(found[3] or ""):
            number *= hertz.scale
            axis_word = "freq"
        stem = f"{found[1]} {axis_word} {found[4]}".lower()
        by_stem.setdefault(stem, {}).setdefault(number, place)

    groups = []
    for stem, by_number in by_stem.items():
        if len(by_number) < 2:
            continue
        title = heading(stem.strip(" _-"))
        texts = (*title.words, "".join(title.words[:2]), title.name)
        roles = [fit.role for text in texts if (fit := role_of(text, LINK_COLUMNS))]
        units = [title.unit, *map(unit_of, _POWER_UNIT.findall(stem))]
        places = [by_number[number] for number in sorted(by_number)]
        groups.append(_NumberedColumns(places, roles, next(filter(None, units), None)))
    return groups


def _wide_columns(
    columns: Columns, settings: ChannelSettings, matrices: bool
) -> ValueColumns | None:
    """Recognise a wide table, such as `tx,rx,ch11,ch12` or `tx,rx,2405 MHz,2410 MHz`.

    The result is None unless just one series of numbered columns could hold the values. If nothing
    says whether it runs over carriers, times or draws, this raises to ask.
    """
    groups = _numbered_columns(columns)
    by_role = {group.value_role: group for group in groups}
    if len(by_role) < len(groups):
        return None
    second_part = by_role.pop("imag" if "real" in by_role else "phase", None)
    if len(by_role) > 1:  # Columns that name a kind of value go before those that name none.
        by_role.pop(None, None)
    if len(by_role) != 1:
        return None
    role, (places, roles, unit) = by_role.popitem()
    partners = second_part.places if second_part and (matrices or role == "real") else []

    given_axes = [settings.axes] if isinstance(settings.axes, str) else settings.axes or ()
    axes = [axis for axis in (*given_axes, *roles) if axis in _WIDE_AXES]
    if not axes or (partners and len(partners) != len(places)):
        raise AmbiguityError(
            f"{columns.table.path}: the columns {columns.name(places[0])} to "
            f"{columns.name(places[-1])} could be carriers, repeated readings or draws. Set "
            'channel.axes to "carrier", "time" or "draw", or name one in channel.variable.',
            "channel.axes",
            _WIDE_AXES,
        )
    # A row of units may give the unit. One of frequency is the carrier's, and not the values'.
    column_unit = columns.headings[places[0]].unit
    if unit is None and column_unit and column_unit.base != "Hz":
        unit = column_unit
    return ValueColumns(places, role, unit, partners, axes[0])


def _column_of_variable(columns: Columns, settings: ChannelSettings) -> int | None:
    """Return the column that `channel.variable` names. In a workbook it may name the sheet.

    It is None if the key is not set, or if it names no column and may name the sheet.
    """
    if not settings.variable:
        return None
    table = columns.table
    place = place_of(settings.variable, columns.titles)
    may_name_sheet = table.sheet and (table.sheet_named or not settings.sheet)
    if place is None and not may_name_sheet:
        hint = suggestion(settings.variable, columns.titles)
        raise InputError(
            f"channel.variable: {table.path} has no column '{settings.variable}'. {hint}"
        )
    return place


def _which_column(columns: Columns, candidates: list[int]) -> AmbiguityError:
    """Make the error that asks for the column of values. Without candidates, any may be it."""
    places = candidates or columns.spare() or range(len(columns.titles))
    choices = [columns.titles[place] for place in places[:12]]
    listed = ", ".join(choice[:30] for choice in choices)
    return AmbiguityError(
        f"{columns.table.path}: the gain could be any of {listed}. Set channel.variable.",
        "channel.variable",
        choices,
    )


def find_value_columns(columns: Columns, settings: ChannelSettings, matrices: bool) -> ValueColumns:
    """Choose the columns of values: by the scenario's keys, or else by the surest titles."""
    chosen = _column_of_variable(columns, settings)
    if chosen is not None:
        return _single_column(columns, chosen, matrices)

    titles = columns.titles
    roles = columns.roles
    known = [p for p, role in enumerate(roles) if role in VALUE_ROLES and role not in _SECOND_PARTS]
    given = settings.columns if isinstance(settings.columns, dict) else {}
    assigned = [place for place in known if place in {place_of(key, titles) for key in given}]
    usual = [place for place in known if canonical(titles[place]) in USUAL_TITLES]
    real_parts = [place for place in known if roles[place] == "real" and "imag" in roles]
    if not assigned and not usual and (wide := _wide_columns(columns, settings, matrices)):
        return wide
    if matrices:
        candidates = assigned or real_parts or usual or known
    else:
        candidates = assigned or usual or real_parts or known
    if len(candidates) == 1:
        return _single_column(columns, candidates[0], matrices)
    raise _which_column(columns, candidates)
