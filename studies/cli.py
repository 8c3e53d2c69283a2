"""The command line. Commands import what they need when they run, so that --help is instant."""

import json
import signal
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError, RunError
from ..core.version import VERSION

if TYPE_CHECKING:
    from .runs.result import Result
    from .sweeps.folder import SweepResult

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # Shells report this code after Ctrl-C.
# A run with any other outcome exits with 0.
EXIT_CODES = {"failed": EXIT_FAILED, "diverged": EXIT_FAILED, "interrupted": EXIT_INTERRUPTED}

app = typer.Typer(
    help="Simulate distributed optimization among users who interfere with one another.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Set a key, as in link.loss=0.1. You can repeat this option.",
    ),
]
Out = Annotated[
    Path | None, typer.Option(help="The folder for the results. The default is a new one in runs/.")
]
Json = Annotated[bool, typer.Option("--json", help="Print summary.json and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in --out.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cochannel {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass  # This function only declares the options that come before any command.


def _changes(assignments: list[str] | None) -> dict[str, object]:
    """The values that the `--set` options give, by dotted key."""
    from .scenario.loading import parse_assignments

    return parse_assignments(assignments or [])


def _print_run(result: "Result", as_json: bool) -> int:
    """Print a run's summary, and return the exit code."""
    from .report.screen import summary_text

    if as_json:
        print(json.dumps(result.summary, indent=2))
        if result.outcome != "converged":
            print(result.summary["reason"], file=sys.stderr)
        for warning in result.summary["warnings"]:
            print(f"Warning: {warning}", file=sys.stderr)
    else:
        print(summary_text(result))
    return EXIT_CODES.get(result.outcome, 0)


def _print_sweep(result: "SweepResult", stopped_by: BaseException | None) -> int:
    """Print a sweep's table, and return the exit code."""
    from .report.screen import sweep_text

    print(sweep_text(result))
    if isinstance(stopped_by, RunError):
        print(f"Error: {stopped_by}", file=sys.stderr)
        return EXIT_FAILED
    if result.missing:
        return EXIT_INTERRUPTED
    return EXIT_FAILED if result.failed else 0


def _finish(start: Callable[[], "Result | SweepResult"], as_json: bool = False) -> None:
    """Call `start`, print its result even if it broke off, and exit with the fitting code."""
    from .runs.result import Result

    stopped_by = None
    try:
        # What a researcher's own code prints must not mix with the result.
        with redirect_stdout(sys.stderr):
            result = start()
    except (RunError, KeyboardInterrupt) as error:
        result_so_far = getattr(error, "result", None)
        if result_so_far is None:
            raise
        result = result_so_far
        stopped_by = error
    if isinstance(result, Result):
        raise typer.Exit(_print_run(result, as_json))
    raise typer.Exit(_print_sweep(result, stopped_by))


@app.command()
def run(
    scenario: Annotated[
        str | None, typer.Argument(help="A scenario file, or the name of an example.")
    ] = None,
    assignments: Changes = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Run one scenario. Without a file, it runs the example 'siso'."""
    from .runs import default_folder, running

    changes = _changes(assignments)

    def run_into(folder: Path) -> "Result":
        return running.run(
            scenario, changes=changes, out=folder, overwrite=overwrite, progress=True
        )

    with default_folder.folder_for_results(out, Path(scenario or "siso").stem) as folder:
        _finish(partial(run_into, folder), as_json)


@app.command()
def resume(
    folder: Annotated[Path, typer.Argument(help="The folder of a run or a sweep.")],
    assignments: Changes = None,
    as_json: Json = False,
) -> None:
    """Continue a run or a sweep. --set may change the stop and engine keys.

    It runs the code files that the folder names, and joins its engine.address. It names them first.
    """
    from . import folders

    changes = _changes(assignments)
    _finish(lambda: folders.resume(folder, changes=changes, progress=True), as_json)


@app.command()
def sweep(
    study: Annotated[str, typer.Argument(help="A scenario file with a [sweep] section.")],
    assignments: Changes = None,
    out: Out = None,
    overwrite: Overwrite = False,
    quick: Annotated[bool, typer.Option("--quick", help="Use the study's quick size.")] = False,
    with_report: Annotated[bool, typer.Option("--report", help="Make the report too.")] = False,
) -> None:
    """Run each setting of a study on many draws. The same command resumes it."""
    from .runs import default_folder
    from .sweeps import sweeping

    changes = _changes(assignments)

    def run_into(folder: Path) -> "SweepResult":
        result = sweeping.sweep(
            study, changes=changes, out=folder, overwrite=overwrite, quick=quick, progress=True
        )
        if with_report:
            report([folder])
        return result

    with default_folder.folder_for_results(out, Path(study).stem) as folder:
        _finish(partial(run_into, folder))


@app.command()
def compare(
    scenario: Annotated[str, typer.Argument(help="A scenario file, or the name of an example.")],
    methods: Annotated[
        str,
        typer.Option(
            help="The methods, separated by commas. Each is a built-in name or file.py:name. "
            "Gains are measured against the first."
        ),
    ],
    trials: Annotated[
        int | None,
        typer.Option(help="The number of channel draws. The default is sweep.trials, or else 100."),
    ] = None,
    assignments: Changes = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Run several methods on the same draws. This also makes their table and report."""
    from .runs import default_folder
    from .sweeps import comparing

    changes = _changes(assignments)

    def run_into(folder: Path) -> "SweepResult":
        result = comparing.compare(
            scenario,
            methods,
            trials=trials,
            changes=changes,
            out=folder,
            overwrite=overwrite,
            progress=True,
        )
        report([folder])
        return result

    with default_folder.folder_for_results(out, Path(scenario).stem) as folder:
        _finish(partial(run_into, folder))


@app.command()
def inspect(
    file: Annotated[
        Path, typer.Argument(help="A file of channels, of positions, or of a wired network.")
    ],
    assignments: Changes = None,
    role: Annotated[
        str | None,
        typer.Option(
            "--as",
            metavar="WHAT",
            help="What the file holds, where it does not say: channels, positions, topology, or "
            "flows or demands together with --set channel.file=TOPOLOGY.",
        ),
    ] = None,
) -> None:
    """Show how a run would read a file. It ends with scenario lines to paste."""
    from .inspection import inspecting

    for line in inspecting.inspect(file, _changes(assignments), role):
        print(line, flush=True)


@app.command()
def report(
    folders: Annotated[
        list[Path], typer.Argument(help="The folders of one or more runs, or of one sweep.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="Where the report goes. The default is inside the first folder."),
    ] = None,
) -> None:
    """Make a report on one HTML page. Each figure is beside it as PDF, PNG and CSV."""
    from .report import page

    print(f"Report: {page.report(*folders, out=out)}")


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(help="The folder of a run or a sweep.")],
    out: Annotated[
        Path | None, typer.Option(help="The file to write. The default is FOLDER/results.mat.")
    ] = None,
) -> None:
    """Save the results of a run or a sweep as one MATLAB file."""
    from . import folders

    print(f"Saved: {folders.load(folder).to_mat(out or folder / 'results.mat')}")


@app.command()
def reproduce(
    name: Annotated[
        str | None, typer.Argument(help="A study's name, the start of several names, or 'all'.")
    ] = None,
    full: Annotated[
        bool, typer.Option("--full/--quick", help="Use the full number of draws, or a few.")
    ] = False,
    assignments: Changes = None,
    out: Annotated[
        Path | None,
        typer.Option(help="The folder for the results. The default is runs/NAME-quick or -full."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """List the built-in studies, or run one against its paper."""
    from . import reproducing
    from .scenario import loading

    if name is None:
        _print_listing(loading.studies())
        return
    names = reproducing.matching_studies(name)
    exit_code = 0
    for study in names:
        if out is None:
            folder = Path("runs", f"{study}-{'full' if full else 'quick'}")
        else:
            folder = out / study if len(names) > 1 else out
        start = partial(
            reproducing.reproduce,
            study,
            full=full,
            changes=_changes(assignments),
            out=folder,
            overwrite=overwrite,
            progress=True,
        )
        try:
            _finish(start)
        except typer.Exit as ended:
            exit_code = max(exit_code, ended.exit_code)
        if exit_code == EXIT_INTERRUPTED:
            break
    raise typer.Exit(exit_code)


def _print_listing(files: dict[str, Path]) -> None:
    """Print the name of each built-in file, with the comment on its first line."""
    width = max(map(len, files)) + 2
    for name, path in files.items():
        first_line = path.read_text("utf-8").splitlines()[0]
        print(f"{name:<{width}}{first_line.removeprefix('# ')}")


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The example to print.")] = None,
) -> None:
    """List the built-in scenarios, or print one with its comments."""
    from .scenario import loading

    if name is None:
        _print_listing(loading.examples())
    else:
        print(loading.example(name), end="")


@app.command()
def schema() -> None:
    """Print the JSON Schema of scenarios. With it, an editor completes and checks their keys."""
    from .scenario.schema import schema as scenario_schema

    print(json.dumps(scenario_schema(), indent=1))


def main() -> None:
    """Run the command line, and turn each foreseen error into one line and an exit code."""
    # A batch system ends a job with SIGTERM, which should act like Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Legacy code pages lack Greek letters.
    try:
        app()
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        print(f"Error: {cause}. Check the path, its permissions and the disk.", file=sys.stderr)
        sys.exit(EXIT_FAILED)
    except MemoryError:
        print("Error: out of memory. Use fewer users, or a sparse network.", file=sys.stderr)
        sys.exit(EXIT_FAILED)
