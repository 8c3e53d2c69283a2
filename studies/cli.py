"""The command line. Commands import what they need when they run, so that --help is instant."""

import json
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..channels.errors import InputError, RunError

EXIT_CODES = {"failed": 1, "diverged": 1, "interrupted": 130}
app = typer.Typer(
    help="Simulate distributed optimization among users who interfere with one another.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Set a key, as in link.loss=0.1. Repeatable."),
]
Out = Annotated[Path | None, typer.Option(help="Where the files go. Unset, a new folder in runs/.")]
Json = Annotated[bool, typer.Option("--json", help="Print summary.json and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in --out.")]


def _changes(assignments: list[str] | None) -> dict[str, Any]:
    from .loading import parse_assignments

    return parse_assignments(assignments or [])


def _finish_run(start: Callable[[], Any], as_json: bool) -> None:
    from .screen import summary_text

    try:
        result = start()
    except (RunError, KeyboardInterrupt) as error:
        if (result := getattr(error, "result", None)) is None:
            raise
    print(json.dumps(result.summary, indent=2) if as_json else summary_text(result))
    if as_json and result.outcome != "converged":
        print(result.summary["reason"], file=sys.stderr)
    raise typer.Exit(EXIT_CODES.get(result.outcome, 0))


@app.command()
def run(
    scenario: Annotated[str | None, typer.Argument(help="A file, or an example's name.")] = None,
    assignments: Changes = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Run one scenario. Without a file, the built-in example 'siso'."""
    from . import running, storage

    folder = out or storage.fresh_folder(Path(scenario or "siso").stem)
    changes = _changes(assignments)
    _finish_run(
        lambda: running.run(
            scenario, changes=changes, out=folder, overwrite=overwrite, progress=True
        ),
        as_json,
    )


@app.command()
def resume(
    folder: Annotated[Path, typer.Argument(help="The folder of a run or a sweep.")],
    assignments: Changes = None,
    as_json: Json = False,
) -> None:
    """Go on from the last checkpoint. --set may change stop and engine keys."""
    from . import running

    changes = _changes(assignments)
    _finish_run(lambda: running.resume(folder, changes=changes, progress=True), as_json)


@app.command()
def example(name: Annotated[str | None, typer.Argument(help="The one to print.")] = None) -> None:
    """List the built-in scenarios, or print one with its comments."""
    from . import loading

    if name is not None:
        print(loading.example(name), end="")
        return
    for known in loading.examples():
        print(f"{known:<20}{loading.example(known).splitlines()[0].removeprefix('# ')}")


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as a batch system's Ctrl-C
    for stream in (sys.stdout, sys.stderr):  # legacy code pages lack Greek letters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app()
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print("Error: out of memory. Use fewer users, or a sparse network.", file=sys.stderr)
        sys.exit(1)
