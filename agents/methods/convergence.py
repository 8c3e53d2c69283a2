"""How a method comes to rest, which tells the stop rule what to test."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

# What the stop rule sees in a run that has not converged. `Advisor.remedy` answers it.
Symptom: TypeAlias = Literal["creeps", "swings", "varying problem", "noisy link"]


@dataclass(frozen=True)
class UtilitySettles:
    """The method has converged when the utility no longer changes."""

    confirmations: int = 1  # So many tests in a row must be met, if it can pause on the way.
    in_outer_rounds: bool = False  # Only the end of an inner loop can show convergence.
    at_stationary_point: bool = True  # If so, a run that settles elsewhere is to go on.


@dataclass(frozen=True)
class MeanSettles(UtilitySettles):
    """The method averages, so its utility settles only in the mean."""


@dataclass(frozen=True)
class DistanceVanishes(UtilitySettles):
    """Each node reports its distance from a solution, and the largest counts."""

    column: int = 1  # The column of `Method.report` that holds the distance.


@dataclass(frozen=True)
class Finishes(UtilitySettles):
    """Each user comes to an end, which `Progress.finished` tells, so none reports its utility."""

    at_stationary_point: bool = False
    revises: bool = False  # A user that has finished decides again when the network changes.
