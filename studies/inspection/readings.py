"""The ways in which a file can be read. Where a key has to decide, each of its values is tried."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ...agents.problems.kind import kind_named
from ...channels.files import remarks
from ...channels.files.containers.container import Container, Entry
from ...channels.files.opening import opened_under
from ...channels.files.positions.reading import holds_positions
from ...channels.settings import ChannelSettings
from ...core.errors import InputError
from ...core.keys import Value
from ..scenario.loading import changed, to_scenario
from ..scenario.settings import Raw
from .findings import Finding, OtherUseError, as_channels, as_positions, as_routed, as_wired

MOST_READINGS, MOST_TRIES = 6, 40
Use: TypeAlias = Callable[[ChannelSettings, int], Finding]


class Reading(NamedTuple):
    finding: Finding
    said: remarks.Remarks
    decided: dict[str, Value]  # keys without which a run would stop and ask


def _alike(one: Reading, finding: Finding, decided: dict[str, Value]) -> bool:
    """Two names for one reading, such as a preset and the axes that it stands for."""
    differing = {key for key in one.decided | decided if one.decided.get(key) != decided.get(key)}
    return differing == {"channel.axes"} and one.finding.facts == finding.facts


@dataclass
class Search:
    """For one use of the file."""

    use: Use
    raw: Raw
    readings: list[Reading] = field(default_factory=list)
    refusals: list[InputError] = field(default_factory=list)  # in the order that a run meets them

    def explore(self, decided: dict[str, Value]) -> "Search":
        if len(self.readings) == MOST_READINGS or len(self.refusals) == MOST_TRIES:
            return self
        try:
            scenario = to_scenario(changed(self.raw, decided))
            with remarks.collected() as said:
                finding = self.use(scenario.channel, scenario.trial)
            if not any(_alike(one, finding, decided) for one in self.readings):
                self.readings.append(Reading(finding, said, decided))
        except remarks.AmbiguityError as error:
            self.refusals.append(error)
            for choice in error.choices:
                self._explore_with(decided, error.key, choice)
        except OtherUseError:
            pass
        except InputError as error:
            self.refusals.append(error)
        return self

    def _explore_with(self, decided: dict[str, Value], key: str, choice: Value) -> None:
        before = decided.get(key, self.raw["channel"].get(key.partition(".")[2]))
        if isinstance(before, dict) and isinstance(choice, dict):
            choice = before | choice
        if choice != before and (key not in decided or isinstance(choice, dict)):
            self.explore(decided | {key: choice})


def _like_wmmse(entry: Entry) -> bool:
    """H{user, cell, station}, where that could not be H{rx, tx, draw}."""
    return entry.cells == 3 and entry.shape[0] != entry.shape[1] == entry.shape[2]


def _radio_kinds(path: Path, settings: ChannelSettings) -> list[str]:
    """The likeliest first. Arrays of three axes would also pass for single-antenna matrices."""
    try:
        held = opened_under(path, settings)
    except remarks.AmbiguityError:
        return ["siso", "mimo"]
    if not isinstance(held, Container):
        return ["siso", "mimo"]
    named = held.named(settings.variable) if settings.variable else None
    names = [named] if named else held.candidates()
    ranks = {len(held.entries[name].shape) for name in names}
    served = any(
        held.beside(name, "cell") or _like_wmmse(held.entries[name]) for name in names[:MOST_TRIES]
    )
    cells = ["broadcast"] * (served or settings.cell is not None)
    if max(ranks, default=0) < 4:
        return [*cells, "siso", "mimo", "mac"]
    return [*cells, "mimo", "siso", "broadcast", "mac"] if ranks & {4, 5} else ["siso", "mimo"]


def _uses(raw: Raw, role: str | None) -> list[Use]:
    settings, kind = to_scenario(raw).channel, raw.get("problem", {}).get("kind")
    if role in ("flows", "demands"):
        return [partial(as_routed, role)]
    if role == "topology" or (kind and kind_named(kind).reads_topology):
        return [partial(as_wired, True)]
    if kind and kind_named(kind).channels is None:
        raise InputError(f"problem.kind: a '{kind}' problem reads no channels. Remove the key.")
    path = Path(settings.file)
    if role == "positions" or (role is None and holds_positions(path, settings)):
        return [as_positions]
    kinds = [kind] if kind else _radio_kinds(path, settings)
    wired: list[Use] = [] if role or kind else [partial(as_wired, False)]
    return [*wired, *(partial(as_channels, one) for one in kinds)]


def search(raw: Raw, role: str | None) -> Search:
    """The first use that gives a reading, or else the one whose refusal says most."""
    searches = []
    for use in _uses(raw, role):
        searches.append(Search(use, raw).explore({}))
        if searches[-1].readings:
            return searches[-1]
    asking = (s for s in searches if any(isinstance(e, remarks.AmbiguityError) for e in s.refusals))
    return next(asking, None) or next(one for one in searches if one.refusals)
