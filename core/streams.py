"""Random streams, named by purpose, so that no draw depends on packing or on arrival order.

A trial is one Monte-Carlo repetition of a scenario, and a stack is several that are played
together. A stream is fixed by the seed, the trial, a purpose, and counters such as the round.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from . import pcg, seeds
from .arrays import Array
from .state import State, stored

FEW_TRIALS = 4  # Up to so many trials are seeded faster one by one.


def _purpose_number(purpose: str) -> int:
    return zlib.crc32(purpose.encode())


@dataclass(frozen=True)
class Streams:
    """The source of all randomness in one trial. It has no state, so none needs saving."""

    seed: int
    trial: int = 0

    def __call__(self, purpose: str, *counters: int) -> np.random.Generator:
        """A new generator at the start of the stream with this purpose and these counters."""
        key = (self.trial, _purpose_number(purpose), *counters)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent CN(0, 1) entries."""
    return np.asarray(rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5))


class Trials(State):
    """The trials of a stack, each with its own streams. `numbers` [trial] says which they are."""

    seed: int = stored("seed", common=True)
    numbers: Array

    @classmethod
    def of(cls, streams: Streams) -> "Trials":
        """The stack that holds only the trial of these streams."""
        return cls(seed=streams.seed, numbers=np.array([streams.trial]))

    @property
    def count(self) -> int:
        return len(self.numbers)

    def streams(self, place: int) -> Streams:
        """The streams of the trial at this place in the stack."""
        return Streams(self.seed, int(self.numbers[place]))

    def __call__(self, purpose: str, *counters: int) -> list[np.random.Generator]:
        """A new generator for each trial, as its own `Streams` would give it."""
        hashed = self._hashed(purpose, counters)
        if hashed is not None:
            return seeds.generators(hashed)
        return [self.streams(place)(purpose, *counters) for place in range(self.count)]

    def by_user(self, users: Array, purpose: str, *counters: int) -> Iterator[np.random.Generator]:
        """A generator for each of `users` in each trial, trial by trial.

        A user's stream has its number as the last counter. Each is valid only until the next.
        """
        trial_of_row = np.repeat(self.numbers, len(users))
        user_of_row = np.tile(users, self.count)
        if len(trial_of_row) > FEW_TRIALS and max((self.numbers.max(), *counters)) < seeds.WORD:
            rest: tuple[int | Array, ...] = (_purpose_number(purpose), *counters, user_of_row)
            return pcg.in_turn(seeds.hashed(self.seed, trial_of_row, rest))
        rows = zip(trial_of_row.tolist(), user_of_row.tolist(), strict=True)
        return (Streams(self.seed, trial)(purpose, *counters, user) for trial, user in rows)

    def uniform(self, count: int, purpose: str, *counters: int) -> Array:
        """The draws [trial, count] that `random(count)` gives in each trial's stream."""
        hashed = self._hashed(purpose, counters)
        if hashed is not None:
            return pcg.uniform(hashed, count)
        return np.array([rng.random(count) for rng in self(purpose, *counters)])

    def _hashed(self, purpose: str, counters: tuple[int, ...]) -> Array | None:
        """The four 64-bit words [trial, 4] that seed each trial's generator for this stream.

        It is None if the trials are so few that seeding them one by one is faster, or if a trial's
        number or a counter does not fit in 32 bits.
        """
        if self.count <= FEW_TRIALS or max((self.numbers.max(), *counters)) >= seeds.WORD:
            return None
        return seeds.hashed(self.seed, self.numbers, (_purpose_number(purpose), *counters))
