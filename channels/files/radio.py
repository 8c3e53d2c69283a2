"""A radio network from a file or an array of any supported form."""

import os
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.keys import numbers
from ..radio.network import Network, link_axes
from ..settings import ChannelSettings
from .axes import arrange, axis_names
from .containers import Container, open_container
from .link_table import read_links, user_pairs
from .matrix import Matrix, read_matrix
from .tables import Table, read_table
from .units import to_linear

TRANSMITTER_LABELS = ("tx", "trans", "src", "source", "from")


@lru_cache(maxsize=1)
def _contents(
    path: Path, version: object, variable: str | None, usual: str, decimal: str | None
) -> Table | tuple[Container, str, Array]:
    """Cached, since each trial of a sweep asks for the same file."""
    if container := open_container(path):
        name = container.choose(variable, usual)
        return container, name, container.load(name)
    return read_table(path, variable, decimal)


def _from_array(
    source: str,
    raw: Array,
    name: str,
    settings: ChannelSettings,
    kind: str,
    trial: int | Array,
    matlab: bool,
) -> Network:
    if settings.probe_dbm is not None:
        if settings.values not in (None, "db") or np.iscomplexobj(raw):
            raise InputError("channel.probe_dbm: applies to an RSSI in dBm. Remove the key.")
        raw, settings = raw - settings.probe_dbm, replace(settings, values="db")
    names = axis_names(source, raw.shape, settings.axes, kind, matlab)
    arranged, draw = arrange(source, raw, names, settings, kind, trial)
    series, meaning = to_linear(source, arranged, settings.values, name, kind != "siso", raw)
    named = f"'{name}' " if name else ""
    origin = f"{named}{list(raw.shape)} as [{', '.join(names[: raw.ndim])}]{draw}, {meaning}"
    values = series.mean(0) if settings.series else series[0]
    kept = series if settings.series or isinstance(trial, np.ndarray) else None
    return Network(values, link_axes(kind), series=kept, origin=origin)


def _oriented(matrix: Matrix, settings: ChannelSettings) -> ChannelSettings:
    """Rows are receivers, unless `axes` or the labels say otherwise."""
    rows, columns = matrix.row_labels, matrix.column_labels
    sending = bool(rows) and all(label.startswith(TRANSMITTER_LABELS) for label in rows)
    hearing = bool(columns) and all(
        label.startswith(("rx", "rec", "dst", "dest")) for label in columns
    )
    flipped = settings.axes is None and (sending or hearing)
    return replace(settings, axes=("tx", "rx")) if flipped else settings


def _between_pairs(
    network: Network, labels: list[str], settings: ChannelSettings, source: str
) -> Network:
    """The users' channels, out of a matrix between all nodes."""
    index = {label: place for place, label in enumerate(labels or map(str, range(network.users)))}
    tx, rx = np.array(
        [[index[n] for n in p] for p in user_pairs(source, settings.pairs, set(index))]
    ).T
    series = None if network.series is None else network.series[:, rx][:, :, tx]
    return replace(network, values=network.values[rx][:, tx], series=series)


def read_network(settings: ChannelSettings, kind: str, trial: int | Array) -> Network:
    """Given several trials, an array's draws for them come back as the network's `series`."""
    key = next(key for key in ("file", "gains", "H") if getattr(settings, key) is not None)
    given, labels = getattr(settings, key), []
    if not isinstance(given, str | Path):
        source, raw = f"channel.{key}", given
        if not (isinstance(raw, np.ndarray) and raw.dtype.kind in "fc"):
            raw = numbers(source, raw, complex)
            raw = raw if raw.imag.any() else raw.real
        raw = raw.astype(complex if np.iscomplexobj(raw) else float, copy=False)
        if settings.values is None and key != "file":
            plain = key == "gains" and not np.iscomplexobj(raw)
            settings = replace(settings, values="power" if plain else "complex")
        network = _from_array(source, raw, "", settings, kind, trial, False)
    else:
        path, source = Path(given), str(given)
        version = os.path.isfile(path) and (path.stat().st_mtime_ns, path.stat().st_size)
        usual = "gains" if kind == "siso" else "H"
        contents = _contents(path, version, settings.variable, usual, settings.decimal)
        if not isinstance(contents, Table):
            container, name, raw = contents
            network = _from_array(source, raw, name, settings, kind, trial, container.matlab)
            if kind == "broadcast" and (found := container.named("cell")):
                cell = container.load(found).ravel()
                network = replace(network, cell=cell - (container.matlab and cell.min() == 1))
        elif links := read_links(contents, settings, kind != "siso"):
            if kind not in ("siso", "mimo"):
                raise InputError(f"{source}: a link table cannot describe '{kind}'. Use an array.")
            return replace(links, origin=f"{path.name}: {links.origin}")
        else:
            matrix = read_matrix(contents)
            oriented, labels = _oriented(matrix, settings), matrix.row_labels
            network = _from_array(source, matrix.values, "", oriented, kind, trial, False)
        network = replace(network, origin=f"{path.name}: {network.origin}")
    return network if settings.pairs is None else _between_pairs(network, labels, settings, source)
