"""Rayleigh fading. That of a large sparse network is drawn only where it is needed."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ...core.arrays import Array
from ...core.memory import require_memory
from ...core.streams import complex_normal

Sizes: TypeAlias = dict[str, int]  # The axes of one link's channel, each with its length.
FEWEST_LINKS = 20_000  # A network with fewer links is drawn at once, and is never `Undrawn`.
CHUNK = 2**18  # `Undrawn` draws about so many entries at a time.


def faded(rng: np.random.Generator, gains: Array, sizes: Sizes) -> Array:
    """Draw Rayleigh channels [*gains.shape, *sizes] that have these mean power gains.

    They are complex coefficients if `sizes` has antennas, and otherwise power gains.
    """
    shape = (*gains.shape, *sizes.values())
    gains = gains.reshape(gains.shape + (1,) * len(sizes))
    if "rx_antenna" in sizes:
        return np.asarray(np.sqrt(gains) * complex_normal(rng, shape))
    return np.asarray(gains * rng.standard_exponential(shape))


@dataclass(frozen=True)
class Undrawn:
    """A stand-in for the array [link, ...] that `faded` would give, or for some links of that.

    Indexing it or converting it to an array draws the values. The generator cannot skip ahead, so
    whoever needs some links draws all up to its last one, a chunk at a time, and keeps its own.
    """

    rng: np.random.Generator  # It stands before the first link, and is never advanced.
    gains: Array  # [link]: the mean power gains of the links that this stands for
    sizes: Sizes
    links: Array | None = None  # [link]: their numbers in the whole network, or None for all

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.gains), *self.sizes.values())

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(complex if "rx_antenna" in self.sizes else float)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __len__(self) -> int:
        return len(self.gains)

    def of(self, rows: Array) -> "Undrawn":
        """The stand-in for these rows alone. Nothing is drawn."""
        links = rows if self.links is None else self.links[rows]
        return replace(self, gains=self.gains[rows], links=links)

    def chunks(self) -> Iterator[tuple[Array, Array]]:
        """Draw the network's links chunk by chunk, and yield the rows in each with their values."""
        rng = copy.deepcopy(self.rng)
        links_per_chunk = max(CHUNK // math.prod(self.sizes.values()), 1)
        links = np.arange(len(self)) if self.links is None else self.links
        rows_by_link = np.argsort(links, kind="stable")
        first_links = np.arange(0, links.max(initial=-1) + 1 + links_per_chunk, links_per_chunk)
        bounds = np.searchsorted(links[rows_by_link], first_links)
        for first_link, begin, end in zip(first_links.tolist(), bounds, bounds[1:], strict=False):
            rows = rows_by_link[begin:end]
            places_in_chunk = links[rows] - first_link
            gains = np.zeros(links_per_chunk)
            gains[places_in_chunk] = self.gains[rows]
            yield rows, faded(rng, gains, self.sizes)[places_in_chunk]

    def __array__(self, dtype: type | None = None, copy: bool | None = None) -> Array:
        """Draw all the channels as one array, if memory allows. NumPy calls this to convert."""
        remedy = "Use fewer users or carriers, or spread the actors over more nodes."
        require_memory("channel.users", 0.75 * self.nbytes, remedy)
        values = np.empty(self.shape, dtype or self.dtype)
        for rows, drawn in self.chunks():
            values[rows] = drawn
        return values

    def __getitem__(self, key: slice | tuple[object, ...]) -> Array:
        """A slice draws only its own links. Any other index draws all of them first."""
        if isinstance(key, slice):
            return np.asarray(self.of(np.arange(len(self))[key]))
        return np.asarray(np.asarray(self)[key])  # type: ignore[index]

    def mean_gains(self) -> Array:
        """Each link's faded power gain [link], averaged over its carriers and antenna pairs."""
        means = np.empty(len(self))
        for rows, drawn in self.chunks():
            entries = drawn.reshape(len(drawn), math.prod(self.sizes.values()))
            powers = np.abs(entries) ** 2 if np.iscomplexobj(drawn) else entries
            means[rows] = powers.mean(1)
        return means
