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
from .radio.arrays import Unfit, from_arrays
from .radio.catalogue import MODELS, find_model
from .radio.network import LAYOUTS, Network
from .radio.path_loss import USUAL_FREQUENCY
from .settings import MODEL_KEYS, ChannelSettings

SOURCES = ("file", "gains", "H", "model")
FILE_KEYS = {"variable", "axes", "select", "values", "decimal", "pairs", "probe_dbm", "cell"}
FILE_KEYS |= {"positions", "users", "series"}
ALWAYS = {*SOURCES, "sparse", "jitter", "fading", "correlation"}
ALWAYS |= {"speed", "frequency", "interval_ms", "estimate_error"}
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


def _with_options(settings: ChannelSettings, kind: str) -> ChannelSettings:
    """A built-in model's options end up in their flat keys, and a researcher's in `options`."""
    model, builtin = find_model(settings.model, kind), MODELS.is_builtin(settings.model)
    keys, given = MODEL_KEYS.intersection(model.options), settings.options or {}
    if not builtin:  # a researcher's option of this name need not be the carrier in hertz
        keys.discard("frequency")
    allowed = ALWAYS | keys | {"options"} | ({"pairs", "decimal"} if "positions" in keys else set())
    context = f"'{label(settings.model)}' channels for '{kind}'"
    refuse_other_keys("channel", settings, allowed, context)
    flat = {key: getattr(settings, key) for key in keys if getattr(settings, key) is not None}
    for key in flat.keys() & given.keys():
        raise InputError(f"channel.{key}: is given with channel.options.{key} as well. Keep one.")
    given, checked = (given, flat) if builtin else (given | flat, {})
    options = filled_options("channel.options", model.draw, given, 1) | checked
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


def with_defaults(settings: ChannelSettings, kind: str) -> ChannelSettings:
    sources = [key for key in SOURCES if getattr(settings, key) is not None]
    if len(sources) != 1:
        cause = f"has both {sources[0]} and {sources[1]}" if sources else "names no source"
        raise InputError(f"channel: {cause}. Give either channel.file or channel.model.")
    if settings.series and (settings.jitter or settings.fading):
        raise InputError("channel.series: plays a recording. Remove jitter and fading.")
    if settings.correlation and not (settings.jitter or settings.fading) and settings.speed is None:
        raise InputError("channel.correlation: needs channel.jitter or channel.fading. Set one.")
    if settings.model is not None:
        return _with_motion(_with_options(settings, kind))
    refuse_other_keys("channel", settings, ALWAYS | FILE_KEYS, "channels from a file")
    return _with_motion(settings)


def _generator(settings: ChannelSettings, kind: str) -> Callable[[Streams], Network]:
    draw, names, unused = find_model(settings.model, kind)
    builtin = MODELS.is_builtin(settings.model)
    flat = {key: getattr(settings, key) for key in MODEL_KEYS.intersection(names) if builtin}
    options = dict.fromkeys(unused) | flat | (settings.options or {})
    if settings.positions is not None:
        from .files.positions import read_positions

        options["positions"] = np.stack(read_positions(settings))
    name = f"'{label(settings.model)}'"

    def generate(streams: Streams) -> Network:
        if builtin:  # whose failures are messages already
            return cast(Network, draw(streams("channel"), **options))
        with before_the_run(MODELS.key):
            try:
                return from_arrays(invoke(name, draw, streams("channel"), **options), kind)
            except Unfit as fault:
                raise UserCodeError.of(name, draw, f"returned {fault}") from None

    return generate


def _generate(settings: ChannelSettings, kind: str, streams: Streams) -> Network:
    return replace(_generator(settings, kind)(streams), origin=f"model '{label(settings.model)}'")


def _read(settings: ChannelSettings, kind: str, trial: int | Array) -> Network:
    from .files.positions import read_positions
    from .files.radio import read_network

    network = read_network(settings, kind, trial)
    if settings.series and network.series is not None and len(network.series) < 2:
        raise InputError("channel.series: there is one reading of each link. Name a 'time' axis.")
    if settings.positions is not None:
        transmitters, receivers = read_positions(settings)
        if len(transmitters) != network.users:
            raise InputError(
                f"channel.positions: places {len(transmitters)} users, and the channels have "
                f"{network.users}. Give one row for each."
            )
        network = network.placed(transmitters, receivers)
    if network.links is not None and not settings.sparse and network.users <= DENSE_USERS:
        network = network.dense()
    if settings.users is None:
        return network
    if settings.users > network.users or kind == "broadcast" or network.links is not None:
        raise InputError(f"channel.users: the file has {network.users}. Remove the key.")
    return network.first(settings.users)


def _with_cells(network: Network, given: Numbers) -> Network:
    cell = network.cell if given is None else numbers("channel.cell", given)
    terminals, stations = network.values.shape[:2]
    if cell is None or cell.shape != (terminals,) or set(cell.tolist()) != set(range(stations)):
        raise InputError(
            f"channel.cell: must give each of the {terminals} terminals a station from 0 to "
            f"{stations - 1}, and each station a terminal. Set it, or give 'cell' with 'H'."
        )
    return replace(network, cell=cell.astype(int))


def load_network(settings: ChannelSettings, kind: str, streams: Streams) -> Network:
    """`settings` must have been through `with_defaults`."""
    if settings.model is None:
        network = _read(settings, kind, streams.trial)
    else:
        network = _generate(settings, kind, streams)
    if settings.sparse and kind not in ("siso", "mimo"):
        raise InputError(f"channel.sparse: does not apply to '{kind}'. Remove it.")
    if kind == "broadcast":
        return _with_cells(network, settings.cell)
    if "rx" not in LAYOUTS[kind]:
        return replace(network, receiver_of=np.zeros(network.users, int))
    return network.sparse() if settings.sparse and network.links is None else network


def trial_channels(settings: ChannelSettings, kind: str, seed: int, trials: Sequence[int]) -> Array:
    """[trial, ...]: the channels of a dense network that does not vary.

    Raises ValueError if a trial's shape is not that of trial 0, for which the plan is made.
    """
    if settings.model is not None:
        generate = _generator(settings, kind)
        first = [] if MODELS.is_builtin(settings.model) or 0 in trials else [0]
        return np.stack([generate(Streams(seed, t)).values for t in (*first, *trials)])[
            len(first) :
        ]
    network = _read(settings, kind, np.array(trials))
    return np.stack([network.values] * len(trials)) if network.series is None else network.series
