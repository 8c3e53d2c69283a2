"""One run, from a scenario to a result: starting it, or resuming it.

A host is where the users compute: this process, or Ray actors. With regions, each actor has a part
of the network. A start is one of the `method.starts` attempts that a run makes in turn. `saved` is
a checkpoint's content as nested dicts, and `BROKEN_OFF` holds the outcomes of runs that failed or
were interrupted.
"""

import os
import time
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

from ...coordinator.checkpoints import upgrading
from ...coordinator.checkpoints.files import Checkpoints
from ...coordinator.checkpoints.saving import Saver
from ...coordinator.hosts.base import Host
from ...coordinator.hosts.head import ClusterLostError, how_to_resume, resume_command
from ...coordinator.hosts.launch import fits_regions, open_host
from ...coordinator.hosts.local import LocalHost
from ...coordinator.hosts.ray_session import is_embedded
from ...coordinator.plan import Plan
from ...coordinator.run import Record, Run
from ...coordinator.schedules.barriers import Jacobi
from ...coordinator.settings import EngineSettings, RecordSettings, StopSettings
from ...coordinator.stopping.outcomes import BROKEN_OFF
from ...core.errors import InputError, RunError
from ...core.sharing import Shared
from ...core.state import FORMAT, Stored
from ...core.writing import open_to_append
from ..scenario.loading import Changes, Source, plain
from ..scenario.planning import Prepared, prepare
from ..scenario.settings import Raw, Scenario
from . import folder as run_folder
from . import storage
from .disclosure import disclose
from .output import CHECKPOINTS, EVENTS, SCENARIO, SUMMARY, Output, description_in
from .progress import Display, stop_requests
from .relocation import Located, locate
from .result import Result
from .resuming import checked_checkpoint, may_change, provenance

_threads = cache(ThreadpoolController)
_one_thread = Shared()
_versions = cache(storage.versions)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, raised after the rounds so far were saved."""

    result: object = None


def one_thread() -> AbstractContextManager[object]:
    """A context in which BLAS has one thread: the arrays are small, and actors need the cores."""
    return _one_thread.held(lambda: _threads().limit(limits=1))


def _cost_of_stopping_early(plan: Plan, summary: Stored) -> Stored:
    """Compare a run with one on the same draws, with no budget and nobody quitting.

    That full run is played in this process. A warning about it may be added to `summary`.
    """
    usual = StopSettings()
    stop = StopSettings(
        tolerance=min(plan.stop.tolerance or usual.tolerance, usual.tolerance),
        drift=min(plan.stop.drift or usual.drift, usual.drift),
        max_rounds=max(plan.stop.max_rounds, usual.max_rounds),
    )
    if plan.problem.dynamics.correlated:
        # Means over different stretches of a channel cannot be compared.
        stop = StopSettings(tolerance=0, max_rounds=summary["rounds"] // plan.starts)
        summary["warnings"].append(
            "stop.compare: these channels keep changing, so both runs are scored over the same "
            f"{stop.max_rounds} rounds. That shows what quitting or resting cost, and not a budget."
        )
    schedule = plan.schedule
    if schedule.races:
        schedule = Jacobi()
        schedule.name = "jacobi"
        schedule.fit(plan.problem, plan.link)
    full = replace(
        plan,
        stop=stop,
        schedule=schedule,
        faults=tuple(fault for fault in plan.faults if fault.kind not in ("quit", "kill")),
        engine=EngineSettings("local"),
        record=RecordSettings(every=0, draws=plan.record.draws),
    )
    full_summary = Run(full, LocalHost(full)).play().summary
    return {
        **{key: full_summary[key] for key in ("outcome", "rounds", "utility")},
        "bits": total_bits(full_summary),
        "utility_lost": full_summary["utility"] - summary["utility"],
        "rounds_saved": full_summary["rounds"] - summary["rounds"],
        "bits_saved": total_bits(full_summary) - total_bits(summary),
    }


def total_bits(summary: Stored) -> int:
    """The payload bits of all kinds of signaling in a run's summary."""
    return sum(int(kind["bits"]) for kind in summary["signaling"].values())


def _complete_summary(prepared: Prepared, record: Record, startup: float) -> None:
    """Add what the coordinator does not know to the summary. `startup` is in seconds."""
    summary = record.summary
    plan = prepared.plan
    summary["seconds"]["startup"] = startup
    if plan.stop.compare and summary["outcome"] not in BROKEN_OFF:
        summary["full_run"] = _cost_of_stopping_early(plan, summary)
    about = {
        "problem": plan.problem.kind,
        "method": plan.name,
        "users": plan.problem.users,
        "channel": prepared.description,
        "warnings": prepared.warnings + summary["warnings"],
        "versions": _versions(),
    }
    record.summary = storage.finite({"format": FORMAT, **summary, **about})


