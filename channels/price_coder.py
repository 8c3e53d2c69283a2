"""The sending end of the link: who speaks, and how each price is coded."""

from typing import Any

import numpy as np

from .arrays import Array, norm
from .frames import Frame, Sizes, Traffic, carry
from .link_settings import LinkSettings
from .quantizer import EXACT, payload_bits


class PriceCoder:
    """Every node's encoder, with the copy of its price that an unbroken listener would hold."""

    STATE = ("reference", "basis", "sequence", "last_round", "must_resend", "whole", "bits")

    def __init__(self, settings: LinkSettings, sizes: Sizes, listeners: Array, lossy: bool) -> None:
        self.settings, self.sizes, self.lossy = settings, sizes, lossy
        self.copies = listeners if settings.delivery == "unicast" else None
        nodes = len(sizes.scalars)
        self.reference = np.zeros((nodes, sizes.width))
        self.basis = np.zeros((nodes, sizes.width))  # what the threshold compares against
        self.sequence = np.zeros(nodes, int)
        self.last_round = np.zeros(nodes, int)
        self.must_resend = np.zeros(nodes, bool)
        self.whole = np.ones(nodes, bool)  # the last message stood alone: it was not a change
        self.bits = np.zeros(nodes, int)  # of the last message

    def silent(self, prices: Array, round_: int) -> Array:
        """The nodes whose price has changed too little to be worth sending."""
        if self.settings.threshold is None:
            return np.zeros(len(prices), bool)
        close = norm(prices - self.basis) <= self.settings.threshold * norm(self.basis)
        repeat = self.lossy & (round_ - self.last_round >= self.settings.refresh)
        return np.asarray(close & (self.sequence > 0) & ~self.must_resend & ~repeat)

    def send(self, prices: Array, speaking: Array, round_: int) -> list[Traffic]:
        """Encode the speakers' prices, and set `reference` to what decoding gives."""
        settings = self.settings
        self.sequence += speaking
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

    def most_bits(self) -> int:
        """The payload bits that it can take for every node to speak once."""
        scalars = self.sizes.scalars
        bits = payload_bits(scalars, self.settings.bits) * self.sizes.sends
        if self.settings.differential and self.lossy:
            bits = np.maximum(bits, EXACT * scalars)
        return int(np.sum(bits if self.copies is None else bits * self.copies))

    def _code(self, frame: Frame, prices: Array, mask: Array, bits: int) -> list[Traffic]:
        traffic = []
        for size, nodes in self.sizes.split(mask):
            copies = None if self.copies is None else self.copies[nodes]
            values: Any = prices[nodes, :size]
            if frame is Frame.PRICE_CHANGE:
                values = values - self.reference[nodes, :size]
            values, sent = carry(frame, nodes, self.sequence[nodes], values, bits, copies)
            if frame is Frame.PRICE_CHANGE:
                values = values + self.reference[nodes, :size]
            self.reference[nodes, :size] = values
            self.bits[nodes] = sent.bits
            traffic.append(sent)
        return traffic
