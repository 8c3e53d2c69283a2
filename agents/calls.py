"""What the coordinator asks of a batch of users, and what it gets back.

A batch's rows are its users. In a stack they are the users of one trial after another.

A stack is a batch that holds many trials, which are independent draws of the network. The air is
the interference or load that all users cause together.

Prices are the messages that a batch holds from other users, and `Shared` is the coordinator's
broadcast about their reports. Pilots are prices sent as analog signals, of which a real transmitter
hears only the sum.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ..channels.signaling.prices import Prices
from ..core.arrays import Array
from .methods.script import Shared

# The entry of `UpdateAnswer.shortcuts` for a method that reads single prices out of pilots.
READS_PILOTS_APART = "prices.table"


class UpdateRequest(NamedTuple):
    """All that a batch's transmitters have been sent for one turn. The masks are [row]."""

    round: int
    prices: Prices
    moving: Array  # These users update.
    able: Array  # These are alive and have not stopped, whether or not it is their turn.
    alive: Array  # These are on the air.
    shared: Shared | None
    # The batch then emits in full, over the channels of this round. With None, it keeps its
    # channels and returns only the change in its interference.
    channel_round: int | None
    sleep_seconds: float = 0.0  # A real straggler sleeps so long.
    resting: Array | None = None  # These take their update only if it is large enough,
    resting_tolerance: float = 0.0  # which is by more than this share of their strategy.
    measured: Array | None = None  # [row, scalars]: what they hold, unless that is the truth
    lag: float = 0.0  # The prices are so many rounds out of date, as `ShareLag` has found.


class UpdateAnswer(NamedTuple):
    """What a batch has put on the air, and what the coordinator may know of its progress."""

    air: Array  # [part, receiver, scalars]: its interference, in parts that add up
    observed: Mapping[str, Array]  # The record gets these: "x", and whatever the method adds.
    solver_iterations: int
    outer_rounds: int
    needs_measurement: bool = True  # Its transmitters have a use for the next measurement.
    finished: Array | None = None  # [row], if the method's users come to an end
    # What a researcher's transmitters have had without a link: each name that `message` has left
    # for `update`, and perhaps `READS_PILOTS_APART`.
    shortcuts: tuple[str, ...] = ()


class ComposeRequest(NamedTuple):
    """Some users are to make the messages of a later exchange from those of the one before."""

    round: int
    exchange: int
    prices: Prices
    composing: Array  # [row]
    measured: Array | None  # [row, scalars]: the measurement they hold, or None if it is exact


class Composed(NamedTuple):
    """The messages of some rows, which wait for their senders' next chance to speak."""

    values: Array  # [row, scalars]
    sizes: Array | None = None  # These two are [row], and are given if messages vary in size.
    forms: Array | None = None


class MeasurementAnswer(NamedTuple):
    """What a batch's receivers have made of a measurement."""

    messages: Composed
    reports: Array  # [row, column]. The first column is the user's utility.
    seconds: Array  # [row]: each user's compute time so far
    rates: Array | None  # The record gets these rates, as the users measured them.
