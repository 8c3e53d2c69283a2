"""A radio network from a table: one of links, or a matrix."""

from ...core.arrays import Array
from ...core.errors import InputError
from ..radio.antennas import counts_from_keys, refuse_filled_padding, with_antennas
from ..radio.layouts import ChannelLayout
from ..radio.network import Network
from ..settings import ChannelSettings
from .links.link_table import read_links
from .matrices.from_matrix import from_matrix
from .tables.table import Table


def from_table(
    table: Table, settings: ChannelSettings, layout: ChannelLayout, trial: int | Array
) -> Network:
    source = str(table.path)
    if table.sheet and settings.sheet and not table.sheet_named:
        raise InputError(
            f"channel.sheet: {source} has no sheet '{settings.sheet}' that holds anything. "
            f"Name '{table.sheet.name}'."
        )
    if links := read_links(table, settings, layout.has_antennas, trial):
        if not layout.is_paired:
            raise InputError(
                f"{source}: a link table cannot describe '{layout.kind}'. Use an array."
            )
        counts = counts_from_keys(settings.rx_antennas, settings.tx_antennas)
        if counts.given:
            readings = links.values[None] if links.series is None else links.series
            refuse_filled_padding(links, counts, (readings == 0).all(0))
        return with_antennas(links, counts)
    if settings.columns and settings.positions is None:
        raise InputError(
            f"channel.columns: leaves {source} without a source and a destination. Name both, or "
            "remove the key if the table is a matrix."
        )
    return from_matrix(table, settings, layout, trial)
