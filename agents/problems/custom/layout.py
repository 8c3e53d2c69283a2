"""Where each user's coordinates lie in a message, and in the solution."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ....core.arrays import Array
from ....core.errors import InputError
from .sets import FeasibleSet


class Layout:
    """The three forms of the users' strategies, and the ways between them.

    A researcher's functions see a list of arrays, each in the shape of its set. Methods see rows of
    real coordinates, padded with zeros to the longest. Messages hold joint vectors, in which the
    coordinates of one user follow those of another.

    Attributes:
        sets: Each user's feasible set.
        sizes: [user]. The number of each one's real coordinates.
        offsets: [user + 1]. Where each one's coordinates begin in a joint vector.
        width: The length of a row.
        total: The length of a joint vector.
    """

    def __init__(self, sets: Sequence[FeasibleSet]) -> None:
        """`sets` has each user's feasible set, which tells how many real scalars it chooses.

        `sizes` [users] has those counts, and `offsets` [users + 1] their starts in the joint vector
        of length `total`. `width` is the largest count.
        """
        if not len(sets) or not all(isinstance(user_set, FeasibleSet) for user_set in sets):
            raise InputError(
                "problem.code: sets must list one feasible set, such as a Box, per user."
            )
        self.sets = list(sets)
        self.sizes = np.array([user_set.scalars for user_set in sets])
        self.offsets = np.concatenate([[0], self.sizes.cumsum()])
        self.width = int(self.sizes.max())
        self.total = int(self.sizes.sum())

    def rows(self, blocks: Sequence[Array], width: int | None = None) -> Array:
        """The vectors as the rows of a table, padded with zeros to `width` or `self.width`."""
        table = np.zeros((len(blocks), self.width if width is None else width))
        for row, block in zip(table, blocks, strict=True):
            row[: len(block)] = block
        return table

    def own(self, nodes: Array, rows: Array) -> list[tuple[int, Array]]:
        """For each of `nodes`, its number and its row without the padding."""
        return [(int(i), row[: self.sizes[i]]) for i, row in zip(nodes, rows, strict=True)]

    def without(self, user: int, joint: Array) -> Array:
        """A joint vector without the user's own coordinates, as in that user's messages."""
        return np.delete(joint, slice(self.offsets[user], self.offsets[user + 1]))

    def place(self, sender: int, user: int) -> slice:
        """Where `user`'s block is in a message of `sender`."""
        first = self.offsets[user] - (self.sizes[sender] if user > sender else 0)
        return slice(first, first + self.sizes[user])

    def strategies(self, joint: Array) -> list[Array]:
        """Every user's strategy in its own shape, from a joint vector."""
        blocks = np.split(joint, self.offsets[1:-1])
        return [user_set.unpack(block) for user_set, block in zip(self.sets, blocks, strict=True)]

    def project(self, nodes: Array, rows: Array) -> Array:
        """The rows of these nodes, each projected onto its set."""
        return self.rows([self.sets[i].project(own) for i, own in self.own(nodes, rows)])

    def starting_rows(self, start: Sequence[ArrayLike] | None) -> Array:
        """The rows of the researcher's `start`, once checked, or else of the sets' centres."""
        if start is None:
            return self.rows([user_set.centre() for user_set in self.sets])
        if [np.size(x) for x in start] != [np.prod(user_set.shape) for user_set in self.sets]:
            raise InputError(
                "problem.code: start must give each user one strategy of its set's shape."
            )
        blocks = [user_set.pack(x) for user_set, x in zip(self.sets, start, strict=True)]
        for user, (user_set, block) in enumerate(zip(self.sets, blocks, strict=True)):
            if np.linalg.norm(user_set.project(block) - block) > 1e-9 * np.linalg.norm(block):
                raise InputError(
                    f"problem.code: the start of user {user} is outside its set. Move it."
                )
        return self.rows(blocks)

    def unpacked(self, x: Array) -> list[Array]:
        """Every user's strategy in its own shape, from its row. Any further rows are ignored."""
        return [
            user_set.unpack(row[: user_set.scalars])
            for user_set, row in zip(self.sets, x, strict=False)
        ]

    def solution(self, x: Array) -> dict[str, Array]:
        """The arrays of `solution.npz`, where `x` stacks the strategies.

        Strategies of unequal shapes are `x0`, `x1` and so on, and are flat and padded in `x`.
        """
        strategies = self.unpacked(x)
        if len({strategy.shape for strategy in strategies}) == 1:
            return {"x": np.stack(strategies)}
        longest = max(strategy.size for strategy in strategies)
        flat = [np.pad(strategy.ravel(), (0, longest - strategy.size)) for strategy in strategies]
        by_user = {f"x{user}": strategy for user, strategy in enumerate(strategies)}
        return {"x": np.stack(flat)} | by_user

    def from_solution(self, x: Array) -> Array:
        """The rows, from an array that `method.start` gives like the solution's `x`."""
        usual = self.solution(np.zeros((len(self.sets), self.width)))["x"]
        if x.squeeze().shape != usual.squeeze().shape:
            raise InputError(f"method.start: has shape {list(x.shape)}. Give {list(usual.shape)}.")
        blocks = []
        for user_set, row in zip(self.sets, x.reshape(len(self.sets), -1), strict=True):
            entries = np.prod(user_set.shape, dtype=int)
            blocks.append(user_set.pack(row[:entries]))
        rows = self.rows(blocks)
        # Packing drops whatever does not fit a set, so the way back shows whether anything did not.
        if np.abs(self.solution(rows)["x"].ravel() - x.ravel()).max() > 1e-9 * np.abs(x).max():
            raise InputError(
                "method.start: does not fit the users' sets. Give real numbers for real sets, "
                "Hermitian covariances, and zeros after the end of a shorter strategy."
            )
        return rows
