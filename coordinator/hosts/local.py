"""Users in this process.

A batch computes a group of consecutive nodes (users and shared resources) together. It is `stacked`
if it holds the nodes of many trials, which are independent draws of the network.
"""

from collections.abc import Callable, Sequence

from ...agents.batch import Batch
from ...core.state import Stored
from ..plan import Plan
from .base import Host, Maker, Worker, perform


class LocalHost(Host):
    """A call is carried out as soon as it is submitted."""

    def __init__(
        self,
        plan: Plan,
        groups: list[slice] | None = None,
        stacked: bool = False,
        makers: Callable[[int], Maker] | None = None,
    ) -> None:
        """There is one batch, unless a checkpoint or a replay prescribes the `groups`.

        With `makers`, each group's worker is built by the maker that this gives for its number.
        """
        problem = plan.problem
        self.stacked = stacked
        self.groups = groups or [slice(0, problem.nodes)]
        self.batches: Sequence[Worker]
        if makers is None:
            parts = [problem.whole] if len(self.groups) == 1 else map(problem.local, self.groups)
            self.batches = [Batch(part, plan.method, plan.script.uses, stacked) for part in parts]
        else:
            self.batches = [makers(group)() for group in range(len(self.groups))]
        self._answers: dict[int, object] = {}

    def submit(self, group: int, name: str, *arguments: object) -> None:
        self._answers[group] = perform(self.batches[group], name, arguments)

    def results(self, groups: Sequence[int]) -> list[object]:
        return [self._answers.pop(group) for group in groups]

    def describe(self) -> Stored:
        return {"kind": "local", "actors": 0}
