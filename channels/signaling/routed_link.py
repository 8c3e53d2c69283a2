"""The general link: messages are coded, then lost, delayed or delivered, and decoded on each route.

A route is where one copy of a sender's message is held, and a stream is what one encoder sends.
`routes.py` says how they map to senders and listeners.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from ...core.arrays import Array, Rows, flat, widened
from ...core.state import State, Stateful, Stored
from .clock import Clock
from .codecs import KeyedCodec
from .flows import Flow
from .frames import ANALOG
from .impairments import Arrival, Impairments
from .in_flight import InFlight, Parcel
from .ledger import Ledger
from .link import Link, Moment, Outbox
from .sender import EXACT_CODEC, Packet, Sender

# Listeners send so many requests for a resend, [trial, node]. It returns those that are heard.
RequestResends: TypeAlias = Callable[[Array, Moment], Array]


class Copies(State):
    """What the listeners hold, [trial, route, ...], and how their deliveries went."""

    values: Array  # [..., scalars]
    memory: Array  # the codec's
    forms: Array  # the code for each message's layout, or 0 while nothing is held
    sequence: Array  # the number of the message that is held
    sent_at: Array  # the round in which it was sent, if it is a pilot
    current_at: Array  # the last round in which it was the sender's newest message
    messages: Array  # how many have arrived
    bits: Array  # and their payload
    missed: Array  # [trial, node]: the deliveries to each listener that were dropped
    due: Array  # [trial]: the deliveries that were attempted


class RoutedLink(Link):
    """It keeps the newest message on each route."""

    def __init__(
        self,
        flow: Flow,
        ledger: Ledger,
        impairments: Impairments,
        request_resends: RequestResends,
        clock: Clock | None = None,
    ) -> None:
        """With a `clock` there is no barrier, and messages arrive when their time has passed."""
        self.flow = flow
        self.routes = flow.routes()
        self.sender = Sender(flow, self.routes, ledger)
        self.impairments = impairments
        self.request_resends = request_resends
        self.clock = clock
        self.in_flight = InFlight(self.routes, ledger.trials)
        self._may_miss = flow.may_miss

        shape = (ledger.trials, len(self.routes.sender))
        memory = flow.codec.new_memory(shape[0] * shape[1], self.sender.width)
        self.held = Copies(
            values=np.zeros((*shape, self.sender.width)),
            memory=memory.reshape(*shape, *memory.shape[1:]),
            forms=np.zeros(shape, int),
            sequence=np.zeros(shape, int),
            sent_at=np.zeros(shape, int),
            current_at=np.zeros(shape, int),
            messages=np.zeros(shape, int),
            bits=np.zeros(shape, int),
            missed=np.zeros((ledger.trials, self.routes.listeners), int),
            due=np.zeros(ledger.trials, int),
        )
        # These two masks are [trial or 1, route], and follow from the faults of the round.
        self._open = self.routes.fanout > 0  # It can deliver.
        self._renewable = self._open  # Its message could be renewed, and is wanted.

    def stateful_parts(self) -> Mapping[str, State | Stateful]:
        return {
            "encoders": self.sender.state,
            "copies": self.held,
            "in_flight": self.in_flight,
            "impairments": self.impairments,
        }

    def restore_from(self, saved: Stored) -> None:
        super().restore_from(saved)
        self.sender.width = self.held.values.shape[2]

    def keep(self, trials: Array) -> None:
        super().keep(trials)
        self.routes.keep(trials)

    # What the listeners have.

    @property
    def received(self) -> Array:
        """What each route holds, [trial, route, scalars], with any padding put back."""
        if self.flow.padding is None:
            return self.held.values
        return self.flow.padding.restored(self.held.values, self.routes.sender)

    @property
    def sequence(self) -> Array:
        return self.held.sequence

    @property
    def current_at(self) -> Array:
        return self.held.current_at

    @property
    def confirmed_at(self) -> Array:
        """The last round [trial, route] in which each route's copy is known to have been current.

        Under a threshold a sender can keep a small change to itself, so this is no later than the
        round in which it last sent.
        """
        if self.sender.threshold is None:
            return self.held.current_at
        last_sent = self.sender.state.last_round[:, self.routes.stream]
        return np.asarray(np.minimum(self.held.current_at, last_sent))

    def oldest(self, round_: int, listeners: Array | None = None) -> Array:
        """The round of each listener's oldest message among those that could have been renewed.

        It is [trial, node], or [trial, 1] if all listeners share their copies. With the mask
        `listeners` [trial, node], only the routes to those count.
        """
        routes = self.routes
        counted = self._renewable
        if listeners is not None:
            counted = counted & routes.to(listeners)
        rounds = self.held.current_at
        if np.count_nonzero(counted) < counted.size:
            rounds = np.where(counted, rounds, round_)
        if routes.shared or not rounds.size:
            return np.asarray(rounds.min(1, keepdims=True, initial=round_))
        return routes.over_listeners(np.minimum, rounds, round_)

    def overdue(self, round_: int, max_staleness: int) -> Array:
        """The streams [trial, stream] that must speak now to arrive before they are too old."""
        age_on_arrival = round_ + self.impairments.most_delay - self.held.current_at
        return self.routes.streams_of((age_on_arrival > max_staleness) & self._renewable)

    def deliveries(self) -> dict[str, Array]:
        """How many deliveries were due, made and dropped, and are in flight. Each is [trial]."""
        flying = np.zeros_like(self.held.due)
        for parcel in self.in_flight.parcels:
            flying = flying + self.routes.deliveries(self._as_mask(parcel.routes))
        return {
            "due": self.held.due,
            "made": self.routes.deliveries(self.held.messages),
            "dropped": self.held.missed.sum(1),
            "in_flight": flying,
        }

    def most_bits(self, waiting: Array) -> Array:
        return np.asarray(self.most_bits_by_trial(waiting).max(0))

    def most_bits_by_trial(self, waiting: Array) -> Array:
        """`most_bits` as [trial or 1, stream], since trials can differ in who is listened to."""
        may_resend = self._may_miss if self.flow.is_among_users else self.flow.settings.may_miss
        bits = self.sender.most_bits(may_resend, waiting)
        return np.zeros_like(bits) if self.flow.frame in ANALOG else bits

    # What faults do to it.

    def open_only(self, routes: Array) -> None:
        self._open = routes

    def connect(self, alive: Array, side: Array, asking: Array) -> None:
        """Let messages reach only listeners that are alive and on their sender's side.

        Each argument is [trial, node]. `side` is equal for nodes that no partition separates, and
        `asking` marks the listeners that have any use for new messages.
        """
        routes = self.routes
        self._open = routes.fanout > 0
        self._renewable = self._open
        if not routes.shared:
            together = side[:, routes.listener] == side[:, routes.sender]
            self._open = self._open & alive[:, routes.listener] & together
            self._renewable = self._open & alive[:, routes.sender]
        if not asking.all():
            self._renewable = self._renewable & routes.to(asking)

    def forget(self, senders: Array) -> None:
        """Discard the messages of these nodes [trial, node]. Their next ones will stand alone."""
        expired = senders[:, self.routes.sender]
        self.held.values[expired] = 0
        self.held.forms[expired] = 0
        self.sender.state.must_resend |= senders[:, self.routes.source]

    # Sending.

    def offer(self, senders: Array) -> None:
        """Mark these nodes [trial, node] as having news. A message of varying size is sent once."""
        self.sender.state.has_news |= senders[:, self.routes.source]

    def send(
        self,
        outbox: Outbox,
        speaking: Array,
        now: Moment,
        forced: Array | None = None,
        listeners: Array | None = None,
    ) -> None:
        """Send the speakers' messages, and deliver all that is due. Masks are [trial, node].

        The senders that are `forced` speak whatever the threshold. With `listeners`, only what
        those nodes need is sent.
        """
        routes = self.routes
        outbox = self._by_stream(outbox)
        if routes.addressed:
            speaking = speaking[:, routes.source]
        speaking = speaking & routes.heard

        asking = self._renewable
        receiving = None
        copies = routes.copies
        if listeners is not None:
            needed = routes.to(listeners)
            speaking = speaking & routes.streams_of(needed)
            asking = asking & needed
            if copies is not None:  # Nobody sends a unicast copy to a user that has no use for it.
                receiving = needed
                copies = routes.by_sender(needed)

        if outbox.sizes is not None:
            speaking = self._with_news(speaking, now)
        repeating = None
        if self.sender.threshold is not None:
            silent = speaking & self.sender.unchanged(outbox)
            if forced is not None:
                silent = silent & ~forced[:, routes.source]
            silent, repeating = self._break_silence(silent, asking, now)
            speaking = speaking & ~silent

        packets = self.sender.send(outbox, speaking, repeating, copies, now.round)
        if routes.shared and not self.impairments.delaying:
            self._deliver_at_once(packets, speaking, now)
        else:
            receiving = routes.fanout > 0 if receiving is None else receiving
            self._dispatch(packets, speaking[:, routes.stream] & receiving, now)
            self._deliver_arrivals(now)

    def _by_stream(self, outbox: Outbox) -> Outbox:
        """The messages without their padding, in the link's width, and one for each stream."""
        values = outbox.values
        if self.flow.padding is not None:
            values = self.flow.padding.removed(values)
        if values.shape[2] > self.sender.width and self.flow.sizes is None:
            self._widen(values.shape[2])
        if values.shape[2] != self.sender.width:
            values = widened(values, self.sender.width)
        if not self.routes.addressed:
            return Outbox(values, outbox.sizes, outbox.forms)
        nodes = self.routes.source
        if outbox.sizes is None or outbox.forms is None:
            return Outbox(values[:, nodes])
        return Outbox(values[:, nodes], outbox.sizes[:, nodes], outbox.forms[:, nodes])

    def _widen(self, width: int) -> None:
        """Make room for messages of so many scalars."""
        self.sender.widen(width)
        self.held.values = widened(self.held.values, width)
        if self.flow.codec.chained:
            self.held.memory = widened(self.held.memory, width)

    def _with_news(self, speaking: Array, now: Moment) -> Array:
        """The speaking streams that have news. What is held of the others is as new as can be."""
        has_news = self.sender.state.has_news
        self.held.current_at[(speaking & ~has_news)[:, self.routes.stream]] = now.round
        return np.asarray(speaking & has_news)

    def _break_silence(self, silent: Array, asking: Array, now: Moment) -> tuple[Array, Array]:
        """Of the streams below their threshold: those that stay silent, and those that repeat.

        Listeners ask for a message that they have missed only if they know when it changes and the
        threshold is 0. Otherwise a sender speaks again every `link.refresh` rounds, if it may have
        been missed or its flow is always refreshed. `silent` and both results are [trial, stream],
        and `asking` marks the routes whose listeners can ask. Copies that are up to date on a
        silent stream are also marked as current in this round.
        """
        routes = self.routes
        encoders = self.sender.state
        silent_rounds = now.round - encoders.last_round
        is_behind = self.held.sequence < encoders.last_change[:, routes.stream]
        requested = np.zeros_like(silent)
        if self.flow.changes_are_known and self.sender.threshold == 0:
            should_have_arrived = silent & (silent_rounds > self.impairments.most_delay)
            missing = asking & is_behind & should_have_arrived[:, routes.stream]
            if missing.any():
                requested = self._request(missing, now)
        elif self._may_miss or self.flow.always_refreshed:
            silent = silent & (silent_rounds < self.flow.settings.refresh)
        self.held.current_at[silent[:, routes.stream] & ~is_behind] = now.round
        return silent & ~requested, requested

    def _request(self, missing: Array, now: Moment) -> Array:
        """The listeners on these routes ask for a resend. It returns the streams that hear so."""
        is_heard = self.request_resends(self.routes.by_listener(missing), now)
        if not self.routes.shared:
            missing = missing & is_heard[:, self.routes.listener]
        return self.routes.streams_of(missing)

    # On the way.

    def _deliver_at_once(self, packets: list[Packet], speaking: Array, now: Moment) -> None:
        """The fast case, in which each stream has one route and nothing is lost or late."""
        self.held.due += self.routes.deliveries(speaking)
        for packet in packets:
            self._count_arrival(packet.streams, packet.bits)
            self._decode(packet, packet.streams, slice(None), now.round)

    def _dispatch(self, packets: list[Packet], going: Array, now: Moment) -> None:
        """Drop what is lost of the deliveries `going` [trial, route], and send the rest off."""
        self.held.due += self.routes.deliveries(going)
        if not self.routes.shared:
            dropped = going & (~self._open | self.impairments.lost(now))
            self._count_drops(dropped)
            going = going & ~dropped

        all_streams = np.arange(self.sender.state.sequence.size)
        packets = [packet._replace(streams=all_streams[packet.streams]) for packet in packets]
        for delay, routes in self._by_delay(going, now):
            if len(routes):
                due = Moment(now.round + delay, now.turn)
                parcel = Parcel(due, now.round, routes, packets, self._usable_at(routes, packets))
                self.in_flight.parcels.append(parcel)

    def _by_delay(self, going: Array, now: Moment) -> list[tuple[int, Array]]:
        """Each number of rounds in flight, with the flat routes whose messages take that long."""
        routes = np.flatnonzero(going)
        delays = self.impairments.delays(going.shape[1], now)
        if isinstance(delays, int):
            return [(delays, routes)]
        delays = delays.ravel()[routes]
        return [(delay, routes[delays == delay]) for delay in np.unique(delays).tolist()]

    def _usable_at(self, routes: Array, packets: list[Packet]) -> Array | None:
        """The time in ms from which each of these deliveries can be used.

        It is None if this link has no clock, which it has only where there is no barrier.
        """
        if self.clock is None:
            return None
        trials, routes_per_trial = self.held.sequence.shape
        bits = np.zeros(self.sender.state.sequence.size, int)
        if self.flow.frame not in ANALOG:
            for packet in packets:
                bits[packet.streams] = packet.bits
        trial, route = np.divmod(routes, routes_per_trial)
        return self.clock.usable_at(
            trial,
            self.routes.sender[route],
            bits[self.routes.stream_of(routes, trials)],
            self.routes.listener[route],
        )

    # Receiving.

    def _deliver_arrivals(self, now: Moment) -> None:
        """Let the listeners decode what has arrived, and add any noise to that."""
        trials, routes_per_trial = self.held.sequence.shape
        parcels_so_far = np.zeros(trials, int)  # This numbers each trial's draws of noise.
        time_ms = None if self.clock is None else self.clock.now
        for parcel in self.in_flight.take_arrivals(now, time_ms):
            renewed = self._receive(parcel, now)
            if not self.impairments.distorting:
                continue
            values = flat(self.held.values)
            for trial in np.unique(parcel.routes // routes_per_trial).tolist():
                own = np.sort(renewed[renewed // routes_per_trial == trial])
                arrival = Arrival(trial, own % routes_per_trial, now, int(parcels_so_far[trial]))
                values[own] = self.impairments.distorted(values[own], arrival)
                parcels_so_far[trial] += 1

    def _receive(self, parcel: Parcel, now: Moment) -> Array:
        """Deliver a parcel, and return the flat routes that now hold a newer message."""
        routes = parcel.routes
        was_in_flight = self.impairments.delaying or self.clock
        if was_in_flight and not self.routes.shared:  # A route may have closed meanwhile.
            arriving = self._as_mask(routes)
            self._count_drops(arriving & ~self._open)
            routes = np.flatnonzero(arriving & self._open)
        streams = self.routes.stream_of(routes, len(self.held.due))

        renewed = [np.zeros(0, int)]
        for packet in parcel.packets:
            row_of_stream = np.full(self.sender.state.sequence.size, -1)
            row_of_stream[packet.streams] = np.arange(len(packet.sequence))
            rows = row_of_stream[streams]
            own_routes = routes
            if len(parcel.packets) > 1:
                own_routes = routes[rows >= 0]
                rows = rows[rows >= 0]
            self._count_arrival(own_routes, packet.bits_of(rows))
            useful = self._useful(packet, own_routes, rows, now)
            if not useful.all():
                own_routes = own_routes[useful]
                rows = rows[useful]
            self._decode(packet, own_routes, rows, parcel.sent_round)
            renewed.append(own_routes)
        return np.concatenate(renewed)

    def _useful(self, packet: Packet, routes: Array, rows: Array, now: Moment) -> Array:
        """Which of these deliveries are newer than what is held, and can be decoded.

        A listener that gets a change whose predecessor never came asks for a resend.
        """
        ahead = packet.sequence[rows] - flat(self.held.sequence)[routes]
        if packet.stands_alone:
            return np.asarray(ahead > 0)
        has_gap = ahead > 1
        if has_gap.any():
            self.sender.state.must_resend |= self._request(self._as_mask(routes[has_gap]), now)
        return np.asarray(ahead == 1)

    def _decode(self, packet: Packet, routes: Rows, rows: Rows, sent_round: int) -> None:
        """The listeners on these flat routes decode these rows of the packet into their copies."""
        held = self.held
        size = packet.scalars
        codec = EXACT_CODEC if packet.is_exact else self.flow.codec
        all_memory = flat(held.memory)
        if all_memory.size == 0:  # Without memory, one decoding serves all listeners.
            values = codec.decode_all(packet.payload, size, all_memory, packet.sequence)
            values = values[rows] if isinstance(rows, slice) else values.take(rows, 0)
        elif isinstance(codec, KeyedCodec) and isinstance(rows, np.ndarray):
            if len(rows) == 0:
                return
            values = self._decode_once(packet, np.asarray(routes), rows)
        else:
            memory = all_memory[routes]
            if len(memory) == 0:
                return
            listeners = np.tile(self.routes.listener, len(held.due))[routes]
            values = codec.decode_all(packet.payload[rows], size, memory, listeners)
            if packet.is_exact:
                memory[:, :size] = values
            all_memory[routes] = memory

        _write_rows(flat(held.values), routes, values)
        if packet.forms is not None:
            flat(held.values)[routes, size:] = 0
            flat(held.forms)[routes] = packet.forms[rows]
        flat(held.sequence)[routes] = packet.sequence[rows]
        flat(held.current_at)[routes] = sent_round
        if self.flow.frame in ANALOG:  # Only a pilot's worth depends on when it was sent.
            flat(held.sent_at)[routes] = sent_round

    def _decode_once(self, packet: Packet, routes: Array, rows: Array) -> Array:
        """Let one listener of each keyed message decode it for all, and return their values."""
        route_of_row = np.full(len(packet.sequence), -1)
        route_of_row[rows] = routes
        has_arrived = route_of_row >= 0
        decoding = route_of_row[has_arrived]
        listeners = self.routes.listener[decoding % len(self.routes.listener)]

        all_memory = flat(self.held.memory)
        memory = all_memory[decoding]
        payload = packet.payload[has_arrived]
        values = self.flow.codec.decode_all(payload, packet.scalars, memory, listeners)
        decoded_row = (np.cumsum(has_arrived) - 1)[rows]
        all_memory[routes] = memory.take(decoded_row, 0)
        return np.asarray(values.take(decoded_row, 0))

    def _count_arrival(self, routes: Rows, bits: Array | int) -> None:
        flat(self.held.messages)[routes] += 1
        flat(self.held.bits)[routes] += bits

    def _count_drops(self, dropped: Array) -> None:
        if dropped.any():
            self.held.missed += self.routes.by_listener(dropped)

    def _as_mask(self, routes: Array) -> Array:
        """These flat routes as a mask [trial, route]."""
        mask = np.zeros(self.held.sequence.shape, bool)
        flat(mask)[routes] = True
        return mask


def _write_rows(table: Array, rows: Rows, values: Array) -> None:
    """Write into the first columns of these rows. Whole rows move much faster as one item each."""
    are_whole = values.size and values.shape[1] == table.shape[1] and table.flags.c_contiguous
    if are_whole and not isinstance(rows, slice):
        one_row = f"V{table[0].nbytes}"
        table.view(one_row).put(rows, np.ascontiguousarray(values, table.dtype).view(one_row))
    else:
        table[rows, : values.shape[1]] = values
