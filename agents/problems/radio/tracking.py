"""The best utility known for one round's channel, found by central ascent. No user sees this.

Every user steps towards its best response at exact prices, with momentum. A step that would lower
the true utility is shortened, so what is found can be had. It is a local optimum.

A stack is many trials, or draws of the network, that are computed as one array. Strategies have a
row for each user of each trial, and a reading is what the users measure at them. In a `State`,
`take` selects rows of all fields, and `revert` gives the marked rows their earlier values in place.
"""

from typing import TypeAlias

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, dot, per_row
from ....core.state import State
from ...protocol import PricedLocal, Reading, Solver
from ..base import Problem

MOST_STEPS = 2000
# The ascent ends once the last WINDOW steps gain less than the share SETTLED of the utility.
WINDOW = 10
SETTLED = 1e-5
SHORTEST_STEP = 1e-6
STEP_GROWTH = 1.2
RESPONSE_ACCURACY = 1e-7  # This is a share of the budget.

Users: TypeAlias = PricedLocal[Reading]


class Climbers(State):
    """The ascents of a stack's trials. The arrays are [trial, ...]."""

    place: Array  # in the stack
    alive: Array  # [trial, user]
    step: Array
    recent: Array  # [trial, WINDOW + 1]: the latest utilities, the newest last; −∞ at first

    @property
    def utility(self) -> Array:
        return self.recent[:, -1]


class Momentum(State):
    """What each user of those trials remembers. The arrays are [trial·user, ...]."""

    streak: Array  # It counts the user's steps since its direction last turned back.
    stepped: Array  # This is where the latest step led, before momentum was added.
    solver: Solver


class Ascent:
    """An ascent in each trial of a stack. Each takes the steps that it would take alone."""

    def __init__(self, problem: Problem, local: Users, x: Array, alive: Array) -> None:
        """`local` holds all users of the trials, at the strategies x. `alive` is [trial, user]."""
        trials = len(alive)
        self.problem = problem
        self.local = local
        self.climbers = Climbers(
            place=np.arange(trials),
            alive=alive,
            step=np.ones(trials),
            recent=np.full((trials, WINDOW + 1), -np.inf),
        )
        self.climbers.recent[:, -1], self.reading = self._assess(x)
        solver = Solver.cold(len(x))
        self.momentum = Momentum(streak=np.zeros(len(x)), stepped=self.reading.x, solver=solver)

    def final_utilities(self) -> Array:
        """[trial]: the utility at which each ascent ends."""
        final = self.climbers.utility.copy()
        for _ in range(MOST_STEPS):
            has_risen = self._step_along(self._direction())
            climbers = self.climbers
            final[climbers.place] = climbers.utility
            gain = climbers.utility - climbers.recent[:, 0]
            goes_on = has_risen & ~(gain <= SETTLED * np.abs(climbers.utility))
            if not goes_on.any():
                break
            if not goes_on.all():
                self._keep(np.flatnonzero(goes_on))
        return final

    def _assess(self, x: Array) -> tuple[Array, Reading]:
        """The true utilities [trial] of these strategies, and what the users read there."""
        alive = self.climbers.alive
        reading = self.problem.sensed(self.local, self.local.silenced(x, alive.ravel()))
        return self.problem.scoring.combine(reading.utility.reshape(alive.shape), alive), reading

    def _by_user(self, by_trial: Array) -> Array:
        """Repeat [trial] for each user, which gives [trial·user]."""
        return by_trial.repeat(self.problem.nodes)

    def _direction(self) -> Array:
        """The way from each user's strategy to its best response.

        It is shaped like the strategies. The solvers' warm starts are updated.
        """
        local = self.local
        alive = self.climbers.alive.ravel()
        cost = local.cost(self.reading, Prices(local.price(self.reading) * alive[:, None]))
        solver = self.momentum.solver
        best = local.best_response(self.reading, cost, accuracy=RESPONSE_ACCURACY, solver=solver)
        return np.asarray(local.silenced(best, alive) - self.reading.x)

    def _step_along(self, direction: Array) -> Array:
        """Take one step in each trial, and return where [trial] any step raised the utility.

        Until the utility rises, a trial first drops its momentum and then halves its step.
        """
        climbers = self.climbers
        memory = self.momentum
        x = self.reading.x
        utility = climbers.utility
        is_trying = np.ones(len(utility), bool)
        has_risen = ~is_trying
        while is_trying.any():
            earlier = memory.copy()
            candidate, has_momentum = self._candidate(x, direction)
            new_utility, new_reading = self._assess(candidate)
            rises = is_trying & (new_utility > utility)
            fails = is_trying & ~rises
            if not rises.all():
                memory.streak = memory.streak * ~self._by_user(fails)
                memory.revert(~self._by_user(is_trying), earlier)
                new_reading.revert(~self._by_user(rises), self.reading)
            self.reading = new_reading
            utility = np.where(rises, new_utility, utility)
            has_risen = has_risen | rises
            climbers.step = np.where(fails & ~has_momentum, climbers.step / 2, climbers.step)
            is_trying = fails & (climbers.step >= SHORTEST_STEP)

        climbers.step = np.minimum(STEP_GROWTH * climbers.step, 1)
        climbers.recent = np.column_stack([climbers.recent[:, 1:], utility])
        return has_risen

    def _candidate(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """The strategies after the present step with momentum, and the trials that have any.

        The second result is a mask [trial]. It also advances `self.momentum`, as if the step were
        taken.
        """
        memory = self.momentum
        previous = memory.stepped
        stepped = x + per_row(self._by_user(self.climbers.step), x) * direction
        keeps_direction = dot(direction, stepped - previous) >= 0
        memory.streak = np.where(keeps_direction, memory.streak + 1, 1)
        memory.stepped = stepped

        momentum = per_row((memory.streak - 1) / (memory.streak + 2), x) * (stepped - previous)
        has_momentum = momentum.reshape(len(self.climbers.step), -1).any(1)
        if not has_momentum.any():
            return stepped, has_momentum
        projected = self.local.project(stepped + momentum)
        return np.where(per_row(self._by_user(has_momentum), x), projected, stepped), has_momentum

    def _keep(self, trials: Array) -> None:
        """Go on with only these of the present trials."""
        rows = self.problem.rows_of(trials)
        self.local = self.local.take(rows)
        self.reading = self.reading.take(rows)
        self.momentum = self.momentum.take(rows)
        self.climbers = self.climbers.take(trials)


def best_utility(problem: Problem, local: Users, x: Array, alive: Array) -> Array:
    """[trial]: the higher of the ascents from x and from the usual start.

    The usual start is uniform power. `alive` [trial·user] marks the users that take part.
    """
    usual = local.usual_start(0)
    starts = [x] if np.array_equal(x, usual) else [x, usual]
    alive = alive.reshape(-1, problem.nodes)
    with np.errstate(all="ignore"):  # A step to where the utility is not finite is just refused.
        found = [Ascent(problem, local, start, alive).final_utilities() for start in starts]
    return np.asarray(np.fmax.reduce(found))
