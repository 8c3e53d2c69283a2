"""The `[channel]` section of a scenario. `source.py` checks its keys, and makes a radio network."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from ..core.errors import InputError
from ..core.keys import MOST_COUNT, Count, Numbers, Section, Value, key, named_key

# Each of these keys sets the model's option of the same name.
MODEL_KEYS = {
    "users",
    "carriers",
    "antennas",
    "terminals",
    "distance",
    "order",
    "normalize",
    "side",
    "reach",
    "exponent",
    "loss_db",
    "shadowing_db",
    "rayleigh",
    "positions",
    "frequency",
    "wrap",
}


def axis_index(axis: str, selected: int | float | str) -> int:
    """The index that `channel.select` gives for an axis: a whole number, such as 2, 2.0 or "2"."""
    with suppress(ValueError, OverflowError):
        number = float(selected)
        if number == int(number):
            return int(number)
    raise InputError(f"channel.select: {axis} is an axis. Give an index, counted from 0.")


@dataclass(frozen=True)
class ChannelSettings(Section):
    """Where the channels come from: a `file` or a `model`. See files.md and channels.md."""

    file: Value = key(
        None, "A file of channels, or a topology. From Python it can also be an array."
    )
    gains: Numbers = key(None, "Power gains [rx, tx] or [rx, tx, carrier], in place of a file.")
    H: Numbers = key(None, "Channel matrices, in place of a file.")
    variable: str | None = key(
        None,
        "The array, sheet or column of the file to read. It is needed only where several could "
        "be meant.",
    )
    axes: str | tuple[str, ...] | None = key(
        None, "The names of the array's axes in order, or `sionna`."
    )
    select: dict[str, int | float | str] | None = key(
        None,
        "Takes one index of an axis, as in `{carrier = 0}`, or the rows with one value in a "
        "table's column.",
    )
    sheet: str | None = named_key(None, "The sheet of a workbook to read.")
    columns: dict[str, str] | tuple[str, ...] | None = named_key(
        None,
        'What a table\'s columns are, as in `{bin = "carrier", run = "ignore"}`. A list names the '
        "columns of a table that has no header, or the nodes of a matrix that has no labels.",
    )
    delays: str | None = named_key(
        None,
        "The array that holds an impulse response's path delays in seconds. The default is `tau`.",
    )
    spacing: float | None = named_key(
        None,
        "The hertz between the `carriers` at which an impulse response is evaluated.",
        gt=0,
        le=1e15,
    )
    values: Literal["power", "amplitude", "complex", "db", "loss-db"] | None = key(
        None,
        "It says what the numbers are. By default, complex numbers are coefficients and real "
        "ones are power gains.",
    )
    decimal: Literal[".", ","] | None = key(
        None, "It gives the decimal mark, where a table leaves doubt."
    )
    pairs: tuple[tuple[int | str, int | str], ...] | None = key(
        None, "The ids of each user's [tx, rx] nodes, in a table of links, gains or positions."
    )
    probe_dbm: float | None = key(None, "The transmit power in dBm at which an RSSI was read.")
    cell: Numbers = key(
        None,
        "Each terminal's station on `broadcast` and `uplink`, if the file has no array `cell`.",
    )
    positions: Value = key(
        None, "A file of positions, for `geometric` and for the map. Trial t takes its layout t."
    )
    sparse: bool = key(False, "Store only the pairs whose channel is not zero.")
    model: Value = key(
        None,
        "The model that draws the channels: a built-in name, a `file.py:name`, or from Python a "
        "function.",
    )
    options: dict[str, Value] | None = named_key(
        None, "The model's options, as in `options.users = 4`."
    )
    users: int | None = key(
        None,
        "The number of users. The default is 10, but 50 for `d2d`, and 4 cells for `cellular` "
        "and on `uplink`. With a file, it keeps only the first so many.",
        ge=1,
        le=MOST_COUNT,
    )
    carriers: int | None = key(
        None,
        "The number of carriers. The default is 64 for `fir`, and otherwise 1. On a MIMO kind, "
        "setting it gives the matrices a carrier axis. With a file, it is the number at which "
        "an impulse response is evaluated.",
        ge=1,
        le=MOST_COUNT,
    )
    antennas: Count | tuple[Count, Count] | None = key(
        None, "The antennas at each end, as one number or as [rx, tx]. The default is 4."
    )
    rx_antennas: Numbers = named_key(None, "Each receiver's number of antennas, where they differ.")
    tx_antennas: Numbers = named_key(
        None, "Each transmitter's number of antennas, where they differ."
    )
    distance: float | None = key(
        None,
        "For `fir` and `rayleigh` it is the cross distance over the direct one, 3 by default. "
        "For `geometric` and `d2d` it is the longest direct link in metres, 30 and 65 by "
        "default. For `cellular` it is the metres between stations, 500 by default.",
        ge=1e-6,
        le=1e9,
    )
    order: int | None = key(
        None, "The filter order of `fir`. The default is 10.", ge=0, le=MOST_COUNT
    )
    side: float | None = key(
        None,
        "The square's side in metres. The default is 50·√users for `geometric`, and 500 for `d2d`.",
        gt=0,
        le=1e9,
    )
    reach: float | None = key(
        None,
        "The metres beyond which a gain of `geometric` is 0. The network is then sparse.",
        gt=0,
    )
    exponent: float | None = key(
        None, "The path-loss exponent of `geometric`. The default is 3.5.", ge=0
    )
    loss_db: float | None = key(
        None, "The path loss of `geometric` at 1 m, in dB. The default is 40.", ge=-300, le=300
    )
    shadowing_db: float | None = key(
        None,
        "The spread of log-normal shadowing in dB. The default is 6 for `geometric`, and 8 for "
        "`cellular`.",
        ge=0,
        le=100,
    )
    rayleigh: bool | None = key(
        None,
        "Whether links have Rayleigh fading. The default is true for `geometric`, and false for "
        "`d2d` on `siso`.",
    )
    terminals: int | None = key(
        None,
        "The terminals per cell, for a model on `broadcast` or `uplink`. The default is 3.",
        ge=1,
        le=MOST_COUNT,
    )
    wrap: bool | None = named_key(
        None,
        "Whether `cellular` wraps around, so that no cell lies at an edge. The default is false.",
    )
    normalize: bool | None = key(
        None,
        "Whether to make the mean gain 1, on `fir`'s direct links or at the corner of a "
        "`cellular` cell. The default is false.",
    )
    jitter: float = key(
        0.0, "In each round, this times CN(0, 1) is added to every coefficient.", ge=0, le=1e30
    )
    fading: float = key(0.0, "The share of each link's power that fades in each round.", ge=0, le=1)
    correlation: float = key(
        0.0, "The correlation of jitter and fading from one round to the next.", ge=0, lt=1
    )
    speed: Numbers = named_key(
        None,
        "The speed in m/s at which users move and fading ages: one value, or one per user (per "
        "terminal on `broadcast` and `uplink`).",
    )
    aging: Literal["gauss-markov", "clarke"] | None = named_key(
        None,
        "How fading ages with `speed`. `clarke` has the Bessel correlation at every lag. The "
        "default is the recursion `gauss-markov`, which has it only between successive rounds.",
    )
    frequency: float | None = named_key(
        None,
        "The carrier frequency in hertz, for the Doppler shift and for `d2d`'s path loss. The "
        "default is 2.4e9.",
        ge=1e3,
        le=1e15,
    )
    interval_ms: float | None = named_key(
        None,
        "With `speed`, the milliseconds from one round's channel to the next. The default is 1.",
        gt=0,
        le=1e9,
    )
    estimate_error: float = named_key(
        0.0,
        "The error in a transmitter's knowledge of its channels, as a share of each link's "
        "mean power.",
        ge=0,
        le=1e6,
    )
    series: bool = key(False, "Play the file's time axis or repeated readings, one per round.")
    flows: Value = key(
        None, "The flows of `rate-control`, as a table of source, target, weight and route."
    )
    demands: Value = key(
        None, "In place of `flows`, a matrix [source, target] of weights. They take shortest paths."
    )
    capacity: float | None = key(
        None, "The capacity of the links that have none in the topology.", gt=0
    )
    directed: bool | None = key(
        None,
        "Whether links are one-way. By default the file decides, and an edge list is one-way if "
        "it lists any link in both directions.",
    )
    length: str | None = key(
        None, "The link attribute that shortest paths add up. By default they count hops."
    )
