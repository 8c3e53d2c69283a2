"""Full power and random powers: the rivals that need to know nothing of the channels.

    full-power:  x ← the whole budget, spread as evenly as the user's limits allow
    random:      x ← a random share of that, drawn once

The random schedule is the rival of that name in Cui, Shen and Yu, "Spatial Deep Learning for
Wireless Scheduling". The base classes of the other rivals that measure nothing are here too.

A sounding is a step in which users learn about the channels at one go. An advisor's `last_change`
is the number of the last update that can move a user, from which follow the warnings about settings
that can have no effect.
"""

from dataclasses import replace
from typing import Annotated, Any, Literal, cast

import numpy as np
from annotated_types import Ge, Le

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, adjoint, per_row, total_power
from ....core.state import stored
from ....core.streams import Trials, complex_normal
from ...problems.base import Problem
from ...problems.radio.users import RadioLocal
from ...problems.siso.limits import PowerLimits
from ...protocol import Can, Reading
from ..advice import Advisor
from ..base import LocalT, MethodState, Progress, StateT
from ..convergence import Finishes, UtilitySettles
from ..script import MEASURE, UPDATE, Script, Uses
from ..silent import Silent


class Unmeasured(Silent[LocalT, Reading, StateT]):
    """A method whose users send no prices, and whose transmitters need no measurement either."""

    def script_for(self, problem: Problem) -> Script:
        return Script(MEASURE, UPDATE, estimates=Uses.NOTHING)


class DecisionState(MethodState):
    """The state of users that need only one update."""

    has_decided: Array = stored("done")  # [batch]


class DecidesOnce(Unmeasured[LocalT, DecisionState]):
    """A method in which one update settles a user's strategy, until the network changes."""

    convergence = Finishes(revises=True)

    def start(self, users: LocalT, x: Array) -> DecisionState:
        return DecisionState(x=x, has_decided=np.zeros(len(x), bool))

    def make_advisor(self) -> Advisor:
        return DecidesOnceAdvisor(self)

    def progress_of(self, state: DecisionState) -> Progress:
        return Progress(finished=state.has_decided)


class DecidesOnceAdvisor(Advisor):
    """On fixed channels, nothing changes after the first update."""

    method: DecidesOnce[Any]

    def last_change(self, problem: Problem) -> int | None:
        """It is 1, or None (unknown) if channels vary or a sounding may be repeated."""
        # A sounding is played again when a user quits, and the others may then decide anew.
        has_sounding = self.method.script_for(problem).sounding is not None
        return None if problem.dynamics.varies or has_sounding else 1


def _full_power(users: RadioLocal[Reading]) -> Array:
    """Each user's whole budget, spread as evenly as its limits allow. It is shaped like x.

    A mask caps the power on each carrier. `extra_sets` lists the users with further linear
    constraints, each as a polytope `rows`·p ≤ 1, whose `open` marks the carriers it may use.
    """
    uniform = users.usual_start(0)
    limits = users.limits
    if not (isinstance(limits, PowerLimits) and limits.masked):
        return uniform
    # The powers nearest to a level above every mask are min(mask, one common level).
    above_masks = np.broadcast_to(limits.budget[:, None], uniform.shape)
    filled = replace(limits, polytopes=None).project(above_masks)
    for row, polytope in limits.extra_sets():
        # This user goes from uniform power towards those powers, as far as its constraints allow.
        extra = filled[row] * polytope.open - uniform[row]
        room = np.maximum(1 - polytope.rows @ uniform[row], 0)
        needed = polytope.rows @ extra
        binding = needed > room
        filled[row] = uniform[row] + extra * (room[binding] / needed[binding]).min(initial=1)
    return filled


class FullPower(Unmeasured[RadioLocal[Reading], MethodState]):
    """Everyone spreads its whole budget evenly. Power that a mask blocks goes elsewhere."""

    needs = Can.RESPOND | Can.RADIO
    convergence = UtilitySettles(at_stationary_point=False)

    def update(
        self, users: RadioLocal[Reading], reading: Reading, state: MethodState, prices: Prices
    ) -> None:
        """Set the strategies `state.x` to full power, whatever was measured or heard."""
        state.x = _full_power(users)

    def make_advisor(self) -> Advisor:
        return FullPowerAdvisor(self)


class FullPowerAdvisor(Advisor):
    """The usual start is often full power already."""

    method: FullPower

    def last_change(self, problem: Problem) -> int:
        """It is 0 if the usual start is full power already, and otherwise 1."""
        everyone = cast(RadioLocal[Reading], problem.whole)
        return 0 if np.array_equal(_full_power(everyone), everyone.usual_start(0)) else 1


class RandomState(DecisionState):
    """The state of users that hold a random strategy until their first update."""

    drawn: Array = stored("drawn")  # It is shaped like x.


class RandomPower(Unmeasured[RadioLocal[Reading], RandomState]):
    """Each user draws its strategy once: on each carrier, a uniform share of full power.

    With antennas it draws one share, and a Wishart matrix for the directions. `power = "full"` and
    `activity = 0.5` give the random schedule of Cui, Shen and Yu.
    """

    needs = Can.RADIO
    convergence = Finishes()

    activity: Annotated[float, Ge(0), Le(1)] = 1.0  # The chance that a user is on at all.
    power: Literal["random", "full"] = "random"

    def start(self, users: RadioLocal[Reading], x: Array) -> RandomState:
        return RandomState(x=x, has_decided=np.zeros(len(x), bool), drawn=x)

    def draw_at_random(
        self, users: RadioLocal[Reading], state: RandomState, trials: Trials, start: int
    ) -> None:
        """Draw for the whole network of each trial, and keep the rows of this batch's users.

        A user's draw thus does not depend on how users are packed into batches.

        `trials(...)` gives a generator for each trial, and `users.users` counts the users of one
        network. The result goes into `state.drawn`.
        """
        full = _full_power(users)
        rngs = trials("random strategy", start)
        nodes = users.nodes[: len(full) // trials.count]
        network_shape = (users.users, *full.shape[1:])

        is_on = np.concatenate([rng.random(users.users)[nodes] for rng in rngs]) < self.activity
        if self.power == "full":
            x = full
        elif np.iscomplexobj(full):
            shares = np.concatenate([rng.random(users.users)[nodes] for rng in rngs])
            gaussian = np.concatenate([complex_normal(rng, network_shape)[nodes] for rng in rngs])
            # The factor `full` keeps the draw out of the directions that are closed to a user.
            roots = full @ gaussian
            wishart = roots @ adjoint(roots)
            scale = shares * total_power(full) / np.maximum(total_power(wishart), 1e-300)
            x = users.project(wishart * per_row(scale, wishart))
        else:
            x = full * np.concatenate([rng.random(network_shape)[nodes] for rng in rngs])
        state.drawn = x * per_row(is_on, x)

    def update(
        self, users: RadioLocal[Reading], reading: Reading, state: RandomState, prices: Prices
    ) -> None:
        """Switch to the strategy that `draw_at_random` has drawn, and mark the user finished.

        This runs for the users whose turn it is, and changes `state`.
        """
        state.x = state.drawn
        state.has_decided = np.ones_like(state.has_decided)

    def make_advisor(self) -> Advisor:
        return RandomPowerAdvisor(self)

    def progress_of(self, state: RandomState) -> Progress:
        return Progress(finished=state.has_decided)


class RandomPowerAdvisor(Advisor):
    """The powers are drawn once."""

    method: RandomPower

    def last_change(self, problem: Problem) -> int:
        return 1
