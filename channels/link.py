"""The signaling link: prices are coded, then lost, delayed or delivered."""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .frames import Frame, Sizes, Traffic, notice
from .link_settings import LinkSettings
from .price_coder import PriceCoder
from .prices import Prices
from .streams import Streams


class Pairs(NamedTuple):
    """Who needs whose price, ordered by listener and then by sender."""

    listeners: Array
    senders: Array


class Parcel(NamedTuple):
    """Deliveries that were sent together and arrive together."""

    due: tuple[int, int]  # round and turn
    sent_round: int
    routes: Array
    values: Array  # this and the rest are indexed by sender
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
    ) -> None:
        """`wanted` marks the pairs above the cut-off; `uneven` says listeners may fare apart."""
        self.settings, self.sizes, self.pairs, self.streams = settings, sizes, pairs, streams
        self.nodes = nodes = len(sizes.scalars)
        loss = settings.loss_rates(nodes)
        lossy = bool(np.any(settings.loss))
        least, most = settings.delays
        self.shared = not (uneven or settings.impairs_listeners)
        self.wanted = np.ones(len(pairs.senders), bool) if wanted is None else wanted
        audience = np.bincount(pairs.senders[self.wanted], minlength=nodes) * sizes.sends
        self.coder = PriceCoder(settings, sizes, audience, lossy or uneven or least < most)
        if self.shared:
            self.sender, self.fanout = np.arange(nodes), audience
        else:
            self.sender, self.fanout = pairs.senders, self.wanted * sizes.sends[pairs.senders] * 1
            self.starts = np.searchsorted(pairs.listeners, np.arange(nodes + 1))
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

    def connect(self, alive: Array, side: Array) -> None:
        """Prices reach a listener that is alive and on the sender's side of every partition."""
        if not self.shared:
            listeners, senders = self.pairs
            self.open = (self.fanout > 0) & alive[listeners] & (side[listeners] == side[senders])
            self.usable = self.open & alive[senders]

    def transmit(
        self, prices: Array, speaking: Array, forced: Array, now: tuple[int, int]
    ) -> list[Traffic]:
        """Send the speakers' prices, and deliver all that is due. `forced` overrides silence."""
        round_, turn = now
        coder = self.coder
        speaking = speaking & self.sizes.sends
        if self.settings.threshold is not None:
            silent = speaking & ~forced & coder.silent(prices, round_)
            in_step = self.held_sequence == coder.sequence[self.sender]
            self.current_at[silent[self.sender] & in_step] = round_
            speaking = speaking & ~silent
        traffic = coder.send(prices, speaking, round_)
        routes = (speaking[self.sender] & (self.fanout > 0)).nonzero()[0]
        self.due += int(self.fanout[routes].sum())
        if self.loss is not None:
            routes = self._drop(routes, self._lost(self.loss, now)[routes])
        if not self.shared:
            routes = self._drop(routes, ~self.open[routes])
        least, most = self.settings.delays
        contents = [coder.reference, coder.sequence, coder.whole, coder.bits]
        if most and len(routes):
            contents = [array.copy() for array in contents]
        by_delay = [(least, routes)]
        if least < most:
            delays = self.streams("delay", *now).integers(least, most + 1, len(self.sender))[routes]
            by_delay = [(int(delay), routes[delays == delay]) for delay in np.unique(delays)]
        for delay, some in by_delay:
            if len(some):
                self.in_flight.append(Parcel((round_ + delay, turn), round_, some, *contents))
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
        senders = self.sender[routes]
        self.heard[routes] += 1
        self.heard_bits[routes] += parcel.bits[senders]
        ahead = parcel.sequence[senders] - self.held_sequence[routes]
        useful = (ahead > 0) & (parcel.whole[senders] | (ahead == 1))
        traffic = []
        if not useful.all():
            broken = (ahead > 0) & ~useful  # a change whose predecessor never came
            if broken.any():
                self.coder.must_resend[senders[broken]] = True
                traffic.append(
                    notice(Frame.RESEND, self.pairs.listeners[routes[broken]], moment[0])
                )
            routes, senders = routes[useful], senders[useful]
        values = parcel.values[senders]
        if self.settings.relative_noise:
            draw = self.streams("relative noise", *moment).standard_normal(values.shape)
            values = values * (1 + self.settings.relative_noise * draw)
        self.held[routes] = values
        self.held_sequence[routes] = parcel.sequence[senders]
        self.current_at[routes] = parcel.sent_round
        return traffic

    def forget(self, senders: Array) -> None:
        """Expire these nodes' prices. Their next message is a whole one."""
        self.held[senders[self.sender]] = 0
        self.coder.must_resend = self.coder.must_resend | senders

    def prices(self, error_scalars: int, now: tuple[int, int]) -> Prices:
        """What every node holds. `error_scalars` is the size of the total that a user pays."""
        error = None
        if self.settings.noise and self.sizes.width:
            draw = self.streams("price noise", *now).standard_normal((self.nodes, error_scalars))
            error = self.settings.noise * draw
        if self.shared:
            return Prices(self.held, error=error)
        return Prices(self.held, self.sender, self.starts, error)

    def oldest(self, round_: int) -> Array:
        """For each listener, the round of the oldest price that could have been renewed."""
        if self.shared:
            return np.full(self.nodes, self.current_at[self.usable].min(initial=round_))
        oldest = np.full(self.nodes, round_)
        np.minimum.at(oldest, self.pairs.listeners[self.usable], self.current_at[self.usable])
        return oldest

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
