"""Reading the topology that `channel.file` names, through the reader of its format.

A `Topology` holds the nodes and links as the file states them. The `ReadContext` holds the
scenario's keys and the trial's number, and records which keys the readers have used.
"""

from pathlib import Path

from ....core.errors import InputError
from ..containers.container import Container
from ..remarks import collected
from ..tables.table import Table
from .capacity_matrix import capacity_array, is_capacity_matrix, read_capacity_matrix
from .context import ReadContext
from .edge_list import columns_without_header, edge_columns, read_edge_list
from .labelled_matrix import read_labelled_matrix
from .opening import open_wired
from .topology import Topology


def _holds_capacity_matrix(table: Table) -> bool:
    """Try a table as a matrix. The remarks are dropped, since it may prove to be none."""
    try:
        with collected():
            matrix = read_labelled_matrix(table)
    except InputError:
        return False
    return is_capacity_matrix(matrix)


def read_topology(path: Path, context: ReadContext) -> Topology:
    """Read a file in a graph format, a matrix of capacities, or an edge list."""
    contents = open_wired(path, context.settings, "links")
    if isinstance(contents, Topology):
        return contents
    if isinstance(contents, Container):
        return read_capacity_matrix(path, capacity_array(contents, context), context)
    if columns := edge_columns(contents, context):
        return read_edge_list(columns, context)
    if _holds_capacity_matrix(contents):
        return read_capacity_matrix(path, read_labelled_matrix(contents), context)
    return read_edge_list(columns_without_header(contents, context), context)
