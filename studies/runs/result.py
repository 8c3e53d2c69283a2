"""What a run returns. Figures are imported only when asked for, since Matplotlib is slow."""

import os
from pathlib import Path
from typing import Any

from .. import exports
from ..results import RunData


class Result(RunData):
    """One run: its summary, its solution, and tables that are dicts of columns."""

    @property
    def figures(self) -> list[str]:
        """The names that `plot` takes."""
        from ..figures.run_figures import run_drawings

        return list(run_drawings([self]))

    def plot(self, name: str = "utility", *, ax: Any = None) -> Any:
        """Draw one of the report's figures, and return it as a Matplotlib `Figure`.

        With `ax`, it draws on those axes and returns them.
        """
        from ..figures.canvas import plot
        from ..figures.run_figures import run_drawings

        return plot(run_drawings([self]), name, ax)

    def to_pandas(self, table: str = "history") -> Any:
        """The table `history` or `users`, as a `DataFrame`."""
        return exports.data_frame({"history": self.history, "users": self.users}, table)

    def to_mat(self, file: str | os.PathLike[str]) -> Path:
        """Save `summary`, `history`, `users` and `solution` as structs in a MATLAB file."""
        tables = {"history": self.history, "users": self.users, "solution": self.solution}
        return exports.write_mat(file, {"summary": self.summary, **tables})

    def _repr_html_(self) -> str:
        from ..figures.views import run_html

        return run_html(self)

    def __repr__(self) -> str:
        where = f", in {os.fspath(self.folder)}" if self.folder else ""
        return (
            f"<Result: {self.outcome} after {self.rounds} rounds, utility "
            f"{self.utility:.6g}{where}>"
        )
