"""Reading a topology from a matrix [from, to] of capacities, or of ones that mark the links.

The `ReadContext` holds the scenario's keys, with `listed_names` for a list in `channel.columns`.
Readers add to its `used_keys` the keys that they apply, and to its `notes` how they read the file.

A `LabelledMatrix` has `values`, with NaN for blanks, and each side's labels or an empty list. A
`Topology` is a file's nodes and links, before their capacities and directions are worked out.
"""

from pathlib import Path

import numpy as np

from ....core.errors import InputError
from ..containers.container import Container
from ..matrices.labels import places_by_label
from ..remarks import doubt
from ..tables.table import node_id
from .context import ReadContext
from .labelled_matrix import LabelledMatrix
from .topology import Link, Topology

_USUAL_VARIABLES = ("capacity", "capacities", "cap", "c", "adjacency", "adj", "a")


def is_capacity_matrix(matrix: LabelledMatrix) -> bool:
    """Recognise a real square, with the same labels on both sides or else an empty diagonal.

    An edge list without a header hardly ever looks like that.
    """
    values = matrix.values
    is_square = values.ndim == 2 and 1 < len(values) == values.shape[1]
    if not is_square or np.iscomplexobj(values):
        return False
    if matrix.row_labels and matrix.column_labels:
        return sorted(matrix.row_labels) == sorted(matrix.column_labels)
    return not np.nan_to_num(values.diagonal(), posinf=0).any()


def capacity_array(container: Container, context: ReadContext) -> LabelledMatrix:
    """Load the matrix of capacities from a file of arrays.

    `channel.variable` names the demands instead, if those are in this same file, or if they are in
    another and this one has no such array.
    """
    settings = context.settings
    variable = settings.variable
    if isinstance(settings.demands, str) and variable is not None:
        names_demands = settings.demands == settings.file or not container.named(variable)
        if names_demands:
            variable = None
    usual = next(filter(container.named, _USUAL_VARIABLES), _USUAL_VARIABLES[0])
    name = container.choose(variable, usual)
    matrix = LabelledMatrix(container.load(name), [], [])
    if not is_capacity_matrix(matrix):
        raise InputError(
            f"{container.path}: {name or 'its array'} has shape {list(matrix.values.shape)}, and "
            "is no topology. Give a square matrix of capacities with zeros on its diagonal."
        )
    return matrix


def read_capacity_matrix(path: Path, matrix: LabelledMatrix, context: ReadContext) -> Topology:
    """Make a link of each entry, except those that are 0, blank or infinite."""
    values = np.nan_to_num(matrix.values, posinf=0)
    nodes = matrix.row_labels or matrix.column_labels
    if not nodes and len(context.listed_names) == len(values):
        nodes = [node_id(name) for name in context.listed_names]
        context.used_keys.add("columns")
    numbered_by_us = not nodes
    if numbered_by_us:
        nodes = [str(node) for node in range(len(values))]
        context.notes.append("nodes numbered from 0")
    if len(set(nodes)) < len(nodes):
        raise InputError(f"{path}: has a label twice. Give each node its own.")
    if matrix.row_labels and matrix.column_labels:
        column_of = places_by_label(matrix.column_labels)
        values = values[:, [column_of[node] for node in nodes]]
    if matrix.rows_are_targets:
        values = values.T

    is_adjacency = bool(np.isin(values, (0, 1)).all())
    is_triangle = not (np.tril(values, -1).any() and np.triu(values, 1).any())
    if is_triangle and context.settings.directed is None:
        doubt(
            f"{path.name} fills one triangle, so its links are taken as two-way. Set "
            "channel.directed to true or false."
        )
    links = [
        Link(nodes[i], nodes[j], {} if is_adjacency else {"capacity": float(values[i, j])})
        for i, j in np.argwhere(values).tolist()
    ]
    return Topology(
        path,
        "matrix of links" if is_adjacency else "matrix of capacities",
        nodes,
        links,
        directed=not is_triangle,
        parallel=False,
        units={"capacity": matrix.unit} if matrix.unit else {},
        why_no_capacity="The matrix holds only zeros and ones.",
        numbered_by_us=numbered_by_us,
    )
