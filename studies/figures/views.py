"""Results as a notebook shows them."""

from collections.abc import Sequence
from html import escape

from ...core.files import printable
from ..results import RunData, SweepData
from .facts import facts
from .table import caveats, rows_of

MOST_ROWS = 30  # A notebook shows no more settings of a sweep.


def _row(cells: Sequence[str], tags: Sequence[str], alignment: str) -> str:
    """A row of an HTML table. `tags` has "th" or "td" for each cell."""
    elements = (
        f'<{tag} style="text-align:{alignment}">{escape(cell)}</{tag}>'
        for cell, tag in zip(cells, tags, strict=True)
    )
    return f"<tr>{''.join(elements)}</tr>"


def run_html(result: RunData) -> str:
    """The facts of a run as an HTML table."""
    lines = {"Method": result.summary["method"], "Channel": result.summary["channel"]}
    lines |= facts(result)
    if result.folder:
        lines["Files"] = str(result.folder)
    rows = "".join(_row(line, ("th", "td"), "left") for line in lines.items())
    return printable(f"<table>{rows}</table>")


def sweep_html(result: SweepData) -> str:
    """The table of a sweep in HTML, with its notes below."""
    heading, *rows = rows_of(result)
    notes = caveats(result)
    if len(rows) > MOST_ROWS:
        notes.insert(0, f"These are the first {MOST_ROWS} of {len(rows)} settings.")
    head = _row(heading, ["th"] * len(heading), "right")
    body = "".join(_row(row, ["td"] * len(row), "right") for row in rows[:MOST_ROWS])
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    return printable(f"{table}<p>{escape(' '.join(notes))}</p>")
