"""A kind of problem: all that the rest of the product asks about a value of `problem.kind`.

Each kind declares one `Kind` in its own folder, and has one line in `catalogue.py`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from ...channels.radio.layouts import ChannelLayout
from ...channels.settings import ChannelSettings
from ...core.errors import InputError
from ...core.streams import Streams
from ..protocol import Can
from .base import Problem
from .catalogue import PROBLEMS
from .settings import ProblemSettings


class Request(NamedTuple):
    """What a kind builds its problem from."""

    kind: "Kind"
    settings: ProblemSettings
    channel: ChannelSettings
    streams: Streams
    wanted: Can | None  # What any form of the method needs, or None if no method is named.
    noisy_measurements: bool


class Built(NamedTuple):
    """A problem, with the two sections of the scenario that would build it again."""

    problem: Problem
    settings: ProblemSettings  # Its defaults are filled in, like those of the channel.
    channel: ChannelSettings
    description: str  # One line on the network, for the screen and the record.
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Kind:
    """The declaration of a kind of problem.

    Attributes:
        build: It checks the scenario, reads or draws the network, and makes the `Problem`.
        keys: The keys of `[problem]` that apply, besides `kind`. Any other is refused.
        why_not: For a key that one would expect to apply, the reason why it does not.
        channels: The layout of its radio channels, or None if it has none.
        reads_topology: Whether `channel.file` holds a wired network.
        rate_owner: What figures call the one that has a rate.
        rate_unit: The unit of a rate in figures.
        utility_unit: The unit of the utility in figures, unless `problem.utility` tells it.
        utility_follows_method: Whether the default utility depends on the method.
    """

    build: Callable[[Request], Built]
    keys: frozenset[str]
    why_not: Mapping[str, str] = field(default_factory=dict)
    channels: ChannelLayout | None = None
    reads_topology: bool = False
    rate_owner: str = "User"
    rate_unit: str = "nats"
    utility_unit: str | None = None
    utility_follows_method: bool = False


def kind_named(name: str) -> Kind:
    """The declaration of a kind. Its folder is imported only now."""
    return cast(Kind, PROBLEMS.find(name))


def radio_kinds() -> list[str]:
    """The names of the kinds that have radio channels."""
    return [name for name in PROBLEMS.builtin if kind_named(name).channels is not None]


def channel_layout(name: str) -> ChannelLayout:
    """The layout of a kind's radio channels. A kind without any is refused.

    A layout says whose each receiver is, as in pairs or a downlink, and whether there are antennas.
    """
    layout = kind_named(name).channels
    if layout is None:
        raise InputError(
            f"problem.kind: a '{name}' problem has no radio channels. Use one of: "
            f"{', '.join(radio_kinds())}."
        )
    return layout
