"""Rivals that need to know nothing."""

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


class Once(MethodState):
    done: Array = stored("done")


class Unmeasured(Silent[LocalT, Reading, StateT]):
    """Its users need no measurement either."""

    def script(self, problem: Problem) -> Script:
        return Script(MEASURE, UPDATE, estimates=Uses.NOTHING)


class DecidesOnce(Unmeasured[LocalT, Once]):
    """One update settles a user's strategy, until the network changes."""

    convergence = Finishes(revises=True)

    def start(self, users: LocalT, x: Array) -> Once:
        return Once(x=x, done=np.zeros(len(x), bool))

    def advisor(self) -> Advisor:
        return DecidesOnceAdvisor(self)

    def progress(self, state: Once) -> Progress:
        return Progress(finished=state.done)


class DecidesOnceAdvisor(Advisor):
    """On fixed channels, nothing changes after the first update."""

    method: DecidesOnce[Any]

    def last_change(self, problem: Problem) -> int | None:
        sounds_again = (
            self.method.script(problem).sounding is not None
        )  # as it does when a user quits
        return None if problem.dynamics.varies or sounds_again else 1


def _full_power(users: RadioLocal[Reading]) -> Array:
    """Each user's whole budget, spread as evenly as its limits allow. It is shaped like x."""
    uniform = users.usual_start(0)
    limits = users.limits
    if not (isinstance(limits, PowerLimits) and limits.masked):
        return uniform
    # The powers nearest to a level above every mask are min(mask, one common level).
    above_masks = np.broadcast_to(limits.budget[:, None], uniform.shape)
    filled = replace(limits, polytopes=None).project(above_masks)
    for row, polytope in limits.general():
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
        state.x = _full_power(users)

    def advisor(self) -> Advisor:
        return FullPowerAdvisor(self)


class FullPowerAdvisor(Advisor):
    """The usual start is often full power already."""

    method: FullPower

    def last_change(self, problem: Problem) -> int:
        everyone = cast(RadioLocal[Reading], problem.whole)
        return 0 if np.array_equal(_full_power(everyone), everyone.usual_start(0)) else 1


class Drawn(Once):
    drawn: Array = stored("drawn")  # like x


class RandomPower(Unmeasured[RadioLocal[Reading], Drawn]):
    """Each user draws its strategy once: on each carrier, a uniform share of full power.

    With antennas it draws one share, and a Wishart matrix for the directions. `power = "full"` and
    `activity = 0.5` give the random schedule of Cui, Shen and Yu, "Spatial Deep Learning for
    Wireless Scheduling".
    """

    needs = Can.RADIO
    convergence = Finishes()

    activity: Annotated[float, Ge(0), Le(1)] = 1.0  # the chance that a user is on at all
    power: Literal["random", "full"] = "random"

    def start(self, users: RadioLocal[Reading], x: Array) -> Drawn:
        return Drawn(x=x, done=np.zeros(len(x), bool), drawn=x)

    def draw_at_random(
        self, users: RadioLocal[Reading], state: Drawn, trials: Trials, start: int
    ) -> None:
        x = full = _full_power(users)
        rngs, own = trials("random strategy", start), users.nodes[: len(x) // trials.count]
        shape = (users.users, *x.shape[1:])  # all draw alike, so that packing changes nothing
        on = np.concatenate([rng.random(users.users)[own] for rng in rngs]) < self.activity
        if self.power == "random" and not np.iscomplexobj(x):
            x = full * np.concatenate([rng.random(shape)[own] for rng in rngs])
        elif self.power == "random":
            shares = np.concatenate([rng.random(users.users)[own] for rng in rngs])
            # The factor `full` keeps the draw out of the directions that are closed to a user.
            roots = full @ np.concatenate([complex_normal(rng, shape)[own] for rng in rngs])
            x = roots @ adjoint(roots)
            scale = shares * total_power(full) / np.maximum(total_power(x), 1e-300)
            x = users.project(x * per_row(scale, x))
        state.drawn = x * per_row(on, x)

    def update(
        self, users: RadioLocal[Reading], reading: Reading, state: Drawn, prices: Prices
    ) -> None:
        state.x, state.done = state.drawn, np.ones_like(state.done)

    def advisor(self) -> Advisor:
        return RandomPowerAdvisor(self)

    def progress(self, state: Drawn) -> Progress:
        return Progress(finished=state.done)


class RandomPowerAdvisor(Advisor):
    """The powers are drawn once."""

    method: RandomPower

    def last_change(self, problem: Problem) -> int:
        return 1
