"""A MIMO user's blocks: one covariance for each terminal that it serves, on each carrier."""

from typing import NamedTuple

import numpy as np

from ....core.arrays import Array


class BlockLayout(NamedTuple):
    """The second axis of a batch's arrays holds each terminal's carriers, one after another.

    The first axis is the batch, which is some users that are computed together.

    Attributes:
        terminals: How many terminals each user serves, with padding.
        carrier_axis: It is (carriers,), or () where the channels have no such axis.
    """

    terminals: int
    carrier_axis: tuple[int, ...] = ()

    @property
    def carriers(self) -> int:
        return self.carrier_axis[0] if self.carrier_axis else 1

    def split(self, blocks: Array) -> Array:
        """Reshape [batch, block, ...] to [batch, terminal, carrier, ...]."""
        return blocks.reshape(len(blocks), -1, self.carriers, *blocks.shape[2:])

    def named(self, blocks: Array) -> Array:
        """Reshape [batch, block, ...] to [batch, terminal, (carrier,) ...], as researchers do."""
        return self.split(blocks) if self.carrier_axis else blocks

    def sum_carriers(self, blocks: Array) -> Array:
        """Sum [batch, block, ...] to [batch, terminal, ...]."""
        return blocks if self.carriers == 1 else np.asarray(self.split(blocks).sum(2))

    def sum_terminals(self, blocks: Array) -> Array:
        """Sum [batch, block, ...] to [batch, carrier, ...]."""
        return blocks if self.terminals == 1 else np.asarray(self.split(blocks).sum(1))

    def from_terminals(self, values: Array) -> Array:
        """Repeat [batch, terminal, ...] on each carrier, which gives [batch, block, ...]."""
        return values if self.carriers == 1 else np.repeat(values, self.carriers, 1)

    def from_carriers(self, values: Array) -> Array:
        """Repeat [batch, carrier, ...] so that it broadcasts against [batch, block, ...]."""
        if 1 in (self.carriers, self.terminals):
            return values
        return np.concatenate([values] * self.terminals, 1)

    def of_others(self, blocks: Array) -> Array:
        """For each block, the sum over the user's other terminals on its carrier."""
        return np.asarray(self.from_carriers(self.sum_terminals(blocks)) - blocks)
