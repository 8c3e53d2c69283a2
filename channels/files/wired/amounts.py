"""Capacities, weights and lengths: numbers that are not negative, and may carry a unit."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ....core.errors import InputError
from ..tables.quantities import Unit, unit_of
from ..tables.table import LONGEST_CELL

BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "nan", "none", "null", "unknown", "?"}
LARGEST = 1e100  # Every amount must be below this.
_NUMBER_AND_UNIT = re.compile(r"(.*[\d.])\s*([^\d.]+)")


class Amount(NamedTuple):
    """A number as a file states it, with its unit if it has one."""

    where: str  # The place in the file, for messages.
    value: float
    unit: Unit | None


def plain_number(text: str) -> float | None:
    """Return the number in a text, or None. Unlike Python, it takes "1_2" for no number."""
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def is_blank(value: Any) -> bool:
    """Tell whether a cell or an attribute stands for no value."""
    return value is None or (isinstance(value, str | float) and str(value).lower() in BLANKS)


def rate_unit(text: str) -> Unit | None:
    """Return the unit of a rate. A bare prefix, as in "10M", means bit/s here and never metres."""
    if text.upper() in ("K", "M", "G", "T"):
        text += "bps"
    return unit_of(text)


def amount(
    where: str,
    what: str,
    given: Any,
    parse_number: Callable[[str], complex | float | None] = plain_number,
    unit: Unit | None = None,
    parse_unit: Callable[[str], Unit | None] = rate_unit,
) -> Amount:
    """Read a number, or a text such as "10 Gbps", and refuse it unless it is finite and >= 0.

    Args:
        where: The place in the file, for messages.
        what: The name of the quantity, for messages.
        unit: The unit that holds unless `given` has its own.
    """
    value = given
    if isinstance(given, str):
        value = parse_number(given)
        may_have_unit = value is None and len(given) <= LONGEST_CELL
        if may_have_unit and (parts := _NUMBER_AND_UNIT.fullmatch(given)):
            unit = parse_unit(parts[2].strip())
            if unit:
                value = parse_number(parts[1])
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < LARGEST:
        shown = repr(value if isinstance(value, float) else given)[:40]
        raise InputError(f"{where}: its {what} is {shown}. Give a positive number.")
    return Amount(where, float(value), unit)


def in_common_unit(
    amounts: Sequence[Amount], preferred: Unit | None = None
) -> tuple[list[float], str]:
    """Convert to the `preferred` unit, or else to the smallest. Also return that unit in words.

    Units convert by their `scale` if they have the same `base`, such as bit/s. If no amount but 0
    has a unit, the values stay as they are and the words are empty.
    """
    units = {one.unit for one in amounts if one.unit and one.value}
    if not units:
        return [one.value for one in amounts], ""
    common = preferred or min(units, key=lambda unit: (unit.scale, unit.name))
    for one in amounts:
        if one.value and (one.unit is None or one.unit.base != common.base):
            raise InputError(
                f"{one.where}: {one.value:g} has no unit that converts to {common.name}, which "
                "others have. Give it one."
            )
    values = [one.value * (one.unit.scale / common.scale) if one.unit else 0.0 for one in amounts]
    others = sorted(unit.name for unit in units if not math.isclose(unit.scale, common.scale))
    if others:
        return values, f"{common.name} (converted from {', '.join(others)})"
    return values, common.name
