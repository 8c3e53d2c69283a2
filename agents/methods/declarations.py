"""What a method tells the coordinator about itself: what it sends, and how it comes to rest."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from ...channels.signaling.prices import Briefing
from ...channels.signaling.routes import Pairs
from ...core.arrays import Array
from ...core.streams import Trials
from ..protocol import AnyLocal

Symptom: TypeAlias = Literal["creeps", "swings", "varying problem", "noisy link"]


class Shared(NamedTuple):
    """What the coordinator tells all users about their last reports."""

    values: Array  # as the method's `Sharing` lays them out
    alive: Array  # [nodes]: whose reports are in a table
    received: Array | None = None  # [row], if some users have missed it

    def take(self, rows: slice) -> "Shared":
        if self.received is None:
            return self
        values = self.values if self.values.ndim == 1 else self.values[:, rows]
        return Shared(values, self.alive, self.received[rows])


class Sharing(ABC):
    """A broadcast in each round, made from the users' reports."""

    # Whether users try out points on the air, and then all accept or refuse a step together.
    in_step: ClassVar[bool] = False

    @abstractmethod
    def message(self, reports: Array, utility: Array) -> Array:
        """From [trial, node, column] and the network's [trial] utility to [trial, scalars]."""

    @abstractmethod
    def read(self, message: Array, nodes: int) -> Array: ...


class Totals(Sharing):
    """The network's utility, then each other column's sum: [column], or [column, row]."""

    def message(self, reports: Array, utility: Array) -> Array:
        return np.column_stack([utility, reports[:, :, 1:].sum(1)])

    def read(self, message: Array, nodes: int) -> Array:
        return np.asarray(message[0]) if len(message) == 1 else np.repeat(message, nodes, 0).T


class Table(Sharing):
    """Every report: [node, column]."""

    in_step = True

    def message(self, reports: Array, utility: Array) -> Array:
        return reports.reshape(len(reports), -1)

    def read(self, message: Array, nodes: int) -> Array:
        return message.reshape(nodes, -1)


class SoundingView(NamedTuple):
    """The network as pilots show it. The rows of `users` go trial by trial."""

    users: AnyLocal
    pairs: Pairs  # that can hear each other, in both directions
    present: Array  # [trial, node]: those that take part
    background: Array  # [row, scalars]: the interference from all others
    repeated: Array  # [trial]: it is not the first sounding
    trials: Trials


class Sounding(ABC):
    """What users learn about the channels at one go, and keep until the network changes."""

    tones = 0  # the analog pilots that each user sends
    central = False  # each user's gains go to the coordinator, which announces who is on

    @abstractmethod
    def brief(self, view: SoundingView) -> Briefing:
        """Each user's row may hold only what these tones or that announcement tell it."""


@dataclass(frozen=True)
class Flows:
    """Besides these, each receiver reports its measurement, and each user its utility."""

    price_sizes: Array | None  # [nodes], in scalars; None if each message has its own size
    sharing: Sharing | None = None
    price_changes_are_known: bool = False  # to all, so a price is sent only when it has changed
    central: bool = False  # it sends no prices, since one batch holds all users
    needs_lag: bool = False  # its users are told how out of date the prices have been found to be
    uses_channels: bool = True  # or else it needs no pilot at all
    # The channels that a transmitter estimates all the same, if it takes no measurement.
    estimates: Literal["direct", "all"] | None = None
    acts_on_measurements: bool = True  # or else they only make prices, where they are taken
    sounding: Sounding | None = None  # which is billed apart, and reaches users with their prices
    decisions: bool = (
        False  # its prices are 1, −1, or 0 for none yet, and are sent when they change
    )

    @property
    def in_step(self) -> bool:
        return self.sharing is not None and self.sharing.in_step


@dataclass(frozen=True)
class UtilitySettles:
    """The method has converged when the utility no longer changes."""

    confirmations: int = 1  # successive tests that must be met, if it can pause on the way
    in_outer_rounds: bool = False  # only the end of an inner loop can show that
    at_stationary_point: bool = True  # so a run that settles elsewhere is to go on


@dataclass(frozen=True)
class MeanSettles(UtilitySettles):
    """It averages, so its utility settles only in the mean."""


@dataclass(frozen=True)
class DistanceVanishes(UtilitySettles):
    """Each node reports its distance from a solution, and the largest counts."""

    column: int = 1


@dataclass(frozen=True)
class Finishes(UtilitySettles):
    """Each user comes to an end, which `Method.has_finished` tells, so none reports its utility."""

    at_stationary_point: bool = False
    revises: bool = False  # a user that has finished thinks again when the network changes
