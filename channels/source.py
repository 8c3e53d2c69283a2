"""From the `[channel]` section of a scenario to a radio network.

`with_defaults` checks the section and fills in its defaults. `load_network` then draws the network
from a model, or reads it from a file. A trial is one draw of a network, and `trial_channels` gives
the channels of many at once.

A model's option can be set in two ways: in the table `channel.options`, or by a key of the same
name in `[channel]` itself, such as `channel.users`. The latter is called a flat key here.

A `layout` says which channels the kind of problem needs: gains or matrices, and who owns which
receiver. The users are the transmitters. `Network.values` is [rx, tx, ...], unless the network is
sparse and lists its `links`. `Streams` are one trial's random generators, and a stack is the
`Trials` that are computed together.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import fields, replace
from pathlib import PurePath
from typing import cast

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.keys import Numbers, Value, numbers
from ..core.registry import Options, filled_options, label
from ..core.streams import Streams, Trials
from ..core.user_code import UserCodeError, before_the_run, invoke
from .radio.antennas import ENDS, Counts, UnfitArrays, counts_from_keys, with_antennas
from .radio.arrays import from_arrays
from .radio.catalogue import MODELS, Model, find_model
from .radio.layouts import ChannelLayout
from .radio.network import Network, TrialNetworks
from .radio.path_loss import USUAL_FREQUENCY
from .settings import MODEL_KEYS, ChannelSettings

SOURCES = ("file", "gains", "H", "model")  # Exactly one of these keys must be given.
KEYS_OF_ANY_SOURCE = {
    *SOURCES,
    *ENDS,
    "sparse",
    "jitter",
    "fading",
    "correlation",
    "speed",
    "aging",
    "frequency",
    "interval_ms",
    "estimate_error",
}
# These keys say how to read a file, whether it holds channels or the positions for a model.
READING_KEYS = {"pairs", "decimal", "sheet", "columns", "variable", "select"}
FILE_KEYS = READING_KEYS | {
    "axes",
    "values",
    "probe_dbm",
    "cell",
    "positions",
    "users",
    "series",
    "delays",
    "spacing",
    "carriers",
}
USUAL_INTERVAL_MS = 1.0
DENSE_USERS = 1000  # A link table with more users stays sparse.


def given_keys(section: Value) -> list[str]:
    """The keys of a section that differ from their defaults, in value or in type."""
    given = []
    for field in fields(section):
        value = getattr(section, field.name)
        is_default = type(value) is type(field.default) and value == field.default
        if not is_default:
            given.append(field.name)
    return given


def refuse_other_keys(name: str, section: Value, allowed: set[str], context: str) -> None:
    """Refuse any given key that is not `allowed`, since a key that is ignored would mislead.

    The message is "<name>.<key>: does not apply to <context>."
    """
    for key in given_keys(section):
        if key not in allowed:
            raise InputError(f"{name}.{key}: does not apply to {context}. Remove it.")


# Checking the section, and filling in its defaults


def with_defaults(settings: ChannelSettings, layout: ChannelLayout) -> ChannelSettings:
    """The section with its defaults filled in. Keys that conflict or do not apply are refused."""
    _require_one_source(settings)
    _check_variation(settings)
    if not layout.has_antennas:
        _refuse_antenna_counts(settings, layout)
    if settings.model is None:
        allowed = KEYS_OF_ANY_SOURCE | FILE_KEYS
        refuse_other_keys("channel", settings, allowed, "channels from a file")
    else:
        settings = _with_model_options(settings, layout)
    if settings.speed is None:
        _refuse_keys_that_need_speed(settings)
        return settings
    return _with_motion_defaults(settings)


def _require_one_source(settings: ChannelSettings) -> None:
    """Raise `InputError` unless exactly one key says where the channels come from."""
    sources = [key for key in SOURCES if getattr(settings, key) is not None]
    if len(sources) != 1:
        cause = f"has both {sources[0]} and {sources[1]}" if sources else "names no source"
        raise InputError(f"channel: {cause}. Give either channel.file or channel.model.")


def _check_variation(settings: ChannelSettings) -> None:
    """Refuse a recording with jitter or fading, and a correlation with nothing that varies."""
    is_perturbed = settings.jitter or settings.fading
    if settings.series and is_perturbed:
        raise InputError("channel.series: plays a recording. Remove jitter and fading.")
    if settings.correlation and not is_perturbed and settings.speed is None:
        raise InputError("channel.correlation: needs channel.jitter or channel.fading. Set one.")


def _refuse_antenna_counts(settings: ChannelSettings, layout: ChannelLayout) -> None:
    """Refuse `rx_antennas` and `tx_antennas`. It is called for kinds with single antennas."""
    for key in ENDS:
        if getattr(settings, key) is not None:
            raise InputError(
                f"channel.{key}: '{layout.kind}' has single antennas. Remove it, or use 'mimo'."
            )


def _refuse_keys_that_need_speed(settings: ChannelSettings) -> None:
    """Refuse the keys that only matter to moving users. It is called if there is no speed."""
    path_loss_uses_frequency = isinstance(settings.model, str) and settings.model == "d2d"
    keys = ["interval_ms"] if path_loss_uses_frequency else ["interval_ms", "frequency"]
    for key in keys:
        if getattr(settings, key) is not None:
            raise InputError(f"channel.{key}: needs channel.speed. Set that, or remove this.")


def _with_motion_defaults(settings: ChannelSettings) -> ChannelSettings:
    """Fill in the defaults of the keys that go with `speed`, and refuse those that conflict."""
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


def _with_model_options(settings: ChannelSettings, layout: ChannelLayout) -> ChannelSettings:
    """Check the model's options, fill in their defaults, and store each in one place.

    A built-in model's options end up in their flat keys where they have one. A researcher's end up
    in `options`, except for `positions` if that was given as a flat key.
    """
    model = find_model(settings.model, layout)
    is_builtin = MODELS.is_builtin(settings.model)
    flat_keys = MODEL_KEYS.intersection(model.options)
    if not is_builtin:  # A researcher's option of this name need not be the carrier in hertz.
        flat_keys.discard("frequency")

    allowed = KEYS_OF_ANY_SOURCE | flat_keys | {"options"}
    if "positions" in flat_keys:
        allowed |= READING_KEYS
    context = f"'{label(settings.model)}' channels for '{layout.kind}'"
    refuse_other_keys("channel", settings, allowed, context)

    in_table = settings.options or {}
    flat = {key: getattr(settings, key) for key in flat_keys if getattr(settings, key) is not None}
    options = _all_options(model, in_table, flat, is_builtin)
    for key in in_table:
        if key not in model.options:
            raise InputError(f"channel.options.{key}: does not apply to {context}. Remove it.")
    options = _options_to_store(model, options, in_table.keys() | flat.keys(), is_builtin)

    staying_flat = flat_keys if is_builtin else flat.keys() & {"positions"}
    flat_values: dict[str, Value] = dict.fromkeys(flat_keys)
    for key in staying_flat:
        flat_values[key] = options.pop(key, None)
    return replace(settings, options=options or None, **flat_values)


def _all_options(model: Model, in_table: Options, flat: Options, is_builtin: bool) -> Options:
    """Each option's value: as given, or else the layout's default, or else the function's.

    `in_table` holds those in `channel.options`, and `flat` those given as flat keys. The 1 that is
    passed to `filled_options` skips the model's first parameter, `rng`.
    """
    for key in in_table:
        if key in flat:
            raise InputError(
                f"channel.{key}: is given with channel.options.{key} as well. Keep one."
            )
    if is_builtin:  # The flat keys are made for these models, so they are checked already.
        options = filled_options("channel.options", model.draw, in_table, 1) | flat
    else:
        options = filled_options("channel.options", model.draw, in_table | flat, 1)
    for key, default in model.defaults.items():
        if key not in in_table and key not in flat:
            options[key] = default
    return options


def _options_to_store(
    model: Model, options: Options, given: Collection[str], is_builtin: bool
) -> Options:
    """Leave out the defaults that a file cannot hold, and those that positions stand in for."""
    has_positions = is_builtin and options.get("positions") is not None
    told_by_positions = ("users", "distance") if has_positions else ()
    return {
        key: options[key]
        for key in model.options
        if key in given or (_is_plain_data(options[key]) and key not in told_by_positions)
    }


def _is_plain_data(value: object) -> bool:
    """Whether a scenario file can hold this value."""
    if isinstance(value, dict):
        return all(map(_is_plain_data, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_plain_data, value))
    return isinstance(value, str | int | float | complex | np.ndarray | np.generic | PurePath)


# Drawing or reading the network


def load_network(settings: ChannelSettings, layout: ChannelLayout, streams: Streams) -> Network:
    """Draw or read the network of the trial that `streams` belongs to.

    `settings` must have been through `with_defaults`.
    """
    if settings.model is None:
        network = _read(settings, layout, streams.trial)
    else:
        draw_network = _network_drawer(settings, layout)
        network = replace(draw_network(streams), origin=f"model '{label(settings.model)}'")
    return _with_owners(network, settings, layout)


def _with_owners(network: Network, settings: ChannelSettings, layout: ChannelLayout) -> Network:
    """The network, told who owns which receiver, and made sparse if the settings ask for that.

    With cells, each terminal gets its station. With one receiver, all transmitters get receiver 0.
    Pairs need no telling, since receiver i belongs to transmitter i.
    """
    if settings.sparse and not layout.is_paired:
        raise InputError(f"channel.sparse: does not apply to '{layout.kind}'. Remove it.")
    if layout.has_cells:
        return _with_cells(network, settings.cell, layout)
    if layout.has_one_receiver:
        return replace(network, receiver_of=np.zeros(network.users, int))
    if settings.sparse and network.links is None:
        return network.sparse()
    return network


def load_trials(settings: ChannelSettings, layout: ChannelLayout, trials: Trials) -> TrialNetworks:
    """Draw or read the dense networks of many trials, each as `load_network` would.

    Raises ValueError if a trial's shape, antennas or cells are not those of trial 0, for which the
    plan is made.

    The result has the channels [trial, rx, tx, ...], and a function that gives the whole network at
    a place in the stack.
    """
    if settings.model is None and not settings.series:
        return _read_trials(settings, layout, trials)

    draw_network = None if settings.model is None else _network_drawer(settings, layout)

    def network_of(trial: int) -> Network:
        """The network of the trial with this number, read from the file or drawn by the model."""
        if draw_network is None:
            return _with_owners(_read(settings, layout, trial), settings, layout)
        return _with_owners(draw_network(Streams(trials.seed, trial)), settings, layout)

    numbers = trials.numbers.tolist()
    networks = [network_of(trial) for trial in numbers]
    expected = _structure(networks[0] if 0 in numbers else network_of(0))
    if any(_structure(network) != expected for network in networks):
        raise ValueError("a stack's trials must have the same antennas, cells and shapes")
    values = np.stack([network.values for network in networks])
    return TrialNetworks(trials, values, networks.__getitem__)


def _read_trials(settings: ChannelSettings, layout: ChannelLayout, trials: Trials) -> TrialNetworks:
    """Read all trials' draws at once. Asked for several trials, a reader gives them as a series."""
    network = _with_owners(_read(settings, layout, trials.numbers), settings, layout)
    values = network.series
    if values is None:
        values = np.stack([network.values] * trials.count)

    def network_at(place: int) -> Network:
        return replace(network, values=values[place], series=None)

    return TrialNetworks(trials, values, network_at)


