"""The order of a file's nodes, and the users that `channel.pairs` makes of them.

A node is a radio that a file names. A user is a pair of nodes: a transmitter and its receiver.
"""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from ....core.errors import InputError
from ....core.keys import Value
from ...radio.network import Network
from ...settings import ChannelSettings
from .table import node_id


def _by_value(labels: set[str]) -> list[str] | None:
    """Sort labels as numbers, and return None if one of them is no number."""
    try:
        return sorted(sorted(labels), key=lambda label: float(label.replace(",", ".")))
    except ValueError:
        return None


def _natural_key(label: str) -> list[tuple[int, str]]:
    """Make a sort key in which runs of digits compare as numbers: by length, and then as text."""
    parts = re.split(r"0*([0-9]+)", label)  # The parts at odd places are the digits.
    return [(len(part) if place % 2 else 0, part) for place, part in enumerate(parts)]


def in_text_order(labels: set[str]) -> list[str]:
    """Sort labels by value if all are numbers, and otherwise as text: n10 before n2."""
    return _by_value(labels) or sorted(labels)


def in_order(labels: set[str]) -> list[str]:
    """Sort labels by value if all are numbers, and otherwise as people count: n2 before n10."""
    return _by_value(labels) or sorted(sorted(labels), key=_natural_key)


def user_pairs(name: object, given: Value, nodes: set[str]) -> list[tuple[str, str]]:
    """Return each user's (transmitter, receiver) as ids.

    Args:
        name: The file, for messages.
        given: The value of `channel.pairs`.
        nodes: The ids in the file. Any other node is refused.
    """
    pairs = [(node_id(tx), node_id(rx)) for tx, rx in given]
    if not pairs:
        raise InputError("channel.pairs: is empty. List each user's [tx, rx].")
    unknown = [node for pair in pairs for node in pair if node not in nodes]
    if unknown:
        some = ", ".join(in_order(nodes)[:12])
        if len(nodes) > 12:
            some += ", ..."
        raise InputError(
            f"channel.pairs: node {unknown[0]} is not in {name}. Its nodes are {some}."
        )
    return pairs


def refuse_two_roles(node: str) -> NoReturn:
    """Raise for a node that transmits and receives, and whose self-interference is unknown."""
    raise InputError(
        f"channel.pairs: node {node} both transmits and receives, and the table has no gain from "
        "it to itself. Give each node one role."
    )


def between_pairs(
    network: Network, labels: list[str], settings: ChannelSettings, source: str
) -> Network:
    """Cut the users' channels out of a network between all nodes, if `channel.pairs` is set.

    `labels` are the nodes' ids. If there are none, the nodes are numbered from 0.

    `network` is dense, with each node as a transmitter and as a receiver. In the result, user k has
    the two nodes of pair k. `source` names the file, for messages.
    """
    if settings.pairs is None:
        return network
    labels = labels or [str(number) for number in range(network.users)]
    place = {label: number for number, label in enumerate(labels)}
    pairs = user_pairs(source, settings.pairs, set(place))
    tx, rx = np.array([[place[node] for node in pair] for pair in pairs]).T
    return network.between(rx, tx)


def example_pairs(senders: Sequence[str], hearers: Sequence[str]) -> list[list[str]]:
    """Pick the first two links that share no node, to show how `channel.pairs` is written.

    Link i leads from `senders[i]` to `hearers[i]`. Each pair is [tx, rx], and is offered with an
    error.
    """
    pairs: list[list[str]] = []
    for link in zip(senders, hearers, strict=False):
        if len(pairs) < 2 and not any(node in pair for pair in pairs for node in link):
            pairs.append(list(link))
    return pairs
