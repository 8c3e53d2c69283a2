"""What can befall a message on its route: it can be lost, delayed or distorted.

To add one, give it a `named_key` in `settings.py` and a line in `effects_by_key`. See there too
whether it belongs in `expected_lag`, in `set_keys`, and in the lists of refused keys at the end.
Then write a class here, and add it in `impairments_of`. It then acts on all three links.

A flow is one kind of message. Where listeners can fare differently, a route leads from one of its
senders to one listener. A `Moment` is a round and a turn within it.

A stack is the trials that are computed together. `flow.graph` lists the listener and the sender of
each route. An `Effect` is a flag by which the settings tell the rest of a run what a link does.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.state import State, Stateful, common
from ...core.streams import Trials
from .flows import Flow
from .link import Moment


class Draws(NamedTuple):
    """The random streams of one flow, in each trial of a stack.

    A stream has no state. Its draws follow from its purpose and its counters, such as the round.
    """

    trials: Trials
    prefix: str

    def generators(self, purpose: str, *counters: int) -> list[np.random.Generator]:
        """One for each trial."""
        return self.trials(self.prefix + purpose, *counters)

    def generator(self, trial: int, purpose: str, *counters: int) -> np.random.Generator:
        """That of the trial at this place in the stack."""
        return self.trials.streams(trial)(self.prefix + purpose, *counters)

    def uniform(self, count: int, purpose: str, *counters: int) -> Array:
        """Numbers in [0, 1), [trial, count]."""
        return self.trials.uniform(count, self.prefix + purpose, *counters)


class Arrival(NamedTuple):
    """Messages that have just been decoded together, in one trial."""

    trial: int  # This is its place in the stack.
    routes: Array  # [message]: the pairs of `flow.graph` that they came by
    now: Moment
    number: int  # So many arrivals came before it, in this trial and moment.


class Dropping(Stateful, ABC):
    """An impairment that loses messages. It needs `Effect.LOSS`.

    If it remembers anything, it keeps that in a `State` of [trial, ...] arrays, and returns that
    from `stateful_parts`. The same holds for the other two kinds.
    """

    @abstractmethod
    def lost(self, now: Moment) -> Array:
        """The routes [trial, route] on which a message that is sent now would be lost.

        A route is one pair of `flow.graph`. This may be asked several times in one moment.
        """


class Delaying(Stateful, ABC):
    """An impairment that holds messages back. It needs `Effect.DELAY`.

    It also needs `Effect.OVERTAKING`, unless all messages take equally long.
    """

    most: int  # No message is held back for more rounds than this.

    @abstractmethod
    def rounds(self, routes: int, now: Moment) -> Array | int:
        """The rounds that a message that is sent now takes: one number, or [trial, route]."""


class Distorting(Stateful, ABC):
    """An impairment that changes the values that a listener decodes. It needs `Effect.NOISE`."""

    @abstractmethod
    def distorted(self, values: Array, arrival: Arrival) -> Array:
        """What becomes of the messages [message, scalars] that have just arrived in one trial.

        An arrival's moment and number are never the same twice, so they can number a stream.
        """


class IndependentLoss(Dropping):
    """Each delivery is lost with its route's probability."""

    def __init__(self, draws: Draws, rates: Array) -> None:
        self.draws = draws
        self.rates = rates

    def lost(self, now: Moment) -> Array:
        return np.asarray(self.draws.uniform(len(self.rates), "loss", *now) < self.rates)


class Outages(State):
    down: Array  # [trial, route]
    round: int = common(default=0)  # The chain has been stepped up to here.


class BurstLoss(Dropping):
    """Gilbert's model: each route is up or down, by a Markov chain that steps once in a round."""

    def __init__(self, draws: Draws, rates: Array, mean_length: float) -> None:
        """`rates` [route] is the share of the rounds that are down, in outages of this length."""
        self.draws = draws
        self.rates = rates
        self.stay_down = 1 - 1 / mean_length
        self.go_down = rates / (mean_length * (1 - rates))
        self.state = Outages(down=np.zeros((draws.trials.count, len(rates)), bool))

    def stateful_parts(self) -> Mapping[str, State]:
        return {"outages": self.state}

    def lost(self, now: Moment) -> Array:
        """The routes [trial, route] that are down. This first advances their chains to `now`."""
        state = self.state
        while state.round < now.round:
            go_down = self.go_down if state.round else self.rates  # It starts in equilibrium.
            state.round += 1
            chance = np.where(state.down, self.stay_down, go_down)
            state.down = self.draws.uniform(len(self.rates), "outage", state.round) < chance
        return state.down