def _structure(network: Network) -> list[object]:
    """What a plan takes from its network: the shapes, a recording's length, antennas and cells."""
    snapshots = None if network.series is None else len(network.series)
    arrays = network.receive_antennas, network.transmit_antennas, network.cell, network.receiver_of
    lists = [None if array is None else array.tolist() for array in arrays]
    return [network.values.shape, snapshots, *lists]


def _network_drawer(
    settings: ChannelSettings, layout: ChannelLayout
) -> Callable[[Streams], Network]:
    """A function that draws a trial's network from its streams. The model is looked up once."""
    model = find_model(settings.model, layout)
    is_builtin = MODELS.is_builtin(settings.model)
    name = f"'{label(settings.model)}'"
    options: dict[str, Value] = dict.fromkeys(model.unused)
    if is_builtin:
        options |= {key: getattr(settings, key) for key in MODEL_KEYS.intersection(model.options)}
    options |= settings.options or {}
    counts = counts_from_keys(settings.rx_antennas, settings.tx_antennas)
    if is_builtin and counts.given:
        options["antennas"] = _most_antennas(options["antennas"], counts)
    # Channels that are trimmed, perturbed or estimated cannot be left to be drawn on demand.
    needs_all_values = counts.given or settings.jitter or settings.fading or settings.estimate_error

    def call_model(streams: Streams) -> Network:
        """The model's draw from one trial's random streams. Given positions go into `options`."""
        if settings.positions is not None:
            from .files.positions.reading import read_positions

            options["positions"] = np.stack(read_positions(settings, streams.trial))
        if is_builtin:  # Its failures are worded for the researcher already.
            return cast(Network, model.draw(streams("channel"), **options))
        with before_the_run(MODELS.key):
            try:
                return from_arrays(invoke(name, model.draw, streams("channel"), **options), layout)
            except UnfitArrays as fault:
                raise UserCodeError.of(name, model.draw, f"returned {fault}") from None

    def draw_network(streams: Streams) -> Network:
        """One trial's network from the model, with the antenna counts that the keys give."""
        try:
            network = call_model(streams)
            if needs_all_values:
                network = network.drawn()
            return with_antennas(network, counts)
        except UnfitArrays as fault:
            raise InputError(f"channel: model {name} has {fault}") from None

    return draw_network