def _open_folder(
    stack: ExitStack, output: Output, scenario: Scenario, display: Display
) -> Checkpoints:
    """Take the folder until `stack` closes, store the scenario, and make room for checkpoints."""
    folder = output.folder
    checkpoints = Checkpoints(folder / CHECKPOINTS, provenance(scenario, folder))
    for note in stack.enter_context(output.taken()):
        display.note(note)
    with storage.writing(folder):
        (folder / SUMMARY).unlink(missing_ok=True)
        run_folder.write_scenario(folder, scenario)
        checkpoints.folder.mkdir(exist_ok=True)
        open_to_append(checkpoints.history).close()
    return checkpoints


def _what_is_saved(plan: Plan, folder: Path | None) -> str:
    """A sentence on how to go on after the cluster was lost."""
    if folder is None or any((folder / CHECKPOINTS).glob("*.ckpt")):
        return how_to_resume(folder, plan.engine.address)
    return f"No checkpoint was written, so `{resume_command(folder)}` starts again from round 0."


def _start_host(
    stack: ExitStack, plan: Plan, saved: Stored | None, folder: Path | None, display: Display
) -> Host:
    """Start the host of the users, in this process or on Ray, until `stack` closes."""
    if plan.engine.kind == "ray":
        display.status("Starting Ray actors")
    note = None if display.console is None else display.note
    try:
        host = stack.enter_context(open_host(plan, saved, note))
    except ClusterLostError as error:
        if saved is None:
            advice = "No round was played, so start the run again."
        else:
            advice = how_to_resume(folder, plan.engine.address)
        raise RunError(f"{error} {advice}") from None
    actors = host.describe()["actors"]
    if 0 < actors < plan.problem.users:
        as_regions = ", as regions of the network" if host.regions else ""
        display.note(f"Packing {plan.problem.users} users into {actors} actors{as_regions}.")
    return host


def execute(
    prepared: Prepared,
    output: Output | None = None,
    progress: bool = False,
    saved: Stored | None = None,
    interruptible: bool = True,
) -> Result:
    """Play a prepared scenario, and return its result even if the run breaks off.

    Args:
        prepared: The scenario with its plan.
        output: The folder for results and checkpoints. Without one, nothing is written.
        progress: Whether notes and the current round are shown.
        saved: The checkpoint to go on from, which needs an `output`.
        interruptible: Whether Ctrl-C lets the round end, and then stops the run.
    """
    began = time.perf_counter()
    plan = prepared.plan
    folder = None if output is None else output.folder
    with ExitStack() as stack:
        display = stack.enter_context(Display(progress))
        display.note(prepared.description)
        for warning in prepared.warnings:
            display.note(f"Warning: {warning}")
        stack.enter_context(one_thread())
        this_run = Run(plan, _start_host(stack, plan, saved, folder, display))
        saver = None
        if output is not None:
            checkpoints = _open_folder(stack, output, prepared.scenario, display)
            if saved is not None:
                this_run.restore_from(saved["run"])
            this_run.open_history(checkpoints.history, saved["rows"] if saved else 0)
            saver = Saver(this_run, checkpoints)
            if plan.engine.kind == "ray" and not is_embedded():
                # This is said now, since this process may die with its node.
                display.note(f"If the cluster fails, `{resume_command(output.folder)}` goes on.")
        startup = time.perf_counter() - began
        with stop_requests(interruptible) as requested:

            def watch(row: dict[str, float]) -> bool:
                """Show a round's row, and return whether the run should stop."""
                if display.due:
                    display.status(f"Round {row['round']}: utility {row['utility']:.8g}")
                return requested.is_set()

            this_run.observer.stop_is_requested = requested.is_set
            record = this_run.play(watch, saver)
            if this_run.cluster_lost:
                record.summary["reason"] += f" {_what_is_saved(plan, folder)}"
            _complete_summary(prepared, record, startup)
            if folder is not None:
                run_folder.write_results(folder, prepared.scenario, record)
    rounds = record.history if folder is None else run_folder.StoredRounds(folder.absolute())
    return Result(record.summary, prepared.scenario, record.solution, record.users, rounds, folder)


def _unless_broken_off(result: Result) -> Result:
    """Return the result, or raise an error that carries it if the run failed or was interrupted."""
    if result.outcome not in BROKEN_OFF:
        return result
    reason = result.summary["reason"]
    raised = RunError(reason) if result.outcome == "failed" else Interrupted(reason)
    raised.result = result
    raise raised


def _checked_output(folder: Path, scenario: Scenario, source: Path | None, **mode: bool) -> Output:
    """The `Output` of a run, unless writing the folder would lose something. Nothing is written.

    `source` is the scenario's file, if any. `mode` sets `overwrite` or `resuming`.
    """
    output = Output(folder, run_folder.files_of(scenario), [plain(scenario)], source, **mode)
    output.check()
    return output


