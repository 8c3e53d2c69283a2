"""The messages among users, such as prices: from a sender's outbox to what its listeners hold.

A stream is what one encoder sends, and a route is where one copy of it is held. A node is a user or
a shared resource.

A flow describes one kind of message, and its link carries it. A turn can have several exchanges,
each of whose messages are made from those of the one before. `delivered` collects what a turn
brings to the transmitters, and its `moving` marks those that will update. A message's form is an
integer that gives its kind and shape, where a researcher's messages vary.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...agents.calls import Composed, ComposeRequest
from ...channels.signaling.clock import Clock
from ...channels.signaling.codecs import Signs
from ...channels.signaling.flows import Flow
from ...channels.signaling.frames import PRICE, Frame
from ...channels.signaling.link import Moment, Outbox
from ...channels.signaling.padding import padding_of
from ...channels.signaling.pilots import Pilots, largest_pilot_power
from ...channels.signaling.prices import Prices
from ...channels.signaling.quantizer import EXACT_BITS
from ...core.arrays import Array, flat, widened
from ...core.errors import RunError
from ...core.state import State
from ..plan import Plan
from ..schedules.base import Turn
from .step import ComingTurn, Delivered, Step
from .users import Users


def message_flow(plan: Plan, exchange: int) -> Flow:
    """The flow of the script's `SendMessages` step with this number, counted from 0."""
    declared = plan.script.messages[exchange]
    follows_interference = declared.pairs is None
    is_last = exchange == len(plan.script.messages) - 1
    # Listeners on a method's own graph need their own copies, or they could read everyone's. A
    # decision concerns all users that can hear it.
    is_private = not (follows_interference or declared.decisions)
    return Flow(
        name=declared.name,
        frame=Frame.PILOT if plan.link.delivery == "air" else Frame.PRICE,
        nodes=plan.problem.nodes,
        sizes=declared.sizes,
        settings=plan.link,
        codec=Signs() if declared.decisions else plan.codecs.price,
        padding=padding_of(plan.problem.messages.places, declared.sizes),
        stream=f"{declared.name} " if exchange else "",
        pairs=plan.problem.pairs() if declared.pairs is None else declared.pairs,
        wanted=plan.listening_pairs if follows_interference else None,
        in_turns=plan.schedule.in_turns and is_last,
        uneven=plan.is_uneven or is_private,
        changes_are_known=declared.changes_are_known,
        zero_is_known=declared.decisions,
    )


class Waiting(State):
    """Each node's newest message, which waits for its next chance to speak."""

    values: Array  # [trial, node, scalars]
    sizes: Array  # These two are [trial, node], and are used only if messages vary in size.
    forms: Array