def _most_antennas(antennas: int | Sequence[int], counts: Counts) -> tuple[int, int]:
    """The (rx, tx) antennas that a built-in model must draw, for `counts` to be cut from them.

    `counts` has each receiver's and each transmitter's own number. Where it has none for a side,
    the model's option `antennas` holds.
    """
    rx, tx = (antennas, antennas) if isinstance(antennas, int) else antennas
    if counts.rx_antennas is not None:
        rx = int(counts.rx_antennas.max())
    if counts.tx_antennas is not None:
        tx = int(counts.tx_antennas.max())
    return rx, tx


def _read(settings: ChannelSettings, layout: ChannelLayout, trial: int | Array) -> Network:
    """The network in `file`, `gains` or `H`, with its positions and cut to `users`.

    `trial` selects one of the file's draws. Given an array of trials, their draws come back in
    `Network.series`, and the positions are those of the highest trial.
    """
    from .files.radio import read_network

    network = read_network(settings, layout, trial)
    if settings.series and network.series is not None and len(network.series) < 2:
        raise InputError("channel.series: there is one reading of each link. Name a 'time' axis.")
    if settings.positions is not None:
        network = _with_read_positions(network, settings, layout, int(np.max(trial)))
    if network.links is not None and not settings.sparse and network.users <= DENSE_USERS:
        network = network.dense()
    if settings.users is None:
        return network
    if settings.users > network.users or layout.has_cells or network.links is not None:
        raise InputError(f"channel.users: the file has {network.users}. Remove the key.")
    return network.first(settings.users)


