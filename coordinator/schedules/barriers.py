"""Schedules with a barrier after every turn: Jacobi, Gauss-Seidel, random waking, and one's own.

A round consists of turns. In a turn, the `speaking` nodes send their messages and the `acting` ones
update. `Calls` are the coordinator's notices that tell users to act. A `View` is what a schedule
may see of the run. A node is a user or a shared resource, and the users come first.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, cast

import numpy as np

from ...agents.problems.base import Problem
from ...channels.signaling.link import Moment
from ...channels.signaling.settings import LinkSettings
from ...core.arrays import Array
from ...core.errors import InputError
from ...core.keys import Numbers, per_user
from ...core.registry import Derived, Options, label
from ...core.state import State
from ...core.user_code import Function, UserCodeError, invoke
from .base import Calls, Event, Measure, Schedule, Turn, View, Wait


class Participants(NamedTuple):
    """Who takes part in one turn. The masks are [trial, node]."""

    speaking: Array
    acting: Array
    calls: Calls


class WithBarriers(Schedule):
    """In each turn, some users update, all wait for them, and then all measure."""

    @abstractmethod
    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Participants]]:
        """How many turns this round has, and who takes part in each."""

    def events(self, round_: int, view: View) -> Iterator[Event]:
        """Each turn and the measurement after it. Only the round's last measurement is reported."""
        groups = view.users.all_groups
        count, turns = self.turns(round_, view)
        for number, (speaking, acting, calls) in enumerate(turns):
            now = Moment(round_, number)
            is_first = number == 0
            is_last = number == count - 1
            channel_round = full_emission(round_, is_first, is_last)
            yield Turn(now, groups, speaking, acting, calls, is_first, channel_round)
            yield Measure(now, groups, is_reported=is_last)
        yield Wait(groups)

    def latest_end_ms(self, view: View) -> Array:
        """The latest simulated time [trial], in milliseconds, at which the next round can end."""
        assert view.clock is not None
        actors = [view.users.everyone]
        if self.in_turns:
            _, turns = self.turns(view.users.round + 1, view)
            actors = [turn.acting for turn in turns]
        end = view.clock.times.elapsed
        for number, acting in enumerate(actors):
            end = end + view.longest_turn_ms(acting, number == 0, number == len(actors) - 1)
        return end


def full_emission(round_: int, is_first: bool, is_last: bool) -> int | None:
    """The round over whose channels all users emit in full after a turn, or None if they do not.

    The first turn puts this round's faults on the air. The last one moves on to the next channels,
    and clears the rounding errors that adding up changes has left.
    """
    if is_last:
        return round_
    return round_ - 1 if is_first else None


class Jacobi(WithBarriers):
    """All users update at once."""

    updates_everyone = True

    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Participants]]:
        """One turn, in which all nodes speak and act, called by a single broadcast."""
        everyone = view.users.everyone
        one_broadcast = everyone[:, 0]
        return 1, [Participants(everyone, everyone, Calls(everyone, one_broadcast))]


class GaussSeidel(WithBarriers):
    """One user acts in each turn. Resources act with the last."""

    in_turns = True
    on_demand = True
    updates_everyone = True
    order: Literal["fixed", "random"] = "fixed"

    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Participants]]:
        """One turn for each user, in which all may speak. Resources act in the last one."""
        orders = np.arange(self.users)[None]  # [trial or 1, turn]
        if self.order == "random":
            orders = np.array([rng.permutation(self.users) for rng in view.trials("order", round_)])
        everyone = view.users.everyone
        one_broadcast = everyone[:, 0]
        nodes = np.arange(self.nodes)

        def participants(turn: int) -> Participants:
            acting = everyone & (nodes == orders[:, turn, None])
            acting[:, self.users :] = turn == self.users - 1
            return Participants(everyone, acting, Calls(acting, one_broadcast))

        return self.users, map(participants, range(self.users))


class Sleep(State):
    asleep_for: Array  # [trial, node], in rounds


