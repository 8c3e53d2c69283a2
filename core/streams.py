"""Random streams, named by purpose, so that no draw depends on packing or on arrival order."""

import zlib
from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .state import State, stored


@dataclass(frozen=True)
class Streams:
    """The source of all randomness in one trial. It has no state, so none needs saving."""

    seed: int
    trial: int = 0

    def __call__(self, purpose: str, *counters: int) -> np.random.Generator:
        key = (self.trial, zlib.crc32(purpose.encode()), *counters)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent CN(0, 1) entries."""
    return np.asarray(rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5))


class Trials(State):
    """The trials of a stack, each with its own streams."""

    seed: int = stored("seed", common=True)
    numbers: Array

    @property
    def count(self) -> int:
        return len(self.numbers)

    def streams(self, place: int) -> Streams:
        return Streams(self.seed, int(self.numbers[place]))

    def __call__(self, purpose: str, *counters: int) -> list[np.random.Generator]:
        return [self.streams(place)(purpose, *counters) for place in range(self.count)]