class MessageStep(Step):
    """One exchange of messages among the users."""

    heading = PRICE

    def __init__(self, users: Users, exchange: int) -> None:
        super().__init__(users)
        self.exchange = exchange
        self.is_last = exchange == len(self.plan.script.messages) - 1
        # Regions keep the values among themselves, so only the messages are counted here.
        self.flow = replace(
            message_flow(self.plan, exchange), counted_only=bool(users.host.regions)
        )
        self.link = self.transport.open_routed(self.flow)
        shape = users.everyone.shape
        self.waiting = Waiting(
            values=np.zeros((*shape, 0)), sizes=np.zeros(shape, int), forms=np.zeros(shape, int)
        )

    def stateful_parts(self) -> Mapping[str, State]:
        return {"waiting": self.waiting}

    def follow_faults(self) -> None:
        """Tell the link who is alive, on which side of a partition, and who wants messages."""
        status = self.users.status
        asking = self.users.listening if self.plan.schedule.in_turns else ~status.quit
        self.link.connect(status.alive, status.side, asking | (not self.is_last))

    def put_waiting(self, messages: Composed, senders: slice | Array) -> None:
        """Take new messages from some nodes: a slice in every trial, or a mask [trial, node]."""
        waiting = self.waiting
        width = messages.values.shape[1]
        if width > waiting.values.shape[2]:
            waiting.values = widened(waiting.values, width)
        if isinstance(senders, slice) and messages.sizes is None:
            trials = len(waiting.values)
            by_trial = messages.values.reshape(trials, senders.stop - senders.start, width)
            waiting.values[:, senders, :width] = by_trial
            return

        mask = np.zeros(waiting.sizes.shape, bool)
        mask[(slice(None), senders) if isinstance(senders, slice) else senders] = True
        if messages.sizes is None or messages.forms is None:
            waiting.values[mask, :width] = messages.values
            return
        # Saying nothing leaves an earlier message waiting, if that has not yet been sent.
        has_said = messages.sizes > 0
        mask[mask] = has_said
        waiting.values[mask] = widened(messages.values[has_said], waiting.values.shape[2])
        waiting.sizes[mask] = messages.sizes[has_said]
        waiting.forms[mask] = messages.forms[has_said]
        self.link.offer(mask)

    def send(self, turn: Turn, delivered: Delivered) -> None:
        """Send the speakers' waiting messages, and put what all then hold into `delivered`.

        Under a bound on staleness, an overdue sender must speak, and a user that still holds too
        old a message is taken out of the movers.
        """
        users = self.users
        now = turn.now
        if self.exchange == 0:
            speaking = users.present & turn.speaking
            if not self.is_last:
                delivered.composing = speaking & users.members(turn.groups)
        else:
            speaking = self._compose(turn, delivered)

        bound = self.plan.schedule.staleness_bound
        forced = None
        if bound is not None:
            forced = self.link.overdue(now.round, bound)
            speaking = speaking | (users.present & forced)
        finished = users.finished_for_good()
        if finished is not None:
            speaking = speaking & ~finished

        whose_turn = delivered.moving if self.flow.in_turns else None
        self.link.send(self._outbox(), speaking, now, forced, self._listeners(whose_turn))
        if np.count_nonzero(users.status.expired):
            self.link.forget(users.status.expired)

        ages = now.round - self.link.oldest(now.round, whose_turn)
        if np.count_nonzero(ages):
            if bound is not None:  # A user that holds too old a message waits.
                delivered.moving = delivered.moving & (ages <= bound)
            users.staleness = np.maximum(users.staleness, (ages * delivered.moving).max(1))
        delivered.ages = np.maximum(delivered.ages, ages) if self.exchange else ages
        delivered.prices = self._held(now)
        if self.flow.frame is Frame.PILOT and not (finished is not None and finished.all()):
            delivered.prices = replace(delivered.prices, pilots=self._pilots(now))

    def _outbox(self) -> Outbox:
        """The messages that wait to be sent, with their sizes and layouts if those can vary."""
        waiting = self.waiting
        if self.flow.sizes is None:
            return Outbox(waiting.values, waiting.sizes, waiting.forms)
        return Outbox(waiting.values)

    def _listeners(self, whose_turn: Array | None) -> Array | None:
        """The nodes [trial, node] that have a use for these messages, or None for all."""
        if whose_turn is not None:
            return whose_turn
        has_quit = self.users.status.quit
        return ~has_quit if self.is_last and np.count_nonzero(has_quit) else None

    def _compose(self, turn: Turn, delivered: Delivered) -> Array:
        """Have users make their messages from those of the exchange before, and return who did."""
        users = self.users
        composing = delivered.composing
        assert composing is not None
        if (clock := self.transport.accounts.clock) is not None:
            clock.end_exchange()

        requests = {}
        for group in turn.groups:
            nodes = users.groups[group]
            if composing[:, nodes].any():
                requests[group] = ComposeRequest(
                    turn.now.round,
                    self.exchange,
                    held_by_group(delivered.prices, users.groups, group),
                    composing[:, nodes].ravel(),
                    None if delivered.measured is None else flat(delivered.measured[:, nodes]),
                )
        for group, messages in zip(requests, users.compose(requests), strict=True):
            self.check_width(messages)
            self.put_waiting(messages, composing & users.members([group]))
        return composing

    def check_width(self, messages: Composed) -> None:
        """Refuse messages that are longer than the script says, since the link would cut them."""
        sizes = self.flow.sizes
        if sizes is None or self.flow.padding is not None:
            return
        if messages.values[:, self.link.sender.width :].any():
            raise RunError(
                f"the messages '{self.flow.name}' have {messages.values.shape[1]} scalars, and the "
                f"method's script declares {sizes.max()}. Make the two agree."
            )

    def _held(self, now: Moment) -> Prices:
        """What the nodes of all trials hold, with one trial's rows after another's.

        The values are [trial·node, scalars] if all listeners share one copy of each message, and
        else [trial·pair, scalars], with each pair's sender and where each listener's pairs start.
        Where regions keep the values among themselves, it says only who has `sent`.
        """
        link = self.link
        routes = link.routes
        if self.flow.counted_only:
            has_sent = (link.current_at[0] == now.round) | ~routes.heard[0]
            return Prices(link.received[0], sent=has_sent)

        values = flat(link.received)
        forms = flat(link.held.forms) if self.flow.sizes is None else None
        error = self._cost_noise(now)
        if routes.shared:
            nodes = self.flow.nodes
            trial_starts = None
            if len(link.received) > 1:
                trial_starts = np.repeat(np.arange(0, len(values), nodes), nodes)
            return Prices(values, error=error, forms=forms, trial_starts=trial_starts)
        senders = routes.sender
        starts = routes.starts
        trials = len(link.held.due)
        if trials > 1:
            first_pairs = len(senders) * np.arange(trials)[:, None] + starts[:-1]
            starts = np.append(first_pairs, trials * len(senders))
            senders = np.tile(senders, trials)
        return Prices(values, senders, starts, error, forms)

    def _cost_noise(self, now: Moment) -> Array | None:
        """What `link.noise` adds to each user's total price, [trial·node, scalars], or None.

        It is None if that key is not set, or if the messages have no scalars.
        """
        noise = self.flow.settings.noise
        if not (noise and self.link.sender.width):
            return None
        shape = (self.flow.nodes, self.users.problem.messages.cost_size)
        generators = self.transport.trials(f"{self.flow.stream}price noise", *now)
        return noise * np.concatenate([rng.standard_normal(shape) for rng in generators])

    def _pilots(self, now: Moment) -> Pilots:
        """How the prices were sent as pilots. Under a limit, all are scaled to fit the loudest.

        To agree on that, each sender reports its level, and the coordinator announces the scale.

        That scale is `price_per_watt`, the price that one watt of pilot stands for. It is 0 without
        `link.pilot_limit`.
        """
        problem = self.plan.problem
        in_flight = [parcel.sent_round for parcel in self.link.in_flight.parcels]
        pilots = Pilots(
            now,
            sent_at=flat(self.link.held.sent_at).copy(),
            oldest_in_flight=min(in_flight, default=now.round),
            length=int(problem.antennas().receive.sum()),
            price_per_watt=0.0,
        )
        limit = self.plan.link.pilot_limit
        prices = self.link.received[0]
        if limit is None or not prices.size:
            return pilots
        level = largest_pilot_power(prices, problem.messages.receive_antennas)
        senders = self.users.latest.ready & self.users.status.alive
        self.transport.notify(Frame.PILOT_LEVEL, senders, now.round, level * senders)
        self.transport.notify(Frame.PILOT_SCALE, np.ones(1, int), now.round, np.array([level]))
        return pilots._replace(price_per_watt=level / limit)

    def most_bits(self, cycles: int) -> Array:
        """A bound [trial] on the payload bits of a round with `cycles` updates by each user."""
        routes = self.link.routes
        once = self.link.most_bits_by_trial(self.waiting.values[0])
        turns = self.plan.problem.users if self.plan.schedule.in_turns else 1
        if not self.flow.in_turns:
            bits = turns * once.sum(1)
        elif routes.addressed:
            bits = once.sum(1)
        else:  # It is broadcast again in the turn of each of its listeners.
            bits = np.vecdot(once, routes.audience)
        if self.plan.link.pilot_limit is not None:  # Each node's level, and then the scale.
            bits += turns * EXACT_BITS * (routes.nodes + 1)
        return np.asarray(cycles * bits)

    def longest_ms(self, clock: Clock, turn: ComingTurn) -> Array:
        """The milliseconds [trial] that the slowest message with a listener can take in a turn."""
        routes = self.link.routes
        by_stream = self.link.most_bits_by_trial(self.waiting.values[0])
        if routes.copies is not None:  # A node's unicast copies travel side by side.
            by_stream = by_stream // np.maximum(routes.copies, 1)
        bits = np.zeros(routes.audience.shape, int)
        np.maximum.at(bits.T, routes.source, by_stream.T)
        return np.asarray((clock.transit(PRICE, bits) * (routes.audience > 0)).max(1))


def held_by_group(prices: Prices, groups: list[slice], group: int) -> Prices:
    """One group's part of what all nodes hold.

    `groups` are slices of the nodes. Prices are `common` if all hold the same copies, and are then
    passed on whole.
    """
    if len(groups) == 1 or prices.common:
        return prices
    return prices.take(groups[group])