def run(
    scenario: Source = None,
    *,
    changes: Changes = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Run a scenario: a file, a built-in name, a dict or a `Scenario`.

    `changes` sets dotted keys, as in {"link.loss": 0.1}. Files are written only if `out` is given.
    Bad input raises `InputError`. A failure raises `RunError`, and Ctrl-C `KeyboardInterrupt`; both
    carry the rounds so far in `result`.
    """
    located = locate(scenario)
    checked, notes = located.scenario(changes)
    prepared = prepare(checked)
    prepared = replace(prepared, warnings=prepared.warnings + notes)
    output = None
    if out is not None:
        output = _checked_output(Path(out), prepared.scenario, located.file, overwrite=overwrite)
    return _unless_broken_off(execute(prepared, output, progress))


def _earlier_starts_differ(saved: Stored, now: StopSettings, before: StopSettings) -> bool:
    """Whether the starts that are over would have ended otherwise under the new limits."""
    if saved["run"]["progress"]["start"] == 0:
        return False
    names = ["tolerance", "drift", "user_tolerance"]
    if saved["run"]["starts"]["totals"]["hit_round_limit"] or now.max_rounds < before.max_rounds:
        names.append("max_rounds")
    return any(getattr(now, name) != getattr(before, name) for name in names)


def _was_held_on_all_antennas(saved: Stored, plan: Plan) -> bool:
    """Whether the checkpoint has whole covariances where the plan would keep them in a span."""
    held = upgrading.first_strategies(saved)
    if held.ndim != 4 or "regions" in saved:
        return False
    return bool(held.shape[-1] ** 2 > plan.problem.whole.start(0)[0, 0].size)


def _checkpoint_to_go_on_from(
    saved: Stored, prepared: Prepared, folder: Path, changes: Raw, detours: list[str]
) -> Stored:
    """The checkpoint in the present format, or an `InputError` if the run cannot go on from it.

    `detours` are warnings about moved inputs, which may explain a refusal.
    """
    if saved["format"] == 1 and {"stop.tolerance", "stop.drift"} & set(changes):
        saved["descent"]["own"]["tests_met"] = 0  # Later formats know what was tested.
    try:
        saved = checked_checkpoint(prepared, folder, saved)
    except InputError as error:
        raise InputError(" ".join([str(error), *detours])) from None
    if "regions" in saved and not fits_regions(prepared.plan):
        raise InputError(
            "stop.user_tolerance: this run is divided into regions, so this key cannot be "
            "added in mid-run. Remove the key, or start a new run."
        )
    return saved


def _stored_limits(located: Located, changes: Raw) -> StopSettings:
    """The `[stop]` section as the run had it before the changes."""
    others = {key: value for key, value in changes.items() if key.split(".")[0] != "stop"}
    scenario, _ = located.scenario(others)
    return scenario.stop


def resume_run(
    folder: str | os.PathLike[str],
    *,
    changes: Changes = None,
    progress: bool = False,
) -> Result:
    """Go on from a run's newest whole checkpoint. `changes` may set `stop` and `engine` keys."""
    folder = Path(folder)
    changes = dict(changes or {})
    if description_in(folder) is None:
        raise InputError(f"{folder}: holds no {SCENARIO} that a run stored. Give a run's folder.")
    for key, value in changes.items():
        if not may_change(key, value):
            raise InputError(f"{key}: cannot change in mid-run. Only stop and engine keys can.")
    if not changes and (folder / SUMMARY).is_file():
        earlier = run_folder.read_run(folder)
        if earlier.outcome not in BROKEN_OFF:
            return earlier

    located = locate(folder / SCENARIO, checked=True)
    scenario, detours = located.scenario(changes)
    if scenario.schedule.replay == os.path.abspath(folder / EVENTS):
        # The stored scenario replays the run's own events, but going on needs new ones.
        scenario = replace(scenario, schedule=replace(scenario.schedule, replay=None))
    disclose([plain(scenario)], progress)
    prepared = prepare(scenario)
    output = _checked_output(folder, prepared.scenario, located.file, resuming=True)

    saved, notes = Checkpoints(folder / CHECKPOINTS).newest()
    if saved is None:
        notes.append("No checkpoint is intact, so the run starts again from round 0.")
    else:
        if _was_held_on_all_antennas(saved, prepared.plan):
            prepared = prepare(scenario, in_span=False)
        is_complete = upgrading.can_go_on(saved, prepared.plan)
        saved = _checkpoint_to_go_on_from(saved, prepared, folder, changes, detours)
        if _earlier_starts_differ(saved, scenario.stop, _stored_limits(located, changes)):
            saved = None
            Display(progress).note(
                "Earlier starts ended under other limits, so all starts are run again."
            )
        elif not is_complete:
            saved = None
            Display(progress).note(
                "An earlier cochannel did not save what these rounds delivered, so they are "
                "played again."
            )
    prepared = replace(prepared, warnings=prepared.warnings + detours + notes)
    return _unless_broken_off(execute(prepared, output, progress, saved))
