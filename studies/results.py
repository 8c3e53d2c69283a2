"""The data of a run and of a sweep, from which figures and reports are made.

A sweep plays each setting (a point of its grid) on several trials (random draws). A table is a
dict of columns of equal length. `Result` and `SweepResult` add plotting and exporting to these.
"""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np

from ..core.arrays import Array
from .scenario.settings import Raw, Scenario
from .scenario.study import Study


class Rounds(Protocol):
    """The source of a run's record of rounds, which is in memory or in the run's folder."""

    def table(self) -> dict[str, Array]:
        """The columns of rounds.csv."""

    def timeline(self) -> Array:
        """The event flags, [round, user]."""


@dataclass(frozen=True, repr=False)
class RunData:
    """The data of one run. Its history and its timeline are read only when they are asked for."""

    summary: Raw = field(metadata={"description": "The content of summary.json."})
    scenario: Scenario = field(
        metadata={"description": "The scenario, with every default filled in."}
    )
    solution: dict[str, Array] = field(metadata={"description": "The content of solution.npz."})
    users: dict[str, Array] = field(metadata={"description": "The content of users.csv."})
    _rounds: Rounds = field(compare=False)
    folder: Path | None = field(
        metadata={"description": "Where its files are, if it has any."}, default=None
    )

    @cached_property
    def history(self) -> dict[str, Array]:
        """The content of rounds.csv. A measure that a round skipped is NaN."""
        return self._rounds.table()

    @cached_property
    def timeline(self) -> Array:
        """What happened to each user in each round, as `Event` bit flags, [round, user]."""
        return self._rounds.timeline()

    @property
    def outcome(self) -> str:
        """Why the run ended, as in "converged" or "max-rounds"."""
        return str(self.summary["outcome"])

    @property
    def utility(self) -> float:
        """The utility at the end, or NaN if the run has no finite one.

        Under the sum rate it is in nats per channel use, over all carriers.
        """
        return float(np.nan if self.summary["utility"] is None else self.summary["utility"])

    @property
    def rounds(self) -> int:
        """The rounds that were played after round 0."""
        return int(self.summary["rounds"])

    @property
    def rates(self) -> Array:
        """Each receiver's rate in nats, or each flow's in the unit of the capacities."""
        return np.array(self.summary["rates"], float)

    @property
    def x(self) -> Array:
        """The strategies, with users along the first axis."""
        return self.solution["x"]

    @property
    def signaling(self) -> dict[str, dict[str, int]]:
        """The run's totals for each kind of signaling, as in `signaling["price"]["bits"]`."""
        return dict(self.summary["signaling"])


@dataclass(frozen=True, repr=False)
class SweepData:
    """The tables of one sweep, with the study that they came from."""

    trials: dict[str, Array] = field(metadata={"description": "A row for each run."})
    summary: dict[str, Array] = field(metadata={"description": "A row for each setting."})
    curves: dict[str, Array] = field(
        metadata={"description": "A row for each setting and round, under `sweep.curves`."}
    )
    _study: Study
    folder: Path | None = field(
        metadata={"description": "Where its files are, if it has any."}, default=None
    )
    _format_1_runs: int = 0  # So many runs were stored in format 1, which recorded no warnings.
    rates: dict[str, Array] = field(
        metadata={"description": "A row for each receiver of each run, under `record.rates`."},
        default_factory=dict,
    )

    @property
    def failed(self) -> int:
        """The runs that failed or diverged, which the means leave out."""
        return int(self.summary["failed"].sum())

    @property
    def warned(self) -> int:
        """The runs that ended with a warning."""
        return int(self.summary["warned"].sum())

    @property
    def missing(self) -> int:
        """The runs that an interruption left undone."""
        planned = len(self._study.settings) * self._study.sweep.trials
        return planned - int(self.summary["trials"].sum())
