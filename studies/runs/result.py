"""What a run returns."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ...core.arrays import Array
from ..scenario.settings import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Rounds(Protocol):
    def table(self) -> dict[str, Array]: ...
    def timeline(self) -> Array: ...


@dataclass(frozen=True, repr=False)
class Result:
    """One run. Tables are dicts of columns, which `pandas.DataFrame` takes as they are."""

    summary: dict[str, Any]  # the content of summary.json
    scenario: Scenario  # with every default filled in
    solution: dict[str, Array]  # the content of solution.npz
    users: dict[str, Array]  # the content of users.csv
    _rounds: Rounds = field(compare=False)
    folder: Path | None = None

    @cached_property
    def history(self) -> dict[str, Array]:
        """The content of rounds.csv. A measure that a round skipped is NaN."""
        return self._rounds.table()

    @cached_property
    def timeline(self) -> Array:
        """[round, user] event flags, as in timeline.npz."""
        return self._rounds.timeline()

    @property
    def outcome(self) -> str:
        return str(self.summary["outcome"])

    @property
    def utility(self) -> float:
        return float(np.nan if self.summary["utility"] is None else self.summary["utility"])

    @property
    def rounds(self) -> int:
        return int(self.summary["rounds"])

    @property
    def rates(self) -> Array:
        return np.array(self.summary["rates"], float)

    @property
    def x(self) -> Array:
        """The strategies, with users along the first axis."""
        return self.solution["x"]

    @property
    def signaling(self) -> dict[str, dict[str, int]]:
        return dict(self.summary["signaling"])

    def plot(self, name: str = "utility") -> "Figure":
        """One of the report's figures, by the name of its file."""
        from ..report.run_figures import plot_runs

        return plot_runs([self], name)

    def __repr__(self) -> str:
        where = f", in {os.fspath(self.folder)}" if self.folder else ""
        return (
            f"<Result: {self.outcome} after {self.rounds} rounds, utility "
            f"{self.utility:.6g}{where}>"
        )
