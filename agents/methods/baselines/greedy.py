"""Greedy link scheduling at a centre that has gathered all gains.

It is the rival of that name in Cui, Shen and Yu, "Spatial Deep Learning for Wireless Scheduling".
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
from .blind import DecidesOnce, Once
from .scheduling import SCHEDULABLE, Priority, by_priority, levels, require_links_may_be_off


@dataclass(frozen=True)
class Announcement(PerUser):
    heard: Array  # [row]
    on: Array  # [row, carrier]


class Gathering(Sounding):
    central = True

    def __init__(self, priority: Priority) -> None:
        self.priority = priority

    def brief(self, view: SoundingView) -> Announcement:
        """All trials and carriers take each step together."""
        users, network, (trials, nodes) = (
            cast(SisoLocal, view.users),
            levels(view),
            view.present.shape,
        )
        signal, weights = network.snr / users.gap, users.weights
        order = (
            by_priority(self.priority, view, network.snr) + nodes * np.arange(trials)[:, None, None]
        )
        floor, on = np.ones(signal.shape), np.zeros(signal.shape, bool)
        carriers = np.arange(signal.shape[1])
        for rows in order.swapaxes(0, 1):  # [trial, carrier]
            link, victims = (rows, carriers), (network.peers[rows], carriers[:, None])
            caused, before, heard = (
                network.caused[link],
                floor[victims],
                signal[victims] * on[victims],
            )
            # log(1 + s/m) − log(1 + s/(m + c)), without the cancellation
            lost = np.log1p(heard * caused / (before * (before + caused + heard)))
            gained = weights[rows] * np.log1p(signal[link] / floor[link])
            on[link] = kept = gained > (weights[victims[0]] * lost).sum(2)
            floor[victims] = before + caused * kept[:, :, None]
        return Announcement(view.present.ravel(), on)


class Greedy(DecidesOnce[SisoLocal]):
    """In order of priority, a link is kept if it raises its carrier's weighted sum rate."""

    needs = SCHEDULABLE

    priority: Priority = "weighted-rate"

    def fit(self, problem: Problem, setup: Setup) -> None:
        require_links_may_be_off(setup.name, problem)

    def script(self, problem: Problem) -> Script:
        return Script(MEASURE, Gathering(self.priority), UPDATE, estimates=Uses.NOTHING)

    def update(self, users: SisoLocal, reading: Reading, state: Once, prices: Prices) -> None:
        told = cast(Announcement, prices.briefing)
        state.x = np.where(told.heard[:, None], users.limits.uniform() * told.on, state.x)
        state.done = np.ones_like(state.done)
