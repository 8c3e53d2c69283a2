"""Schedules with a barrier after every turn: Jacobi, Gauss-Seidel, random waking, and one's own."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, cast

import numpy as np

from ...agents.problems.base import Problem
from ...channels.signaling.impairments import Moment
from ...channels.signaling.settings import LinkSettings
from ...core.arrays import Array
from ...core.errors import InputError
from ...core.keys import Numbers, per_user
from ...core.registry import Derived, Options, label
from ...core.state import State
from ...core.user_code import Function, UserCodeError, invoke
from .base import Act, Measure, Schedule, Step, View, Wait


class Turn(NamedTuple):
    speaking: Array
    acting: Array
    announcements: Array
    called: Array


class WithBarriers(Schedule):
    @abstractmethod
    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Turn]]:
        """How many there are, and each of them."""

    def possible_turns(self, view: View) -> list[Array]:
        """For each turn of a single run's next round, the nodes that may act in it."""
        if not self.in_turns:
            return [np.ones(self.nodes, bool)]
        return [turn.acting[0] for turn in self.turns(view.round + 1, view)[1]]

    def steps(self, round_: int, view: View) -> Iterator[Step]:
        everyone, (count, turns) = range(len(view.groups)), self.turns(round_, view)
        for number, turn in enumerate(turns):
            now, first, last = Moment(round_, number), number == 0, number == count - 1
            # The first turn puts this round's faults on the air. The last one draws the next
            # channel, and clears the rounding errors that adding up changes has left.
            channel_round = round_ if last else round_ - 1 if first else None
            yield Act(now, everyone, *turn, first, channel_round)
            yield Measure(now, everyone, last)
        yield Wait(everyone)


class Jacobi(WithBarriers):
    """All users update at once."""

    updates_everyone = True

    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Turn]]:
        everyone = view.updates >= 0
        return 1, [Turn(everyone, everyone, everyone[:, 0], everyone)]


class GaussSeidel(WithBarriers):
    """One user acts per turn. Resources go with the last."""

    in_turns = on_demand = updates_everyone = True
    order: Literal["fixed", "random"] = "fixed"

    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Turn]]:
        orders = np.arange(self.users)[None]
        if self.order == "random":
            orders = np.array([rng.permutation(self.users) for rng in view.trials("order", round_)])
        everyone, nodes = np.ones(view.updates.shape, bool), np.arange(self.nodes)

        def turn(number: int) -> Turn:
            acting = everyone & (nodes == orders[:, number, None])
            acting[:, self.users :] = number == self.users - 1
            return Turn(everyone, acting, everyone[:, 0], acting)

        return self.users, map(turn, range(self.users))


class Sleep(State):
    asleep_for: Array  # [trial, node], in rounds


class RandomWaking(WithBarriers):
    """Each user wakes by its own chance, sends its price and updates. Resources never sleep."""

    on_demand = True
    activation: Numbers = 0.5
    max_staleness: int | None = None
    chances: Derived[Array]
    state: Derived[Sleep]

    def fit(self, problem: Problem, link: LinkSettings) -> None:
        super().fit(problem, link)
        chances = per_user("schedule.activation", self.activation, self.users)
        if not ((chances > 0) & (chances <= 1)).all():
            raise InputError("schedule.activation: is a probability. Give values in (0, 1].")
        if self.max_staleness is not None and self.max_staleness < link.delays[0]:
            raise InputError(
                "schedule.max_staleness: every price arrives older than that. "
                f"Give at least link.delay, {link.delays[0]}."
            )
        self.chances = np.concatenate([chances, np.ones(self.nodes - self.users)])

    @property
    def staleness_bound(self) -> int | None:
        return self.max_staleness

    @property
    def calls_users(self) -> bool:
        return self.max_staleness is not None

    @property
    def slowness(self) -> float:
        return float(1 / self.chances.min())

    def begin(self, view: View) -> None:
        self.state = Sleep(asleep_for=np.zeros(view.updates.shape, int))

    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Turn]]:
        awake = view.trials.uniform(self.nodes, "waking", round_) < self.chances
        called = awake & False
        if (bound := self.max_staleness) is not None:
            overslept = self.state.asleep_for >= bound
            called = (overslept | view.overdue(round_, bound)) & ~awake & view.status.alive
            awake |= overslept
        return 1, [Turn(awake, awake, called.sum(1), called)]

    def steps(self, round_: int, view: View) -> Iterator[Step]:
        yield from super().steps(round_, view)
        self.state.asleep_for = (self.state.asleep_for + 1) * (view.updates == 0)


class OwnTurns(WithBarriers):
    """A researcher's function(round, users, rng), which lists who updates in each turn."""

    in_turns = on_demand = True
    stacks = False

    def __init__(self, function: Function, options: Options) -> None:
        self.function, self.options = function, options
        self.listed: dict[int, list[Array]] = {}  # the latest round's

    def _listed(self, round_: int, view: View) -> list[Array]:
        """The function is called once for each round, even if a budget asks ahead."""
        if round_ not in self.listed:
            (rng,) = view.trials("own schedule", round_)
            self.listed = {round_: self._called(round_, rng)}
        return self.listed[round_]

    def _called(self, round_: int, rng: np.random.Generator) -> list[Array]:
        name, function = label(self.function), self.function
        returned = invoke(name, function, round_, self.users, rng, **self.options)
        if not isinstance(returned, Iterable):
            fault = f"returned {returned!r:.40}. Return a list of users for each turn."
            raise UserCodeError.of(name, function, fault)
        turns = cast(list[object], invoke(name, list, returned))  # a generator runs only now
        return [self._acting(turn) for turn in turns or [()]]

    def _acting(self, turn: object) -> Array:
        users, acting = (
            list(turn) if isinstance(turn, Iterable) else [turn],
            np.zeros(self.nodes, bool),
        )
        if len(users) == self.users and all(isinstance(one, bool | np.bool_) for one in users):
            users = [user for user, acts in enumerate(users) if acts]
        for user in users:
            if (
                isinstance(user, bool)
                or not isinstance(user, int | np.integer)
                or not 0 <= user < self.users
            ):
                fault = f"gave a turn to {user!r:.40}. List users from 0 to {self.users - 1}."
                raise UserCodeError.of(label(self.function), self.function, fault)
            acting[user] = True
        return acting

    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Turn]]:
        listed, everyone = self._listed(round_, view), np.ones(view.updates.shape, bool)
        turns = [np.array([turn]) for turn in listed]
        turns[-1][:, self.users :] = True
        return len(turns), [Turn(everyone, acting, acting.sum(1) > 0, acting) for acting in turns]

    def most_updates(self, view: View) -> int:
        return int(np.sum(self._listed(view.round + 1, view), 0).max(initial=1))
