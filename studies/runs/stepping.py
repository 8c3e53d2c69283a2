"""A run, one round at a time."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from ...channels.signaling.frames import KINDS
from ...coordinator.hosts.head import ClusterLostError
from ...coordinator.hosts.launch import open_host
from ...coordinator.plan import Plan
from ...coordinator.run import Run
from ...core.arrays import Array
from ...core.errors import RunError
from ..scenario.loading import Changes, Source
from ..scenario.planning import prepare
from .relocation import locate
from .running import one_thread


@dataclass(frozen=True)
class Step:
    """The state of a run after one round."""

    round: int
    x: Array  # A copy of the strategies, shaped like `Result.x`.
    utility: float
    bits: int  # The payload bits of all kinds so far.
    row: dict[str, float]  # The round's values in the columns of `Result.history`.


def _steps(plan: Plan) -> Iterator[Step]:
    """The generator behind `steps`. It is separate so that bad input is refused at the call."""
    with open_host(plan) as host:
        run = Run(plan, host)
        run.open_history()
        bits = 0
        with closing(run.rows()) as rows:
            while True:
                try:
                    with one_thread():  # The caller's own code between rounds keeps its threads.
                        row = next(rows, None)
                except RunError as error:
                    message = f"Round {run.engine.round}, {error}"
                    if isinstance(error, ClusterLostError):
                        message += " `steps` saves nothing."
                    raise RunError(message) from error.__cause__
                if row is None:
                    return
                x = plan.problem.solution(run.engine.users.x)["x"].copy()
                bits += sum(int(row[f"{kind}_bits"]) for kind in KINDS)
                columns = {name: row.get(name, float("nan")) for name in run.history.columns}
                yield Step(run.rounds, x, row["utility"], bits, columns)


def steps(scenario: Source = None, *, changes: Changes = None) -> Iterator[Step]:
    """Play a scenario as `run` does, and yield each round from 0.

    A round is played only when it is asked for. Leaving the loop ends the run and its actors.
    """
    checked, _ = locate(scenario).scenario(changes)
    return _steps(prepare(checked).plan)
