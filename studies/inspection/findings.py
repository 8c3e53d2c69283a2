"""What a file turns out to be, under one set of keys: channels, positions or a wired network."""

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

PHYSICAL_DB = -30  # direct gains below this are not normalised, so they need a power and a noise


class Finding(NamedTuple):
    facts: dict[str, str]
    keys: dict[str, Value]  # dotted; they say what the file is
    wanted: dict[str, Value]  # keys that only the researcher knows, each with an example


class OtherUseError(InputError):
    """The file is not of the sort that was tried, and there is no more to say."""


def _span(gains: Array) -> str:
    heard = gains[gains > 0]
    silent = f"{gains.size - heard.size:,} of {gains.size:,} are 0"
    if not heard.size:
        return silent if gains.size else "none"
    least, most = 10 * np.log10([heard.min(), heard.max()])
    text = f"{least:.1f} to {most:.1f} dB, with the median at {median_db(heard):.1f} dB"
    return f"{text}; {silent}" if heard.size < gains.size else text


def _gains(network: Network) -> dict[str, str]:
    values = network.values if network.series is None else network.series
    direct, cross = network.direct_and_cross()
    entries = np.abs(values) ** 2 if network.holds_matrices else values
    if network.unequal_antennas:
        entries = entries[np.broadcast_to(network.real_entries(), entries.shape)]
    facts = {"All entries": _span(entries.ravel())}
    facts |= {"Direct gains": _span(direct), "Cross gains": _span(cross)}
    if np.prod(network.channel_shape) > 1:
        facts["Direct gains"] += " (each link's mean)"
    if not direct.all():
        remarks.doubt(DEAF_WARNING.format((direct == 0).nonzero()[0][:8].tolist()))
    if direct.any() and cross.any():
        lead = float(median_db(direct[direct > 0]) - median_db(cross[cross > 0]))
        side = "below" if lead >= 0 else "above"
        facts["Cross gains"] += f"; that median is {abs(lead):.1f} dB {side} the direct one"
        if -lead > SWAPPED_DB:
            remarks.doubt(SWAPPED_WARNING)
    return facts


def as_channels(kind: str, settings: ChannelSettings, trial: int) -> Finding:
    layout = channel_layout(kind)
    network = load_network(with_defaults(settings, layout), layout, Streams(0, trial))
    facts = {"Read as": network.origin.partition(": ")[2], "Network": network.size_in_words}
    direct = network.direct_and_cross()[0]
    physical = direct.any() and median_db(direct[direct > 0]) < PHYSICAL_DB
    wanted = {"problem.power_dbm": 20, "problem.noise_dbm": -100} if physical else {}
    keys = {"problem.kind": kind, "channel.file": settings.file}
    return Finding(facts | _gains(network), keys, wanted)


def as_positions(settings: ChannelSettings, trial: int) -> Finding:
    tx, rx = read_positions(replace(settings, file=None, positions=settings.file), trial)
    lengths, both = np.linalg.norm(tx - rx, axis=1), np.vstack([tx, rx])
    spans = zip("xyz", both.min(0), both.max(0), strict=False)
    facts = {
        "Read as": f"the positions of {len(tx):,} users",
        "Area": ", ".join(f"{axis} from {low:.6g} to {high:.6g} m" for axis, low, high in spans),
        "Direct links": f"{lengths.min():.4g} to {lengths.max():.4g} m long",
    }
    keys = {"channel.model": "geometric", "channel.positions": settings.file}
    return Finding(facts, keys, {"problem.power_dbm": 20, "problem.noise_dbm": -100})


def as_wired(certain: bool, settings: ChannelSettings, trial: int) -> Finding:
    """Unless it is `certain`, a bare matrix is not taken for a topology."""
    if (found := describe(Path(settings.file), settings, certain)) is None:
        raise OtherUseError
    first, *others = found.lines()
    facts = {"Read as": first} | ({"It has": "; ".join(others)} if others else {})
    keys: dict[str, Value] = {"problem.kind": "rate-control"}
    if found.kind != "topology":
        keys[f"channel.{found.kind}"] = settings.file
        return Finding(facts, keys, {"channel.file": "topology.csv"})
    wanted: dict[str, Value] = {} if found.flows else {"channel.flows": "flows.csv"}
    wanted |= {"channel.capacity": 1.0} if found.without_capacity else {}
    return Finding(facts, keys | {"channel.file": settings.file}, wanted)


def as_routed(key: str, settings: ChannelSettings, trial: int) -> Finding:
    """Flows or demands, on the topology in `channel.file`."""
    routing = read_routing(settings, trial)
    least, most = routing.weights.min(), routing.weights.max()
    flows = f"{counted(len(routing.weights), 'flow')}, with weights from {least:g} to {most:g}"
    keys = {"problem.kind": "rate-control", "channel.file": settings.file}
    keys[f"channel.{key}"] = getattr(settings, key)
    return Finding({"Read as": routing.origin, "It has": flows}, keys, {})