class UniformDelay(Delaying):
    """Each delivery takes a whole number of rounds, drawn uniformly from `least` to `most`."""

    def __init__(self, draws: Draws, least: int, most: int) -> None:
        self.draws = draws
        self.least = least
        self.most = most

    def rounds(self, routes: int, now: Moment) -> Array | int:
        """The delay in rounds: one number if it is fixed, and else a draw [trial, route]."""
        if self.least == self.most:
            return self.most
        generators = self.draws.generators("delay", *now)
        return np.array([rng.integers(self.least, self.most + 1, routes) for rng in generators])


class GaussianNoise(Distorting):
    """Each scalar x becomes x·(1 + relative·n) + added·n′, with n and n′ standard normal."""

    def __init__(self, draws: Draws, relative: float, added: float) -> None:
        self.draws = draws
        self.relative = relative
        self.added = added

    def distorted(self, values: Array, arrival: Arrival) -> Array:
        """The messages [message, scalars] with relative and then added noise on each scalar."""
        rng = self.draws.generator(arrival.trial, "relative noise", *arrival.now, arrival.number)
        values = values * (1 + self.relative * rng.standard_normal(values.shape))
        if self.added:
            values = values + self.added * rng.standard_normal(values.shape)
        return values


class Impairments(Stateful):
    """All that befalls one flow. Each impairment is saved under its name."""

    def __init__(self) -> None:
        self.dropping: dict[str, Dropping] = {}
        self.delaying: dict[str, Delaying] = {}
        self.distorting: dict[str, Distorting] = {}

    def stateful_parts(self) -> Mapping[str, Stateful]:
        return {**self.dropping, **self.delaying, **self.distorting}

    @property
    def most_delay(self) -> int:
        """The most rounds for which all of them together can hold a message back."""
        return sum(impairment.most for impairment in self.delaying.values())

    def lost(self, now: Moment) -> Array | bool:
        """The routes [trial, route] on which any of them loses a message, or False for none."""
        lost: Array | bool = False
        for impairment in self.dropping.values():
            lost = lost | impairment.lost(now)
        return lost

    def delays(self, routes: int, now: Moment) -> Array | int:
        """The rounds that all of them together add: one number, or [trial, route]."""
        return sum(impairment.rounds(routes, now) for impairment in self.delaying.values())

    def distorted(self, values: Array, arrival: Arrival) -> Array:
        """One trial's messages [message, scalars] after each distortion in turn.

        The trial, the moment and the number of `arrival` select the random draws.
        """
        for impairment in self.distorting.values():
            values = impairment.distorted(values, arrival)
        return values


def impairments_of(flow: Flow, trials: Trials) -> Impairments:
    """The catalogue: the impairments that a flow's keys ask for."""
    settings = flow.settings
    draws = Draws(trials, flow.stream)
    found = Impairments()

    if np.any(settings.loss):
        listeners, senders = flow.graph
        # Between a user and the coordinator, or its own receiver, the user's own rate holds.
        other_ends = senders if flow.is_among_users else listeners
        rates = settings.loss_rates(flow.nodes)[listeners, other_ends]
        if settings.burst is None:
            found.dropping["loss"] = IndependentLoss(draws, rates)
        else:
            found.dropping["loss"] = BurstLoss(draws, rates, settings.burst)

    if settings.delays[1]:
        found.delaying["delay"] = UniformDelay(draws, *settings.delays)

    # Among users, `link.noise` is added to the total price instead of to each message.
    added_noise = 0.0 if flow.is_among_users else settings.noise
    if settings.relative_noise or added_noise:
        found.distorting["noise"] = GaussianNoise(draws, settings.relative_noise, added_noise)

    return found
