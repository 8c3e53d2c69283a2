"""Marks on an axis of rounds, which show where faults set in."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ...coordinator.record.history import Event
from ...coordinator.settings import Fault
from ..results import RunData
from .style import literal, series_look

STACKING_STEP = 0.05  # Marks in one round are this share of the panel's height apart.


class _Mark(NamedTuple):
    """How a kind of fault is shown, and the flag by which the timeline records it."""

    label: str
    marker: str
    flag: Event


_MARKS = {
    "quit": _Mark("users quit", "v", Event.QUIT),
    "crash": _Mark("crash", "X", Event.CRASHED),
    "straggle": _Mark("users straggle", "d", Event.STRAGGLING),
    "partition": _Mark("partition", "s", Event.PARTITIONED),
    "kill": _Mark("actor killed", "P", Event.KILLED),
    "join": _Mark("users join", "^", Event.CRASHED),
    "leave": _Mark("users leave", "<", Event.CRASHED),
}


class Onset(NamedTuple):
    """A round in which a fault sets in."""

    kind: str
    round: int
    until: int | None = None  # The first round that is no longer affected.
    planned: bool = True  # False if it was read from the timeline, and not from the scenario.


def planned_onsets(faults: Sequence[Fault]) -> set[Onset]:
    """The onsets of the faults that have a fixed round and affect somebody."""
    return {
        Onset(fault.kind, max(fault.round, 1), fault.until)
        for fault in faults
        if fault.rate is None and fault.share != 0
    }


def _recorded_onsets(result: RunData, kind: str) -> Iterator[Onset]:
    """The rounds in which the timeline shows this kind of fault setting in for any user."""
    flagged = ((result.timeline & _MARKS[kind].flag) > 0).astype(int)  # [round, user]
    change = -1 if kind == "join" else 1  # A user joins when its absence ends.
    sets_in = (np.diff(flagged, axis=0) == change).any(axis=1)
    return (Onset(kind, int(row) + 1, planned=False) for row in np.flatnonzero(sets_in))


def onsets_of(result: RunData) -> set[Onset]:
    """A run's onsets. Random ones, and those that repeat in each start, are in its timeline."""
    faults = result.scenario.fault
    has_several_starts = result.scenario.method.starts > 1
    onsets = set() if has_several_starts else planned_onsets(faults)
    for kind in {fault.kind for fault in faults if has_several_starts or fault.rate is not None}:
        onsets.update(_recorded_onsets(result, kind))
    return {onset for onset in onsets if onset.round <= result.rounds}


def _owner(onset: Onset, by_series: Mapping[str, set[Onset]]) -> str:
    """The name of the only series that has this onset, or "" if all have it, or else "some"."""
    owners = [name for name, onsets in by_series.items() if onset in onsets]
    if len(owners) == len(by_series):
        return ""
    return owners[0] if len(owners) == 1 else "some"


def _shade_planned(axes: Axes, onsets: Sequence[Onset]) -> None:
    """Draw a line at each planned onset, and a band for as long as the fault lasts."""
    for onset in onsets:
        if not onset.planned:
            continue
        axes.axvline(onset.round, color="#888888", linewidth=0.5, zorder=1)
        if onset.until is not None:
            axes.axvspan(onset.round, onset.until, color="black", alpha=0.06, linewidth=0)


def mark_faults(axes: Axes, by_series: Mapping[str, set[Onset]]) -> None:
    """Mark the onsets of each named series. A mark that only some have says so in its label."""
    groups: dict[tuple[str, str], list[Onset]] = {}
    all_onsets = set().union(*by_series.values())
    for onset in sorted(all_onsets, key=lambda onset: (onset.kind, onset.round)):
        groups.setdefault((onset.kind, _owner(onset, by_series)), []).append(onset)

    left, right = axes.get_xlim()
    marks_in_round = Counter[int]()
    for (kind, owner), onsets in groups.items():
        rounds = sorted({onset.round for onset in onsets if onset.round <= right})
        if not rounds:
            continue
        heights = [STACKING_STEP * marks_in_round[round_] for round_ in rounds]
        marks_in_round.update(rounds)
        colour = "#333333"
        if owner in by_series:
            colour = series_look(list(by_series).index(owner))["color"]
        mark = _MARKS[kind]
        axes.plot(
            rounds,
            heights,
            transform=axes.get_xaxis_transform(),
            linestyle="none",
            marker=mark.marker,
            markersize=4.5,
            color=colour,
            clip_on=False,
            zorder=4,
            label=literal(f"{mark.label} ({owner})" if owner else mark.label),
        )
        _shade_planned(axes, onsets)
    axes.set_xlim((left, right))
