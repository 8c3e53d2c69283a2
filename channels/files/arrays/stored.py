"""An array as it was given, with what its source says about it."""

import re
from typing import NamedTuple

from ....core.arrays import Array
from ...radio.antennas import Counts
from ..containers.container import Container, Entry


class Stored(NamedTuple):
    """An array of channels, before its axes and its units are known.

    Attributes:
        source: The file's path or the scenario key, for messages.
        raw: The numbers, with their axes in the order of the source.
        name: The variable's name, or "" if it has none.
        matlab: Whether it is from MATLAB or Octave, which drop trailing axes of length 1.
        inline: Whether it is from the scenario. One more axis than usual is then carriers, while
            in a file it might be draws.
        shapes: The shapes of the matrices, where ragged lists were padded.
        counts: The arrays `rx_antennas` and `tx_antennas` that the file holds beside it.
        container: The file of named arrays that holds it under `name`.
        hint: A text that may tell its units, where there is more to go by than its name.
    """

    source: str
    raw: Array
    name: str = ""
    matlab: bool = False
    inline: bool = False
    shapes: Array | None = None
    counts: Counts = Counts()
    container: Container | None = None
    hint: str = ""

    @property
    def entry(self) -> Entry | None:
        """What its container says about it, if it is from one."""
        return self.container.entries[self.name] if self.container else None

    @property
    def cells(self) -> int:
        """The number of leading axes that index the cells of a MATLAB cell array."""
        return self.entry.cells if self.entry else 0

    @property
    def unit_hint(self) -> str:
        """The text in which to look for words that tell its units."""
        return self.hint or self.name

    @property
    def subject(self) -> str:
        """What a message about it begins with, before its verb."""
        return f"{self.source}: '{self.name}'" if self.name else f"{self.source}:"


def leaf(name: str) -> str:
    """A variable's name without its struct or group: `H` of `run.H`."""
    return re.split(r"[./](?![^(]*\))", name)[-1]


def parent_prefix(name: str) -> str:
    """A variable's struct or group, with the separator: `run.` of `run.H`."""
    return name.removesuffix(leaf(name))


def words_of(name: str) -> set[str]:
    """The words of a variable's own name, in lower case: `h`, `abs` and `2` of `run.HAbs2`."""
    spaced = re.sub("dB(m?)", r" db\1 ", leaf(name))
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", spaced)}
