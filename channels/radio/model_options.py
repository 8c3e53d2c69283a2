"""The options that the built-in channel models share: their types, defaults and memory checks.

A model is a function, and its parameters after `rng` are its options.
"""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, TypeAlias, TypeVar

from annotated_types import Ge, Le

from ...core.keys import Count
from ...core.memory import require_memory
from .fading import Sizes
from .layouts import MATRICES
from .network import Network

# These are the usual arguments of `serves`. Matrices have a carrier axis only if `carriers` is set.
GAIN_DEFAULTS = {"carriers": 1}
MATRIX_DEFAULTS = {"carriers": None, "antennas": 4}
CELL_DEFAULTS = MATRIX_DEFAULTS | {"terminals": 3}

BYTES_PER_ENTRY = 16.0  # This is the size of a complex number.

Draw = TypeVar("Draw", bound=Callable[..., Network])
Antennas: TypeAlias = Count | tuple[Count, Count]  # One count for both ends, or (rx, tx).
Distance: TypeAlias = Annotated[float, Ge(1e-6), Le(1e9)]
ShadowingDb: TypeAlias = Annotated[float, Ge(0), Le(100)]  # A standard deviation in dB.


def serves(**families: Mapping[str, object]) -> Callable[[Draw], Draw]:
    """Declare the layouts that a model can draw, each by its `ChannelLayout.family`.

    Each has its defaults of the options that differ among them. On a layout that does not list
    it, such an option is refused, and arrives as None.

    A family names who owns which receiver and what a link holds, as in `pairs_gains`.
    """

    def declared(draw: Draw) -> Draw:
        vars(draw)["serves"] = families
        return draw

    return declared


def antenna_pair(antennas: Antennas) -> tuple[int, int]:
    """The numbers of antennas at a receiver and at a transmitter."""
    return (antennas, antennas) if isinstance(antennas, int) else antennas


def link_sizes(carriers: int | None, antennas: Antennas | None) -> Sizes:
    """The axes of one link's channel with their lengths. An option that is None adds no axis."""
    sizes = {}
    if carriers is not None:
        sizes["carrier"] = carriers
    if antennas is not None:
        sizes.update(zip(MATRICES, antenna_pair(antennas), strict=True))
    return sizes


def require_memory_for_links(links: float, sizes: Sizes) -> None:
    """Refuse to draw so many links of this size if they would not fit in memory."""
    remedy = "Use fewer users or carriers, or a sparse network (model 'geometric' with reach)."
    require_memory("channel.users", BYTES_PER_ENTRY * links * math.prod(sizes.values()), remedy)
