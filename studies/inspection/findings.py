"""Reading a file for one use, as a run would: as channels, positions, a wired network or flows.

Each `as_...` function takes the `[channel]` section and the trial, which picks the draw where a
file holds several. It returns a `Finding`, or raises the `InputError` that a run would meet.

A `trial` that a function does not need is there so that all can be called alike. `remarks` collects
what the file's reader doubts, for the caller to show. A deaf user has a direct gain of 0.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...agents.problems.kind import channel_layout
from ...agents.problems.radio.problem import DEAF_WARNING, SWAPPED_DB, SWAPPED_WARNING, median_db
from ...channels.files import remarks
from ...channels.files.positions.reading import read_positions
from ...channels.files.wired.description import describe
from ...channels.files.wired.routing import read_routing
from ...channels.radio.network import Network
from ...channels.settings import ChannelSettings
from ...channels.source import load_network, with_defaults
from ...core.arrays import Array
from ...core.errors import InputError, counted
from ...core.keys import Value
from ...core.streams import Streams

# Direct gains below this are not normalised, so they need a power and a noise in physical units.
PHYSICAL_DB = -30
EXAMPLE_POWERS = {"problem.power_dbm": 20, "problem.noise_dbm": -100}
MOST_DEAF_USERS = 8  # A warning names no more than these.


class Finding(NamedTuple):
    """What a file turned out to hold. All keys are dotted, as in `channel.file`."""

    facts: dict[str, str]  # The lines to show, by their headings.
    keys: dict[str, Value]  # These tell a run what the file is.
    wanted: dict[str, Value]  # Only the researcher knows these, so their values are examples.


class OtherUseError(InputError):
    """The file is not of the sort that was tried, and there is no more to say."""


def _range_in_db(gains: Array) -> str:
    """A phrase on the range and the median of linear power gains, and on how many are 0."""
    positive = gains[gains > 0]
    zeros = f"{gains.size - positive.size:,} of {gains.size:,} are 0"
    if not positive.size:
        return zeros if gains.size else "none"
    least, most = 10 * np.log10([positive.min(), positive.max()])
    text = f"{least:.1f} to {most:.1f} dB, with the median at {median_db(positive):.1f} dB"
    return f"{text}; {zeros}" if positive.size < gains.size else text


def _gain_facts(network: Network) -> dict[str, str]:
    """The lines on a network's gains. Suspicious gains are also noted as doubts in `remarks`."""
    values = network.values if network.series is None else network.series
    direct, cross = network.direct_and_cross()
    entries = np.abs(values) ** 2 if network.holds_matrices else values
    if network.unequal_antennas:
        entries = entries[np.broadcast_to(network.unpadded_entries(), entries.shape)]
    facts = {
        "All entries": _range_in_db(entries.ravel()),
        "Direct gains": _range_in_db(direct),
        "Cross gains": _range_in_db(cross),
    }
    if np.prod(network.channel_shape) > 1:
        facts["Direct gains"] += " (each link's mean)"
    if not direct.all():
        deaf_users = np.flatnonzero(direct == 0)
        remarks.doubt(DEAF_WARNING.format(deaf_users[:MOST_DEAF_USERS].tolist()))
    if direct.any() and cross.any():
        lead_db = float(median_db(direct[direct > 0]) - median_db(cross[cross > 0]))
        side = "below" if lead_db >= 0 else "above"
        facts["Cross gains"] += f"; that median is {abs(lead_db):.1f} dB {side} the direct one"
        if -lead_db > SWAPPED_DB:
            remarks.doubt(SWAPPED_WARNING)
    return facts


def as_channels(kind: str, settings: ChannelSettings, trial: int) -> Finding:
    """Read the file as the radio channels of this kind of problem."""
    layout = channel_layout(kind)
    # No seed can be set for an inspection, so it takes the default, 0.
    network = load_network(with_defaults(settings, layout), layout, Streams(0, trial))
    facts = {"Read as": network.origin.partition(": ")[2], "Network": network.size_in_words}
    direct, _ = network.direct_and_cross()
    is_physical = direct.any() and median_db(direct[direct > 0]) < PHYSICAL_DB
    keys = {"problem.kind": kind, "channel.file": settings.file}
    return Finding(facts | _gain_facts(network), keys, EXAMPLE_POWERS if is_physical else {})


def as_positions(settings: ChannelSettings, trial: int) -> Finding:
    """Read the file as the positions of transmitters and receivers, in metres."""
    tx, rx = read_positions(replace(settings, file=None, positions=settings.file), trial)
    lengths = np.linalg.norm(tx - rx, axis=1)
    points = np.vstack([tx, rx])
    spans = zip("xyz", points.min(0), points.max(0), strict=False)
    facts = {
        "Read as": f"the positions of {len(tx):,} users",
        "Area": ", ".join(f"{axis} from {low:.6g} to {high:.6g} m" for axis, low, high in spans),
        "Direct links": f"{lengths.min():.4g} to {lengths.max():.4g} m long",
    }
    keys = {"channel.model": "geometric", "channel.positions": settings.file}
    return Finding(facts, keys, EXAMPLE_POWERS)


def as_wired(certain: bool, settings: ChannelSettings, trial: int) -> Finding:
    """Read the file as a wired network's topology, flows or demands.

    A bare matrix is taken for a topology only if it is `certain` that the network is wired.
    """
    found = describe(Path(settings.file), settings, certain)
    if found is None:
        raise OtherUseError
    first_line, *other_lines = found.lines()
    facts = {"Read as": first_line}
    if other_lines:
        facts["It has"] = "; ".join(other_lines)

    keys: dict[str, Value] = {"problem.kind": "rate-control"}
    wanted: dict[str, Value] = {}
    if found.kind == "topology":
        keys["channel.file"] = settings.file
        if not found.flows:
            wanted["channel.flows"] = "flows.csv"
        if found.without_capacity:
            wanted["channel.capacity"] = 1.0
    else:
        keys[f"channel.{found.kind}"] = settings.file
        wanted["channel.file"] = "topology.csv"
    return Finding(facts, keys, wanted)


def as_routed(key: str, settings: ChannelSettings, trial: int) -> Finding:
    """Read the "flows" or "demands", as `key` says, on the topology in `channel.file`."""
    routing = read_routing(settings, trial)
    weights = routing.weights
    weight_range = f"from {weights.min():g} to {weights.max():g}"
    facts = {
        "Read as": routing.origin,
        "It has": f"{counted(len(weights), 'flow')}, with weights {weight_range}",
    }
    keys = {
        "problem.kind": "rate-control",
        "channel.file": settings.file,
        f"channel.{key}": getattr(settings, key),
    }
    return Finding(facts, keys, {})
