"""A listing of a file's variables or first rows, before they are given any meaning."""

from pathlib import Path

from ...channels.files.containers.container import Container
from ...channels.files.opening import open_with_settings
from ...channels.files.remarks import AmbiguityError
from ...channels.files.tables.table import Table
from ...channels.files.wired.opening import stated_topology
from ...channels.settings import ChannelSettings
from ...core.errors import counted

# A listing shows no more than this.
MOST_VARIABLES = 30
MOST_ROWS = 4
MOST_CELLS_PER_ROW = 8
MOST_LETTERS_PER_CELL = 18


def aligned(rows: list[list[str]]) -> list[str]:
    """The rows as indented lines whose columns line up. Rows may differ in length."""
    columns = range(max(map(len, rows)))
    widths = [max(len(row[column]) for row in rows if column < len(row)) for column in columns]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _list_variables(container: Container) -> list[str]:
    """The format of a file of named arrays, and then a line for each variable."""
    rows = [
        [name or "(no name)", f"{list(entry.shape)} {entry.kind} {entry.unit}"]
        for name, entry in container.entries.items()
        if entry.part_of is None
    ]
    for name, target in container.links.items():
        rows.append([name, f"is a link to '{target}'"])
    for name, reason in container.skipped.items():
        if name not in container.links:
            rows.append([name or "(no name)", reason])

    lines = [container.format]
    if rows:
        lines += aligned(rows[:MOST_VARIABLES])
    if len(rows) > MOST_VARIABLES:
        lines.append(f"  and {len(rows) - MOST_VARIABLES:,} more")
    return lines


def _list_first_rows(table: Table) -> list[str]:
    """The form and the size of a table, and then its top left corner."""
    rows = []
    for index, row in enumerate(table.rows[:MOST_ROWS]):
        cells = [cell[:MOST_LETTERS_PER_CELL] for cell in row[:MOST_CELLS_PER_ROW]]
        if len(row) > MOST_CELLS_PER_ROW:
            cells.append("...")
        if index in table.comments:
            cells[0] = f"# {cells[0].lstrip('#% ')}"
        rows.append(cells)

    form = f"sheet '{table.sheet.name}' of a workbook" if table.sheet else "a table"
    size = f"{counted(len(table.rows), 'row')} of up to {counted(table.width, 'cell')}"
    lines = [f"{form}, with {size}", *aligned(rows)]
    if len(table.rows) > MOST_ROWS:
        lines.append("  ...")
    return lines


def contents(path: Path, settings: ChannelSettings) -> list[str]:
    """A line that names the file's format, and then any lines that list its parts."""
    if topology := stated_topology(path):
        return [topology.format]
    try:
        opened = open_with_settings(path, settings)
    except AmbiguityError as error:
        if error.key != "channel.sheet":
            raise
        return [f"a workbook with the sheets {', '.join(map(repr, error.choices))}"]
    return _list_first_rows(opened) if isinstance(opened, Table) else _list_variables(opened)