class RandomWaking(WithBarriers):
    """Each user wakes by its own chance, sends its price and updates. Resources never sleep."""

    on_demand = True
    activation: Numbers = 0.5
    max_staleness: int | None = None
    chances: Derived[Array]  # [node]
    state: Derived[Sleep]

    def fit(self, problem: Problem, link: LinkSettings) -> None:
        """Check the options, and set each node's chance to wake in a round. A resource's is 1."""
        super().fit(problem, link)
        chances = per_user("schedule.activation", self.activation, self.users)
        if not ((chances > 0) & (chances <= 1)).all():
            raise InputError("schedule.activation: is a probability. Give values in (0, 1].")
        least_delay = link.delays[0]
        if self.max_staleness is not None and self.max_staleness < least_delay:
            raise InputError(
                "schedule.max_staleness: every price arrives older than that. "
                f"Give at least link.delay, {least_delay}."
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
        self.state = Sleep(asleep_for=np.zeros(view.users.everyone.shape, int))

    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Participants]]:
        """One turn for the nodes that wake by chance, or that have slept for too long."""
        awake = view.trials.uniform(self.nodes, "waking", round_) < self.chances
        called = np.zeros_like(awake)
        if self.max_staleness is not None:
            # The coordinator wakes a user that has slept too long, or whose price is getting old.
            overslept = self.state.asleep_for >= self.max_staleness
            is_needed = overslept | view.overdue(round_, self.max_staleness)
            called = is_needed & ~awake & view.users.status.alive
            awake |= overslept
        return 1, [Participants(awake, awake, Calls(called, called.sum(1)))]

    def events(self, round_: int, view: View) -> Iterator[Event]:
        yield from super().events(round_, view)
        self.state.asleep_for = (self.state.asleep_for + 1) * (view.users.updates == 0)


class OwnTurns(WithBarriers):
    """A researcher's function(round, users, rng), which lists who updates in each turn."""

    in_turns = True
    on_demand = True
    stacks = False

    def __init__(self, function: Function, options: Options) -> None:
        self.function = function
        self.options = options
        self._listed: dict[int, list[Array]] = {}  # This has the turns of the latest round only.

    def _acting_by_turn(self, round_: int, view: View) -> list[Array]:
        """A mask [node] for each turn. The function is called once, even if a budget asks ahead."""
        if round_ not in self._listed:
            (rng,) = view.trials("own schedule", round_)
            self._listed = {round_: self._call_function(round_, rng)}
        return self._listed[round_]

    def _call_function(self, round_: int, rng: np.random.Generator) -> list[Array]:
        """Ask the researcher's function for a round's turns, as a mask of who acts in each."""
        name = label(self.function)
        returned = invoke(name, self.function, round_, self.users, rng, **self.options)
        if not isinstance(returned, Iterable):
            fault = f"returned {returned!r:.40}. Return a list of users for each turn."
            raise UserCodeError.of(name, self.function, fault)
        turns = cast(list[object], invoke(name, list, returned))  # A generator runs only now.
        if not turns:  # A round without updates still has its measurement.
            turns = [()]
        return [self._as_mask(turn) for turn in turns]

    def _as_mask(self, turn: object) -> Array:
        """The mask [node] of a turn, which is one user, a list of users, or a mask over them."""
        listed = list(turn) if isinstance(turn, Iterable) else [turn]
        is_mask = len(listed) == self.users and all(isinstance(x, bool | np.bool_) for x in listed)
        if is_mask:
            listed = [user for user, acts in enumerate(listed) if acts]
        acting = np.zeros(self.nodes, bool)
        for user in listed:
            is_user = isinstance(user, int | np.integer) and 0 <= user < self.users
            if isinstance(user, bool) or not is_user:
                fault = f"gave a turn to {user!r:.40}. List users from 0 to {self.users - 1}."
                raise UserCodeError.of(label(self.function), self.function, fault)
            acting[cast(int, user)] = True
        return acting

    def turns(self, round_: int, view: View) -> tuple[int, Iterable[Participants]]:
        """The turns that the researcher's function chooses. All nodes speak in each of them."""
        masks = [np.array([acting]) for acting in self._acting_by_turn(round_, view)]
        masks[-1][:, self.users :] = True  # Resources act with the last turn.
        everyone = view.users.everyone
        turns = [Participants(everyone, mask, Calls(mask, mask.sum(1) > 0)) for mask in masks]
        return len(turns), turns

    def most_updates(self, view: View) -> int:
        turns = self._acting_by_turn(view.users.round + 1, view)
        return int(np.sum(turns, 0).max(initial=1))
