"""How a kind of problem lays out its channels.

A kind declares one `ChannelLayout`. File readers and channel models ask it, and know no kind.
"""

from dataclasses import dataclass
from enum import Enum

# These are the axes of one link's channel: power gains, or else complex coefficients.
GAINS = ("carrier",)
MATRICES = ("rx_antenna", "tx_antenna")


class Ownership(Enum):
    """Who owns which receiver. The users are always the transmitters."""

    PAIRS = "pairs"  # Receiver i belongs to transmitter i.
    ONE_RECEIVER = "one_receiver"  # All transmitters share the only receiver.
    DOWNLINK = "downlink"  # A station transmits to the terminals of its cell.
    UPLINK = "uplink"  # A station receives from the terminals of its cell.


# These axes come first in the arrays that researchers give and get.
END_AXES = {
    Ownership.PAIRS: ("rx", "tx"),
    Ownership.ONE_RECEIVER: ("tx",),
    Ownership.DOWNLINK: ("rx", "tx"),
    Ownership.UPLINK: ("tx", "rx"),
}


@dataclass(frozen=True)
class ChannelLayout:
    """The axes of a kind's channel array, and who owns which receiver.

    Attributes:
        kind: The value of `problem.kind`. It is only for messages.
        has_antennas: Whether a link holds a matrix of coefficients, and not power gains.
    """

    kind: str
    ownership: Ownership
    has_antennas: bool

    @property
    def is_paired(self) -> bool:
        """Whether there are as many receivers as transmitters, each with its own."""
        return self.ownership is Ownership.PAIRS

    @property
    def has_one_receiver(self) -> bool:
        return self.ownership is Ownership.ONE_RECEIVER

    @property
    def is_uplink(self) -> bool:
        return self.ownership is Ownership.UPLINK

    @property
    def has_cells(self) -> bool:
        """Whether each terminal belongs to a station, as `channel.cell` says."""
        return self.ownership in (Ownership.DOWNLINK, Ownership.UPLINK)

    @property
    def family(self) -> str:
        """The word by which a channel model says that it `serves` this layout.

        It joins the ownership and what a link holds, as in "pairs_gains" or "uplink_matrices".
        """
        return f"{self.ownership.value}_{'matrices' if self.has_antennas else 'gains'}"

    def link_axes(self, carriers: bool = False) -> tuple[str, ...]:
        """The axes of one link. With `carriers`, a matrix has a carrier axis before it."""
        if not self.has_antennas:
            return GAINS
        return (*GAINS, *MATRICES) if carriers else MATRICES

    def axes(self, carriers: bool = False) -> tuple[str, ...]:
        """The axes of the whole array, in the order in which researchers give it."""
        return (*END_AXES[self.ownership], *self.link_axes(carriers))
