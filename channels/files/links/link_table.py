"""Making a sparse radio network of a measured link table.

The table has a row for each *reading*: one measurement of the channel from a source node to a
destination node. A user is a pair of nodes. A *draw* is one of several networks in the same table,
of which each trial takes its own. `matrices` says that links hold MIMO matrices, and not gains.

A *link* leads from one user's transmitter to a user's receiver, and an *entry* is one number of its
channel: a carrier's, or a pair of antennas'. *Remarks* are the warnings, choices and unused columns
that reading records for the run's report.

`LinkReadings` is the parsed table. For each reading it has the `linear` value, the two `ends` as
indices into `nodes`, and in `entries` its place in a link's flattened channel, whose axes have the
lengths `shape`. Its `draws` lists the readings of each draw. `source` is the file's name, for
messages.
"""

import math
from dataclasses import replace
from typing import NamedTuple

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
from .readings import LinkReadings, read_readings

# The table is read again if one of these keys of [channel] has changed.
_DECIDING_KEYS = (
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
# These are the axes of one link's channel, by their number.
_LINK_AXES = {1: GAINS, 2: MATRICES, 3: GAINS + MATRICES}


class _Memo(NamedTuple):
    """What was read from a table under some settings."""

    settings: str
    readings: LinkReadings | None
    remarks: Remarks


def _cached_readings(
    table: Table, settings: ChannelSettings, matrices: bool
) -> LinkReadings | None:
    """Read the table once for all the trials of a sweep, and repeat its remarks for each.

    The result is kept in `table.memo`. It is None if the table has no source and destination.
    """
    values = [getattr(settings, key) for key in _DECIDING_KEYS]
    deciding = repr([matrices, settings.positions is None, *values])
    memo: _Memo | None = table.memo.get("links")
    if memo is None or memo.settings != deciding:
        with collected() as remarks:
            columns = link_columns(table, settings)
            readings = read_readings(columns, settings, matrices) if columns else None
        memo = _Memo(deciding, readings, remarks)
        table.memo["links"] = memo
    for what in memo.remarks.unused.get(table.path.name, ()):
        unused(table.path, what)
    for sentence in memo.remarks.doubts:
        doubt(sentence)
    for key, value in memo.remarks.keys.items():
        chose(key, value)
    return memo.readings


def _user_nodes(source: str, settings: ChannelSettings, nodes: list[str], ends: Array) -> Array:
    """Return each user's transmitter and receiver, [2, user], as indices into `nodes`.

    `ends` is [2, reading], and holds each reading's source and destination in the same way.
    """
    present = np.unique(ends)
    with_self_link = np.unique(ends[0, ends[0] == ends[1]])
    if settings.pairs is None:
        if len(with_self_link) == len(present):  # The ids then name users, and not radios.
            return np.stack([present, present])
        lacking = nodes[np.setdiff1d(present, with_self_link)[0]]
        senders, hearers = ends[:, ends[0] != ends[1]]
        raise AmbiguityError(
            f"channel.pairs: is needed for {source}, where node '{lacking[:40]}' has no link to "
            "itself. List each user's [tx, rx].",
            "channel.pairs",
            [example_pairs([nodes[n] for n in senders], [nodes[n] for n in hearers])],
        )
    index = {nodes[number]: number for number in present.tolist()}
    named_pairs = user_pairs(source, settings.pairs, set(index))
    pairs = np.array([[index[node] for node in pair] for pair in named_pairs]).T
    in_two_roles = np.setdiff1d(np.intersect1d(*pairs), with_self_link)
    if len(in_two_roles):
        refuse_two_roles(nodes[in_two_roles[0]])
    return pairs


def _users_at(nodes: Array, node_of_user: Array) -> tuple[Array, Array]:
    """Find every (i, user) with `nodes[i] == node_of_user[user]`, and return the two as arrays."""
    by_node = np.argsort(node_of_user, kind="stable")
    starts = np.searchsorted(node_of_user[by_node], nodes, "left")
    counts = np.searchsorted(node_of_user[by_node], nodes, "right") - starts
    require_memory("channel.pairs", 80.0 * counts.sum(), "Use fewer pairs.")
    places = np.repeat(np.arange(len(nodes)), counts)
    # The matches of nodes[i] stand together in `by_node` from starts[i], and in the result too.
    shifts = counts.cumsum() - counts - starts
    return places, by_node[np.arange(len(places)) - shifts[places]]


class _Repeats(NamedTuple):
    """Readings, sorted so that those of one entry of the flattened channels stand together."""

    linear: Array  # [reading]
    entries: Array  # The entries that have any reading.
    starts: Array  # Where the readings of each of those begin in `linear`.
    counts: Array

    @property
    def longest(self) -> int:
        return int(self.counts.max(initial=1))

    def means(self, size: int) -> Array:
        """Return the mean reading of each of `size` entries, which is 0 where there is none."""
        means = np.zeros(size, self.linear.dtype)
        for count in np.unique(self.counts):
            alike = self.counts == count
            readings = self.linear[self.starts[alike, None] + np.arange(count)]
            means[self.entries[alike]] = readings.mean(1)
        return means

    def series(self, size: int) -> Array:
        """Return [time, entry]. An entry with fewer readings than the longest starts over."""
        series = np.zeros((self.longest, size), self.linear.dtype)
        times = np.arange(self.longest)[:, None]
        series[:, self.entries] = self.linear[self.starts + times % self.counts]
        return series


def _grouped(linear: Array, entries: Array) -> _Repeats:
    """Group readings by their entry, keeping their order in time."""
    order = np.argsort(entries, kind="stable")
    distinct, starts, counts = np.unique(entries[order], return_index=True, return_counts=True)
    return _Repeats(linear[order], distinct, starts, counts)


def _origin(readings: LinkReadings, draw: int, senders: Array, settings: ChannelSettings) -> str:
    """Say where a network came from. `senders` holds each user's transmitting node."""
    origin = readings.description
    if len(readings.draws) > 1:
        origin += f", draw {draw} of {len(readings.draws)} ('{readings.draw_names[draw][:20]}')"
    names = [readings.nodes[node] for node in senders]
    if settings.pairs is None and names != in_order(set(names)):
        origin += f"; users in the order {', '.join(name[:20] for name in names[:4])}, ..."
    return origin


def _network(source: str, readings: LinkReadings, draw: int, settings: ChannelSettings) -> Network:
    """Build the network between the users from the readings of one draw.

    It is sparse: the mean readings are [link, *shape], and `links` has each link's (tx, rx) as
    users. With `channel.series`, the readings themselves are [time, link, *shape].
    """
    taken = readings.draws[draw]
    if not len(taken):
        raise InputError(f"{source}: draw {draw} has no reading. Add some, or remove its rows.")
    pairs = _user_nodes(source, settings, readings.nodes, readings.ends[:, taken])
    users = pairs.shape[1]

    # A node may belong to several users or to none, so a reading may serve any number of links.
    sent, tx = _users_at(readings.ends[0, taken], pairs[0])
    heard, rx = _users_at(readings.ends[1, taken[sent]], pairs[1])
    taken = taken[sent[heard]]

    # A link is numbered tx * users + rx. Every direct link is stored, even without a reading.
    direct_links = np.arange(users) * (users + 1)
    links, link_of = np.unique(np.append(tx[heard] * users + rx, direct_links), return_inverse=True)
    link_size = math.prod(readings.shape)
    size = len(links) * link_size
    require_memory(source, 16.0 * size, "Use fewer pairs.")
    entries = link_of[:-users] * link_size + readings.entries[taken]
    repeats = _grouped(readings.linear[taken], entries)
    has_matrices = len(readings.shape) > 1
    if has_matrices and repeats.longest > 1 and not settings.series:
        message = f"{source}: repeats a coefficient. Set channel.series = true."
        raise AmbiguityError(message, "channel.series", [True])

    shape = (len(links), *readings.shape)
    means = repeats.means(size).reshape(shape)
    series = None
    if settings.series:
        require_memory(source, 32.0 * repeats.longest * size, "Use fewer pairs.")
        series = repeats.series(size).reshape(repeats.longest, *shape)
    return Network(
        means,
        _LINK_AXES[len(readings.shape)],
        np.stack(divmod(links, users), 1),
        series=series,
        origin=_origin(readings, draw, pairs[0], settings),
    )


def read_links(
    table: Table, settings: ChannelSettings, matrices: bool, trial: int | Array = 0
) -> Network | None:
    """Return the sparse network of a link table, or None if this is no link table.

    Repeated readings are averaged in linear power, and a pair that was never heard has gain 0.

    Args:
        matrices: Whether a link holds a matrix of coefficients, and not power gains.
        trial: Which draw to take, if the table has several. For an array of trials the network is
            dense, and its `series` holds their draws.
    """
    readings = _cached_readings(table, settings, matrices)
    if readings is None:
        return None
    source = str(table.path)
    draws = len(readings.draws)
    if draws == 1:
        return _network(source, readings, 0, settings)
    if np.max(trial) >= draws:
        raise too_few(source, draws)
    if not isinstance(trial, np.ndarray):
        return _network(source, readings, trial, settings)
    first = _network(source, readings, 0, settings).dense()
    networks = [_network(source, readings, draw, settings).dense() for draw in trial]
    if any(network.users != first.users for network in networks):
        raise InputError(f"{source}: its draws have different numbers of users. Set channel.pairs.")
    return replace(networks[0], series=np.stack([network.values for network in networks]))
