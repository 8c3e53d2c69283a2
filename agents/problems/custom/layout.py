"""Where each user's coordinates lie in a message, and in the solution."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ....core.arrays import Array
from ....core.errors import InputError
from .sets import FeasibleSet


class Layout:
    """Strategies are rows of real coordinates, padded with zeros to the longest."""

    def __init__(self, sets: Sequence[FeasibleSet]) -> None:
        if not len(sets) or not all(isinstance(one, FeasibleSet) for one in sets):
            raise InputError(
                "problem.code: sets must list one feasible set, such as a Box, per user."
            )
        self.sets = list(sets)
        self.sizes = np.array([one.scalars for one in sets])
        self.offsets = np.concatenate([[0], self.sizes.cumsum()])
        self.width, self.total = int(self.sizes.max()), int(self.sizes.sum())

    def rows(self, blocks: Sequence[Array], width: int | None = None) -> Array:
        table = np.zeros((len(blocks), self.width if width is None else width))
        for row, block in zip(table, blocks, strict=True):
            row[: len(block)] = block
        return table

    def own(self, nodes: Array, rows: Array) -> list[tuple[int, Array]]:
        return [(int(i), row[: self.sizes[i]]) for i, row in zip(nodes, rows, strict=True)]

    def without(self, user: int, joint: Array) -> Array:
        """A user's messages leave out its own block."""
        return np.delete(joint, slice(self.offsets[user], self.offsets[user + 1]))

    def place(self, sender: int, user: int) -> slice:
        """Where `user`'s block is in a message of `sender`."""
        first = self.offsets[user] - (self.sizes[sender] if user > sender else 0)
        return slice(first, first + self.sizes[user])

    def strategies(self, joint: Array) -> list[Array]:
        blocks = np.split(joint, self.offsets[1:-1])
        return [one.unpack(block) for one, block in zip(self.sets, blocks, strict=True)]

    def project(self, nodes: Array, rows: Array) -> Array:
        return self.rows([self.sets[i].project(own) for i, own in self.own(nodes, rows)])

    def starting_rows(self, start: Sequence[ArrayLike] | None) -> Array:
        if start is None:
            return self.rows([one.centre() for one in self.sets])
        if [np.size(x) for x in start] != [np.prod(one.shape) for one in self.sets]:
            raise InputError(
                "problem.code: start must give each user one strategy of its set's shape."
            )
        blocks = [one.pack(x) for one, x in zip(self.sets, start, strict=True)]
        for user, (one, block) in enumerate(zip(self.sets, blocks, strict=True)):
            if np.linalg.norm(one.project(block) - block) > 1e-9 * np.linalg.norm(block):
                raise InputError(
                    f"problem.code: the start of user {user} is outside its set. Move it."
                )
        return self.rows(blocks)

    def unpacked(self, x: Array) -> list[Array]:
        """Every user's strategy, from its row."""
        return [one.unpack(row[: one.scalars]) for one, row in zip(self.sets, x, strict=False)]

    def solution(self, x: Array) -> dict[str, Array]:
        """`x` stacks equal strategies. Unequal ones are `x0`, `x1`, ..., and flat in `x`."""
        own = self.unpacked(x)
        if len({one.shape for one in own}) == 1:
            return {"x": np.stack(own)}
        longest = max(one.size for one in own)
        flat = np.stack([np.pad(one.ravel(), (0, longest - one.size)) for one in own])
        return {"x": flat} | {f"x{user}": one for user, one in enumerate(own)}

    def from_solution(self, x: Array) -> Array:
        """The rows, from an array that `method.start` gives like the solution's `x`."""
        usual = self.solution(np.zeros((len(self.sets), self.width)))["x"]
        if x.squeeze().shape != usual.squeeze().shape:
            raise InputError(f"method.start: has shape {list(x.shape)}. Give {list(usual.shape)}.")
        given = zip(self.sets, x.reshape(len(self.sets), -1), strict=True)
        rows = self.rows([one.pack(row[: np.prod(one.shape, dtype=int)]) for one, row in given])
        if np.abs(self.solution(rows)["x"].ravel() - x.ravel()).max() > 1e-9 * np.abs(x).max():
            raise InputError(
                "method.start: does not fit the users' sets. Give real numbers for real sets, "
                "Hermitian covariances, and zeros after the end of a shorter strategy."
            )
        return rows
