"""Greedy link scheduling at a centre that has gathered all gains.

It is the rival of that name in Cui, Shen and Yu, "Spatial Deep Learning for Wireless Scheduling".
On each carrier, all links start off. In order of priority, a link is switched on if

    its own weighted rate > the weighted rate that it takes from the links that are already on.

A row is one link of one trial, and the rows go trial by trial.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ....channels.signaling.prices import Prices
from ....core.arrays import Array
from ...problems.base import Problem
from ...problems.siso.problem import SisoLocal
from ...protocol import PerUser, Reading
from ..base import Setup
from ..script import MEASURE, UPDATE, Script, Sounding, SoundingView, Uses
from .blind import DecidesOnce, DecisionState
from .scheduling import (
    SCHEDULABLE,
    Priority,
    by_priority,
    levels_at_full_power,
    require_links_may_be_off,
)


@dataclass(frozen=True)
class Announcement(PerUser):
    """The schedule that the centre tells the links."""

    heard: Array  # [row]: the links that took part, and so have heard it
    is_on: Array  # [row, carrier]


class CentralSchedule(Sounding):
    """The step in which the centre gathers the gains, and announces the greedy schedule."""

    central = True

    def __init__(self, priority: Priority) -> None:
        self.priority = priority

    def brief(self, view: SoundingView) -> Announcement:
        """Go through the links in order of priority. All trials and carriers do so together.

        `levels` has each link's linear `snr` [row, carrier] at full power, the rows of its `peers`
        [row, peer], which it disturbs or is disturbed by, and the interference-to-noise ratio that
        it has `caused` at each, [row, carrier, peer]. Rates are in nats.
        """
        users = cast(SisoLocal, view.users)
        trials, nodes = view.present.shape
        levels = levels_at_full_power(view)
        first_rows = nodes * np.arange(trials)[:, None, None]
        rows_in_order = by_priority(self.priority, view, levels.snr) + first_rows

        # These are [row, carrier]. Powers are in units of each receiver's noise.
        signal = levels.snr / users.gap
        interference = np.ones(signal.shape)  # It includes the noise.
        is_on = np.zeros(signal.shape, bool)
        carriers = np.arange(signal.shape[1])

        for rows in rows_in_order.swapaxes(0, 1):  # Each is [trial, carrier].
            candidate = (rows, carriers)
            peers = levels.peers[rows]
            victims = (peers, carriers[:, None])
            caused = levels.caused[candidate]
            before = interference[victims]
            their_signal = signal[victims] * is_on[victims]
            # This is log(1 + s/m) − log(1 + s/(m + c)), without the cancellation.
            rate_lost = np.log1p(
                their_signal * caused / (before * (before + caused + their_signal))
            )
            rate_gained = np.log1p(signal[candidate] / interference[candidate])
            admitted = users.weights[rows] * rate_gained > (users.weights[peers] * rate_lost).sum(2)
            is_on[candidate] = admitted
            interference[victims] = before + caused * admitted[:, :, None]
        return Announcement(heard=view.present.ravel(), is_on=is_on)


class Greedy(DecidesOnce[SisoLocal]):
    """Each link does as the centre announces. One that has heard nothing keeps its powers."""

    needs = SCHEDULABLE

    priority: Priority = "weighted-rate"

    def fit(self, problem: Problem, setup: Setup) -> None:
        require_links_may_be_off(setup.name, problem)

    def script_for(self, problem: Problem) -> Script:
        return Script(MEASURE, CentralSchedule(self.priority), UPDATE, estimates=Uses.NOTHING)

    def update(
        self, users: SisoLocal, reading: Reading, state: DecisionState, prices: Prices
    ) -> None:
        """Use uniform power on the carriers announced as on. `prices` bring that announcement.

        This runs for the users whose turn it is, and changes `state`.
        """
        announcement = cast(Announcement, prices.briefing)
        scheduled = users.limits.uniform() * announcement.is_on
        state.x = np.where(announcement.heard[:, None], scheduled, state.x)
        state.has_decided = np.ones_like(state.has_decided)
