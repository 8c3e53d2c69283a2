"""What link schedulers share: each link is off, or on at its even share of power, on each carrier.

Levels are physical, without the SNR gap, and are ratios to the noise at the receiver that gets
them: an SNR for a signal, and an INR for interference. A link's peers are the links that it
disturbs or is disturbed by. A node is a link's number within its trial. A row is one link of one
trial, and the rows go trial by trial.

A `SoundingView` is the whole network as the schedulers may see it. Its `present` [trial, node]
marks the links that take part, `pairs` lists the peers, and `background` [row, carrier] is the
interference from the links that take no part.
"""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias, cast

import numpy as np
from annotated_types import Ge, Le

from ....channels.radio.siso_coupling import DenseGains, Gains, SparseGains, StackedGains
from ....channels.signaling.routes import Pairs
from ....core.arrays import Array
from ....core.errors import InputError
from ...problems.base import Problem
from ...problems.radio.problem import RadioProblem
from ...problems.siso.problem import SisoLocal
from ...protocol import Can, PerUser
from ..script import SoundingView

SCHEDULABLE = Can.RESPOND | Can.POWERS
Priority: TypeAlias = Literal["weighted-rate", "snr", "index", "random"]
Decibels: TypeAlias = Annotated[float, Ge(-300), Le(300)]
AGREED_BEFOREHAND = ("index", "random")  # These priorities need no signaling.


def require_links_may_be_off(name: str, problem: Problem) -> None:
    """Refuse a utility that has no value at a rate of 0. `name` is the method's."""
    if isinstance(problem, RadioProblem) and problem.data.utility.undefined_at_zero:
        raise InputError(
            f"problem.utility: '{name}' switches links off, and this utility has no value at a "
            "rate of 0. Use 'sum-rate' or 'geometric-mean'."
        )


def require_fixed_channels(name: str, problem: Problem) -> None:
    """Refuse channels that change from round to round. `name` is the method's."""
    if problem.dynamics.varies:
        raise InputError(
            f"method.name: '{name}' needs several rounds on one channel, and here each round has "
            "its own. Keep the channel fixed and sweep over trials, or use 'greedy'."
        )


def _cross_gains(channel: Gains, receivers: Array, senders: Array) -> Array:
    """The gains from `senders` to `receivers` in each trial, [row, carrier, peer].

    Both are nodes, and broadcast to [node, peer]. A link's gain to itself counts as 0.
    """
    if isinstance(channel, StackedGains):
        gains = channel.cross[:, :, receivers, senders].swapaxes(1, 2)
        return gains.reshape(len(channel.direct), *gains.shape[2:])
    if isinstance(channel, DenseGains):
        return channel.cross[:, senders, receivers].swapaxes(0, 1)
    assert isinstance(channel, SparseGains)
    return _sparse_cross_gains(channel, receivers, senders)


def _sparse_cross_gains(channel: SparseGains, receivers: Array, senders: Array) -> Array:
    """`_cross_gains` by a search among the listed pairs. A pair that is not listed has gain 0.

    The channel lists its pairs by sender. `starts` says where each sender's begin, `targets` has
    their receivers, and `cross` [carrier, pair] their gains. `channel.receivers` is a count.
    """
    nodes = channel.receivers
    listed_senders = np.repeat(np.arange(nodes), np.diff(channel.starts))
    # A pair's key is sender·nodes + receiver. One more key, above all, keeps each search in range.
    keys = np.append(listed_senders * nodes + channel.targets, nodes**2)
    listed_gains = np.pad(channel.cross, ((0, 0), (0, 1)))

    wanted_keys = senders * nodes + receivers
    order = np.argsort(keys)
    places = order[np.searchsorted(keys[order], wanted_keys)]
    is_listed = keys[places] == wanted_keys
    return np.asarray((listed_gains[:, places] * is_listed).swapaxes(0, 1))


def _peer_table(pairs: Pairs, nodes: int) -> Array:
    """Each node's peers in their order, [node, peer], padded with the node itself."""
    counts = np.bincount(pairs.listeners, minlength=nodes)
    peers = np.repeat(np.arange(nodes)[:, None], counts.max(), 1)
    peers[np.arange(counts.max()) < counts[:, None]] = pairs.senders
    return peers


def of_peers(values: Array, peers: Array) -> Array:
    """The `values` [row, carrier] of each row's `peers` [row, peer], as [row, carrier, peer]."""
    return np.take(values.T, peers, 1).swapaxes(0, 1)


@dataclass(frozen=True)
class Levels(PerUser):
    """The SNRs and INRs of the links when all of them are on."""

    peers: Array  # [row, peer]: the rows of its peers, padded with its own
    snr: Array  # [row, carrier]. It is 0 for a link that takes no part, or whose weight is 0.
    caused: Array  # [row, carrier, peer]: its INR at each peer
    suffered: Array  # [row, carrier, peer]: each peer's INR at its own receiver


def levels_at_full_power(view: SoundingView) -> Levels:
    """The levels of a network. Interference from those that take no part counts as noise."""
    users = cast(SisoLocal, view.users)
    trials, nodes = view.present.shape
    power = users.limits.uniform()
    noise = users.noise + view.background

    own_nodes = np.arange(nodes)[:, None]
    peer_nodes = _peer_table(view.pairs, nodes)
    first_rows = nodes * np.arange(trials)[:, None, None]
    peers = (peer_nodes + first_rows).reshape(trials * nodes, -1)
    gains_to_peers = _cross_gains(users.channel, receivers=peer_nodes, senders=own_nodes)
    gains_from_peers = _cross_gains(users.channel, receivers=own_nodes, senders=peer_nodes)

    contends = view.present.ravel() & (users.weights > 0)
    return Levels(
        peers=peers,
        snr=users.gap * users.channel.direct * power / noise * contends[:, None],
        caused=gains_to_peers * power[:, :, None] / of_peers(noise, peers),
        suffered=gains_from_peers * of_peers(power, peers) / noise[:, :, None],
    )


def by_priority(priority: Priority, view: SoundingView, snr: Array) -> Array:
    """The nodes in the order in which they choose, [trial, rank, carrier]. Ties go by index."""
    users = cast(SisoLocal, view.users)
    trials, nodes = view.present.shape
    if priority == "weighted-rate":
        score = users.weights[:, None] * np.log1p(snr / users.gap)
    elif priority == "random":
        draws = np.concatenate([rng.random(nodes) for rng in view.trials("priority")])
        score = np.broadcast_to(draws[:, None], snr.shape)
    elif priority == "snr":
        score = snr
    else:
        score = np.zeros_like(snr)  # All tie, so the index decides.
    return np.argsort(-score.reshape(trials, nodes, -1), 1, kind="stable")
