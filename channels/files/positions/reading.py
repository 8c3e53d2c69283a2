"""Users' positions in metres, from a table, from arrays in a file, or from the scenario.

A layout is one placement of the whole network, and a file may hold several. If `channel.file` is
given too, keys such as `variable`, `sheet` and `select` may be meant for that file, so they bind
the positions less strictly.

Trial t of a sweep takes layout t. Users are returned as their transmitters and their receivers,
each [users, 2 or 3] in metres. A `Table` holds cells of text, and a `Container` named arrays.
"""

from dataclasses import replace
from pathlib import Path

from ....core.arrays import Array
from ....core.errors import InputError
from ....core.keys import numbers
from ...settings import ChannelSettings
from ..containers.container import Container
from ..links.columns import link_columns
from ..opening import open_with_settings, opened
from ..remarks import AmbiguityError
from ..tables.columns import Columns
from ..tables.table import Table, read_table
from .arrays import WIDTHS, as_table, end_of, one_layout, points_in_container, vectors_as_table
from .columns import no_header, position_columns
from .rows import between_nodes, layout_number, layouts_of, users_of
from .units import look_like_degrees

_MOST_SHEETS_SEARCHED = 20


def _table_of_vectors(container: Container, settings: ChannelSettings) -> Table | None:
    """Recognise positions in vectors such as `x` and `y`, unless one array could hold them.

    The result has a column for each vector, so that it can be read as any table of positions is. It
    is None if the vectors' names make no header of positions.
    """
    names_a_variable = settings.variable and settings.file is None
    if names_a_variable or container.named("positions"):
        return None
    entries = container.entries.values()
    if any(entry.is_matrix and set(entry.shape) & set(WIDTHS) for entry in entries):
        return None
    table = vectors_as_table(container)
    if table and position_columns(table, replace(settings, columns=None)):
        return table
    return None


def _open(path: Path, settings: ChannelSettings) -> Table | Container:
    """Open the file of positions.

    Of several sheets, take the one that is named, or else the only one with a header of positions.
    """
    is_sole_file = settings.file is None
    sheet = settings.sheet or (settings.variable if is_sole_file else None)
    try:
        contents = opened(path, sheet, settings.decimal)
        if isinstance(contents, Container):
            return _table_of_vectors(contents, settings) or contents
        if not contents.sheet:
            return contents
        if is_sole_file and settings.sheet and not contents.sheet_named:
            raise InputError(
                f"channel.sheet: {path} has no sheet '{sheet}'. Name '{contents.sheet.name}'."
            )
        if is_sole_file or position_columns(contents, settings):
            return contents
        other_sheets = contents.sheet.others
        refusal = no_header(contents)
    except AmbiguityError as error:
        if error.key != "channel.sheet" or (sheet and is_sole_file):
            raise
        other_sheets = error.choices
        refusal = error

    searched = other_sheets[:_MOST_SHEETS_SEARCHED]
    tables = (read_table(path, name, settings.decimal) for name in searched)
    fitting = [table for table in tables if position_columns(table, settings)]
    if len(fitting) != 1:
        raise refusal
    return fitting[0]


def _columns_and_layouts(
    table: Table, settings: ChannelSettings
) -> tuple[Columns, list[str], list[list[int]]]:
    """The table's columns, the prefixes of its coordinates' roles, and the rows of each layout.

    The prefixes are ["tx ", "rx "] if a row holds a user, and [""] if it holds a node. All three
    are kept in `table.memo` for the next trial.
    """
    keys = repr((settings.columns, settings.select, settings.file is None))
    remembered = table.memo.get("positions")
    if remembered is None or remembered[0] != keys:
        found = position_columns(table, settings)
        if found is None:
            raise no_header(table)
        columns, ends = found
        table.memo["positions"] = (keys, columns, ends, layouts_of(columns))
    _, columns, ends, layouts = table.memo["positions"]
    return columns, ends, layouts


def _from_table(table: Table, settings: ChannelSettings, trial: int) -> tuple[Array, Array]:
    """The users' transmitters and receivers in the table's layout for this trial."""
    columns, ends, layouts = _columns_and_layouts(table, settings)
    # This reports a workbook's other sheets and hidden rows.
    table.remark()
    if settings.file is None:
        # Even a table without a column of draws has a draw 0.
        selects_first_draw = (settings.select or {}).get("draw") == 0
        columns.refuse_unselected(["draw"] if selects_first_draw else [])
    if not layouts:
        raise InputError(f"{table.path}: has a header and no row. Add the positions.")
    rows = layouts[layout_number(table.path, len(layouts), trial)]
    return users_of(columns, ends, rows, settings)


def _from_points(
    source: str | Path, points: Array, settings: ChannelSettings
) -> tuple[Array, Array]:
    """The users of one layout [rows, width], whose rows are nodes or users' two ends.

    A width of 2 or 3 is a node, of which `channel.pairs` makes users, and 4 or 6 is a transmitter
    and then its receiver. The points are in metres, unless a list in `channel.columns` gives other
    units.
    """
    if settings.file is None:
        unknown_axes = (settings.select or {}).keys() - {"draw"}
        if unknown_axes:
            raise InputError(
                f"channel.select: {source} has no '{unknown_axes.pop()}'. Choose a layout as draw."
            )
        if isinstance(settings.columns, tuple | list):
            # The layout has been chosen already, so the table has only a layout 0.
            return _from_table(as_table(Path(source), points), replace(settings, select=None), 0)

    has_both_ends = points.shape[1] > 3
    by_end = points.reshape(len(points), 2 if has_both_ends else 1, -1)
    if look_like_degrees(by_end[..., :2]):
        raise InputError(
            f"{source}: its coordinates look like degrees. Name the columns with their units, as "
            'in channel.columns = ["latitude", "longitude"] or ["x (m)", "y (m)"].'
        )
    if has_both_ends:
        return by_end[:, 0], by_end[:, 1]
    return between_nodes(source, points, None, settings)


def holds_positions(path: Path, settings: ChannelSettings) -> bool:
    """Whether the names of a file's columns or arrays mean positions, and none means a channel."""
    try:
        contents = open_with_settings(path, settings)
        if isinstance(contents, Table):
            found = position_columns(contents, replace(settings, file=None))
            return found is not None and link_columns(contents, settings) is None
        if not any(entry.is_matrix for entry in contents.entries.values()):
            return _table_of_vectors(contents, settings) is not None
    except InputError:
        return False
    if settings.variable:
        names = [contents.named(settings.variable) or ""]
    else:
        names = contents.candidates()
    usual_name = contents.named("positions")
    return bool(names) and all(end_of(name) or name == usual_name for name in names)


def read_positions(settings: ChannelSettings, trial: int = 0) -> tuple[Array, Array]:
    """Read `channel.positions`, of which trial t takes layout t.

    Returns:
        The users' transmitters and their receivers, each [users, 2 or 3] in metres.
    """
    given = settings.positions
    if not isinstance(given, str | Path):
        source = "channel.positions"
        points = one_layout(source, numbers(source, given), WIDTHS, False, settings, trial)
        return _from_points(source, points, settings)
    contents = _open(Path(given), settings)
    if isinstance(contents, Table):
        return _from_table(contents, settings, trial)
    return _from_points(given, points_in_container(contents, settings, trial), settings)
