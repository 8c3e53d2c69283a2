"""Foschini and Miljanic, "A Simple Distributed Autonomous Power Control Algorithm and its
Convergence": p ← p·target/SINR, within the limits.

If the targets can be met, it ends at the least powers that meet them, (I − F)⁻¹u.

p is the power at which the SINR was measured, so that a late report does no harm. p/SINR is then
the interference over the true direct gain. That form is used here, as it also holds at p = 0.
"""

from collections.abc import Mapping

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, from_db
from ....core.errors import InputError
from ....core.keys import per_user
from ....core.registry import Derived
from ...judges import Judge, PricedJudge
from ...problems.base import Problem
from ...problems.radio.problem import require_plain_limits
from ...problems.siso.minimum_rates import MinimumRateProblem
from ...problems.siso.problem import SisoLocal, SisoProblem, SisoReading
from ...protocol import AnyLocal, Can, Reading
from ..advice import Advisor
from ..base import MethodState, Setup
from ..convergence import DistanceVanishes, Symptom
from ..script import MEASURE, UPDATE, Script, SendMeasurements, Uses
from ..silent import Silent
from .scheduling import Decibels

SHORT = 1e-4  # a power that is less than is wanted by this share misses its target
LARGEST_RATE = 200.0  # nats on a carrier: beyond all reach, and its SINR is still finite


def _powers(targets: Array, users: SisoLocal, reading: SisoReading) -> tuple[Array, Array]:
    """Those that would meet the targets against the measured interference, and those allowed."""
    direct, limits = users.channel.direct, users.limits
    usable = (limits.cap > 0) & (direct > 0)
    wanted = targets[users.nodes] * reading.interference / np.where(direct > 0, direct, 1)
    allowed = limits.within_budget(np.minimum(wanted, limits.cap) * usable)
    return np.where(usable | (wanted == 0), wanted, np.inf), allowed


def _distance(x: Array, following: Array) -> Array:
    """[batch]: the largest relative change that the next update would make."""
    return np.asarray((np.abs(following - x) / np.maximum(np.maximum(following, x), 1e-300)).max(1))


class TargetJudge(PricedJudge):
    """The residual is the distance from a fixed point."""

    def __init__(self, nodes: int, targets: Array) -> None:
        super().__init__(nodes)
        self.targets = targets

    def residual_at(
        self, local: AnyLocal, x: Array, slopes: tuple[Array, Array], alive: Array
    ) -> Array:
        """Slopes mean nothing here, and changing channels have no fixed point."""
        return np.full(1, np.nan)

    def measures(
        self, local: AnyLocal, reading: Reading, alive: Array, final: bool
    ) -> dict[str, Array]:
        assert isinstance(local, SisoLocal)
        assert isinstance(reading, SisoReading)
        wanted, allowed = _powers(self.targets, local, reading)

        def short(power: Array) -> Array:
            missing = (power < wanted * (1 - SHORT)).any(1) & alive
            return np.asarray(missing.reshape(-1, self.nodes).sum(1))

        residual = (_distance(reading.x, allowed) * alive).reshape(-1, self.nodes).max(1)
        counts = {"attainable_gain": 0 * residual, "limited": short(allowed)}
        return {"residual": residual} | (counts | {"short": short(reading.x)} if final else {})


class FoschiniMiljanic(Silent[SisoLocal, SisoReading, MethodState]):
    """A minimum rate is split evenly over the carriers that a user's mask leaves open."""

    needs = Can.RADIO | Can.POWERS
    convergence = DistanceVanishes(at_stationary_point=False)

    # The physical SINR on each open carrier: one value, or one for each user.
    target_db: Decibels | list[Decibels] | None = None
    targets: Derived[Array]  # [user, carrier], for the SINR over the gap
    # A report carries the interference. If that may be from an earlier channel, it gives no SINR,
    # and the transmitter has to estimate its direct gain.
    estimates_gain: Derived[bool]

    def script(self, problem: Problem) -> Script:
        if self.estimates_gain:
            return super().script(problem)
        return Script(MEASURE, SendMeasurements(shows_sinr=True), UPDATE, estimates=Uses.NOTHING)

    def fit(self, problem: Problem, setup: Setup) -> None:
        assert isinstance(problem, SisoProblem)
        require_plain_limits(setup.name, problem)
        key, is_open = "method.options.target_db", problem.data.limits.cap > 0
        is_open = is_open | ~is_open.any(1, keepdims=True)  # no power at all misses the target
        if isinstance(problem, MinimumRateProblem):
            if self.target_db is not None:
                raise InputError(f"{key}: is given with problem.min_rate as well. Keep one.")
            targets = np.expm1(np.minimum(problem.min_rate / is_open.sum(1), LARGEST_RATE))
        elif self.target_db is None:
            raise InputError(f"{key}: '{setup.name}' needs targets. Give it, or problem.min_rate.")
        else:
            linear = from_db(np.array(self.target_db))
            targets = per_user(key, linear, problem.users) / problem.data.gap
        self.targets = targets[:, None] * is_open
        self.estimates_gain = problem.dynamics.varies and setup.late_measurements

    def update(
        self, users: SisoLocal, reading: SisoReading, state: MethodState, prices: Prices
    ) -> None:
        state.x = _powers(self.targets, users, reading)[1]

    def report(self, users: SisoLocal, reading: SisoReading, state: MethodState) -> Array:
        known = users.estimated() if self.estimates_gain else users
        distance = _distance(reading.x, _powers(self.targets, known, reading)[1])
        return np.column_stack([reading.utility, distance])

    def judge(self, problem: Problem) -> Judge:
        return TargetJudge(problem.nodes, self.targets)

    def advisor(self) -> Advisor:
        return TargetAdvisor(self)


class TargetAdvisor(Advisor):
    """It tells when the SINR targets are not met, or cannot be."""

    method: FoschiniMiljanic

    def warnings(self) -> list[str]:
        if self.method.estimates_gain:
            return [
                "Measurements can be from an earlier channel here, so 'foschini-miljanic' takes "
                "the SINR from the last interference heard and an estimate of the direct gain. "
                "For the measured SINR, use 'jacobi' and a link.measurement without loss or delay."
            ]
        return []

    def result_warnings(self, measures: Mapping[str, Array], converged: Array) -> dict[int, str]:
        """Only a fixed point shows that the targets are out of reach."""
        if "short" not in measures:
            return {}
        limited, short, users = (
            measures["limited"] * converged,
            measures["short"],
            len(self.method.targets),
        )
        return {
            trial: f"The SINR targets cannot be met: {limited[trial]} of {users} users stay below "
            "theirs at their power limit. Lower the targets, or remove users."
            if limited[trial]
            else f"The SINR targets are not met: {short[trial]} of {users} users are below theirs."
            for trial in np.flatnonzero(limited + short).tolist()
        }

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        slow = "The method is slow when the targets are near the limit. Allow more rounds."
        return slow if symptom in ("creeps", "swings") else None
