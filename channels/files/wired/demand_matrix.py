"""Making flows of a matrix [source, target] of demands. A demand becomes its flow's weight.

A file may hold several matrices. Each is a *draw*, of which a trial takes one. `file` is the
file's name, for messages.

`NodeNames` holds the topology's nodes, and `name in nodes` is true of their ids and their labels.
The `ReadContext` holds the scenario's keys and the trial's number. Its `choose_draw` returns the
index of the trial's draw, and also records that choice for the run's account.

A `LabelledMatrix` has `values`, with NaN for blanks, and each side's labels or an empty list.
`context.listed_names` is `channel.columns` if that is a list. `doubt` and `unused` record a warning
and an unread part for the run's report.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from string import ascii_lowercase

import numpy as np

from ....core.arrays import Array
from ....core.errors import InputError
from ..matrices.labels import counts_up, places_by_label
from ..remarks import doubt, unused
from ..tables.pairs import in_order, in_text_order
from ..tables.table import node_id
from .amounts import LARGEST, amount, plain_number
from .context import ReadContext
from .labelled_matrix import LabelledMatrix, pair_in
from .nodes import NodeNames
from .stacks import as_stack
from .topology import Flow


def _doubt_natural_order(file: str, matrix: Array, order: list[str], nodes: NodeNames) -> None:
    """Warn if another likely order of the nodes would give other demands.

    `order` has the id that was taken for each row of `matrix`, sorted as people count: n2 before
    n10.
    """
    place = places_by_label(order)
    rivals = {
        f"the order of {nodes.topology.path.name}": list(nodes.ids),
        "the order as text": in_text_order(set(order)),
    }
    for name, rival in rivals.items():
        moved = [place[node] for node in rival]
        if not np.array_equal(matrix, matrix[np.ix_(moved, moved)], equal_nan=True):
            row = next(i for i, node in enumerate(rival) if node != order[i])
            doubt(
                f"{Path(file).name} has no labels, so its nodes are taken in the natural order "
                f"of their ids. Row {row + 1} is then {order[row][:40]}, and in {name} it would be "
                f"{rival[row][:40]}. Label the matrix, or list its nodes in channel.columns."
            )
            return


def _node_order(file: str, matrix: Array, nodes: NodeNames, context: ReadContext) -> list[str]:
    """Order the nodes of a matrix without labels: as `channel.columns` does, or as people count."""
    listed = [node_id(name) for name in context.listed_names]
    if len(set(listed)) == len(listed) == len(matrix) and all(name in nodes for name in listed):
        context.used_keys.add("columns")
        return listed
    order = in_order(set(nodes.ids))
    if any(plain_number(node) is None for node in order):
        _doubt_natural_order(file, matrix, order, nodes)
    return order


def _flows(file: str, matrix: Array, sources: Sequence[str], targets: Sequence[str]) -> list[Flow]:
    """Make a flow of each entry that is neither 0 nor blank.

    `matrix` is [source, target], and `sources` and `targets` name its rows and columns. Flows from
    a node to itself are kept here, and dropped later.
    """
    if any(sources[i] != targets[j] for i, j in np.argwhere(np.isnan(matrix)).tolist()):
        unused(Path(file), "blank cells, as no demand")
    places = np.argwhere((matrix != 0) & ~np.isnan(matrix))
    flows = []
    for (i, j), weight in zip(places.tolist(), matrix[tuple(places.T)].tolist(), strict=True):
        where = f"{file}, {sources[i][:40]} to {targets[j][:40]}"
        if sources[i] != targets[j] and not 0 < weight < LARGEST:
            amount(where, "demand", weight)  # This raises the usual error for a bad number.
        flows.append(Flow(where, sources[i], targets[j], weight))
    return flows


def flows_from_array(file: str, array: Array, nodes: NodeNames, context: ReadContext) -> list[Flow]:
    """Read demands from an array without labels, which holds one matrix or several.

    Unless the scenario lists the nodes, this sets `nodes.only_ids`, so that the flows' ends are
    never taken for labels.
    """
    if np.iscomplexobj(array):
        raise InputError(f"{file}: holds complex numbers. Give demands.")
    stack = as_stack(file, array, len(nodes.ids), context)
    matrix = stack[context.choose_draw(file, len(stack))]
    order = _node_order(file, matrix, nodes, context)
    scenario_names_nodes = context.listed_names and "columns" in context.used_keys
    nodes.only_ids = not scenario_names_nodes
    return _flows(file, matrix, order, order)


def _from_flattened(
    path: Path, lines: LabelledMatrix, nodes: NodeNames, context: ReadContext
) -> list[Flow]:
    """Read flattened matrices, perhaps after a first column that counts or times them.

    `lines.values` has one matrix in each row, or in each column.
    """
    values = lines.values
    if lines.column_labels:
        unused(path, "the header, which names no nodes")
    has_extra_column = values.shape[1] == len(nodes.ids) ** 2 + 1
    if has_extra_column and all(a < b for a, b in pairwise(values[:, 0].tolist())):
        unused(path, "column 1")
        values = values[:, 1:]
    return flows_from_array(str(path), values, nodes, context)


def flows_from_lines(
    path: Path, lines: LabelledMatrix, nodes: NodeNames, context: ReadContext
) -> list[Flow]:
    """Read a table with a line for each draw: under titles such as "a->b", or a flat matrix."""
    titles = lines.column_labels
    pairs = {place: ends for place, title in enumerate(titles) if (ends := pair_in(title, nodes))}
    if not pairs:
        return _from_flattened(path, lines, nodes, context)
    for place, title in enumerate(titles):
        if place in pairs:
            continue
        if place > min(pairs):
            raise InputError(f"{path}: '{title[:40]}' is not a pair of nodes. Correct it.")
        unused(path, f"column '{title[:40]}'")
    row = lines.values[context.choose_draw(path, len(lines.values))]
    flows = []
    for place, (source, target) in pairs.items():
        flows += _flows(str(path), row[None, place : place + 1], [source], [target])
    return flows


def _node_labels(path: Path, labels: list[str], nodes: NodeNames) -> list[str]:
    """Check that labels name nodes. Drop those that only count, as 1, 2, 3 or V1, V2, V3 do.

    The result is the labels as they are, or an empty list if they only count.
    """
    unknown = [label for label in labels if label not in nodes]
    if unknown:
        numbers = labels
        if unknown == labels:
            numbers = [label.lstrip(ascii_lowercase + "_ ") for label in labels]
        if counts_up(numbers):
            return []
        raise InputError(f"{path}: node '{unknown[0][:40]}' is not in the topology. Correct it.")
    if len(set(labels)) < len(labels):
        raise InputError(f"{path}: has a label twice. Give one matrix, with each node once.")
    return labels


def _sources_and_targets(
    path: Path, matrix: LabelledMatrix, nodes: NodeNames
) -> tuple[Array, list[str], list[str]]:
    """Return the values as [..., source, target], and the labels of each side that name nodes."""
    header = matrix.column_labels
    if header and not matrix.row_labels and not any(label in nodes for label in header):
        unused(path, "the header, which names no nodes")
        header = []
    rows = _node_labels(path, matrix.row_labels, nodes)
    columns = _node_labels(path, header, nodes)
    if matrix.rows_are_targets:
        return matrix.values.swapaxes(-1, -2), columns, rows
    return matrix.values, rows, columns


def flows_from_matrix(
    path: Path, matrix: LabelledMatrix, nodes: NodeNames, context: ReadContext
) -> list[Flow]:
    """Read demands from a table's matrix. With labels, it need not cover all nodes."""
    if matrix.unit:
        context.notes.append(f"demands in {matrix.unit.name}")
    values, sources, targets = _sources_and_targets(path, matrix, nodes)
    if not sources and not targets:
        return flows_from_array(str(path), values, nodes, context)
    if np.iscomplexobj(values):
        raise InputError(f"{path}: holds complex numbers. Give demands.")
    if values.ndim == 3:
        values = values[context.choose_draw(path, len(values))]
    sources = sources or targets
    targets = targets or sources
    if values.shape != (len(sources), len(targets)):
        raise InputError(
            f"{path}: has {values.shape[0]} rows of {values.shape[1]} numbers, and labels on one "
            "side only. Label both the rows and the columns."
        )
    if len(sources) != len(targets):
        context.notes.append(f"demands from {len(sources)} nodes to {len(targets)}")
    elif len(sources) < len(nodes.ids):
        context.notes.append(f"demands among {len(sources)} of the nodes")
    if set(sources) == set(targets):  # The order of the flows must not depend on the columns'.
        column_of = places_by_label(targets)
        values = values[:, [column_of[label] for label in sources]]
        targets = sources
    return _flows(str(path), values, sources, targets)
