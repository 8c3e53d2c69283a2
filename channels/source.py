"""From the `[channel]` section to a radio network."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.keys import numbers
from ..core.streams import Streams
from .radio import models
from .radio.network import Network
from .settings import ChannelSettings

SOURCES = ("file", "gains", "H", "model")
MODEL_DEFAULTS: dict[str, dict[str, Any]] = {
    "fir": {"users": 10, "distance": 3.0, "order": 10, "normalize": False},
    "rayleigh": {"users": 10, "distance": 3.0},
    "geometric": {"users": 10, "distance": 30.0, "side": None, "reach": None, "exponent": 3.5}
    | {"loss_db": 40.0, "shadowing_db": 6.0, "rayleigh": True, "positions": None, "pairs": None}
    | {"decimal": None},
    "cellular": {"users": 4, "distance": 500.0, "shadowing_db": 8.0, "normalize": False},
}
MODEL_KINDS = {
    "fir": ("siso",),
    "rayleigh": ("siso", "mimo", "mac"),
    "geometric": ("siso", "mimo"),
    "cellular": ("siso", "mimo", "broadcast"),
}
FILE_KEYS = {"variable", "axes", "select", "values", "decimal", "pairs", "probe_dbm", "cell"}
FILE_KEYS |= {"positions", "users", "series"}
ALWAYS = {*SOURCES, "sparse", "jitter", "fading", "correlation"}
DENSE_USERS = 1000  # a link table with more users stays sparse


def given_keys(section: Any) -> list[str]:
    """The keys of a section that differ from their defaults."""
    values = {
        field.name: (getattr(section, field.name), field.default) for field in fields(section)
    }
    return [
        k for k, (v, default) in values.items() if not (type(v) is type(default) and v == default)
    ]


def refuse_other_keys(name: str, section: Any, allowed: set[str], context: str) -> None:
    """A key that would be ignored would also mislead."""
    for key in given_keys(section):
        if key not in allowed:
            raise InputError(f"{name}.{key}: does not apply to {context}. Remove it.")


def with_defaults(settings: ChannelSettings, kind: str) -> ChannelSettings:
    sources = [key for key in SOURCES if getattr(settings, key) is not None]
    if len(sources) != 1:
        cause = f"has both {sources[0]} and {sources[1]}" if sources else "names no source"
        raise InputError(f"channel: {cause}. Give either channel.file or channel.model.")
    if settings.series and (settings.jitter or settings.fading):
        raise InputError("channel.series: plays a recording. Remove jitter and fading.")
    if settings.correlation and not (settings.jitter or settings.fading):
        raise InputError("channel.correlation: needs channel.jitter or channel.fading. Set one.")
    model = settings.model
    if model is None:
        refuse_other_keys("channel", settings, ALWAYS | FILE_KEYS, "channels from a file")
        return settings
    if kind not in MODEL_KINDS[model]:
        fitting = " or ".join(f"'{name}'" for name, kinds in MODEL_KINDS.items() if kind in kinds)
        raise InputError(f"channel.model: '{model}' makes no '{kind}' channels. Use {fitting}.")
    defaults = dict(MODEL_DEFAULTS[model])
    defaults |= {"carriers": 64 if model == "fir" else 1} if kind == "siso" else {"antennas": 4}
    if kind == "broadcast":
        defaults["terminals"] = 3
    if kind == "mac":
        del defaults["distance"]
    if model == "geometric" and settings.positions is not None:
        defaults |= {"users": None, "distance": None}
    refuse_other_keys(
        "channel", settings, ALWAYS | set(defaults), f"'{model}' channels for '{kind}'"
    )
    return replace(settings, **{k: v for k, v in defaults.items() if getattr(settings, k) is None})


def _generate(settings: Any, kind: str, streams: Streams) -> Network:
    rng, users = streams("channel"), settings.users
    shape = (
        (settings.carriers,) if kind == "siso" else tuple(np.resize(settings.antennas, 2).tolist())
    )
    if kind == "mac":
        return models.multiple_access(rng, shape, users)
    if settings.model == "fir":
        return models.fir(rng, shape, users, settings.distance, settings.order, settings.normalize)
    if settings.model == "rayleigh":
        return models.rayleigh(rng, shape, users, settings.distance)
    if settings.model == "cellular":
        keys = {key: getattr(settings, key) for key in ("distance", "shadowing_db", "normalize")}
        return models.cellular(rng, shape, users, terminals=settings.terminals or 1, **keys)
    if kind != "siso" and not settings.rayleigh:
        raise InputError("channel.rayleigh: matrices need fading to have any rank. Remove the key.")
    if settings.positions is None:
        places = models.scatter(rng, users, settings.side or 50 * users**0.5, settings.distance)
    else:
        from .files.positions import read_positions

        transmitters, receivers = read_positions(settings)
        places = transmitters[:users], receivers[:users]
    names = ("exponent", "loss_db", "shadowing_db", "rayleigh", "reach")
    return models.geometric(rng, shape, places, **{key: getattr(settings, key) for key in names})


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
        network = replace(network, transmitters=transmitters[:, :2], receivers=receivers[:, :2])
    if network.links is not None and not settings.sparse and network.users <= DENSE_USERS:
        network = network.dense()
    if settings.users is None:
        return network
    if settings.users > network.users or kind == "broadcast" or network.links is not None:
        raise InputError(f"channel.users: the file has {network.users}. Remove the key.")
    return network.first(settings.users)


def _with_cells(network: Network, given: Any) -> Network:
    cell = network.cell if given is None else numbers("channel.cell", given)
    terminals, stations = network.values.shape[:2]
    if cell is None or cell.shape != (terminals,) or set(cell.tolist()) != set(range(stations)):
        raise InputError(
            f"channel.cell: must give each of the {terminals} terminals a station from 0 to "
            f"{stations - 1}, and each station a terminal. Set it, or save 'cell' in the file."
        )
    return replace(network, cell=cell.astype(int))


def load_network(settings: ChannelSettings, kind: str, streams: Streams) -> Network:
    """`settings` must have been through `with_defaults`."""
    if settings.model is None:
        network = _read(settings, kind, streams.trial)
    else:
        network = replace(_generate(settings, kind, streams), origin=f"model '{settings.model}'")
    if settings.sparse and kind not in ("siso", "mimo"):
        raise InputError(f"channel.sparse: does not apply to '{kind}'. Remove it.")
    if kind == "broadcast":
        return _with_cells(network, settings.cell)
    return network.sparse() if settings.sparse and network.links is None else network


def trial_channels(settings: ChannelSettings, kind: str, seed: int, trials: Sequence[int]) -> Array:
    """[trial, ...]: the channels of a dense network that does not vary."""
    if settings.model is not None:
        return np.stack([_generate(settings, kind, Streams(seed, t)).values for t in trials])
    network = _read(settings, kind, np.array(trials))
    return np.stack([network.values] * len(trials)) if network.series is None else network.series
