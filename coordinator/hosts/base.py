"""What the coordinator needs of a host, which runs the users in this process or in Ray actors.

A node is a user or a shared resource. A batch computes a group of nodes together, one in each row
of its arrays. A region takes the place of a batch in a large sparse network: its users are near
each other, and it exchanges only the values at its boundary.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeAlias, cast

import numpy as np

from ...agents.batch import Batch
from ...agents.protocol import AnyLocal
from ...agents.region import Region
from ...core.arrays import Array
from ...core.errors import RunError
from ...core.state import Stored

Worker: TypeAlias = Batch | Region
Maker: TypeAlias = Callable[[], Worker]  # It builds a worker where that is to live.


def groups_ending_at(ends: Sequence[int]) -> list[slice]:
    """Groups of consecutive nodes from node 0, each of which stops before one of `ends`."""
    return [slice(int(first), int(end)) for first, end in pairwise([0, *ends])]


def perform(batch: Worker, name: str, arguments: Sequence[object]) -> object:
    """Call the batch's method of this name. A singular matrix becomes an error that names users."""
    try:
        return getattr(batch, name)(*arguments)
    except np.linalg.LinAlgError as error:
        raise RunError(
            f"{name_users(batch.local.nodes.tolist())}: a matrix is singular or not finite "
            f"({error}). Check the units of power, noise and gains."
        ) from error


def name_users(nodes: Sequence[int]) -> str:
    """What a message calls the users of one batch. Those of a region are not consecutive."""
    if len(nodes) == 1:
        return f"user {nodes[0]}"
    if nodes[-1] - nodes[0] + 1 == len(nodes):
        return f"users {nodes[0]} to {nodes[-1]}"
    return f"the region of user {nodes[0]}"


class Host(ABC):
    """It runs a `Batch` for each group of consecutive nodes, with at most one call under way."""

    groups: list[slice]
    regions: Sequence[Array] = ()  # Each region's users, if they keep their own prices and air.
    stacked = False  # Its one batch holds the nodes of many trials.

    @property
    def restarts(self) -> int:
        """How many actors it has replaced because they died or hung."""
        return 0

    @property
    def group_ends(self) -> list[int]:
        """The groups as they are stored. `groups_ending_at` reads them back."""
        return [nodes.stop for nodes in self.groups]

    @abstractmethod
    def submit(self, group: int, name: str, *arguments: object) -> None:
        """Begin a call to the method of this name of the group's batch."""

    @abstractmethod
    def results(self, groups: Sequence[int]) -> list[object]:
        """Wait for the calls of these groups, and return their answers in this order."""

    @abstractmethod
    def describe(self) -> Stored:
        """The table `engine` of the summary."""

    def first_done(self) -> int:
        """Wait until some group's call has been answered, and return that group."""
        raise RunError("only Ray actors can race; a local run can only replay a 'free' run.")

    def kill(self, nodes: Array) -> None:
        """End the actors that hold the nodes which this mask [node] marks."""
        raise RunError("only a Ray actor can be killed.")

    def keep(self, local: AnyLocal, rows: Array) -> None:
        """Go on with some trials of a stack. `local` has their users, which were at these rows."""
        self.call_all("keep", [(local, rows)])

    def to_stored(self) -> list[Stored]:
        """The state of each batch."""
        return cast(list[Stored], self.call_all("to_stored", [()] * len(self.groups)))

    def restore_from(self, saved: list[Stored]) -> None:
        self.call_all("restore_from", [(state,) for state in saved])

    def call_all(self, name: str, arguments: Sequence[tuple[object, ...]]) -> list[object]:
        """Call every batch with its own arguments, and wait for all the answers."""
        for group, own in enumerate(arguments):
            self.submit(group, name, *own)
        return self.results(range(len(self.groups)))
