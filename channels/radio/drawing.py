"""What the built-in channel models share. Each one's parameters after `rng` are its options."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, TypeAlias, TypeVar

from annotated_types import Ge, Le

from ...core.keys import Count
from ...core.memory import require_memory
from .fading import Sizes
from .layouts import MATRICES
from .network import Network

SMALLER = "Use fewer users or carriers, or a sparse network (model 'geometric' with reach)."
ON_CARRIERS = {"carriers": 1}
ON_ANTENNAS = {"carriers": None, "antennas": 4}  # matrices have a carrier axis only if it is set
IN_CELLS = ON_ANTENNAS | {"terminals": 3}

Draw = TypeVar("Draw", bound=Callable[..., Network])
Antennas: TypeAlias = Count | tuple[Count, Count]
Distance: TypeAlias = Annotated[float, Ge(1e-6), Le(1e9)]
Spread: TypeAlias = Annotated[float, Ge(0), Le(100)]  # dB


def serves(**families: Mapping[str, object]) -> Callable[[Draw], Draw]:
    """Declare the layouts that a model can draw, each by its `ChannelLayout.family`.

    Each has its defaults of the options that differ among them. On a layout that does not list
    it, such an option is refused, and arrives as None.
    """

    def declared(draw: Draw) -> Draw:
        vars(draw)["serves"] = families
        return draw

    return declared


def link_sizes(carriers: int | None, antennas: Antennas | None) -> Sizes:
    sizes = {} if carriers is None else {"carrier": carriers}
    if antennas is None:
        return sizes
    pair = (antennas, antennas) if isinstance(antennas, int) else antennas
    return sizes | dict(zip(MATRICES, pair, strict=True))


def require_room(links: float, sizes: Sizes) -> None:
    require_memory("channel.users", 16.0 * links * math.prod(sizes.values()), SMALLER)
