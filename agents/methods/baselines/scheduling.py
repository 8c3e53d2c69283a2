"""What link schedulers share: each link is off, or on at its even share of power, on each carrier.

Levels are physical, without the SNR gap, and are ratios to the victim's noise.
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
AGREED_BEFOREHAND = ("index", "random")


def require_links_may_be_off(name: str, problem: Problem) -> None:
    if isinstance(problem, RadioProblem) and problem.data.utility.floored:
        raise InputError(
            f"problem.utility: '{name}' switches links off, and this utility has no value at a "
            "rate of 0. Use 'sum-rate' or 'geometric-mean'."
        )


def require_fixed_channels(name: str, problem: Problem) -> None:
    if problem.dynamics.varies:
        raise InputError(
            f"method.name: '{name}' needs several rounds on one channel, and here each round has "
            "its own. Keep the channel fixed and sweep over trials, or use 'greedy'."
        )


def _gains(channel: Gains, receivers: Array, senders: Array) -> Array:
    """[row, carrier, k], for nodes [node, k] of each trial. A user's own gain counts as 0."""
    if isinstance(channel, StackedGains):
        gains = channel.cross[:, :, receivers, senders].swapaxes(1, 2)
        return gains.reshape(len(channel.direct), *gains.shape[2:])
    if isinstance(channel, DenseGains):
        return channel.cross[:, senders, receivers].swapaxes(0, 1)
    assert isinstance(channel, SparseGains)
    nodes = channel.receivers
    owners = np.repeat(np.arange(nodes), np.diff(channel.starts))
    keys, wanted = (
        np.append(owners * nodes + channel.targets, nodes**2),
        senders * nodes + receivers,
    )
    order = np.argsort(keys)
    places = order[np.searchsorted(keys[order], wanted)]
    gains = np.pad(channel.cross, ((0, 0), (0, 1)))[:, places] * (keys[places] == wanted)
    return np.asarray(gains.swapaxes(0, 1))


def _padded(pairs: Pairs, nodes: int) -> Array:
    """[node, k]: each node's peers in their order, and then itself."""
    counts = np.bincount(pairs.listeners, minlength=nodes)
    peers = np.repeat(np.arange(nodes)[:, None], counts.max(), 1)
    peers[np.arange(counts.max()) < counts[:, None]] = pairs.senders
    return peers


def of_peers(values: Array, peers: Array) -> Array:
    """[row, carrier] -> [row, carrier, k]."""
    return np.take(values.T, peers, 1).swapaxes(0, 1)


@dataclass(frozen=True)
class Levels(PerUser):
    """With every link on."""

    peers: Array  # [row, k]: the rows that it disturbs or is disturbed by, padded with its own
    snr: Array  # [row, carrier]; 0 for a link that takes no part, or that is worth nothing
    caused: Array  # [row, carrier, k]: its INR at each peer
    suffered: Array  # and each peer's INR at its own receiver


def levels(view: SoundingView) -> Levels:
    users, (trials, nodes) = cast(SisoLocal, view.users), view.present.shape
    power, floor = users.limits.uniform(), users.noise + view.background
    within, own = _padded(view.pairs, nodes), np.arange(nodes)[:, None]
    peers = (within + nodes * np.arange(trials)[:, None, None]).reshape(trials * nodes, -1)
    wanted = view.present.ravel() & (users.weights > 0)
    return Levels(
        peers,
        users.gap * users.channel.direct * power / floor * wanted[:, None],
        _gains(users.channel, within, own) * power[:, :, None] / of_peers(floor, peers),
        _gains(users.channel, own, within) * of_peers(power, peers) / floor[:, :, None],
    )


def by_priority(priority: Priority, view: SoundingView, snr: Array) -> Array:
    """[trial, place, carrier]: the nodes, with the first to choose first. Ties go by index."""
    users, (trials, nodes) = cast(SisoLocal, view.users), view.present.shape
    if priority == "weighted-rate":
        worth = users.weights[:, None] * np.log1p(snr / users.gap)
    elif priority == "random":
        draws = np.concatenate([rng.random(nodes) for rng in view.trials("priority")])
        worth = np.broadcast_to(draws[:, None], snr.shape)
    else:
        worth = snr * (priority == "snr")
    return np.argsort(-worth.reshape(trials, nodes, -1), 1, kind="stable")
