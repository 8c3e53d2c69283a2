"""Turning the numbers of a link table into linear gains or complex coefficients.

The numbers are either received powers (RSSI), from which the transmit power is subtracted in dB, or
they describe the channel itself: as gains, losses, amplitudes or coefficients. `matrices` says that
links hold MIMO matrices, and `gaps` are the cells, in lower case, that may stand for no value.

`Columns` is the table with its header found. A column's place is its number from 0, and its role is
what it holds, such as "rssi". `ValueColumns` are those that hold the readings, and their `partners`
hold imaginary parts or phases. A unit's `base` is what it converts to, as "W" for mW.

`to_linear` converts numbers by their `channel.values`, and also returns in words what they were
taken to be. `channel.probe_dbm` is the transmit power at which an RSSI was read.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ...settings import ChannelSettings
from ..arrays.units import to_linear
from ..remarks import AmbiguityError, chose, doubt
from ..tables.columns import Columns
from ..tables.quantities import Unit, in_dbm, in_one_unit, quantity
from ..tables.table import NO_VALUE, Table, canonical
from .value_columns import USUAL_TITLES, ValueColumns

_POWER_BASES = ("dBm", "W")
_VALUE_BASES = ("dB", "dBm", "W", "linear")
# This is the setting of `channel.values` that a column's role implies.
_MEANING_OF_ROLE = {"path loss": "loss-db", "amplitude": "amplitude", "real": "complex"}
_POWER_TOLERANCE_DB = 0.01
# Radios log 0, or this and more, for a packet without a reading. Such an RSSI is suspect if it
# makes a gain above _SUSPECT_GAIN_DB while all others are below _ORDINARY_RSSI_DBM.
_NO_RSSI = 127
_SUSPECT_GAIN_DB = -30
_ORDINARY_RSSI_DBM = -10


class LinearValues(NamedTuple):
    """The values of a link table on a linear scale."""

    values: Array  # [reading], the power gains or the coefficients.
    present: Array  # [row, value column], True where a reading stands.
    meaning: str  # What the numbers were taken to be, in words.
    needs_tx_power: bool


@dataclass(frozen=True)
class _Numbers:
    """The numbers in the columns of values, as they are written."""

    source: str  # The file, for messages.
    title: str  # The title of the first column.
    role: str | None
    unit: Unit | None
    raw: Array  # [row, value column], with NaN in the gaps.
    present: Array  # This is False in the gaps.

    @property
    def base(self) -> str:
        """The base of the unit, as in "dB" or "W", which is empty without a unit."""
        return self.unit.base if self.unit else ""

    @property
    def real_parts(self) -> Array:
        """The real part of each reading."""
        return self.raw[self.present].real

    @property
    def has_usual_title(self) -> bool:
        return canonical(self.title) in USUAL_TITLES

    @property
    def name(self) -> str:
        """The title in quotes, for messages."""
        return f"'{self.title[:40]}'"


def _plain_floats(table: Table, cells: list[str]) -> Array | None:
    """Convert cells quickly, and return None unless all are plain numbers with decimal points."""
    if table.decimal != "." or "_" in "".join(cells):
        return None
    try:
        return np.array(list(map(float, cells)))
    except ValueError:
        return None


def _column_numbers(
    columns: Columns, places: list[int], unit: Unit | list[Unit | None] | None, gaps: set[str]
) -> tuple[Array, Unit | None]:
    """Return these columns as [row, column], with NaN for the `gaps`, and their common unit.

    `unit` holds for cells without their own. It may be a list, with a unit for each row.
    """
    table = columns.table
    row_units = unit if isinstance(unit, list) else [unit] * len(columns.rows)
    parts = []
    units = []
    for place in places:
        cells = columns.cells(place)
        values = _plain_floats(table, cells)
        if values is None:
            parsed = {cell: quantity(table, cell) for cell in set(cells)}
            numbers = [parsed[cell][0] for cell in cells]
            values = np.array([np.nan if number is None else number for number in numbers])
            units += [
                parsed[cell][1] or other for cell, other in zip(cells, row_units, strict=True)
            ]
        else:
            units += row_units
        for row in np.flatnonzero(np.isnan(values)):
            if cells[row].lower() not in gaps:
                what = "a number" if cells[row] else "filled"
                raise table.bad_cell(columns.rows[row], place, what)
        parts.append(values)
    converted, common_unit = in_one_unit(table.path, np.stack(parts), units)
    return converted.T, common_unit


def _read_numbers(columns: Columns, values: ValueColumns, gaps: set[str]) -> _Numbers:
    """Parse the columns of values, and join real parts with their imaginary parts."""
    source = str(columns.table.path)
    # `row_units` also marks a column of units as dealt with, so that it is not reported as unused.
    default_unit = values.unit or columns.row_units(*_VALUE_BASES)
    raw, unit = _column_numbers(columns, values.places, default_unit, gaps)
    if values.role == "real" and values.partners:
        raw = raw + 1j * _column_numbers(columns, values.partners, None, gaps)[0]
    title = columns.titles[values.places[0]]
    numbers = _Numbers(source, title, values.role, unit, raw, ~np.isnan(raw))
    if not numbers.present.any():
        raise InputError(f"{source}: has a header and no complete row. Add the readings.")
    if unit and unit.base not in _VALUE_BASES:
        raise InputError(
            f"{source}: {numbers.name} is in {unit.base}, so it is not a gain. Set "
            "channel.variable."
        )
    return numbers


def _are_received_powers(numbers: _Numbers, settings: ChannelSettings) -> bool:
    """Tell by the title and the unit whether the numbers are received powers."""
    has_power_unit = numbers.base in _POWER_BASES and numbers.role != "path loss"
    if numbers.role != "rssi" and not has_power_unit:
        return False
    may_be_watts = (
        not numbers.unit and not numbers.has_usual_title and (numbers.real_parts >= 0).all()
    )
    if not may_be_watts:
        return True
    if settings.probe_dbm is None and (settings.values or settings.variable):
        return False  # Powers that were received at unit transmit power are gains.
    if settings.values != "db":
        raise AmbiguityError(
            f"{numbers.source}: {numbers.name} could be in dBm or in watts. Give its unit, as in "
            f'channel.columns = {{"{numbers.title[:40]}" = "rx power (mW)"}}.',
            "channel.columns",
            [{numbers.title: f"rx power ({unit})"} for unit in ("mW", "W", "dBm")],
        )
    return True


def _implied_meaning(numbers: _Numbers, settings: ChannelSettings) -> str | None:
    """Return the setting of `channel.values` that the title and the unit imply, if any."""
    meaning = _MEANING_OF_ROLE.get(numbers.role or "")
    in_decibels = numbers.base == "dB"
    if in_decibels and numbers.role != "path loss":
        # Under an unknown title, positive decibels may as well be losses.
        meaning = "db" if numbers.role or (numbers.real_parts <= 0).all() else None
    elif numbers.base == "linear" and numbers.role == "path loss" and not settings.values:
        raise InputError(
            f"{numbers.source}: {numbers.name} could be gains or their inverses. Give dB."
        )
    said_to_be_linear = settings.values in ("power", "amplitude", "complex")
    if in_decibels and said_to_be_linear and not numbers.has_usual_title:
        raise InputError(
            f"channel.values: {numbers.name} in {numbers.source} is in dB. Remove the key."
        )
    return meaning


def _tx_power_dbm(columns: Columns, settings: ChannelSettings, heard: Array) -> Array | float:
    """Return the transmit power: one number, or [row, 1]. Only the `heard` rows need one.

    It is in dBm, from a column or from `channel.probe_dbm`. `heard` is [row], and True where a row
    has a reading.
    """
    path = columns.table.path
    probe_dbm = settings.probe_dbm
    place = columns.places.get("tx power")
    if place is None:
        if probe_dbm is None:
            raise AmbiguityError(
                f"channel.probe_dbm: is needed to turn the RSSI in {path} into gains. "
                "Give the transmit power at which it was read.",
                "channel.probe_dbm",
                [0.0],
            )
        return probe_dbm

    name = columns.name(place)
    title = columns.titles[place][:40]
    powers, unit = _column_numbers(columns, [place], columns.headings[place].unit, {"", "nan"})
    if unit is None and probe_dbm is not None and len(np.unique(powers[heard])) == 1:
        return probe_dbm  # The column may hold the radio's own code for that power.
    if np.iscomplexobj(powers) or (unit and unit.base not in _POWER_BASES):
        raise InputError(f"{path}: the column {name} is not a power. Give it in dBm or mW.")
    if unit:
        powers = in_dbm(powers, unit)
    elif (powers[heard] > 0).all():
        doubt(
            f"{path.name}: the column {name} is read as dBm. Say so, or mW, as in channel.columns "
            f'= {{"{title}" = "tx power (dBm)"}}.'
        )
    lacking = np.flatnonzero(heard & ~np.isfinite(powers[:, 0]))
    if len(lacking):
        raise columns.table.bad_cell(columns.rows[lacking[0]], place, "a transmit power")
    if probe_dbm is None:
        return powers
    if not np.allclose(powers[heard], probe_dbm, rtol=0, atol=_POWER_TOLERANCE_DB):
        raise InputError(
            f"channel.probe_dbm: {path} gives other powers in the column {name}. Remove the key, "
            f'or set channel.columns = {{"{title}" = "ignore"}}.'
        )
    return probe_dbm


def _doubt_missing_rssi(columns: Columns, raw: Array, gains_db: Array) -> None:
    """Warn of an RSSI that may mark a missing reading, since one such outweighs all others.

    `raw` has the received powers as written, and `gains_db` the gains made of them. Both are
    [row, value column].
    """
    is_marker = (raw == 0) | (raw >= _NO_RSSI)
    suspects = np.flatnonzero(is_marker & (gains_db > _SUSPECT_GAIN_DB))
    if not len(suspects):
        return
    others = raw[~np.isnan(raw) & ~is_marker]
    if len(others) and others.max() < _ORDINARY_RSSI_DBM:
        line = columns.table.lines[columns.rows[suspects[0] // raw.shape[1]]]
        doubt(
            f"{columns.table.path.name}, line {line}: {raw.flat[suspects[0]]:g} is read as a "
            f"received power, far above the others ({len(suspects):,} in all). If it marks a "
            "missing reading, empty those cells."
        )


def _from_received_powers(
    columns: Columns,
    numbers: _Numbers,
    meaning: str | None,
    settings: ChannelSettings,
    matrices: bool,
) -> tuple[Array, str]:
    """Divide received powers by the transmit power, and say in words how they were read.

    `meaning` is what else has been said of the numbers, which must agree with their being powers.

    The result is [reading]: linear power gains, or their roots as coefficients if `matrices`.
    """
    in_watts = numbers.base == "W"
    if np.iscomplexobj(numbers.raw) or meaning not in ("power" if in_watts else "db", None):
        key = "values" if settings.probe_dbm is None else "probe_dbm"
        raise InputError(f"channel.{key}: {numbers.name} is not an RSSI in dBm. Remove the key.")
    if in_watts and (numbers.raw < 0).any():
        raise InputError(f"{numbers.source}: holds a negative power in {numbers.name}. Correct it.")
    tx_dbm = _tx_power_dbm(columns, settings, np.asarray(numbers.present.any(1)))
    if numbers.unit and numbers.base != "dB":
        rx_dbm = in_dbm(numbers.raw, numbers.unit)
        unit_name = numbers.unit.name
    else:
        rx_dbm = numbers.raw
        unit_name = "dBm"
    gains_db = rx_dbm - tx_dbm
    _doubt_missing_rssi(columns, numbers.raw, gains_db)
    linear, _ = to_linear(numbers.source, gains_db[numbers.present], "db", numbers.title, matrices)
    power = f"{tx_dbm:g} dBm" if isinstance(tx_dbm, float | int) else "each row's transmit power"
    return linear, f"RSSI in {unit_name} at {power}"


def _from_channel_values(
    numbers: _Numbers, implied: str | None, note: str, settings: ChannelSettings, matrices: bool
) -> tuple[Array, str]:
    """Convert gains, losses, amplitudes or coefficients, and say in words how they were read.

    `implied` stands in for `channel.values`, and `note` is what the title has in brackets.

    The result is [reading]: linear power gains, or complex coefficients if `matrices`.
    """
    if implied and not settings.values:
        if implied == "loss-db" and (numbers.real_parts < 0).all():
            raise AmbiguityError(
                f"{numbers.source}: the losses in {numbers.name} are negative, like gains in dB. "
                "Set channel.values to 'db' or 'loss-db'.",
                "channel.values",
                ["db", "loss-db"],
            )
        chose("channel.values", implied)
    hint = "dB" if numbers.base == "dB" or note.startswith("db") else numbers.title
    readings = numbers.raw[numbers.present]
    return to_linear(numbers.source, readings, settings.values or implied, hint, matrices)


def _phases(columns: Columns, places: list[int], gaps: set[str]) -> Array:
    """Return phases in radians. Without a unit they are radians if none is beyond a full turn.

    They are [row, column] for the columns at `places`, with NaN in the gaps.
    """
    angles, unit = _column_numbers(columns, places, columns.headings[places[0]].unit, gaps)
    title = columns.titles[places[0]][:40]
    if np.iscomplexobj(angles) or (unit and unit.base != "rad"):
        raise InputError(
            f"{columns.table.path}: the column '{title}' is not a phase in deg or rad."
        )
    largest = np.abs(angles[np.isfinite(angles)]).max(initial=0)
    if unit is None and largest > 2 * np.pi + 0.01:
        raise AmbiguityError(
            f"{columns.table.path}: the column '{title}' could be degrees or unwrapped radians. "
            f'Set channel.columns = {{"{title}" = "phase (deg)"}} or "phase (rad)".',
            "channel.columns",
            [{title: "phase (deg)"}, {title: "phase (rad)"}],
        )
    return angles * (unit.scale if unit else 1.0)


def linear_values(
    columns: Columns, values: ValueColumns, settings: ChannelSettings, matrices: bool
) -> LinearValues:
    """Read the columns of `values` as power gains, or as coefficients if links hold `matrices`."""
    may_have_gaps = values.are_received_powers or values.axis
    gaps = NO_VALUE if may_have_gaps else set()
    numbers = _read_numbers(columns, values, gaps)
    received = _are_received_powers(numbers, settings)
    implied = _implied_meaning(numbers, settings)
    needs_tx_power = received or settings.probe_dbm is not None
    if needs_tx_power:
        stated = settings.values or (None if received else implied)
        linear, meaning = _from_received_powers(columns, numbers, stated, settings, matrices)
    else:
        note = columns.headings[values.places[0]].note
        linear, meaning = _from_channel_values(numbers, implied, note, settings, matrices)

    if values.partners and values.role != "real":
        angles = _phases(columns, values.partners, gaps)[numbers.present]
        if not np.isfinite(angles).all():
            raise InputError(
                f"{numbers.source}: a reading of {numbers.name} has no phase. Fill it in."
            )
        linear = linear * np.exp(1j * angles)
        meaning += " with phases"
    return LinearValues(linear, numbers.present, meaning, needs_tx_power)
