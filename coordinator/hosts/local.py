"""Users in this process."""

from collections.abc import Sequence
from typing import Any

from ...agents.batch import Batch
from ..plan import Plan
from .base import Host, perform


class LocalHost(Host):
    def __init__(self, plan: Plan, groups: list[slice] | None = None) -> None:
        """One batch, unless a checkpoint or a replay prescribes the groups."""
        problem = plan.problem
        self.groups = groups or [slice(0, problem.nodes)]
        shares = [problem.whole] if len(self.groups) == 1 else map(problem.share, self.groups)
        self.batches = [Batch(share, plan.method) for share in shares]
        self._answers: dict[int, Any] = {}

    def submit(self, group: int, name: str, *arguments: Any) -> None:
        self._answers[group] = perform(self.batches[group], name, arguments)

    def results(self, groups: Sequence[int]) -> list[Any]:
        return [self._answers.pop(group) for group in groups]

    def describe(self) -> dict[str, Any]:
        return {"kind": "local", "actors": 0}
