"""What a reader has to say beside the data: what it left unused, what it doubts, what it chose.

Readers sit deep below the code that reports on them, so remarks are collected as warnings are:
by whoever has opened `collected()`. Outside such a block they are dropped.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from ...core.errors import InputError
from ...core.keys import Value

# A table may have very many unused columns, so a repeat is sought only among the latest.
_RECENT_ITEMS = 1000


class AmbiguityError(InputError):
    """The file can be read in several ways, and a scenario key decides between them.

    Attributes:
        key: The key that decides, as in "channel.values".
        choices: Its likely values, as in ["db", "loss-db"]. `cochannel inspect` tries each.
    """

    def __init__(self, message: str, key: str = "", choices: Sequence[Value] = ()) -> None:
        super().__init__(message)
        self.key = key
        self.choices = list(choices)


def too_few(source: object, count: int, what: str = "draws") -> InputError:
    """The error for a trial whose number is past the `count` draws that a file holds."""
    return InputError(f"{source}: has {count} {what}, numbered from 0. Ask for fewer trials.")


@dataclass
class Remarks:
    """All that the readers remarked within one `collected()` block.

    Attributes:
        unused: For each file's name, the parts of it that changed nothing.
        doubts: Sentences that become warnings.
        keys: The scenario keys, with their values, that would state what the readers chose.
    """

    unused: dict[str, list[str]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    keys: dict[str, Value] = field(default_factory=dict)

    def unused_line(self, most: int = 6) -> str:
        """The end of a run's description of its channels, with up to `most` parts of each file.

        An example is "; unused in a.csv: column 'pdr'". It is empty if everything was used.
        """
        line = ""
        for file_name, items in self.unused.items():
            line += f"; unused in {file_name}: {', '.join(items[:most])}"
            if len(items) > most:
                line += f" and {len(items) - most} more"
        return line


_COLLECTING: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


@contextmanager
def collected() -> Iterator[Remarks]:
    """Collect the remarks that are made within the block. An enclosing block does not get them."""
    remarks = Remarks()
    token = _COLLECTING.set(remarks)
    try:
        yield remarks
    finally:
        _COLLECTING.reset(token)


def unused(path: Path, what: str) -> None:
    """Note a part of the file that changes nothing, as in "column 'pdr'" or "variable 'noise'"."""
    if remarks := _COLLECTING.get():
        items = remarks.unused.setdefault(path.name, [])
        if what not in items[-_RECENT_ITEMS:]:  # A file may be read twice.
            items.append(what)


def doubt(sentence: str) -> None:
    """Note a guess that is likely and not certain. It becomes a warning, so it names the remedy."""
    remarks = _COLLECTING.get()
    if remarks and sentence not in remarks.doubts:
        remarks.doubts.append(sentence)


def chose(key: str, value: Value) -> None:
    """Note the scenario line that would state a reader's choice, as in ("channel.values", "db")."""
    if remarks := _COLLECTING.get():
        remarks.keys[key] = value
