"""Who hears whom, and where the copies of each message are held.

A node is anyone who sends or listens. A trial is one of several independent runs that are computed
together, and all have the same routes.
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
        wanted: [pair], whether messages pass between the pair.
        audience: [node], the number of listeners that it sends to.
        starts: [listener + 1], where each listener's pairs begin.
        sender: [route], the node that it comes from.
        listener: [route], the node that holds it. A shared route has its sender here, which only
            serves to name a node if decoding fails.
        fanout: [route], the number of listeners that it serves.
        stream: [route], the stream that it carries.
        source: [stream], the node that sends it.
        heard: [stream], whether anybody listens to it.
        copies: [1, stream], the unicast copies of each message, or None if each is sent once.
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
            wanted: A mask [pair] of those that listen, or None for all.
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
        self.wanted = sends[pairs.senders] if wanted is None else wanted & sends[pairs.senders]
        self.audience = np.bincount(pairs.senders[self.wanted], minlength=self.nodes)
        self.starts = np.searchsorted(pairs.listeners, np.arange(self.listeners + 1))

        everyone = np.arange(self.nodes)
        self.sender: Array = everyone if self.shared else pairs.senders
        self.listener: Array = everyone if self.shared else pairs.listeners
        self.fanout = self.audience if self.shared else self.wanted.astype(int)
        self.stream = np.arange(len(self.sender)) if self.addressed else self.sender
        self._flat_streams = self.stream  # `stream_of` extends this to as many trials as it needs.

        self.source = pairs.senders if self.addressed else everyone
        self.heard = self.fanout > 0 if self.addressed else self.audience > 0
        self.copies = self.audience[None] if unicast and not self.addressed else None

    def to(self, listeners: Array) -> Array:
        """A mask [trial, route] of the routes that serve any listener in a mask [trial, node]."""
        if not self.shared:
            return np.asarray(listeners[:, self.listener] & self.wanted)
        if self.nodes <= FEW_NODES:
            return np.asarray(listeners @ self._hears)
        trials, nodes = listeners.nonzero()
        pairs, starts = ragged_rows(self.starts, nodes)
        trial_of_pair = np.repeat(trials, np.diff(starts))
        is_wanted = self.wanted[pairs]
        routes = np.zeros(listeners.shape, bool)
        routes[trial_of_pair[is_wanted], self.pairs.senders[pairs][is_wanted]] = True
        return routes

    @cached_property
    def _hears(self) -> Array:
        """The wanted pairs as a mask [listener, sender]."""
        table = np.zeros((self.nodes, self.nodes), bool)
        table[self.pairs] = self.wanted
        return table

    def streams_of(self, routes: Array) -> Array:
        """A mask [trial, stream] of the streams that feed any route in a mask [trial, route]."""
        if self.shared or self.addressed:  # Then each stream has exactly one route.
            return routes
        return self.by_sender(routes) > 0

    def stream_of(self, routes: Array, trials: int) -> Array:
        """The flat index into [trial, stream] for each of some flat indices into [trial, route]."""
        if len(self._flat_streams) < trials * len(self.stream):
            first_of_trial = len(self.source) * np.arange(trials)[:, None]
            self._flat_streams = (first_of_trial + self.stream).ravel()
        return np.asarray(self._flat_streams[routes])

    def by_sender(self, values: Array) -> Array:
        """The sums [trial, node] of integers [trial, route] over each sender's routes."""
        trials = len(values)
        flat_senders = self.nodes * np.arange(trials)[:, None] + self.sender
        sums = np.bincount(flat_senders.ravel(), values.ravel(), trials * self.nodes)
        return sums.astype(int).reshape(trials, self.nodes)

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
        reduced = np.full((len(values), self.listeners), unheard)
        reduced[:, has_pairs] = operation.reduceat(values, first_pairs, axis=1, dtype=int)
        return reduced
