"""Power control towards SINR targets.

It is from Foschini and Miljanic, "A Simple Distributed Autonomous Power Control Algorithm and its
Convergence". Within its budget and mask, each user takes

    p ← p·target/SINR

If the targets can be met, it ends at the least powers that meet them, (I − F)⁻¹u. Here
F_ij = target_i·g_ij/g_ii for j ≠ i, and u_i = target_i·noise/g_ii.

p is the power at which the SINR was measured, so that a late report does no harm. p/SINR is then
the interference over the true direct gain. That form is used here, as it also holds at p = 0.

`users` is what a batch of users knows, and `reading` is its latest measurement. The gap is the SNR
gap, by which the direct gains are already divided.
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

TOLERATED_SHORTFALL = 1e-4  # A power misses its target if it lacks more than this share.
LARGEST_RATE = 200.0  # In nats on a carrier. It is beyond all reach, and its SINR is still finite.


def _needed_and_allowed(
    targets: Array, users: SisoLocal, reading: SisoReading
) -> tuple[Array, Array]:
    """The powers that would meet the targets, and those powers cut to the users' limits.

    Both are [batch, carrier], and hold against the measured interference. A target on a carrier
    that is closed, or that has no gain, needs infinite power and is allowed none.

    `targets` [user, carrier] are the whole network's linear SINRs over the gap, and `limits.cap` is
    the most power that a carrier may have.
    """
    direct = users.channel.direct
    limits = users.limits
    usable = (limits.cap > 0) & (direct > 0)
    needed = targets[users.nodes] * reading.interference / np.where(direct > 0, direct, 1)
    allowed = limits.within_budget(np.minimum(needed, limits.cap) * usable)
    return np.where(usable | (needed == 0), needed, np.inf), allowed


def _distance(x: Array, following: Array) -> Array:
    """Each user's largest relative change of a power from `x` to `following`, [batch]."""
    return np.asarray((np.abs(following - x) / np.maximum(np.maximum(following, x), 1e-300)).max(1))


class TargetJudge(PricedJudge):
    """It judges a point by its distance from a fixed point, and by the targets that it misses."""

    def __init__(self, nodes: int, targets: Array) -> None:
        super().__init__(nodes)
        self.targets = targets

    def residual_at(
        self, local: AnyLocal, x: Array, slopes: tuple[Array, Array], alive: Array
    ) -> Array:
        """Slopes mean nothing here, and changing channels have no fixed point.

        So the result is a single NaN, which stands for no residual.
        """
        return np.full(1, np.nan)

    def measures(
        self, local: AnyLocal, reading: Reading, alive: Array, final: bool
    ) -> dict[str, Array]:
        """The residual of each trial, and at the end two counts of its users.

        "short" counts those below their target, and "limited" those that their limits keep there.
        """
        assert isinstance(local, SisoLocal)
        assert isinstance(reading, SisoReading)
        needed, allowed = _needed_and_allowed(self.targets, local, reading)
        residual = (_distance(reading.x, allowed) * alive).reshape(-1, self.nodes).max(1)
        if not final:
            return {"residual": residual}

        def count_below_target(power: Array) -> Array:
            is_below = (power < needed * (1 - TOLERATED_SHORTFALL)).any(1) & alive
            return np.asarray(is_below.reshape(-1, self.nodes).sum(1))

        return {
            "residual": residual,
            "attainable_gain": 0 * residual,
            "limited": count_below_target(allowed),
            "short": count_below_target(reading.x),
        }


