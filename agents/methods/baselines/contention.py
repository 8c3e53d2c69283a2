"""FlashLinQ and ITLinQ: in order of priority, a link joins if it suits those already admitted.

FlashLinQ is from Wu et al., "FlashLinQ: A Synchronous Distributed Scheduler for Peer-to-Peer Ad Hoc
Networks". A link must leave each admitted one an SIR above one threshold, and its own SIR from all
of them must be above another.

ITLinQ is from Naderializadeh and Avestimehr, "ITLinQ: A New Approach for Spectrum Sharing in
Device-to-Device Communication Systems". Every INR (interference-to-noise ratio) to and from the
admitted links must be at most margin × SNR^exponent.

Tones tell each link its levels to and from its peers, and who is ahead of it. It need not wait for
all of those. It yields as soon as it fails against the ones that are on, and joins as soon as it
passes against all that are not off. So a few rounds give the schedule of the sequential rule.

A row is one link of one trial. Its peers are the links that it disturbs or is disturbed by.

`Levels` gives each link's `snr` [row, carrier], and the INRs that it has `caused` to its peers and
`suffered` from them, [row, carrier, peer]. All are linear, with every link at full power. A
sounding is a step in which links learn about the channels at one go. What it shows reaches `update`
as `prices.briefing`.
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
    levels_at_full_power,
    of_peers,
    require_fixed_channels,
    require_links_may_be_off,
)

# A link's decision on a carrier is one of these.
ON = 1.0
OFF = -1.0
UNDECIDED = 0.0


@dataclass(frozen=True)
class HeardTones(Levels):
    """What the tones have told each link."""

    is_peer: Array  # [row, peer]: False for the padding
    is_ahead: Array  # [row, carrier, peer]: the peer contends, and has a higher priority
    network_changed: Array  # [row]: this is not the first sounding


class Tones(Sounding):
    """The step in which links learn their levels and their order from analog tones.

    Each link has a tone of its own. The transmitter sends on it, the receiver echoes, and the
    receiver later signals its verdict. One more tone carries a priority that is not agreed.

    An `inverse_echo` is sent at the inverse of the received power. `caused` is then a ratio to the
    peer's signal, and not to its noise.
    """

    def __init__(self, priority: Priority, inverse_echo: bool) -> None:
        """`priority` is the rule that orders the links. One not agreed beforehand costs a tone.

        With `inverse_echo`, the interference that a link causes is given relative to its victim's
        signal, and otherwise relative to the noise.
        """
        self.priority = priority
        self.inverse_echo = inverse_echo
        self.tones = 3 if priority in AGREED_BEFOREHAND else 4

    def brief(self, view: SoundingView) -> HeardTones:
        """Each link's levels, and which of its peers decide before it.

        `by_priority` gives the nodes in their order, [trial, rank, carrier], and `of_peers` turns
        values [row, carrier] into those of each row's peers, [row, carrier, peer].
        """
        nodes = view.present.shape[1]
        levels = levels_at_full_power(view)
        contends = levels.snr > 0
        ranks = np.argsort(by_priority(self.priority, view, levels.snr), 1).reshape(contends.shape)
        # A link that does not contend ranks behind all others.
        peer_ranks = of_peers(np.where(contends, ranks, nodes), levels.peers)
        caused = levels.caused
        if self.inverse_echo:
            caused = caused / of_peers(np.where(contends, levels.snr, 1), levels.peers)
        return HeardTones(
            peers=levels.peers,
            snr=levels.snr,
            caused=caused,
            suffered=levels.suffered,
            is_peer=levels.peers != np.arange(len(levels.peers))[:, None],
            is_ahead=peer_ranks < ranks[:, :, None],
            network_changed=np.repeat(view.repeated, nodes),
        )


class ContentionState(MethodState):
    """What contending links remember."""

    decision: Array = stored("decision")  # [batch, carrier]: ON, OFF or UNDECIDED


def _decisions_of_peers(prices: Prices, heard: HeardTones) -> Array:
    """The decisions that each link holds from its peers, [row, carrier, peer].

    `prices.values` has a row for each sender if all hold the same (`shared`). Otherwise it has one
    for each pair of listener and sender, ordered by listener.
    """
    if prices.shared:
        return of_peers(prices.values.astype(np.int8), heard.peers)
    held = np.zeros((*heard.peers.shape, prices.values.shape[1]), np.int8)
    held[heard.is_peer] = prices.values
    return held.swapaxes(1, 2)


class Contention(Unmeasured[SisoLocal, ContentionState]):
    """The rounds in which links announce their decisions. A subclass gives the test `passes`."""

    needs = SCHEDULABLE
    convergence = Finishes(revises=True)
    INVERSE_ECHO = False  # See `Tones`.

    priority: Priority = "weighted-rate"

    @abstractmethod
    def passes(self, heard: HeardTones, admitted: Array) -> Array:
        """Whether each link may join, [..., row, carrier].

        `admitted` [..., row, carrier, peer] marks the peers that are taken to be on. Marking more
        of them must never let a link pass that failed before.
        """

    def fit(self, problem: Problem, setup: Setup) -> None:
        require_links_may_be_off(setup.name, problem)
        require_fixed_channels(setup.name, problem)

    def script_for(self, problem: Problem) -> Script:
        """The steps of a round: the tones, and then the decisions that peers exchange.

        The script lists what is measured and sent before each update.
        """
        tones = Tones(self.priority, self.INVERSE_ECHO)
        peers = problem.pairs().mutual(problem.nodes)
        decisions = SendMessages(problem.messages.price_sizes, pairs=peers, decisions=True)
        return Script(MEASURE, tones, decisions, UPDATE, estimates=Uses.NOTHING)

    def start(self, users: SisoLocal, x: Array) -> ContentionState:
        return ContentionState(x=x, decision=np.full(x.shape, UNDECIDED))

    def message(self, users: SisoLocal, reading: Reading, state: ContentionState) -> Array:
        """Each link's decisions so far, [batch, carrier]: ON, OFF or UNDECIDED."""
        return state.decision

    def update(
        self, users: SisoLocal, reading: Reading, state: ContentionState, prices: Prices
    ) -> None:
        """Decide wherever the outcome no longer depends on the peers that are still undecided.

        This runs for the users whose turn it is, and changes `state`. `prices` has the messages
        heard.
        """
        heard_by_all = cast(HeardTones, prices.briefing)
        deciding = np.flatnonzero(heard_by_all.network_changed | ~self._has_finished(state))
        heard = heard_by_all.take(deciding)
        announced = _decisions_of_peers(prices, heard_by_all)[deciding]

        surely_on = heard.is_ahead & (announced > 0)  # Of the three decisions, only ON is positive,
        possibly_on = heard.is_ahead & (announced >= 0)  # and only OFF is negative.
        contends = heard.snr > 0
        outcomes = self.passes(heard, np.stack([surely_on, possibly_on])) & contends
        passes_at_best, passes_at_worst = outcomes

        decision = state.decision.copy()
        # Where neither condition holds, this sum is UNDECIDED.
        decision[deciding] = ON * passes_at_worst + OFF * ~passes_at_best
        state.decision = decision
        state.x = users.limits.uniform() * (decision == ON)

    def progress_of(self, state: ContentionState) -> Progress:
        return Progress(finished=self._has_finished(state))

    def _has_finished(self, state: ContentionState) -> Array:
        """Whether each link has decided on all its carriers."""
        return np.asarray(state.decision.all(1))


