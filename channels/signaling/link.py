"""One flow of messages: coded, then lost, delayed or delivered, and decoded by each listener."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ...core.arrays import Array, Rows, flat, widened
from ...core.state import State
from .clock import Clock
from .frames import Frame
from .impairments import Delay, Loss, Moment, Noise
from .padding import Padding
from .sending import EXACT_CODEC, Outbox, Packet, Sender

# Listeners send so many requests, [trial, node]. It returns those that get through.
Request: TypeAlias = Callable[[Array, Moment], Array]


class Parcel(NamedTuple):
    """Deliveries that were sent together and arrive together."""

    due: Moment
    sent_round: int
    routes: Array  # into [trial, route], flat and ascending
    packets: list[Packet]
    usable_at: Array | None = None  # like `routes`, in ms, where users act on their own clocks


class Copies(State):
    """What listeners hold, [trial, route, ...], and how their deliveries went."""

    values: Array
    memory: Array  # the codec's
    forms: Array  # 0 while nothing is held
    sequence: Array
    current_at: Array  # the last round in which `values` was the sender's message
    sent_at: Array  # the round in which it was sent
    messages: Array
    bits: Array
    missed: Array  # [trial, node]: deliveries dropped
    due: Array  # [trial]


class Repeats(NamedTuple):
    """When a silent sender repeats itself."""

    every: int | None = None  # rounds
    on_request: bool = False  # listeners know when a message has changed, and ask for it


def _write(table: Array, rows: Rows, values: Array) -> None:
    """Into the first columns of these rows. Whole rows move much faster as one item each."""
    whole = values.size and values.shape[1] == table.shape[1] and table.flags.c_contiguous
    if whole and not isinstance(rows, slice):
        item = f"V{table[0].nbytes}"
        table.view(item).put(rows, np.ascontiguousarray(values, table.dtype).view(item))
    else:
        table[rows, : values.shape[1]] = values


class Link:
    """Keeps the newest message on each route."""

    def __init__(
        self,
        sender: Sender,
        request: Request,
        loss: Loss | None = None,
        delay: Delay | None = None,
        noise: Noise | None = None,
        repeats: Repeats = Repeats(),  # noqa: B008
        padding: Padding | None = None,
    ) -> None:
        self.padding = padding
        self.sender, self.routes, self.request = sender, sender.routes, request
        self.clock: Clock | None = None  # only where there is no barrier
        self.loss, self.delay, self.noise, self.repeats = loss, delay, noise, repeats
        shape = (len(sender.state.sequence), len(self.routes.sender))
        memory = sender.codec.new_memory(shape[0] * shape[1], sender.width)
        self.held = Copies(
            values=np.zeros((*shape, sender.width)),
            memory=memory.reshape(*shape, *memory.shape[1:]),
            forms=np.zeros(shape, int),
            sequence=np.zeros(shape, int),
            current_at=np.zeros(shape, int),
            sent_at=np.zeros(shape, int),
            messages=np.zeros(shape, int),
            bits=np.zeros(shape, int),
            missed=np.zeros((shape[0], self.routes.listeners), int),
            due=np.zeros(shape[0], int),
        )
        self.in_flight: list[Parcel] = []
        # The routes that can deliver, and those whose message could be renewed. [trial or 1, route]
        self.open = self.usable = self.routes.fanout[None] > 0

    @property
    def received(self) -> Array:
        """What listeners hold, [trial, route, scalars], laid out as it was given to `send`."""
        values = self.held.values
        return values if self.padding is None else self.padding.restored(values, self.routes.sender)

    def connect(self, alive: Array, side: Array, asking: Array) -> None:
        """Messages reach a listener that is alive and on the sender's side of every partition.

        Where they are sent only on demand, `asking` marks the listeners that can have a turn.
        """
        routes = self.routes
        self.open = self.usable = routes.fanout[None] > 0
        if not routes.shared:
            together = side[:, routes.listener] == side[:, routes.sender]
            self.open = self.open & alive[:, routes.listener] & together
            self.usable = self.open & alive[:, routes.sender]
        if not asking.all():
            self.usable = self.usable & routes.to(asking)

    def send(
        self,
        outbox: Outbox,
        speaking: Array,
        now: Moment,
        forced: Array | None = None,
        listeners: Array | None = None,
    ) -> None:
        """Send the speakers' messages, and deliver all that is due. Masks are [trial, node].

        `forced` overrides a threshold. With `listeners`, only what these nodes need is sent.
        """
        routes, held, asking = self.routes, self.held, self.usable
        outbox = self._by_stream(outbox)
        speaking = (speaking[:, routes.source] if routes.addressed else speaking) & routes.heard
        receiving, copies = routes.fanout > 0, routes.copies
        if listeners is not None:
            needed = routes.to(listeners)
            speaking, asking = speaking & routes.streams_of(needed), asking & needed
            if copies is not None:  # nobody sends a copy to a user that has left
                receiving, copies = needed, routes.by_sender(needed)
        if outbox.sizes is not None:  # with nothing to say, what is held is as new as can be
            unsent = self.sender.state.unsent
            held.current_at[(speaking & ~unsent)[:, routes.stream]] = now.round
            speaking = speaking & unsent
        repeats = None
        if self.sender.threshold is not None:
            silent = speaking & self.sender.unchanged(outbox)
            silent = silent if forced is None else silent & ~forced[:, routes.source]
            silent, repeats = self._break_silence(silent, asking, now)
            speaking = speaking & ~silent
        packets = self.sender.send(outbox, speaking, repeats, copies, now.round)
        if routes.shared and self.delay is None:  # each stream is one route, and nothing is lost
            held.due += speaking @ routes.fanout
            for packet in packets:
                self._count(packet, packet.streams)
                self._hold(packet, packet.streams, slice(None), now.round)
        else:
            self._dispatch(packets, speaking[:, routes.stream] & receiving, now)

    def offer(self, nodes: Array) -> None:
        """Where messages vary, each is sent once: these nodes have a new one."""
        self.sender.state.unsent[:, np.isin(self.routes.source, nodes)] = True

    def widen(self, width: int) -> None:
        """Make room for longer messages, where their size is not fixed."""
        if width > self.sender.width and self.sender.sizes is None:
            self.sender.widen(width)
            self.held.values = widened(self.held.values, width)
            if self.sender.codec.chained:
                self.held.memory = widened(self.held.memory, width)

    def _by_stream(self, outbox: Outbox) -> Outbox:
        if self.padding is not None:
            outbox = outbox._replace(values=self.padding.removed(outbox.values))
        self.widen(width := outbox.values.shape[2])
        if width != self.sender.width:
            outbox = outbox._replace(values=widened(outbox.values, self.sender.width))
        if not self.routes.addressed:
            return outbox
        values, sizes, forms = (a if a is None else a[:, self.routes.source] for a in outbox)
        assert values is not None
        return Outbox(values, sizes, forms)

    def _break_silence(self, silent: Array, asking: Array, now: Moment) -> tuple[Array, Array]:
        """The streams that stay silent, and those that repeat at a listener's request."""
        routes, encoders, held = self.routes, self.sender.state, self.held
        waited, requested = now.round - encoders.last_round, np.zeros_like(silent)
        behind = held.sequence < encoders.changed[:, routes.stream]
        if self.repeats.on_request:
            overdue = silent & (waited > (self.delay.most if self.delay else 0))
            if (missing := asking & behind & overdue[:, routes.stream]).any():
                requested = routes.streams_of(self._requested(missing, now))
        elif self.repeats.every is not None:
            silent = silent & (waited < self.repeats.every)
        held.current_at[silent[:, routes.stream] & ~behind] = now.round
        return silent & ~requested, requested

    def _requested(self, missing: Array, now: Moment) -> Array:
        """Those of these routes whose listener's request reaches the sender."""
        heard = self.request(self.routes.by_listener(missing), now)
        return missing if self.routes.shared else missing & heard[:, self.routes.listener]

    def _usable_at(self, routes: Array, packets: list[Packet]) -> Array | None:
        if self.clock is None:
            return None
        bits = np.zeros(len(self.routes.source), int)
        for packet in packets:
            bits[packet.streams] = packet.bits * (self.sender.frame is not Frame.PILOT)
        own = bits[self.routes.stream[routes]]
        return self.clock.usable_at(self.routes.sender[routes], own, self.routes.listener[routes])

    def _arrivals(self, now: Moment) -> list[Parcel]:
        arrived, flying = [], []
        for parcel in self.in_flight:
            if parcel.due > now:
                flying.append(parcel)
            elif self.clock is None or parcel.usable_at is None:
                arrived.append(parcel)
            else:
                here = parcel.usable_at <= self.clock.now
                for parcels, own in ((arrived, here), (flying, ~here)):
                    if own.any():
                        times = parcel.usable_at[own]
                        parcels.append(parcel._replace(routes=parcel.routes[own], usable_at=times))
        self.in_flight = flying
        return arrived

    def _dispatch(self, packets: list[Packet], going: Array, now: Moment) -> None:
        self.held.due += going @ self.routes.fanout
        if not self.routes.shared:
            dropped = going & (
                ~self.open if self.loss is None else self.loss.lost(now) | ~self.open
            )
            self._miss(dropped)
            going = going & ~dropped
        routes, streams = np.flatnonzero(going), np.arange(self.sender.state.sequence.size)
        packets = [packet._replace(streams=streams[packet.streams]) for packet in packets]
        by_delay = self.delay.split(routes, going.shape[1], now) if self.delay else [(0, routes)]
        for delay, some in by_delay:
            if len(some):
                due = Moment(now.round + delay, now.turn)
                self.in_flight.append(
                    Parcel(due, now.round, some, packets, self._usable_at(some, packets))
                )
        parcels_so_far = np.zeros(len(going), int)  # for each trial; it numbers the noise
        for parcel in self._arrivals(now):
            renewed = self._receive(parcel, now)
            if self.noise is not None:
                values = flat(self.held.values)
                for trial in np.unique(parcel.routes // going.shape[1]).tolist():
                    own = np.sort(renewed[renewed // going.shape[1] == trial])
                    counters = (*now, int(parcels_so_far[trial]))
                    values[own] = self.noise.distorted(values[own], trial, *counters)
                    parcels_so_far[trial] += 1

    def _miss(self, dropped: Array) -> None:
        if dropped.any():
            self.held.missed += self.routes.by_listener(dropped)

    def _marked(self, routes: Array) -> Array:
        mask = np.zeros(self.held.sequence.shape, bool)
        flat(mask)[routes] = True
        return mask

    def _receive(self, parcel: Parcel, now: Moment) -> Array:
        """Returns the routes that now hold a newer message."""
        held, routes, renewed = self.held, parcel.routes, [np.zeros(0, int)]
        if (
            self.delay or self.clock
        ) and not self.routes.shared:  # a route may have closed meanwhile
            arriving = self._marked(routes)
            self._miss(arriving & ~self.open)
            routes = np.flatnonzero(arriving & self.open)
        streams = self.routes.stream_of(routes, len(held.due))
        for packet in parcel.packets:
            row_of = np.full(self.sender.state.sequence.size, -1)
            row_of[packet.streams] = np.arange(len(packet.sequence))
            own, rows = routes, row_of[streams]
            if len(parcel.packets) > 1:
                own, rows = own[rows >= 0], rows[rows >= 0]
            self._count(packet, own)
            ahead = packet.sequence[rows] - flat(held.sequence)[own]
            useful = ahead > 0 if packet.alone else ahead == 1
            if (broken := (ahead > 0) & ~useful).any():  # a change whose predecessor never came
                asked = self._requested(self._marked(own[broken]), now)
                self.sender.state.must_resend |= self.routes.streams_of(asked)
            if not useful.all():
                own, rows = own[useful], rows[useful]
            self._hold(packet, own, rows, parcel.sent_round)
            renewed.append(own)
        return np.concatenate(renewed)

    def _count(self, packet: Packet, routes: Rows) -> None:
        flat(self.held.messages)[routes] += 1
        flat(self.held.bits)[routes] += packet.bits

    def _hold(self, packet: Packet, routes: Rows, rows: Rows, sent_round: int) -> None:
        """The listeners on these routes decode these rows of the packet into their own copies."""
        held, size = self.held, packet.scalars
        codec, memory = EXACT_CODEC if packet.exact else self.sender.codec, flat(held.memory)
        if not memory.size:
            values = codec.decode_all(packet.payload, size, memory, packet.sequence)
            values = values[rows] if isinstance(rows, slice) else values.take(rows, 0)
        elif len(own := memory[routes]):
            listeners = np.tile(self.routes.listener, len(held.due))[routes]
            values = codec.decode_all(packet.payload[rows], size, own, listeners)
            if packet.exact:
                own[:, :size] = values
            memory[routes] = own
        else:
            return
        _write(flat(held.values), routes, values)
        if packet.forms is not None:
            flat(held.values)[routes, size:] = 0
            flat(held.forms)[routes] = packet.forms[rows]
        flat(held.sequence)[routes] = packet.sequence[rows]
        flat(held.current_at)[routes] = sent_round
        flat(held.sent_at)[routes] = sent_round

    def forget(self, senders: Array) -> None:
        """Expire these nodes' messages. Their next one stands alone."""
        expired = senders[:, self.routes.sender]
        self.held.values[expired], self.held.forms[expired] = 0, 0
        self.sender.state.must_resend |= senders[:, self.routes.source]

    def oldest(self, round_: int, listeners: Array | None = None) -> Array:
        """[trial, node or 1]: the round of the oldest message that could have been renewed."""
        routes = self.routes
        usable = self.usable if listeners is None else self.usable & routes.to(listeners)
        rounds = self.held.current_at
        rounds = rounds if usable.all() else np.where(usable, rounds, round_)
        if routes.shared or not rounds.size:
            return np.asarray(rounds.min(1, keepdims=True, initial=round_))
        return routes.over_listeners(np.minimum, rounds, round_)

    def overdue(self, round_: int, max_staleness: int) -> Array:
        """The nodes that must speak now, for their message to arrive before it is too old."""
        arrival = round_ + (self.delay.most if self.delay else 0)
        return self.routes.streams_of(
            (arrival - self.held.current_at > max_staleness) & self.usable
        )

    def deliveries(self) -> dict[str, Array]:
        """Each is [trial]."""
        held, fanout = self.held, self.routes.fanout
        made, dropped = held.messages @ fanout, held.missed.sum(1)
        flying = sum((self._marked(one.routes) @ fanout for one in self.in_flight), 0 * made)
        return {"due": held.due, "made": made, "dropped": dropped, "in_flight": flying}

    def keep(self, trials: Array) -> None:
        """Drop the other trials of the stack."""
        place = np.full(len(self.held.due), -1)
        place[trials] = np.arange(len(trials))

        def moved(index: Rows, count: int) -> tuple[Array, Array]:
            trial, within = np.divmod(np.asarray(index), count)
            kept = place[trial] >= 0
            return (place[trial] * count + within)[kept], kept

        def thinned(packet: Packet) -> Packet:
            streams, kept = moved(packet.streams, len(self.routes.source))
            forms = None if packet.forms is None else packet.forms[kept]
            return Packet(streams, packet.sequence[kept], forms, packet.payload[kept], *packet[4:])

        self.in_flight = [
            parcel._replace(
                routes=moved(parcel.routes, len(self.routes.sender))[0],
                packets=[one for one in map(thinned, parcel.packets) if len(one.sequence)],
            )
            for parcel in self.in_flight
        ]
        for state in (self.held, self.sender.state, *([self.loss.state] if self.loss else [])):
            state.keep(trials)
