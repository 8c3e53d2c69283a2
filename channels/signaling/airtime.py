"""The symbols of a coherence block that coordination takes away from data.

The conventions are those of Gu et al., "Graph Neural Networks for Distributed Power Allocation in
Wireless Networks: Aggregation Over-the-Air". A symbol spans all carriers.

The ledger counts all messages, and passes each count on to `Airtime.note`. A `Frame` is a type of
message, whereas `FrameSettings` is the scenario's section `[frame]`, with the symbols of a block,
of an estimate and of a message. A trial is one of the runs that are computed together.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.state import State, Stateful
from .frames import Frame
from .quantizer import EXACT_BITS
from .settings import FrameSettings

FOR_THE_STOP_RULE = (Frame.REPORT, Frame.TURN, Frame.STOP, Frame.REJOIN)


class Antennas(NamedTuple):
    """The sizes of a radio network, on which the length of its pilots depends."""

    carriers: int
    transmit: Array  # [user]
    receive: Array  # [user]: those of all the receivers that it serves
    receivers: Array  # [user]: how many it serves
    sites: Array | None = None  # [user]: where its receiver is, if several share a station


class Training(NamedTuple):
    """What a method has to learn."""

    channels: Array  # [trial or 1, user]: how many links' channels its transmitter must know
    at_start: Array  # [user]: those of them that its first strategy already rests on
    measures: bool  # Each update is followed by a pilot, for the receivers to measure.
    analog_measurements: bool  # A measurement comes back as a pilot, and not as a message.
    uses_reports: bool  # Users act on the reports, which then do not only serve the stop rule.


class Symbols(State):
    spent: Array  # [trial], in the present block
    pending: Array  # [trial]: those of the messages that no update has used yet
    estimated: Array  # [trial, user]: it has estimated its channels in this block


class Airtime(Stateful):
    """It follows the messages that the ledger is told of, and the users' updates.

    A message is charged to the turn that can first use it, so none is charged to round 0.
    """

    def __init__(
        self,
        settings: FrameSettings,
        antennas: Antennas,
        training: Training,
        varies: bool,
        trials: int,
    ) -> None:
        """Where the channel `varies`, each round is a block of its own."""
        self.settings = settings
        self.antennas = antennas
        self.training = training
        self.varies = varies
        self.channels_to_estimate = training.channels
        if not varies:
            self.channels_to_estimate = (training.channels - training.at_start).clip(0)
        for_the_start = float(settings.estimate_symbols * antennas.transmit @ training.at_start)
        self.symbols = Symbols(
            spent=np.full(trials, for_the_start),
            pending=np.zeros(trials),
            estimated=np.zeros((trials, len(training.at_start)), bool),
        )

    def stateful_parts(self) -> Mapping[str, State]:
        return {"symbols": self.symbols}

    def keep(self, trials: Array) -> None:
        """Go on with only these trials. A single row of channels to estimate serves them all."""
        super().keep(trials)
        if len(self.channels_to_estimate) > 1:
            self.channels_to_estimate = self.channels_to_estimate[trials]

    @property
    def overhead(self) -> Array:
        """The share of the block that has been spent, [trial]."""
        assert self.settings.symbols is not None
        return np.asarray(self.symbols.spent / self.settings.symbols)

    def _symbols_of(self, frame: Frame, bits: int) -> Array | float:
        """The symbols that one message takes. They are [user] if they depend on its sender.

        `bits` is its payload. A message of channel gains is charged one estimate for each link in
        it, which takes 64 bits on each carrier.
        """
        settings = self.settings
        is_analog_measurement = frame is Frame.MEASUREMENT and self.training.analog_measurements
        if is_analog_measurement or frame is Frame.PILOT:
            return settings.estimate_symbols * self.antennas.receive
        if frame in (Frame.PILOT_LEVEL, Frame.TONE):
            return settings.estimate_symbols
        if frame is Frame.GAINS:  # An estimate's symbols include its way to the centre.
            return settings.estimate_symbols * bits / (EXACT_BITS * self.antennas.carriers)
        is_used = frame is Frame.REPORT and self.training.uses_reports
        if frame in FOR_THE_STOP_RULE and not (is_used or settings.control):
            return 0.0
        if settings.bits_per_symbol is None:
            return settings.message_symbols
        bits_per_symbol = settings.bits_per_symbol * self.antennas.carriers
        return max(float(np.ceil(bits / bits_per_symbol)), 1.0)

    def note(self, frame: Frame, counts: Array | None, bits: int) -> None:
        """Add the symbols of some messages, with `bits` of payload each, to those that are pending.

        `counts` is how many each user sent [trial, user], how many the coordinator sent [trial], or
        None for one from every user.
        """
        symbols = self.symbols
        if counts is None:
            counts = np.ones(symbols.estimated.shape)
        by_sender = counts.reshape(len(counts), -1) * self._symbols_of(frame, bits)
        symbols.pending = symbols.pending + by_sender.sum(1)

    def open_round(self) -> None:
        """Begin a new block, if the channel has changed."""
        if self.varies:
            self.symbols.spent = np.zeros_like(self.symbols.spent)
            self.symbols.estimated = np.zeros_like(self.symbols.estimated)

    def note_updates(self, moving: Array) -> None:
        """Charge the users [trial, user] that update, and the messages that they can now use.

        Each has estimated its channels, once in a block, and sends a pilot for others to measure.
        """
        symbols = self.symbols
        estimates = self.channels_to_estimate * (moving & ~symbols.estimated)
        pilots = estimates + self.training.measures * moving
        symbols_per_pilot = self.settings.estimate_symbols * self.antennas.transmit
        symbols.spent = symbols.spent + (symbols.pending + (pilots * symbols_per_pilot).sum(1))
        symbols.pending = np.zeros(len(moving))
        symbols.estimated = symbols.estimated | moving
