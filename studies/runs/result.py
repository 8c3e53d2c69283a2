"""What a run returns."""

import os
from typing import TYPE_CHECKING

from ..results import RunData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(RunData):
    """One run. Tables are dicts of columns, which `pandas.DataFrame` takes as they are."""

    def plot(self, name: str = "utility") -> "Figure":
        """One of the report's figures, by the name of its file."""
        from ..figures.run_figures import plot_runs

        return plot_runs([self], name)

    def __repr__(self) -> str:
        where = f", in {os.fspath(self.folder)}" if self.folder else ""
        return (
            f"<Result: {self.outcome} after {self.rounds} rounds, utility "
            f"{self.utility:.6g}{where}>"
        )
