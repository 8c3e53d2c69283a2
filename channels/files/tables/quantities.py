"""Units as people write them: in a column's title, in a table's title, or after a number.

A `Table` holds a file's cells as text, and its `number` parses one with the file's decimal mark, or
gives None.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from .table import LONGEST_CELL, Table, canonical


class Unit(NamedTuple):
    """A unit of measurement. Units that have the same base convert into each other."""

    name: str
    base: str  # This is dB, dBm, W, Hz, bit/s, m, s, rad, % or linear.
    scale: float = 1.0  # The factor into the base. dBW, whose base is dBm, needs an offset instead.


_MULTIPLES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_FRACTIONS = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "mi": 1609.344}


def _with_prefixes(base: str, prefixes: dict[str, float]) -> list[Unit]:
    return [Unit(prefix + base, base, scale) for prefix, scale in prefixes.items()]


_UNITS = {
    unit.name.lower(): unit
    for unit in (
        *(Unit(name, name) for name in ("dB", "dBm", "rad", "%", "linear")),
        Unit("dBW", "dBm"),
        Unit("deg", "rad", math.pi / 180),
        *_with_prefixes("Hz", _MULTIPLES),
        *_with_prefixes("bit/s", _MULTIPLES),
        *_with_prefixes("W", _FRACTIONS),
        *_with_prefixes("s", _FRACTIONS),
        *(Unit(name, "m", scale) for name, scale in _METRES.items()),
    )
}
# Each pattern is another way to write the key of `_UNITS` that it expands to.
_SPELLINGS = {
    r"([kmgt]?)(bps|b/s(ec)?|bits?(/s(ec)?|ps|s)?)": r"\1bit/s",
    r"met(er|re)s?": "m",
    r"(k|c)(ilo|enti)met(er|re)s?": r"\1m",
    r"feet|foot": "ft",
    r"miles?": "mi",
    r"degrees?|°": "deg",
    r"radians?": "rad",
    r"watts?": "w",
    r"(m?)(illi)?sec(ond)?s?": r"\1s",
    r"[μµ]([ws])": r"u\1",
    r"lin": "linear",
    r"dbmw": "dbm",
}
_BYTES_PER_SECOND = re.compile(r"([kKMGT]?)(B/s|Bps|[Bb]ytes?/s)")
_ENDS_IN_BRACKETS = re.compile(r"(.*\S)\s*[(\[{]([^(\[{]*)[)\]}]")
_GAP_BEFORE_UNIT = re.compile(r"[\s_,/.-]+(in[\s_]+)?", re.IGNORECASE)
_GLUED_UNIT = re.compile(r"(.+?)(dbm|dbw|db|[kmg]hz|hz|[kmgt]bps|bps|mw|km)", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_NUMBER_AND_UNIT = re.compile(r"(.*(?:[\d.]|inf))\s*([^\d.]+)", re.IGNORECASE)
# A title with one of these words may name a unit that the numbers do not have.
_QUALIFIED = re.compile(r"linear|convert|\bnot\b")


@lru_cache(maxsize=1024)
def unit_of(text: str) -> Unit | None:
    """Return the unit that a text such as "dBm", "(MHz)" or "in metres" names, or None.

    Letter case counts only between MB/s and Mb/s, since nobody here means megawatts.
    """
    text = text.strip("()[]{} ").removeprefix("in ").replace(" ", "")
    if in_bytes := _BYTES_PER_SECOND.fullmatch(text):
        return Unit(text, "bit/s", 8 * _UNITS[f"{in_bytes[1].lower()}bit/s"].scale)
    text = text.lower()
    for pattern, usual in _SPELLINGS.items():
        if found := re.fullmatch(pattern, text):
            return _UNITS[found.expand(usual)]
    return _UNITS.get(text)


class Heading(NamedTuple):
    """A column's title, taken apart."""

    words: tuple[str, ...]  # They are in lower case, and leave out the unit.
    unit: Unit | None = None
    note: str = ""  # This is what stands in brackets, if it is no known unit.

    @property
    def name(self) -> str:
        """The words run together, as in "pathloss"."""
        return "".join(self.words)


def _words(text: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in _WORD.findall(text))


def _unit_in_brackets(title: str) -> Heading | None:
    """Recognise "Capacity (Mbps)", and also "gain [measured]", whose brackets hold a note."""
    found = _ENDS_IN_BRACKETS.fullmatch(title)
    if not found:
        return None
    unit = unit_of(found[2])
    return Heading(_words(found[1]), unit, "" if unit else canonical(found[2]))


