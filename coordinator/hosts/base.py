"""What the coordinator needs of a host."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ...agents.batch import Batch
from ...core.arrays import Array
from ...core.errors import RunError


def groups_ending_at(ends: Sequence[int]) -> list[slice]:
    return [slice(int(first), int(end)) for first, end in pairwise([0, *ends])]


def perform(batch: Batch, name: str, arguments: Sequence[Any]) -> Any:
    try:
        return getattr(batch, name)(*arguments)
    except np.linalg.LinAlgError as error:
        raise RunError(
            f"{name_users(batch.local.nodes)}: a matrix is singular or not finite ({error}). "
            "Check the units of power, noise and gains."
        ) from error


def name_users(nodes: Any) -> str:
    return f"user {nodes[0]}" if len(nodes) == 1 else f"users {nodes[0]} to {nodes[-1]}"


class Host(ABC):
    """Runs one `Batch` for each group of consecutive nodes. A group has one call under
    way at most.
    """

    groups: list[slice]
    restarts = 0

    @property
    def group_ends(self) -> list[int]:
        """The groups as they are stored; `groups_ending_at` reads them back."""
        return [rows.stop for rows in self.groups]

    @abstractmethod
    def submit(self, group: int, name: str, *arguments: Any) -> None:
        """Begin a call to a method of the group's batch."""

    @abstractmethod
    def results(self, groups: Sequence[int]) -> list[Any]: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]: ...

    def first_done(self) -> int:
        raise RunError("only Ray actors can race; this host can only replay a 'free' run.")

    def kill(self, nodes: Array) -> None:
        raise RunError("only a Ray actor can be killed.")

    def snapshot(self) -> list[Any]:
        return self._call_all("snapshot", [()] * len(self.groups))

    def restore(self, saved: list[Any]) -> None:
        self._call_all("restore", [(state,) for state in saved])

    def _call_all(self, name: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        for group, own in enumerate(arguments):
            self.submit(group, name, *own)
        return self.results(range(len(self.groups)))
