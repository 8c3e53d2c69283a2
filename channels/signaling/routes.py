"""Who hears whom, and where the copies of each message are held.

A node is anyone who sends or listens. A trial is one of several independent runs that are computed
together. All have the same routes, but a route that one trial uses can lie idle in another.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, ragged_rows

FEW_NODES = 64  # Up to so many nodes, a table of all pairs is faster than their list.


class Pairs(NamedTuple):
    """Who needs whose messages. Both fields are [pair], ordered by listener and then by sender."""

    listeners: Array
    senders: Array

    def mutual(self, nodes: int) -> "Pairs":
        """These pairs together with the reverse of each, in a network of so many nodes."""
        all_hear_all = len(self.senders) == nodes * (nodes - 1)
        if all_hear_all:
            return self
        listeners = self.listeners.astype(int)
        senders = self.senders.astype(int)
        # With each pair as the one number listener·nodes + sender, a union also sorts them.
        numbered = np.union1d(listeners * nodes + senders, senders * nodes + listeners)
        return Pairs(*np.divmod(numbered, nodes))


class Routes:
    """The maps between the nodes, pairs, streams and routes of one kind of message.

    A stream is what one encoder sends. It belongs to a node, or to a pair where each message is
    `addressed` to one listener. A route is where one copy of a stream is held. It belongs to a
    pair, or to a sender where all its listeners fare alike and so one copy is `shared`.

    Attributes:
        wanted: [trial or 1, pair], whether messages pass between the pair.
        audience: [trial or 1, node], the number of listeners that it sends to.
        starts: [listener + 1], where each listener's pairs begin.
        sender: [route], the node that it comes from.
        listener: [route], the node that holds it. A shared route has its sender here, which only
            serves to name a node if decoding fails.
        fanout: [trial or 1, route], the number of listeners that it serves.
        stream: [route], the stream that it carries.
        source: [stream], the node that sends it.
        heard: [trial or 1, stream], whether anybody listens to it.
        copies: [trial or 1, stream], the unicast copies of each message, or None for one.
    """

    def __init__(
        self,
        pairs: Pairs,
        sends: Array,
        wanted: Array | None = None,
        listeners: int | None = None,
        *,
        shared: bool = True,
        unicast: bool = False,
        addressed: bool = False,
    ) -> None:
        """Lay out the streams and the routes.

        Args:
            pairs: Who could hear whom.
            sends: A mask [node] of those that have messages.
            wanted: A mask [trial or 1, pair] of those that listen, or None for all. Trials can
                differ in it only if copies are not `shared`.
            listeners: The number of listeners, if it is not the number of nodes.
            shared: Whether all listeners of a sender fare alike.
            unicast: Whether a message is sent once for each listener.
            addressed: Whether each listener's messages are coded for it alone.
        """
        self.pairs = pairs
        self.nodes = len(sends)
        self.listeners = listeners or self.nodes
        self.addressed = addressed and len(pairs.senders) > 0
        self.shared = shared and not self.addressed
        self._has_copies = unicast and not self.addressed
        self.starts = np.searchsorted(pairs.listeners, np.arange(self.listeners + 1))

        everyone = np.arange(self.nodes)
        self.sender: Array = everyone if self.shared else pairs.senders
        self.listener: Array = everyone if self.shared else pairs.listeners
        self.stream = np.arange(len(self.sender)) if self.addressed else self.sender
        self._flat_streams = self.stream  # `stream_of` extends this to as many trials as it needs.

        self.source = pairs.senders if self.addressed else everyone

        has_sender = sends[None, pairs.senders]
        self._set_wanted(has_sender if wanted is None else wanted & has_sender)

    def _set_wanted(self, wanted: Array) -> None:
        """Let messages pass between the pairs that this mask [trial or 1, pair] marks."""
        self.wanted = wanted
        self.audience = _sums_by_node(wanted, self.pairs.senders, self.nodes)
        self.fanout = self.audience if self.shared else wanted.astype(int)
        self.heard = self.fanout > 0 if self.addressed else self.audience > 0
        self.copies = self.audience if self._has_copies else None

    def keep(self, trials: Array) -> None:
        """Go on with only these trials of the stack."""
        if len(self.wanted) > 1:
            self._set_wanted(self.wanted[trials])

    def deliveries(self, messages: Array) -> Array:
        """The deliveries [trial] that so many messages on each route [trial, route] amount to."""
        return np.asarray(np.vecdot(messages, self.fanout))

    def to(self, listeners: Array) -> Array:
        """A mask [trial, route] of the routes that serve any listener in a mask [trial, node]."""
        if not self.shared:
            return np.asarray(listeners[:, self.listener] & self.wanted)
        if self.nodes <= FEW_NODES:
            return np.asarray(listeners @ self._hears)
        trials, nodes = listeners.nonzero()
        pairs, starts = ragged_rows(self.starts, nodes)
        trial_of_pair = np.repeat(trials, np.diff(starts))
        is_wanted = self.wanted[0, pairs]
        routes = np.zeros(listeners.shape, bool)
        routes[trial_of_pair[is_wanted], self.pairs.senders[pairs][is_wanted]] = True
        return routes

    @cached_property
    def _hears(self) -> Array:
        """The wanted pairs as a mask [listener, sender]."""
        table = np.zeros((self.nodes, self.nodes), bool)
        table[self.pairs] = self.wanted[0]
        return table

    def streams_of(self, routes: Array) -> Array:
        """A mask [trial, stream] of the streams that feed any route in a mask [trial, route]."""
        if self.shared or self.addressed:  # Then each stream has exactly one route.
            return routes
        return self.by_sender(routes) > 0

    def stream_of(self, routes: Array, trials: int) -> Array:
        """The flat index into [trial, stream] for each of some flat indices into [trial, route].

        `trials` is the number of trials in the stack.
        """
        if len(self._flat_streams) < trials * len(self.stream):
            first_of_trial = len(self.source) * np.arange(trials)[:, None]
            self._flat_streams = (first_of_trial + self.stream).ravel()
        return np.asarray(self._flat_streams[routes])

    def by_sender(self, values: Array) -> Array:
        """The sums [trial, node] of integers [trial, route] over each sender's routes."""
        return _sums_by_node(values, self.sender, self.nodes)

    def by_listener(self, values: Array) -> Array:
        """The sums [trial, listener] of integers [trial, route] over each listener's routes."""
        by_pair = values[:, self.pairs.senders] if self.shared else values
        return self.over_listeners(np.add, by_pair, 0)

    def over_listeners(self, operation: np.ufunc, values: Array, unheard: int) -> Array:
        """Reduce integers [trial, pair] over each listener's pairs, to [trial, listener].

        A listener that has no pair gets the value `unheard`.
        """
        has_pairs = self.starts[1:] > self.starts[:-1]
        first_pairs = self.starts[:-1][has_pairs]
        if has_pairs.all():
            return operation.reduceat(values, first_pairs, axis=1, dtype=int)
        reduced = np.full((len(values), self.listeners), unheard)
        reduced[:, has_pairs] = operation.reduceat(values, first_pairs, axis=1, dtype=int)
        return reduced


def _sums_by_node(values: Array, owners: Array, nodes: int) -> Array:
    """The sums [trial, node] of integers [trial, column], where `owners` has each column's node."""
    trials = len(values)
    flat_owners = nodes * np.arange(trials)[:, None] + owners
    sums = np.bincount(flat_owners.ravel(), values.ravel(), trials * nodes)
    return sums.astype(int).reshape(trials, nodes)