def _unit_after_gap(title: str) -> Heading | None:
    """Recognise "capacity_gbps", "freq/MHz" or "RSSI in dBm"."""
    for gap in _GAP_BEFORE_UNIT.finditer(title):
        unit = unit_of(title[gap.end() :].replace("_", "/"))
        if unit and gap.start() > 0:
            return Heading(_words(title[: gap.start()]), unit)
    return None


def _unit_glued_on(title: str) -> Heading | None:
    """Recognise "gainDb" or "freqmhz"."""
    found = _GLUED_UNIT.fullmatch(title)
    return Heading(_words(found[1]), unit_of(found[2].lower())) if found else None


@lru_cache(maxsize=4096)
def heading(cell: str) -> Heading:
    """Split a column's title into its words and its unit."""
    # MATLAB's tables turn "RSSI (dBm)" into "RSSI_dBm_".
    title = cell.strip()[:LONGEST_CELL].rstrip("_")
    for recognise in (_unit_in_brackets, _unit_after_gap, _unit_glued_on):
        if found := recognise(title):
            return found
    return Heading(_words(title))


def titled_unit(table: Table, top: int, subject: str) -> tuple[str, Unit] | None:
    """Find a statement such as "Path loss (dB)" above row `top`, and return its words and unit.

    `subject` is a regular expression, in lower case, for what the statement must be about.

    The result is None if no title or opening comment makes such a statement.
    """
    stated = re.compile(rf"(?:{subject})(?: are)?(?: in | ?[(\[](?:in )?)(\w+)[)\]]?\.?(?:$|[,;] )")
    for text in map(str.lower, table.titles_above(top)):
        if _QUALIFIED.search(text):
            continue
        found = stated.search(text)
        if found and (unit := unit_of(found[1])):
            return found[0], unit
    return None


def quantity(table: Table, cell: str) -> tuple[complex | float | None, Unit | None]:
    """Return the number and the unit of a cell such as "-51", "-51 dBm" or "10Gbit/s".

    Both are None if the cell holds no number, or if what follows the number is no known unit.
    """
    number = table.number(cell)
    if number is not None:
        return number, None
    found = _NUMBER_AND_UNIT.fullmatch(cell) if len(cell) <= LONGEST_CELL else None
    if found and (unit := unit_of(found[2])):
        number = table.number(found[1])
        if number is not None:
            return number, unit
    return None, None


def in_dbm(values: Array, unit: Unit) -> Array:
    """Convert powers in dBm, dBW or watts to dBm. A negative number of watts becomes NaN."""
    if unit.base == "dBm":
        return values + 30.0 if unit.name == "dBW" else values
    with np.errstate(all="ignore"):
        return np.asarray(10 * np.log10(values * unit.scale) + 30)


def in_one_unit(
    path: Path, values: Array, units: Sequence[Unit | None]
) -> tuple[Array, Unit | None]:
    """Convert cells to one unit, and return them with it: dBm if any is, or else the most usual.

    `units` holds each cell's own unit, in C order. A cell without one has that of the others, if
    they agree.
    """
    counts = Counter(unit for unit in units if unit)
    if len(counts) < 2:
        return values, next(iter(counts), None)
    flat = values.ravel().copy()
    bases = {unit.base for unit in counts}
    lacks_unit = np.array([unit is None for unit in units]) & (flat != 0) & np.isfinite(flat)
    convertible = len(bases) == 1 or bases == {"W", "dBm"}
    if lacks_unit.any() or not convertible or np.iscomplexobj(flat):
        listed = ", ".join(sorted(unit.name for unit in counts))
        if lacks_unit.any():
            listed += ", none"
        raise InputError(f"{path}: its numbers have different units ({listed}). Give them one.")

    common = _UNITS["dbm"] if "dBm" in bases else counts.most_common(1)[0][0]
    for unit in counts:
        has_unit = np.array([other == unit for other in units])
        if unit.base == "W" and (flat[has_unit] < 0).any():
            raise InputError(f"{path}: holds a negative power in {unit.name}. Correct it.")
        if "dBm" in bases:
            flat[has_unit] = in_dbm(flat[has_unit], unit)
        else:
            flat[has_unit] = flat[has_unit] * unit.scale / common.scale
    return flat.reshape(values.shape), common
