"""`draw` gives the channels of a scenario without running it."""

import warnings

from ..agents.problems.kind import channel_layout
from ..channels.radio.arrays import to_arrays
from ..channels.source import load_network, with_defaults
from ..core.arrays import Array
from ..core.streams import Streams
from .runs.relocation import locate
from .scenario.loading import Changes, Source


def draw(scenario: Source = None, *, changes: Changes = None) -> dict[str, Array]:
    """The arrays that the scenario's seed and trial give, as `channel.gains` or `channel.H` take.

    The dict has `gains` or `H`, and where there are any `cell`, `rx_antennas`, `tx_antennas`,
    `transmitters`, `receivers` and a recording's `series`. A study's `[sweep]` section is ignored.
    """
    without_sweep = {"sweep": None, **(changes or {})}
    checked, notes = locate(scenario).scenario(without_sweep, needed="channel.")
    layout = channel_layout(checked.problem.kind)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    streams = Streams(checked.seed, checked.trial)
    network = load_network(with_defaults(checked.channel, layout), layout, streams)
    return to_arrays(network, layout)
