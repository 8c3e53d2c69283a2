"""The search for the ways in which a file can be read.

A use is what the file is taken for, such as MIMO channels or positions. Within one use, a file
may still be ambiguous: a run would stop and ask for a key, such as `channel.axes`. The search
tries each value of such a key, and each set of values that works is an interpretation.

A role is the use that the researcher states with `--as`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ...agents.problems.kind import kind_named
from ...channels.files import remarks
from ...channels.files.containers.container import Container, Entry
from ...channels.files.opening import open_with_settings
from ...channels.files.positions.reading import holds_positions
from ...channels.settings import ChannelSettings
from ...core.errors import InputError
from ...core.keys import Value
from ..scenario.loading import changed, to_scenario
from ..scenario.settings import Raw
from .findings import Finding, OtherUseError, as_channels, as_positions, as_routed, as_wired

# The search within one use ends at either of these counts.
MOST_INTERPRETATIONS = 6
MOST_REFUSALS = 40
MOST_VARIABLES = 40  # Only so many are examined for signs of a cellular network.
ROUTED_ROLES = ("flows", "demands")  # These are read against a topology in another file.

Use: TypeAlias = Callable[[ChannelSettings, int], Finding]  # The integer is the trial.


class Interpretation(NamedTuple):
    """One way to read the file."""

    finding: Finding
    remarks: remarks.Remarks  # The reader's doubts, its own choices, and what it left unused.
    decided: dict[str, Value]  # Without these keys, a run would stop and ask.


def _are_synonyms(first: Interpretation, second: Interpretation) -> bool:
    """Whether they only name the axes differently, as a preset and the axes it stands for do."""
    keys = first.decided | second.decided
    differing = {key for key in keys if first.decided.get(key) != second.decided.get(key)}
    return differing == {"channel.axes"} and first.finding.facts == second.finding.facts


@dataclass
class Search:
    """A depth-first search for the interpretations of a file under one use."""

    use: Use
    raw: Raw  # The scenario that names the file.
    interpretations: list[Interpretation] = field(default_factory=list)
    refusals: list[InputError] = field(default_factory=list)  # In the order that a run meets them.

    @property
    def met_ambiguity(self) -> bool:
        return any(isinstance(error, remarks.AmbiguityError) for error in self.refusals)

    def explore(self, decided: dict[str, Value]) -> None:
        """Read the file with these keys set. If another key is asked for, try its values."""
        if len(self.interpretations) == MOST_INTERPRETATIONS or len(self.refusals) == MOST_REFUSALS:
            return
        try:
            scenario = to_scenario(changed(self.raw, decided))
            with remarks.collected() as collected:
                finding = self.use(scenario.channel, scenario.trial)
        except remarks.AmbiguityError as error:
            self.refusals.append(error)
            for choice in error.choices:
                self._explore_with(decided, error.key, choice)
        except OtherUseError:
            pass
        except InputError as error:
            self.refusals.append(error)
        else:
            new = Interpretation(finding, collected, decided)
            if not any(_are_synonyms(earlier, new) for earlier in self.interpretations):
                self.interpretations.append(new)

    def _explore_with(self, decided: dict[str, Value], key: str, choice: Value) -> None:
        """Go on with one more choice. A key is decided once, but a table can gain entries."""
        before = decided.get(key, self.raw["channel"].get(key.removeprefix("channel.")))
        if isinstance(before, dict) and isinstance(choice, dict):
            choice = before | choice
        is_open = key not in decided or isinstance(choice, dict)
        if is_open and choice != before:
            self.explore(decided | {key: choice})


def _has_wmmse_layout(entry: Entry) -> bool:
    """Whether it is a cell array H{user, cell, station} that could not be H{rx, tx, draw}."""
    if entry.cells != 3:
        return False
    users, cells, stations = entry.shape[:3]
    return cells == stations and users != cells


def _likely_radio_kinds(path: Path, settings: ChannelSettings) -> list[str]:
    """The kinds of problem whose channels the file may hold, with the likeliest first.

    The order matters, since an array of three axes would also pass for single-antenna matrices.
    """
    try:
        opened = open_with_settings(path, settings)
    except remarks.AmbiguityError:
        return ["siso", "mimo"]
    if not isinstance(opened, Container):
        return ["siso", "mimo"]
    named = opened.named(settings.variable) if settings.variable else None
    names = [named] if named else opened.candidates()
    ranks = {len(opened.entries[name].shape) for name in names}
    file_has_cells = any(
        opened.beside(name, "cell") or _has_wmmse_layout(opened.entries[name])
        for name in names[:MOST_VARIABLES]
    )
    cellular = ["broadcast"] if file_has_cells or settings.cell is not None else []
    if max(ranks, default=0) < 4:
        return [*cellular, "siso", "mimo", "mac"]
    if ranks & {4, 5}:
        return [*cellular, "mimo", "siso", "broadcast", "mac"]
    return ["siso", "mimo"]


def _uses(raw: Raw, role: str | None) -> list[Use]:
    """The uses to try, in order. A role or a `problem.kind` narrows them down."""
    settings = to_scenario(raw).channel
    kind = raw.get("problem", {}).get("kind")
    if role in ROUTED_ROLES:
        return [partial(as_routed, role)]
    if role == "topology" or (kind and kind_named(kind).reads_topology):
        return [partial(as_wired, True)]
    if kind and kind_named(kind).channels is None:
        raise InputError(f"problem.kind: a '{kind}' problem reads no channels. Remove the key.")
    path = Path(settings.file)
    if role == "positions" or (role is None and holds_positions(path, settings)):
        return [as_positions]
    if kind:
        return [partial(as_channels, kind)]
    uses: list[Use] = [partial(as_channels, one) for one in _likely_radio_kinds(path, settings)]
    if role is None:
        uses.insert(0, partial(as_wired, False))
    return uses


def search(raw: Raw, role: str | None) -> Search:
    """The search of the first use that works, or else of the one whose refusal says most."""
    failed = []
    for use in _uses(raw, role):
        attempt = Search(use, raw)
        attempt.explore({})
        if attempt.interpretations:
            return attempt
        failed.append(attempt)
    ambiguous = [attempt for attempt in failed if attempt.met_ambiguity]
    refused = [attempt for attempt in failed if attempt.refusals]
    return (ambiguous or refused)[0]
