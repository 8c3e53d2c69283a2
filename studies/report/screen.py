"""The few lines that end a run or a sweep on the screen."""

from ...core.files import printable
from ..figures.facts import facts
from ..figures.table import caveats, text_table
from ..runs.result import Result
from ..sweeps.folder import SweepResult


def summary_text(result: Result) -> str:
    """The facts of a run in two columns, ending with its folder if it has one."""
    lines = facts(result)
    if result.folder:
        lines["Files"] = str(result.folder)
    width = max(map(len, lines))
    return printable("\n".join(f"{name:<{width}}  {text}" for name, text in lines.items()))


def sweep_text(result: SweepResult) -> str:
    """The table of a sweep with its notes, ending with its folder if it has one."""
    lines = [*text_table(result), *caveats(result)]
    if result.folder:
        lines.append(f"Files: {result.folder}")
    return printable("\n".join(lines))
