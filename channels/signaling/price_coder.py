"""The sending end of the link: who speaks, and how each price is coded."""

from typing import Any

import numpy as np

from ...core.arrays import Array, norm
from .frames import Frame, Sizes, Traffic, carry
from .quantizer import EXACT, payload_bits
from .settings import LinkSettings


class PriceCoder:
    """The encoders, each with the copy of its price that an unbroken listener would hold.

    There is one for each stream: a node, or a node and one listener where messages are addressed.
    """

    STATE = (
        *("reference", "basis", "sequence", "changed", "last_round"),
        *("must_resend", "whole", "bits"),
    )

    def __init__(
        self,
        settings: LinkSettings,
        sizes: Sizes,
        sources: Array,
        copies: Array | None,
        lossy: bool,
    ) -> None:
        """`sources` is each stream's node, and `copies` how often each of its frames is sent."""
        self.settings, self.sources, self.copies, self.lossy = settings, sources, copies, lossy
        self.sizes, streams = Sizes(sizes.scalars[sources]), len(sources)
        self.reference = np.zeros((streams, sizes.width))
        self.basis = np.zeros((streams, sizes.width))  # what the threshold compares against
        self.sequence = np.zeros(streams, int)
        self.changed = np.zeros(streams, int)  # the last sequence number that was no mere repeat
        self.last_round = np.zeros(streams, int)
        self.must_resend = np.zeros(streams, bool)
        self.whole = np.ones(streams, bool)  # the last message stood alone: it was not a change
        self.bits = np.zeros(streams, int)  # of the last message

    def unchanged(self, prices: Array) -> Array:
        """The streams whose price has changed too little to be worth sending."""
        close = norm(prices - self.basis) <= (self.settings.threshold or 0) * norm(self.basis)
        return np.asarray(close & (self.sequence > 0) & ~self.must_resend)

    def send(self, prices: Array, speaking: Array, repeats: Array, round_: int) -> list[Traffic]:
        """Encode the speakers' prices, and set `reference` to what decoding gives."""
        settings = self.settings
        self.sequence += speaking
        self.changed = np.where(speaking & ~repeats, self.sequence, self.changed)
        self.last_round[speaking] = round_
        if settings.differential:
            # Listeners that lost the chain of changes get an exact price to start again from.
            self.whole = self.must_resend & speaking
            traffic = self._code(Frame.PRICE, prices, self.whole, EXACT)
            changes = speaking & ~self.whole
            traffic += self._code(Frame.PRICE_CHANGE, prices, changes, settings.bits)
        else:
            traffic = self._code(Frame.PRICE, prices, speaking, settings.bits)
        self.must_resend = self.must_resend & ~speaking
        if settings.threshold is not None:
            self.basis[speaking] = (self.reference if settings.differential else prices)[speaking]
        return traffic

    def most_bits(self) -> Array:
        """The payload bits that it can take for each stream to send once."""
        scalars = self.sizes.scalars
        bits = payload_bits(scalars, self.settings.bits) * self.sizes.sends
        if self.settings.differential and self.lossy:
            bits = np.maximum(bits, EXACT * scalars)
        return np.asarray(bits if self.copies is None else bits * self.copies)

    def _code(self, frame: Frame, prices: Array, mask: Array, bits: int) -> list[Traffic]:
        traffic = []
        for size, nodes in self.sizes.split(mask):
            copies = None if self.copies is None else self.copies[nodes]
            values: Any = prices[nodes, :size]
            if frame is Frame.PRICE_CHANGE:
                values = values - self.reference[nodes, :size]
            senders = self.sources[nodes]
            values, sent = carry(frame, senders, self.sequence[nodes], values, bits, copies)
            if frame is Frame.PRICE_CHANGE:
                values = values + self.reference[nodes, :size]
            self.reference[nodes, :size] = values
            self.bits[nodes] = sent.bits
            traffic.append(sent)
        return traffic
