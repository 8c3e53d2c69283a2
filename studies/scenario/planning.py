"""From a scenario to a plan: parts found, defaults filled in, files read, everything checked.

A plan is all that the coordinator needs to play a run. A method's forms are the implementations
that go by its name, of which one is chosen to fit the problem. Its script lists the steps of one
turn, with the sizes of their messages. `before_the_run` reports a failure of a researcher's
code as bad input.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...agents.batch import Batch
from ...agents.methods import catalogue
from ...agents.methods.base import AnyMethod, Method, Setup
from ...agents.methods.script import Script, priced_script
from ...agents.methods.settings import MATCHED
from ...agents.problems.base import Problem
from ...agents.problems.building import build
from ...agents.problems.kind import Built, Request, kind_named
from ...agents.problems.radio.constraints import read_array
from ...agents.problems.radio.problem import RadioProblem
from ...channels.radio.aging import aging_warnings
from ...channels.signaling.codecs import Codecs, choose_codecs
from ...channels.signaling.settings import LinkSettings
from ...coordinator import checks
from ...coordinator.faults import COMINGS_AND_GOINGS
from ...coordinator.idle_keys import idle_key_warnings
from ...coordinator.plan import Plan
from ...coordinator.schedules.base import Schedule
from ...coordinator.schedules.catalogue import choose_schedule
from ...coordinator.schedules.free import FreeRunning, Recording
from ...coordinator.settings import ScheduleSettings
from ...core.errors import InputError
from ...core.files import reading
from ...core.keys import Numbers
from ...core.registry import is_builtin_part, label
from ...core.streams import Streams, Trials
from ...core.user_code import before_the_run
from .loading import plain
from .paths import code_in
from .settings import Scenario
from .validation import check_format, validated

# A start from a file may have rounded its digits. Up to this violation, it is projected.
START_VIOLATION = 1e-6
ROUNDING = 1e-12  # Up to this violation, it is taken as it is.


@dataclass(frozen=True)
class Prepared:
    """A scenario that is ready to be played."""

    scenario: Scenario  # Every default is filled in.
    plan: Plan
    description: str  # It says how the channels were read.
    warnings: list[str]
    doubts_channels: bool = False  # Some of the warnings are about this trial's own channels.


def _recording(path: Path, nodes: int) -> Recording:
    """The events of an earlier `free` run on a network of so many nodes."""
    with reading(path, "recorded events"), np.load(path, allow_pickle=False) as file:
        check_format(path, int(file["format"]))
        events = file["events"]
        groups = file["groups"]
        if groups[-1] != nodes or events.max(initial=0) >= len(groups):
            raise InputError(
                f"schedule.replay: {path} is from another network. Give a recording of this one."
            )
    return Recording(events, groups)


def _start_from(given: Numbers, problem: Problem) -> None:
    """Give the problem the first strategies that `method.start` names."""
    if isinstance(given, str) and given == MATCHED:
        problem.start_matched()
        return
    if isinstance(given, str) and Path(given).is_dir():
        given = str(Path(given, "solution.npz"))
    if isinstance(given, str) and not Path(given).suffix:
        raise InputError(
            f"method.start: there is no {given}. Give an array, a file, a run's folder "
            f"or '{MATCHED}'."
        )
    values = read_array("method.start", given, complex, "x")
    x = problem.strategies(values if values.imag.any() else values.real)
    violation = problem.whole.violation(x)
    if violation.max() > START_VIOLATION:
        raise InputError(
            f"method.start: user {violation.argmax()} is outside its limits by "
            f"{violation.max():.2g} times their size. Give a feasible strategy, in linear units."
        )
    problem.start_from(problem.whole.project(x) if violation.max() > ROUNDING else x)


def prepare(scenario: Scenario, in_span: bool = True) -> Prepared:
    """The plan of a scenario, or an `InputError` that names what does not fit.

    Without `in_span`, MIMO strategies are held on all antennas, however many there are.
    """
    settings = scenario.method
    forms = None if settings.name is None else catalogue.forms_of(settings.name)
    built = _build_problem(scenario, forms)
    problem = built.problem

    chosen = catalogue.choose(settings, forms, problem)
    method = chosen.method
    name = label(chosen.name)
    if settings.options:  # A built-in method's options are keys too, and have their limits.
        validated(type(settings), plain(catalogue.filled(settings, chosen)), "method")
    schedule, filled_schedule = _fitted_schedule(scenario, method, name, problem)
    with before_the_run("problem.code: at the start"):  # A method may look at it.
        method.fit(problem, _setup(scenario, name, schedule))
    if in_span and _may_work_in_span(scenario, method):
        problem = problem.in_span()

    script = _script(method, problem)
    codecs, link = _codecs(scenario.link, method, script, problem)
    plan = Plan(
        problem=problem,
        method=method,
        name=name,
        script=script,
        starts=settings.starts,
        schedule=schedule,
        codecs=codecs,
        trials=Trials(seed=scenario.seed, numbers=np.array([scenario.trial])),
        stop=scenario.stop,
        link=link,
        faults=scenario.fault,
        engine=scenario.engine,
        record=scenario.record,
        frame=scenario.frame,
        has_own_code=method.is_own or bool(code_in({"problem": plain(scenario.problem)})),
    )
    checks.check(plan)
    warnings = built.warnings + _warnings(scenario, plan)
    filled = replace(
        scenario,
        problem=built.settings,
        channel=built.channel,
        method=catalogue.filled(settings, chosen),  # Fitting may have filled in more options.
        schedule=filled_schedule,
        link=link,
    )
    return Prepared(filled, plan, built.description, warnings, bool(built.warnings))


def _build_problem(scenario: Scenario, forms: list[catalogue.Form] | None) -> Built:
    """The problem with its channels and its start. `forms` are those of the method, if named."""
    link = scenario.link
    request = Request(
        kind_named(scenario.problem.kind),
        scenario.problem,
        scenario.channel,
        Streams(scenario.seed, scenario.trial),
        catalogue.wanted_by(forms),
        noisy_measurements=bool(link.measurement_noise) or link.measuring.impairs,
    )
    built = build(request)
    if scenario.method.start is not None:
        with before_the_run("method.start"):
            _start_from(scenario.method.start, built.problem)
    return built


def _fitted_schedule(
    scenario: Scenario, method: AnyMethod, name: str, problem: Problem
) -> tuple[Schedule, ScheduleSettings]:
    """The schedule, and its section with the defaults filled in."""
    kind = scenario.schedule.kind or method.schedule or "jacobi"
    if method.schedule not in (None, kind):
        raise InputError(
            f"schedule.kind: the method '{name}' is defined for '{method.schedule}'. "
            "Remove the key, or choose another method."
        )
    schedule, filled = choose_schedule(scenario.schedule, kind)
    scenario.link.check(problem.nodes)
    schedule.fit(problem, scenario.link)
    if isinstance(schedule, FreeRunning) and schedule.replay is not None:
        schedule.recording = _recording(Path(schedule.replay), problem.nodes)
    return schedule, filled


def _setup(scenario: Scenario, name: str, schedule: Schedule) -> Setup:
    """What a method may know about the run, besides the problem."""
    measuring = scenario.link.measuring
    is_held_back = measuring.is_late or measuring.threshold is not None
    return Setup(
        name,
        scenario.method.starts,
        price_noise=scenario.link.noise,
        users_come_and_go=any(fault.kind in COMINGS_AND_GOINGS for fault in scenario.fault),
        late_measurements=is_held_back or not schedule.has_barrier,
    )


def _may_work_in_span(scenario: Scenario, method: AnyMethod) -> bool:
    """Whether a MIMO user can hold its strategy in the span of its channels alone."""
    # Noise on a cost, and a random start, have parts in every direction.
    leaves_span = scenario.link.noise or scenario.link.pilot_limit or scenario.method.starts > 1
    return method.stays_in_span and not (method.is_own or leaves_span)


def _script(method: AnyMethod, problem: Problem) -> Script:
    """The steps of one turn of the method, with the message sizes by which signaling is counted.

    A researcher's method that gives no script is run here for round 0, and is billed for the size
    of the first message that it makes.
    """
    if is_builtin_part(method) or type(method).script_for is not Method.script_for:
        return method.script_for(problem)
    batch = Batch(problem.whole, method)
    with before_the_run("method.name: in round 0"):
        measured = problem.measurements(batch.begin(0).air.sum(0))
        width = batch.measure(measured, 0).messages.values.shape[1]
    places = problem.messages.places
    usual_width = problem.messages.price_sizes.max() if places is None else places.shape[1]
    return priced_script(
        problem.messages.price_sizes if width == usual_width else np.full(problem.nodes, width)
    )


def _codecs(
    link: LinkSettings, method: AnyMethod, script: Script, problem: Problem
) -> tuple[Codecs, LinkSettings]:
    """The codecs of the price, measurement and control links, and `[link]` with its defaults."""
    # Of what a researcher's method, an inner loop or a further exchange sends, nothing is known.
    are_usual_prices = not (method.is_own or script.in_step or len(script.messages) > 1)
    price_block = problem.messages.block if are_usual_prices else 0
    codecs, link = choose_codecs(link, price_block, problem.messages.block)
    only_changes = any(step.changes_are_known or step.decisions for step in script.messages)
    if only_changes and link.threshold is None:
        link = replace(link, threshold=0.0)
    return codecs, link


def _warnings(scenario: Scenario, plan: Plan) -> list[str]:
    """The warnings about a plan that hold for every trial."""
    problem = plan.problem
    max_rounds = scenario.stop.max_rounds
    warnings = []
    is_drawn_anew = problem.dynamics.varies and not problem.dynamics.correlated
    if is_drawn_anew and plan.seeks_stationary_point and not plan.averages:
        warnings.append("This method chases each round's channel; 'stochastic-pricing' averages.")
    warnings += checks.check_draws(plan) + checks.start_warnings(plan) + idle_key_warnings(plan)
    warnings += plan.method.make_advisor().check_rounds(plan.name, max_rounds)
    if isinstance(problem, RadioProblem):
        motion = problem.data.variation.motion if problem.data.variation else None
        fades = problem.network.propagation.fades
        warnings += aging_warnings(scenario.channel.aging, motion, fades, max_rounds)
    return warnings + plan.method.make_advisor().warnings()
