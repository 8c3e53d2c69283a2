"""Measured link tables: one row for each reading of a source, a destination and a channel."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.memory import require_memory
from ...radio.layouts import GAINS, MATRICES
from ...radio.network import Network
from ...settings import ChannelSettings
from ..remarks import AmbiguityError, Remarks, chose, collected, doubt, too_few, unused
from ..tables.pairs import example_pairs, in_order, refuse_two_roles, user_pairs
from ..tables.table import Table
from .columns import link_columns
from .readings import Readings, read_readings

_DECIDING = (
    "variable",
    "sheet",
    "columns",
    "select",
    "axes",
    "values",
    "probe_dbm",
    "pairs",
    "series",
)


def _readings(table: Table, settings: ChannelSettings, matrices: bool) -> Readings | None:
    """Read once for all the trials of a sweep, with the remarks made again for each."""
    keys = repr([matrices, settings.positions is None, *(getattr(settings, k) for k in _DECIDING)])
    if table.memo.get("links", [None])[0] != keys:
        with collected() as remarks:
            columns = link_columns(table, settings)
            readings = columns and read_readings(columns, settings, matrices)
        table.memo["links"] = keys, readings, remarks
    _, readings, remarks = cast(tuple[str, Readings | None, Remarks], table.memo["links"])
    for what in remarks.unused.get(table.path.name, ()):
        unused(table.path, what)
    for sentence in remarks.doubts:
        doubt(sentence)
    for key, value in remarks.keys.items():
        chose(key, value)
    return readings


def _pairs(source: str, settings: ChannelSettings, nodes: list[str], ends: Array) -> Array:
    """[2, user]: each one's transmitter and receiver, in `nodes`."""
    present, looped = np.unique(ends), np.unique(ends[0, ends[0] == ends[1]])
    if settings.pairs is None:
        if len(looped) == len(present):  # its ids are users, not radios
            return np.stack([present, present])
        heard = ends[:, ends[0] != ends[1]]
        raise AmbiguityError(
            f"channel.pairs: is needed for {source}, where node "
            f"'{nodes[np.setdiff1d(present, looped)[0]][:40]}' has no link to itself. List each "
            "user's [tx, rx].",
            "channel.pairs",
            [example_pairs([nodes[n] for n in heard[0]], [nodes[n] for n in heard[1]])],
        )
    index = {nodes[number]: number for number in present.tolist()}
    pairs = np.array(
        [[index[n] for n in p] for p in user_pairs(source, settings.pairs, set(index))]
    ).T
    for node in np.setdiff1d(np.intersect1d(*pairs), looped):
        refuse_two_roles(nodes[node])
    return pairs


def _users_at(nodes: Array, of_users: Array) -> tuple[Array, Array]:
    """Each of these `nodes` with every user that has it: places in `nodes`, and users."""
    order = np.argsort(of_users, kind="stable")
    starts, stops = (np.searchsorted(of_users[order], nodes, side) for side in ("left", "right"))
    counts = stops - starts
    require_memory("channel.pairs", 80.0 * counts.sum(), "Use fewer pairs.")
    places = np.repeat(np.arange(len(nodes)), counts)
    return places, order[np.arange(len(places)) - (counts.cumsum() - counts - starts)[places]]


def _network(source: str, readings: Readings, draw: int, settings: ChannelSettings) -> Network:
    taken, matrices = readings.draws[draw], len(readings.shape) > 1
    if not len(taken):
        raise InputError(f"{source}: draw {draw} has no reading. Add some, or remove its rows.")
    pairs = _pairs(source, settings, readings.nodes, readings.ends[:, taken])
    places, tx = _users_at(readings.ends[0, taken], pairs[0])
    heard, rx = _users_at(readings.ends[1, taken[places]], pairs[1])
    taken, users, size = taken[places[heard]], pairs.shape[1], math.prod(readings.shape)
    links, link = np.unique(
        np.append(tx[heard] * users + rx, np.arange(users) * (users + 1)), return_inverse=True
    )
    require_memory(source, 16.0 * len(links) * size, "Use fewer pairs.")
    entries = link[:-users] * size + readings.entries[taken]
    order = np.argsort(entries, kind="stable")
    linear = readings.linear[taken[order]]
    entries, starts, counts = np.unique(entries[order], return_index=True, return_counts=True)
    longest = int(counts.max(initial=1))
    if matrices and longest > 1 and not settings.series:
        message = f"{source}: repeats a coefficient. Set channel.series = true."
        raise AmbiguityError(message, "channel.series", [True])
    means, series = np.zeros(len(links) * size, linear.dtype), None
    for count in np.unique(counts):
        alike = counts == count
        means[entries[alike]] = linear[starts[alike, None] + np.arange(count)].mean(1)
    shape = (len(links), *readings.shape)
    if settings.series:
        require_memory(source, 32.0 * longest * len(means), "Use fewer pairs.")
        series = np.zeros((longest, len(means)), linear.dtype)
        series[:, entries] = linear[starts + np.arange(longest)[:, None] % counts]
        series = series.reshape(longest, *shape)
    origin = readings.description
    if len(readings.draws) > 1:
        origin += f", draw {draw} of {len(readings.draws)} ('{readings.draw_names[draw][:20]}')"
    names = [readings.nodes[node] for node in pairs[0]]
    if settings.pairs is None and names != in_order(set(names)):
        origin += f"; users in the order {', '.join(name[:20] for name in names[:4])}, ..."
    axes = GAINS * (len(readings.shape) != 2) + MATRICES * matrices
    return Network(
        means.reshape(shape), axes, np.stack(divmod(links, users), 1), series=series, origin=origin
    )


def read_links(
    table: Table, settings: ChannelSettings, matrices: bool, trial: int | Array = 0
) -> Network | None:
    """A sparse network, or None if this is no link table. Several trials' draws are its `series`.

    Repeated readings are averaged in linear power, and a pair that was never heard has gain 0.
    """
    if (readings := _readings(table, settings, matrices)) is None:
        return None
    source, draws = str(table.path), len(readings.draws)
    if draws == 1:
        return _network(source, readings, 0, settings)
    if np.max(trial) >= draws:
        raise too_few(source, draws)
    if not isinstance(trial, np.ndarray):
        return _network(source, readings, trial, settings)
    networks = [_network(source, readings, draw, settings).dense() for draw in (0, *trial)]
    if len({network.users for network in networks}) > 1:
        raise InputError(f"{source}: its draws have different numbers of users. Set channel.pairs.")
    return replace(networks[1], series=np.stack([network.values for network in networks[1:]]))
