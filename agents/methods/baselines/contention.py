"""FlashLinQ and ITLinQ: in order of priority, a link joins if it suits those admitted.

Tones tell each link its levels to and from its peers, and who is ahead of it. It need not wait for
all of those. It yields as soon as it fails against the ones that are on, and joins as soon as it
passes against all that are not off. So a few rounds give the schedule of the sequential rule.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, cast

import numpy as np
from annotated_types import Ge, Le

from ....channels.signaling.prices import Prices
from ....core.arrays import Array, from_db
from ....core.state import stored
from ...problems.base import Problem
from ...problems.siso.problem import SisoLocal
from ...protocol import Reading
from ..base import MethodState, Progress, Setup
from ..convergence import Finishes
from ..script import MEASURE, UPDATE, Script, SendMessages, Sounding, SoundingView, Uses
from .blind import Unmeasured
from .scheduling import (
    AGREED_BEFOREHAND,
    SCHEDULABLE,
    Decibels,
    Levels,
    Priority,
    by_priority,
    levels,
    of_peers,
    require_fixed_channels,
    require_links_may_be_off,
)


@dataclass(frozen=True)
class Heard(Levels):
    listed: Array  # [row, k]: it is a peer, and no padding
    ahead: Array  # [row, carrier, k]: it contends, with a higher priority
    repeated: Array  # [row]: the network has changed since the first sounding


class Tones(Sounding):
    """Each link has a tone of its own. The transmitter sends on it, the receiver echoes, and the
    receiver later signals its verdict. One more tone carries a priority that is not agreed.
    """

    def __init__(self, priority: Priority, inverse_echo: bool) -> None:
        """An echo at the inverse of the received power shows what is caused against the signal."""
        self.priority, self.inverse_echo = priority, inverse_echo
        self.tones = 3 if priority in AGREED_BEFOREHAND else 4

    def brief(self, view: SoundingView) -> Heard:
        network, nodes = levels(view), view.present.shape[1]
        peers, snr, caused = network.peers, network.snr, network.caused
        places = np.argsort(by_priority(self.priority, view, snr), 1).reshape(snr.shape)
        ahead = of_peers(np.where(snr > 0, places, nodes), peers) < places[:, :, None]
        if self.inverse_echo:
            caused = caused / of_peers(np.where(snr > 0, snr, 1), peers)
        listed, repeated = peers != np.arange(len(peers))[:, None], np.repeat(view.repeated, nodes)
        return Heard(peers, snr, caused, network.suffered, listed, ahead, repeated)


class Contending(MethodState):
    decision: Array = stored("decision")  # [batch, carrier]: 1 on, −1 off, 0 not yet


def _announced(prices: Prices, heard: Heard) -> Array:
    """[row, carrier, k]: the decisions that each link holds."""
    if prices.shared:
        return of_peers(prices.values.astype(np.int8), heard.peers)
    held = np.zeros((*heard.peers.shape, prices.values.shape[1]), np.int8)
    held[heard.listed] = prices.values
    return held.swapaxes(1, 2)


class Contention(Unmeasured[SisoLocal, Contending]):
    needs = SCHEDULABLE
    convergence = Finishes(revises=True)
    INVERSE_ECHO = False

    priority: Priority = "weighted-rate"

    @abstractmethod
    def passes(self, heard: Heard, admitted: Array) -> Array:
        """[..., row, carrier], for sets of peers [..., row, carrier, k]. More never help."""

    def fit(self, problem: Problem, setup: Setup) -> None:
        require_links_may_be_off(setup.name, problem)
        require_fixed_channels(setup.name, problem)

    def script(self, problem: Problem) -> Script:
        tones = Tones(self.priority, self.INVERSE_ECHO)
        peers = problem.pairs().mutual(problem.nodes)
        decisions = SendMessages(problem.messages.price_sizes, pairs=peers, decisions=True)
        return Script(MEASURE, tones, decisions, UPDATE, estimates=Uses.NOTHING)

    def start(self, users: SisoLocal, x: Array) -> Contending:
        return Contending(x=x, decision=np.zeros(x.shape))

    def message(self, users: SisoLocal, reading: Reading, state: Contending) -> Array:
        return state.decision

    def update(self, users: SisoLocal, reading: Reading, state: Contending, prices: Prices) -> None:
        heard, decision = cast(Heard, prices.briefing), state.decision.copy()
        rows = np.flatnonzero(heard.repeated | ~self._has_finished(state))
        announced, heard = _announced(prices, heard)[rows], heard.take(rows)
        surely, possibly = heard.ahead & (announced > 0), heard.ahead & (announced >= 0)
        at_best, at_worst = self.passes(heard, np.stack([surely, possibly])) & (heard.snr > 0)
        decision[rows] = 1.0 * at_worst - ~at_best
        state.x, state.decision = users.limits.uniform() * (decision > 0), decision

    def progress(self, state: Contending) -> Progress:
        return Progress(finished=self._has_finished(state))

    def _has_finished(self, state: Contending) -> Array:
        return np.asarray(state.decision.all(1))


class FlashLinQ(Contention):
    """Wu et al., "FlashLinQ: A Synchronous Distributed Scheduler for Peer-to-Peer Ad Hoc Networks".

    A link must leave each admitted one an SIR above one threshold, and its own SIR from all of them
    must be above another.
    """

    INVERSE_ECHO = True

    transmitter_threshold_db: Decibels = 9.0
    receiver_threshold_db: Decibels = 9.0

    def passes(self, heard: Heard, admitted: Array) -> Array:
        harms = heard.caused * from_db(self.transmitter_threshold_db) >= 1
        interference = np.einsum("...k,...k->...", admitted, heard.suffered)
        clear = heard.snr > from_db(self.receiver_threshold_db) * interference
        return np.asarray(clear & ~(admitted & harms).any(-1))


class ITLinQ(Contention):
    """Naderializadeh and Avestimehr, "ITLinQ: A New Approach for Spectrum Sharing in
    Device-to-Device Communication Systems".

    Every INR to and from the admitted links must be at most margin × SNR^exponent.
    """

    margin_db: Decibels = 25.0
    exponent: Annotated[float, Ge(0), Le(1)] = 0.7

    def passes(self, heard: Heard, admitted: Array) -> Array:
        limit = from_db(self.margin_db) * heard.snr[:, :, None] ** self.exponent
        return np.asarray(~(admitted & ((heard.caused > limit) | (heard.suffered > limit))).any(-1))
