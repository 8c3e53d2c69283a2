"""The `[link]` section."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.keys import MOST_ROUNDS, Numbers, Section, key, named_key, numbers
from .quantizer import EXACT


@dataclass(frozen=True)
class LinkSettings(Section):
    """The link that prices cross. Measurements and control messages are never lost or late."""

    delivery: Literal["broadcast", "unicast"] = key(
        "broadcast", "A broadcast counts once; unicast counts once for each listener."
    )
    loss: Numbers = key(
        0.0,
        "Probability that a listener misses a price: one value, one per sender, or a table "
        "[listener, sender].",
    )
    burst: float | None = key(
        None, "Mean length of an outage, in rounds. Unset, losses are independent.", ge=1
    )
    delay: int | tuple[int, int] = key(
        0, "Rounds in flight, or [least, most] for a uniform draw for each delivery."
    )
    noise: float = key(
        0.0,
        "Standard deviation of Gaussian noise added to each scalar of the total price that a user "
        "pays, in utility per unit of power.",
        ge=0,
        le=1e100,
    )
    relative_noise: float = key(
        0.0,
        "Each received scalar is multiplied by 1 + this times a standard normal.",
        ge=0,
        le=1e30,
    )
    measurement_noise: float = key(
        0.0, "The same for each scalar of measured interference.", ge=0, le=1e30
    )
    codec: object = named_key(
        None, "Your own codec for prices: `file.py:name`, or the object. Unset, `uniform`."
    )
    options: dict[str, object] | None = named_key(None, "The options that your own codec declares.")
    bits: int = key(
        EXACT, "Bits a price scalar: 1 to 32, plus a 32-bit scale a message, or 64.", ge=1, le=64
    )
    differential: bool = key(False, "Send the change against the listeners' copy.")
    threshold: float | None = key(
        None,
        "Stay silent until the price has changed by more than this share of its norm.",
        ge=0,
        le=1e100,
    )
    refresh: int = key(
        10, "On a link that can lose, a silent user repeats this often.", ge=1, le=MOST_ROUNDS
    )
    cutoff_db: float | None = key(
        None,
        "A user ignores a receiver's price if at full power it reaches that receiver with less "
        "than this interference-to-noise ratio.",
        ge=-1000,
        le=1000,
    )
    expiry: int = key(
        3, "Rounds after a crash until the others discard that user's price.", ge=0, le=MOST_ROUNDS
    )

    @property
    def has_own_codec(self) -> bool:
        return self.codec is not None and self.codec != "uniform"

    @property
    def delays(self) -> tuple[int, int]:
        return (self.delay, self.delay) if isinstance(self.delay, int) else self.delay

    @property
    def noisy(self) -> bool:
        return bool(self.noise or self.relative_noise or self.measurement_noise)

    @property
    def may_miss(self) -> bool:
        """Whether a message can be lost, or be overtaken."""
        return bool(numbers("link.loss", self.loss).any() or self.delays[0] < self.delays[1])

    @property
    def impairs_listeners(self) -> bool:
        """Whether two listeners can come to hold different copies of a price."""
        return bool(self.may_miss or self.relative_noise or self.cutoff_db is not None)

    def loss_rates(self, nodes: int) -> Array:
        """[listener, sender], after checking this section against a network of `nodes`."""
        loss = numbers("link.loss", self.loss)
        if loss.shape not in ((), (nodes,), (nodes, nodes)):
            raise InputError(
                f"link.loss: has shape {list(loss.shape)}. Give one value, {nodes} values "
                f"(one per sender) or a {nodes} x {nodes} table."
            )
        if loss.min() < 0 or loss.max() > 1:
            raise InputError("link.loss: is a probability. Give values from 0 to 1.")
        if self.burst is not None and loss.max() > self.burst / (self.burst + 1):
            raise InputError(
                f"link.burst: outages of {self.burst:g} rounds cannot add up to a loss of "
                f"{loss.max():g}. Lengthen them, or lower link.loss."
            )
        if not 0 <= self.delays[0] <= self.delays[1]:
            raise InputError("link.delay: give 0 or more rounds, or [least, most] in that order.")
        if self.delays[1] > MOST_ROUNDS:
            raise InputError(
                f"link.delay: is beyond all range. Give at most {MOST_ROUNDS:.0e} rounds."
            )
        if 32 < self.bits < EXACT:
            raise InputError("link.bits: give 1 to 32 for quantised prices, or 64 for exact ones.")
        return np.broadcast_to(loss, (nodes, nodes))
