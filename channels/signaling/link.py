"""The signaling link: prices are coded, then lost, delayed or delivered."""

from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, ragged_rows
from ...core.streams import Streams
from .frames import Frame, Sizes, Traffic, notice
from .price_coder import PriceCoder
from .prices import Prices
from .settings import LinkSettings


class Pairs(NamedTuple):
    """Who needs whose price, ordered by listener and then by sender."""

    listeners: Array
    senders: Array


class Parcel(NamedTuple):
    """Deliveries that were sent together and arrive together."""

    due: tuple[int, int]  # round and turn
    sent_round: int
    routes: Array
    values: Array  # this and the rest are indexed by sender, or like `routes` if addressed
    sequence: Array
    whole: Array
    bits: Array


class Link:
    """Keeps the newest price on each route.

    A route is a sender and one listener. Where all listeners fare alike, it is a sender and all
    its listeners, so that one copy of each price is enough.
    """

    STATE = (
        *("held", "held_sequence", "current_at", "outage", "outage_round"),
        *("heard", "heard_bits", "missed", "due"),
    )

    def __init__(
        self,
        settings: LinkSettings,
        sizes: Sizes,
        pairs: Pairs,
        streams: Streams,
        wanted: Array | None = None,
        uneven: bool = False,
        in_turns: bool = False,
        on_request: bool = False,
    ) -> None:
        """`wanted` marks the pairs above the cut-off, and `uneven` says listeners may fare apart.

        `in_turns` says that prices are sent only for the listeners whose turn it is. `on_request`
        says that listeners know when a price has changed, and ask for one that they missed.
        """
        self.in_turns, self.on_request = in_turns, on_request
        self.addressed = in_turns and settings.delivery == "unicast" and len(pairs.senders) > 0
        self.settings, self.sizes, self.pairs, self.streams = settings, sizes, pairs, streams
        self.nodes = nodes = len(sizes.scalars)
        loss = settings.loss_rates(nodes)
        lossy = bool(np.any(settings.loss))
        least, most = settings.delays
        self.shared = not (uneven or settings.impairs_listeners or self.addressed)
        self.wanted = np.ones(len(pairs.senders), bool) if wanted is None else wanted
        audience = np.bincount(pairs.senders[self.wanted], minlength=nodes) * sizes.sends
        self.audience = audience
        self.starts = np.searchsorted(pairs.listeners, np.arange(nodes + 1))
        if self.shared:
            self.sender, self.fanout = np.arange(nodes), audience
        else:
            self.sender, self.fanout = pairs.senders, self.wanted * sizes.sends[pairs.senders] * 1
        sources = pairs.senders if self.addressed else np.arange(nodes)
        self.stream = np.arange(len(sources)) if self.addressed else self.sender  # of each route
        self.has_listener = (self.fanout if self.addressed else audience) > 0  # of each stream
        copies = audience if settings.delivery == "unicast" and not self.addressed else None
        self.coder = PriceCoder(settings, sizes, sources, copies, lossy or uneven or least < most)
        self.loss = loss[pairs.listeners, pairs.senders] if lossy else None
        routes = len(self.sender)
        self.held = np.zeros((routes, sizes.width))
        self.held_sequence = np.zeros(routes, int)
        self.current_at = np.zeros(routes, int)  # the last round in which `held` was the price
        self.outage, self.outage_round = np.zeros(routes, bool), 0
        self.heard, self.heard_bits = np.zeros(routes, int), np.zeros(routes, int)
        self.missed = np.zeros(nodes, int)  # deliveries dropped, by listener
        self.due = 0
        self.in_flight: list[Parcel] = []
        self.open = self.usable = self.fanout > 0

    def connect(self, alive: Array, side: Array, asking: Array | None = None) -> None:
        """Prices reach a listener that is alive and on the sender's side of every partition."""
        listeners, senders = self.pairs
        self.usable = self.fanout > 0
        if not self.shared:
            self.open = self.usable & alive[listeners] & (side[listeners] == side[senders])
            self.usable = self.open & alive[senders]
        if asking is not None and not asking.all():  # nobody renews a price for the others
            self.usable = self.usable & self._routes_to(asking)

    def _routes_to(self, listeners: Array) -> Array:
        pairs = ragged_rows(self.starts, listeners.nonzero()[0])[0]
        pairs, routes = pairs[self.wanted[pairs]], np.zeros(len(self.sender), bool)
        routes[self.pairs.senders[pairs] if self.shared else pairs] = True
        return routes

    def _streams_of(self, routes: Array) -> Array:
        return np.bincount(self.stream[routes], minlength=len(self.has_listener)) > 0

    def _break_silence(
        self, silent: Array, asking: Array, round_: int
    ) -> tuple[Array, list[Traffic]]:
        """The silent streams that repeat their price, since a listener may have missed it."""
        coder = self.coder
        waited = round_ - coder.last_round
        if not self.on_request:
            return silent & coder.lossy & (waited >= self.settings.refresh), []
        overdue = silent & (waited > self.settings.delays[1])
        missing = asking & overdue[self.stream] & (self.held_sequence < coder.changed[self.stream])
        requests = []
        if missing.any():
            requests.append(notice(Frame.RESEND, self.pairs.listeners[missing], round_))
        return self._streams_of(missing), requests

    def transmit(
        self,
        prices: Array,
        speaking: Array,
        forced: Array,
        now: tuple[int, int],
        listeners: Array | None = None,
    ) -> list[Traffic]:
        """Send the speakers' prices, and deliver all that is due. `forced` overrides silence.

        With `listeners`, only the prices that these nodes need are sent.
        """
        round_, turn = now
        coder, asking = self.coder, self.usable
        if self.addressed:
            prices, speaking, forced = (each[coder.sources] for each in (prices, speaking, forced))
        speaking = speaking & self.has_listener
        if listeners is not None:
            needed = self._routes_to(listeners)
            speaking, asking = speaking & self._streams_of(needed), asking & needed
        if self.coder.copies is not None:  # in unicast, one frame for each listener that needs it
            self.coder.copies = self.audience
            if listeners is not None:
                self.coder.copies = np.bincount(self.sender[needed], minlength=self.nodes)
        repeats, traffic = np.zeros_like(speaking), list[Traffic]()
        if self.settings.threshold is not None:
            silent = speaking & ~forced & coder.unchanged(prices)
            repeats, traffic = self._break_silence(silent, asking, round_)
            silent, repeats = silent & ~repeats, repeats & self.on_request
            in_step = self.held_sequence >= coder.changed[self.stream]
            self.current_at[(silent | repeats)[self.stream] & in_step] = round_
            speaking = speaking & ~silent
        traffic += coder.send(prices, speaking, repeats, round_)
        routes = (speaking[self.stream] & (self.fanout > 0)).nonzero()[0]
        if listeners is not None and self.coder.copies is not None:
            routes = routes[needed[routes]]
        self.due += int(self.fanout[routes].sum())
        if self.loss is not None:
            routes = self._drop(routes, self._lost(self.loss, now)[routes])
        if not self.shared:
            routes = self._drop(routes, ~self.open[routes])
        least, most = self.settings.delays
        contents = [coder.reference, coder.sequence, coder.whole, coder.bits]
        if most and len(routes) and not self.addressed:
            contents = [array.copy() for array in contents]
        by_delay = [(least, routes)]
        if least < most:
            delays = self.streams("delay", *now).integers(least, most + 1, len(self.sender))[routes]
            by_delay = [(int(delay), routes[delays == delay]) for delay in np.unique(delays)]
        for delay, some in by_delay:
            if len(some):
                own = [array[some] for array in contents] if self.addressed else contents
                self.in_flight.append(Parcel((round_ + delay, turn), round_, some, *own))
        arrived = [parcel for parcel in self.in_flight if parcel.due <= now]
        self.in_flight = [parcel for parcel in self.in_flight if parcel.due > now]
        for index, parcel in enumerate(arrived):
            traffic += self._receive(parcel, (*now, index))
        return traffic

    def _lost(self, loss: Array, now: tuple[int, int]) -> Array:
        burst = self.settings.burst
        if burst is None:
            return self.streams("loss", *now).random(len(loss)) < loss
        while self.outage_round < now[0]:  # a two-state (Gilbert) chain, one step a round
            enter = loss / (burst * (1 - loss)) if self.outage_round else loss
            self.outage_round += 1
            chance = np.where(self.outage, 1 - 1 / burst, enter)
            self.outage = self.streams("outage", self.outage_round).random(len(loss)) < chance
        return self.outage

    def _drop(self, routes: Array, dropped: Array) -> Array:
        self.missed += np.bincount(self.pairs.listeners[routes[dropped]], minlength=self.nodes)
        return np.asarray(routes[~dropped])

    def _receive(self, parcel: Parcel, moment: tuple[int, int, int]) -> list[Traffic]:
        routes = parcel.routes
        if not self.shared:
            routes = self._drop(routes, ~self.open[routes])
        rows = np.searchsorted(parcel.routes, routes) if self.addressed else self.sender[routes]
        self.heard[routes] += 1
        self.heard_bits[routes] += parcel.bits[rows]
        ahead = parcel.sequence[rows] - self.held_sequence[routes]
        useful = (ahead > 0) & (parcel.whole[rows] | (ahead == 1))
        traffic = []
        if not useful.all():
            broken = (ahead > 0) & ~useful  # a change whose predecessor never came
            if broken.any():
                self.coder.must_resend[self.stream[routes[broken]]] = True
                traffic.append(
                    notice(Frame.RESEND, self.pairs.listeners[routes[broken]], moment[0])
                )
            routes, rows = routes[useful], rows[useful]
        values = parcel.values[rows]
        if self.settings.relative_noise:
            draw = self.streams("relative noise", *moment).standard_normal(values.shape)
            values = values * (1 + self.settings.relative_noise * draw)
        self.held[routes] = values
        self.held_sequence[routes] = parcel.sequence[rows]
        self.current_at[routes] = parcel.sent_round
        return traffic

    def forget(self, senders: Array) -> None:
        """Expire these nodes' prices. Their next message is a whole one."""
        self.held[senders[self.sender]] = 0
        self.coder.must_resend = self.coder.must_resend | senders[self.coder.sources]

    def prices(self, error_scalars: int, now: tuple[int, int]) -> Prices:
        """What every node holds. `error_scalars` is the size of the total that a user pays."""
        error = None
        if self.settings.noise and self.sizes.width:
            draw = self.streams("price noise", *now).standard_normal((self.nodes, error_scalars))
            error = self.settings.noise * draw
        if self.shared:
            return Prices(self.held, error=error)
        return Prices(self.held, self.sender, self.starts, error)

    def oldest(self, round_: int, listeners: Array | None = None) -> Array:
        """For each listener, the round of the oldest price that could have been renewed."""
        usable = self.usable if listeners is None else self.usable & self._routes_to(listeners)
        if self.shared:
            return np.full(self.nodes, self.current_at[usable].min(initial=round_))
        oldest = np.full(self.nodes, round_)
        np.minimum.at(oldest, self.pairs.listeners[usable], self.current_at[usable])
        return oldest

    def most_bits(self) -> int:
        """An upper bound on the payload bits of a round's prices."""
        once_for_each = self.in_turns and not self.addressed
        return int(self.coder.most_bits() @ (self.audience if once_for_each else self.has_listener))

    def overdue(self, round_: int, max_staleness: int) -> Array:
        """The senders that must speak now, for their price to arrive before it is too old."""
        late = round_ + self.settings.delays[1] - self.current_at > max_staleness
        return np.bincount(self.sender[late & self.usable], minlength=self.nodes) > 0

    def received(self) -> tuple[Array, Array]:
        """The price messages and bits that each node has received."""
        listeners, senders = self.pairs
        routes = senders if self.shared else slice(None)
        return (
            np.bincount(listeners, self.heard[routes], self.nodes).astype(int),
            np.bincount(listeners, self.heard_bits[routes], self.nodes).astype(int),
        )

    def deliveries(self) -> dict[str, int]:
        return {
            "due": self.due,
            "made": int(self.heard @ self.fanout),
            "dropped": int(self.missed.sum()),
            "in_flight": sum(int(self.fanout[parcel.routes].sum()) for parcel in self.in_flight),
        }

    def snapshot(self) -> dict[str, Any]:
        return {
            "routes": {name: getattr(self, name) for name in self.STATE},
            "coder": {name: getattr(self.coder, name) for name in self.coder.STATE},
            "in_flight": [list(parcel) for parcel in self.in_flight],
        }

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved["routes"])
        vars(self.coder).update(saved["coder"])
        self.in_flight = [Parcel(tuple(due), *rest) for due, *rest in saved["in_flight"]]