class FlashLinQ(Contention):
    """Its transmitter tests the SIR that it leaves to others, and its receiver its own SIR."""

    INVERSE_ECHO = True

    transmitter_threshold_db: Decibels = 9.0
    receiver_threshold_db: Decibels = 9.0

    def passes(self, heard: HeardTones, admitted: Array) -> Array:
        """Whether each link's own SIR suffices and it harms no `admitted` peer."""
        harms_peer = heard.caused * from_db(self.transmitter_threshold_db) >= 1
        interference = np.einsum("...k,...k->...", admitted, heard.suffered)
        own_sir_suffices = heard.snr > from_db(self.receiver_threshold_db) * interference
        return np.asarray(own_sir_suffices & ~(admitted & harms_peer).any(-1))


class ITLinQ(Contention):
    """It tests the INR to and from each admitted link against its own SNR."""

    margin_db: Decibels = 25.0
    exponent: Annotated[float, Ge(0), Le(1)] = 0.7

    def passes(self, heard: HeardTones, admitted: Array) -> Array:
        """Whether no INR to or from an `admitted` peer is above the link's limit."""
        limit = from_db(self.margin_db) * heard.snr[:, :, None] ** self.exponent
        conflicts = (heard.caused > limit) | (heard.suffered > limit)
        return np.asarray(~(admitted & conflicts).any(-1))