def _with_read_positions(
    network: Network, settings: ChannelSettings, layout: ChannelLayout, trial: int
) -> Network:
    """The network with the positions in `channel.positions`, which has a row for each user.

    A row places one transmitter and one receiver, in metres, and trial t takes the file's layout t.
    On an uplink the rows are merged into one position for each station. Otherwise the receivers
    stay [tx, 2], so a downlink gets one receiver position for each station, and not for each
    terminal.
    """
    from .files.positions.reading import read_positions

    transmitters, receivers = read_positions(settings, trial)
    if len(transmitters) != network.users:
        raise InputError(
            f"channel.positions: places {len(transmitters)} users, and the channels have "
            f"{network.users}. Give one row for each."
        )
    if layout.is_uplink:
        receivers = _station_positions(_with_cells(network, settings.cell, layout), receivers)
    return network.placed(transmitters, receivers)


def _station_positions(uplink: Network, by_terminal: Array) -> Array:
    """The stations' positions, from the one that each terminal's row gives for its own station.

    `by_terminal` is [terminal, coordinate] and the result is [station, coordinate], in metres.
    `uplink.receiver_of` [terminal] has each terminal's station.
    """
    assert uplink.receiver_of is not None
    named_stations, first_terminals = np.unique(uplink.receiver_of, return_index=True)
    positions = by_terminal[first_terminals]
    all_are_named = len(named_stations) >= uplink.receiver_count
    if not all_are_named or (positions[uplink.receiver_of] != by_terminal).any():
        raise InputError(
            "channel.positions: must give each station one place. Give it as rx_x, rx_y in the "
            "rows of all its terminals, or remove the key."
        )
    return np.asarray(positions)


def _with_cells(network: Network, given: Numbers, layout: ChannelLayout) -> Network:
    """The network with each terminal's station, from `channel.cell` or else from its own arrays.

    The stations [terminal] are stored in `receiver_of` on an uplink, and in `cell` on a downlink.
    """
    if layout.is_uplink:
        stations, terminals = network.values.shape[:2]
        cell = network.receiver_of
    else:
        terminals, stations = network.values.shape[:2]
        cell = network.cell
    if given is not None:
        cell = numbers("channel.cell", given)

    if cell is not None and cell.shape == (terminals,):
        named = set(cell.tolist())
        existing = set(range(stations))
        # A station that only listens needs no terminal.
        is_valid = named <= existing if layout.is_uplink else named == existing
        if is_valid:
            return network.serving(cell.real.astype(int), layout)
    also = "" if layout.is_uplink else ", and each station a terminal"
    raise InputError(
        f"channel.cell: must give each of the {terminals} terminals a station from 0 to "
        f"{stations - 1}{also}. Set it, or give 'cell' with 'H'."
    )
