"""From the `[channel]` section to a radio network."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import PurePath
from typing import cast

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.keys import Numbers, Value, numbers
from ..core.registry import filled_options, label
from ..core.streams import Streams
from ..core.user_code import UserCodeError, before_the_run, invoke
from .radio.antennas import ENDS, Counts, Unfit, counts_from_keys, with_antennas
from .radio.arrays import from_arrays
from .radio.catalogue import MODELS, find_model
from .radio.layouts import ChannelLayout
from .radio.network import Network
from .radio.path_loss import USUAL_FREQUENCY
from .settings import MODEL_KEYS, ChannelSettings

SOURCES = ("file", "gains", "H", "model")
FILE_KEYS = {"variable", "axes", "select", "values", "decimal", "pairs", "probe_dbm", "cell"}
FILE_KEYS |= {"positions", "users", "series", "sheet", "columns", "delays", "spacing", "carriers"}
POSITION_KEYS = {"pairs", "decimal", "sheet", "columns", "variable", "select"}
ALWAYS = {*SOURCES, "sparse", "jitter", "fading", "correlation"}
ALWAYS |= {"speed", "aging", "frequency", "interval_ms", "estimate_error", *ENDS}
USUAL_INTERVAL_MS = 1.0
DENSE_USERS = 1000  # a link table with more users stays sparse


def given_keys(section: Value) -> list[str]:
    """The keys of a section that differ from their defaults."""
    values = {
        field.name: (getattr(section, field.name), field.default) for field in fields(section)
    }
    return [
        k for k, (v, default) in values.items() if not (type(v) is type(default) and v == default)
    ]


def refuse_other_keys(name: str, section: Value, allowed: set[str], context: str) -> None:
    """A key that would be ignored would also mislead."""
    for key in given_keys(section):
        if key not in allowed:
            raise InputError(f"{name}.{key}: does not apply to {context}. Remove it.")


def _is_data(value: object) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_data, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | complex | np.ndarray | np.generic | PurePath)


def _with_options(settings: ChannelSettings, layout: ChannelLayout) -> ChannelSettings:
    """A built-in model's options end up in their flat keys, and a researcher's in `options`."""
    model, builtin = find_model(settings.model, layout), MODELS.is_builtin(settings.model)
    keys, given = MODEL_KEYS.intersection(model.options), settings.options or {}
    if not builtin:  # a researcher's option of this name need not be the carrier in hertz
        keys.discard("frequency")
    allowed = ALWAYS | keys | {"options"} | (POSITION_KEYS if "positions" in keys else set())
    context = f"'{label(settings.model)}' channels for '{layout.kind}'"
    refuse_other_keys("channel", settings, allowed, context)
    flat = {key: getattr(settings, key) for key in keys if getattr(settings, key) is not None}
    for key in flat.keys() & given.keys():
        raise InputError(f"channel.{key}: is given with channel.options.{key} as well. Keep one.")
    given, checked = (given, flat) if builtin else (given | flat, {})
    options = filled_options("channel.options", model.draw, given, 1) | checked
    options |= {k: v for k, v in model.defaults.items() if k not in given and k not in flat}
    for key in given.keys() - model.options:
        raise InputError(f"channel.options.{key}: does not apply to {context}. Remove it.")
    # No default is stored that a file cannot hold, or that the positions stand in for.
    unused = ("users", "distance") if builtin and options.get("positions") is not None else ()
    options = {
        key: options[key]
        for key in model.options
        if key in given or key in flat or (_is_data(options[key]) and key not in unused)
    }
    stay_flat = keys if builtin else flat.keys() & {"positions"}
    moved: dict[str, Value] = {k: options.pop(k, None) if k in stay_flat else None for k in keys}
    return replace(settings, options=options or None, **moved)


def _with_motion(settings: ChannelSettings) -> ChannelSettings:
    if settings.speed is None:
        uses_frequency = isinstance(settings.model, str) and settings.model == "d2d"
        for key in ("interval_ms",) if uses_frequency else ("interval_ms", "frequency"):
            if getattr(settings, key) is not None:
                raise InputError(f"channel.{key}: needs channel.speed. Set that, or remove this.")
        return settings
    for key in ("jitter", "fading", "correlation", "series"):
        if getattr(settings, key):
            raise InputError(
                f"channel.{key}: channel.speed already says how the channels change. Keep one."
            )
    if settings.reach is not None:
        raise InputError(
            "channel.reach: fixes who hears whom, which channel.speed would change. Keep one."
        )
    return replace(
        settings,
        frequency=settings.frequency or USUAL_FREQUENCY,
        interval_ms=settings.interval_ms or USUAL_INTERVAL_MS,
    )


def with_defaults(settings: ChannelSettings, layout: ChannelLayout) -> ChannelSettings:
    sources = [key for key in SOURCES if getattr(settings, key) is not None]
    if len(sources) != 1:
        cause = f"has both {sources[0]} and {sources[1]}" if sources else "names no source"
        raise InputError(f"channel: {cause}. Give either channel.file or channel.model.")
    if settings.series and (settings.jitter or settings.fading):
        raise InputError("channel.series: plays a recording. Remove jitter and fading.")
    if settings.correlation and not (settings.jitter or settings.fading) and settings.speed is None:
        raise InputError("channel.correlation: needs channel.jitter or channel.fading. Set one.")
    for key in (
        key for key in ENDS if not layout.has_antennas and getattr(settings, key) is not None
    ):
        raise InputError(
            f"channel.{key}: '{layout.kind}' has single antennas. Remove it, or use 'mimo'."
        )
    if settings.model is not None:
        return _with_motion(_with_options(settings, layout))
    refuse_other_keys("channel", settings, ALWAYS | FILE_KEYS, "channels from a file")
    return _with_motion(settings)


def _largest(antennas: int | Sequence[int], counts: Counts) -> tuple[int, ...]:
    """What a built-in model draws: the most antennas at a receiver, and at a transmitter."""
    pair = (antennas, antennas) if isinstance(antennas, int) else antennas
    return tuple(n if own is None else int(own.max()) for n, own in zip(pair, counts, strict=True))


def _generator(settings: ChannelSettings, layout: ChannelLayout) -> Callable[[Streams], Network]:
    draw, names, unused, _ = find_model(settings.model, layout)
    builtin = MODELS.is_builtin(settings.model)
    flat = {key: getattr(settings, key) for key in MODEL_KEYS.intersection(names) if builtin}
    options: dict[str, Value] = dict.fromkeys(unused) | flat | (settings.options or {})
    name = f"'{label(settings.model)}'"
    counts = counts_from_keys(settings.rx_antennas, settings.tx_antennas)
    if builtin and counts.given:
        options["antennas"] = _largest(options["antennas"], counts)

    changes = counts.given or settings.jitter or settings.fading or settings.estimate_error

    def drawn(streams: Streams) -> Network:
        if settings.positions is not None:
            from .files.positions.reading import read_positions

            options["positions"] = np.stack(read_positions(settings, streams.trial))
        if builtin:  # whose failures are messages already
            return cast(Network, draw(streams("channel"), **options))
        with before_the_run(MODELS.key):
            try:
                return from_arrays(invoke(name, draw, streams("channel"), **options), layout)
            except Unfit as fault:
                raise UserCodeError.of(name, draw, f"returned {fault}") from None

    def generate(streams: Streams) -> Network:
        try:
            network = drawn(streams)
            return with_antennas(network.drawn() if changes else network, counts)
        except Unfit as fault:
            raise InputError(f"channel: model {name} has {fault}") from None

    return generate


def _generate(settings: ChannelSettings, layout: ChannelLayout, streams: Streams) -> Network:
    return replace(_generator(settings, layout)(streams), origin=f"model '{label(settings.model)}'")


def _stations(network: Network, by_terminal: Array) -> Array:
    """The stations' positions, from the one that each terminal's row gives for its own."""
    assert network.receiver_of is not None
    named, first = np.unique(network.receiver_of, return_index=True)
    stations = by_terminal[first]
    if len(named) < network.receiver_count or (stations[network.receiver_of] != by_terminal).any():
        raise InputError(
            "channel.positions: must give each station one place. Give it as rx_x, rx_y in the "
            "rows of all its terminals, or remove the key."
        )
    return np.asarray(stations)


def _read(settings: ChannelSettings, layout: ChannelLayout, trial: int | Array) -> Network:
    from .files.positions.reading import read_positions
    from .files.radio import read_network

    network = read_network(settings, layout, trial)
    if settings.series and network.series is not None and len(network.series) < 2:
        raise InputError("channel.series: there is one reading of each link. Name a 'time' axis.")
    if settings.positions is not None:
        transmitters, receivers = read_positions(settings, int(np.max(trial)))
        if len(transmitters) != network.users:
            raise InputError(
                f"channel.positions: places {len(transmitters)} users, and the channels have "
                f"{network.users}. Give one row for each."
            )
        if layout.is_uplink:
            receivers = _stations(_with_cells(network, settings.cell, layout), receivers)
        network = network.placed(transmitters, receivers)
    if network.links is not None and not settings.sparse and network.users <= DENSE_USERS:
        network = network.dense()
    if settings.users is None:
        return network
    if settings.users > network.users or layout.has_cells or network.links is not None:
        raise InputError(f"channel.users: the file has {network.users}. Remove the key.")
    return network.first(settings.users)


def _with_cells(network: Network, given: Numbers, layout: ChannelLayout) -> Network:
    """A station that only listens needs no terminal."""
    uplink = layout.is_uplink
    found = network.receiver_of if uplink else network.cell
    cell = found if given is None else numbers("channel.cell", given)
    terminals, stations = network.values.shape[1::-1] if uplink else network.values.shape[:2]
    every, named = set(range(stations)), set() if cell is None else set(cell.ravel().tolist())
    if (
        cell is None
        or cell.shape != (terminals,)
        or not (named <= every if uplink else named == every)
    ):
        raise InputError(
            f"channel.cell: must give each of the {terminals} terminals a station from 0 to "
            f"{stations - 1}{', and each station a terminal' * (not uplink)}. Set it, or give "
            "'cell' with 'H'."
        )
    return network.serving(cell.real.astype(int), layout)


def load_network(settings: ChannelSettings, layout: ChannelLayout, streams: Streams) -> Network:
    """`settings` must have been through `with_defaults`."""
    if settings.model is None:
        network = _read(settings, layout, streams.trial)
    else:
        network = _generate(settings, layout, streams)
    if settings.sparse and not layout.is_paired:
        raise InputError(f"channel.sparse: does not apply to '{layout.kind}'. Remove it.")
    if layout.has_cells:
        return _with_cells(network, settings.cell, layout)
    if layout.has_one_receiver:
        return replace(network, receiver_of=np.zeros(network.users, int))
    return network.sparse() if settings.sparse and network.links is None else network


def _structure(network: Network) -> list[object]:
    arrays = network.receive_antennas, network.transmit_antennas, network.cell, network.receiver_of
    return [None if array is None else array.tolist() for array in arrays]


def trial_channels(
    settings: ChannelSettings, layout: ChannelLayout, seed: int, trials: Sequence[int]
) -> Array:
    """[trial, ...]: the channels of a dense network that does not vary.

    Raises ValueError if a trial's shape, antennas or cells are not those of trial 0, for which the
    plan is made.
    """
    if settings.model is not None:
        generate = _generator(settings, layout)
        if MODELS.is_builtin(settings.model):
            return np.stack([generate(Streams(seed, t)).values for t in trials])
        first = [] if 0 in trials else [0]
        networks = [generate(Streams(seed, t)) for t in (*first, *trials)]
        if any(_structure(network) != _structure(networks[0]) for network in networks):
            raise ValueError("a stack's trials must have the same antennas and cells")
        return np.stack([network.values for network in networks])[len(first) :]
    network = _read(settings, layout, np.array(trials))
    return np.stack([network.values] * len(trials)) if network.series is None else network.series