class FoschiniMiljanic(Silent[SisoLocal, SisoReading, MethodState]):
    """Its targets come from the option `target_db`, or from the problem's minimum rates.

    A minimum rate is split evenly over the carriers that a user's mask leaves open.
    """

    needs = Can.RADIO | Can.POWERS
    convergence = DistanceVanishes(at_stationary_point=False)

    # The physical SINR on each open carrier: one value, or one for each user.
    target_db: Decibels | list[Decibels] | None = None
    targets: Derived[Array]  # [user, carrier], for the SINR over the gap
    # A report carries the interference. If that may be from an earlier channel, it gives no SINR,
    # and the transmitter has to estimate its direct gain.
    estimates_gain: Derived[bool]

    def script_for(self, problem: Problem) -> Script:
        """The steps of a round: a transmitter is told its SINR, unless it estimates its gain.

        The script lists what is measured and sent before each update.
        """
        if self.estimates_gain:
            return super().script_for(problem)
        return Script(MEASURE, SendMeasurements(shows_sinr=True), UPDATE, estimates=Uses.NOTHING)

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Work out the linear `targets`, and whether transmitters must estimate their gains.

        This runs before the first round. `setup` has what is agreed about the run, such as the
        method's name for errors.
        """
        assert isinstance(problem, SisoProblem)
        require_plain_limits(setup.name, problem)
        is_open = problem.data.limits.cap > 0
        # A user with no open carrier keeps a target on all of them, so that it is seen to miss it.
        is_open = is_open | ~is_open.any(1, keepdims=True)
        targets = self._target_of_each_user(problem, setup.name, open_carriers=is_open.sum(1))
        self.targets = targets[:, None] * is_open
        self.estimates_gain = problem.dynamics.varies and setup.late_measurements

    def _target_of_each_user(self, problem: SisoProblem, name: str, open_carriers: Array) -> Array:
        """The SINR over the gap that each user seeks on each of its open carriers, [user]."""
        key = "method.options.target_db"
        if isinstance(problem, MinimumRateProblem):
            if self.target_db is not None:
                raise InputError(f"{key}: is given with problem.min_rate as well. Keep one.")
            return np.asarray(np.expm1(np.minimum(problem.min_rate / open_carriers, LARGEST_RATE)))
        if self.target_db is None:
            raise InputError(f"{key}: '{name}' needs targets. Give it, or problem.min_rate.")
        return per_user(key, from_db(np.array(self.target_db)), problem.users) / problem.data.gap

    def update(
        self, users: SisoLocal, reading: SisoReading, state: MethodState, prices: Prices
    ) -> None:
        """Set the powers `state.x` [batch, carrier] to those that the SINR targets need.

        They are cut to the users' limits. The prices play no part.
        """
        _, state.x = _needed_and_allowed(self.targets, users, reading)

    def report(self, users: SisoLocal, reading: SisoReading, state: MethodState) -> Array:
        """[batch, 2]: each user's utility, and the relative change of its next update.

        The result goes to the coordinator, with a row for each of the batch. `reading` is the
        latest measurement.
        """
        known = users.estimated() if self.estimates_gain else users
        _, following = _needed_and_allowed(self.targets, known, reading)
        return np.column_stack([reading.utility, _distance(reading.x, following)])

    def judge(self, problem: Problem) -> Judge:
        return TargetJudge(problem.nodes, self.targets)

    def make_advisor(self) -> Advisor:
        return TargetAdvisor(self)


class TargetAdvisor(Advisor):
    """It tells when the SINR targets are not met, or cannot be."""

    method: FoschiniMiljanic

    def warnings(self) -> list[str]:
        """Before the run, warn if transmitters must estimate the SINR and cannot be told it."""
        if self.method.estimates_gain:
            return [
                "Measurements can be from an earlier channel here, so 'foschini-miljanic' takes "
                "the SINR from the last interference heard and an estimate of the direct gain. "
                "For the measured SINR, use 'jacobi' and a link.measurement without loss or delay."
            ]
        return []

    def result_warnings(self, measures: Mapping[str, Array], converged: Array) -> dict[int, str]:
        """Only a fixed point shows that the targets are out of reach.

        The warnings are keyed by trial. `measures` are those of `TargetJudge`, and `converged` is
        [trial].
        """
        if "short" not in measures:
            return {}
        limited = measures["limited"] * converged
        short = measures["short"]
        users = len(self.method.targets)
        warnings = {}
        for trial in np.flatnonzero(limited + short).tolist():
            if limited[trial]:
                warnings[trial] = (
                    f"The SINR targets cannot be met: {limited[trial]} of {users} users stay below "
                    "theirs at their power limit. Lower the targets, or remove users."
                )
            else:
                warnings[trial] = (
                    f"The SINR targets are not met: {short[trial]} of {users} users are below "
                    "theirs."
                )
        return warnings

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        slow = "The method is slow when the targets are near the limit. Allow more rounds."
        return slow if symptom in ("creeps", "swings") else None
