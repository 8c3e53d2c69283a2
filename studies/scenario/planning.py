"""From a scenario to a plan: parts found, defaults filled in, files read, everything checked."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...agents.batch import Batch
from ...agents.methods import catalogue
from ...agents.methods.base import AnyMethod, Method, Setup
from ...agents.methods.declarations import Flows
from ...agents.methods.settings import MATCHED
from ...agents.problems.base import Problem
from ...agents.problems.building import Request, build
from ...agents.problems.radio import RadioProblem
from ...agents.problems.radio_limits import read_array
from ...channels.radio.aging import aging_warnings
from ...channels.signaling.codecs import choose_codecs
from ...channels.signaling.signs import Signs
from ...coordinator.faults import COMINGS_AND_GOINGS
from ...coordinator.idle_keys import idle_key_warnings
from ...coordinator.plan import Plan
from ...coordinator.schedules.catalogue import choose_schedule
from ...coordinator.schedules.free import FreeRunning, Recording
from ...coordinator.signaling_plan import is_uneven, listening_pairs, new_accounts
from ...core.errors import InputError
from ...core.files import reading
from ...core.keys import Numbers
from ...core.memory import require_memory
from ...core.registry import is_builtin_part, label
from ...core.streams import Streams, Trials
from ...core.user_code import before_the_run
from .loading import plain
from .paths import code_in
from .settings import Scenario
from .validation import check_format, validated

START_VIOLATION = 1e-6  # a file may have rounded its digits; such a start is projected


@dataclass(frozen=True)
class Prepared:
    scenario: Scenario  # with every default filled in
    plan: Plan
    description: str
    warnings: list[str]


def _recording(path: Path, nodes: int) -> Recording:
    with reading(path, "recorded events"), np.load(path, allow_pickle=False) as file:
        check_format(path, int(file["format"]))
        events, groups = file["events"], file["groups"]
        if groups[-1] != nodes or events.max(initial=0) >= len(groups):
            raise InputError(
                f"schedule.replay: {path} is from another network. Give a recording of this one."
            )
    return Recording(events, groups)


def _start_from(given: Numbers, problem: Problem) -> None:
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
    problem.start_from(problem.whole.project(x) if violation.max() > 1e-12 else x)


def _flows(method: AnyMethod, problem: Problem) -> Flows:
    """A researcher's method that declares no flows is billed for the size of its first message."""
    flows = method.flows(problem)
    if is_builtin_part(method) or type(method).flows is not Method.flows:
        return flows
    batch = Batch(problem.whole, method)
    with before_the_run("method.name: in round 0"):
        width = batch.measure(problem.measurements(batch.begin(0).air.sum(0)), 0).prices.shape[1]
    places = problem.message_places
    usual = width == (problem.price_sizes.max() if places is None else places.shape[1])
    return flows if usual else Flows(np.full(problem.nodes, width))


def _check_link_memory(plan: Plan) -> None:
    """Where listeners can fare differently, each holds its own copy of each price."""
    link, sizes = plan.link, plan.flows.price_sizes
    addressed = plan.schedule.in_turns and link.delivery == "unicast"
    if link.impairs_listeners or addressed or is_uneven(plan, plan.new_faults(plan.trials)):
        width = (plan.problem.price_sizes if sizes is None else sizes).max()
        scalars = len(plan.problem.pairs().senders) * int(width)
        require_memory("link", 8.0 * scalars, "Use fewer users, or a sparse network.")


def prepare(scenario: Scenario, in_span: bool = True) -> Prepared:
    """Without `in_span`, MIMO strategies are held on all antennas, however many there are."""
    link, settings = scenario.link, scenario.method
    forms = None if settings.name is None else catalogue.forms_of(settings.name)
    streams, wanted = Streams(scenario.seed, scenario.trial), catalogue.wanted_by(forms)
    noisy = bool(link.measurement_noise) or link.measuring.impairs
    built = build(Request(scenario.problem, scenario.channel, streams, wanted, noisy))
    problem, warnings = built.problem, built.warnings
    if settings.start is not None:
        with before_the_run("method.start"):
            _start_from(settings.start, problem)
    chosen = catalogue.choose(settings, forms, problem)
    method, name = chosen.method, label(chosen.name)
    if settings.options:  # a built-in method's options are keys too, and have their limits
        validated(type(settings), plain(catalogue.filled(settings, chosen)), "method")
    kind = scenario.schedule.kind or method.schedule or "jacobi"
    if method.schedule not in (None, kind):
        raise InputError(
            f"schedule.kind: the method '{name}' is defined for '{method.schedule}'. "
            "Remove the key, or choose another method."
        )
    schedule, turns = choose_schedule(scenario.schedule, kind)
    link.check(problem.nodes)
    schedule.fit(problem, link)
    if isinstance(schedule, FreeRunning) and schedule.replay is not None:
        schedule.recording = _recording(Path(schedule.replay), problem.nodes)
    come_and_go = any(fault.kind in COMINGS_AND_GOINGS for fault in scenario.fault)
    held_back = link.measuring.delays[1] > 0 or link.measuring.threshold is not None
    late = held_back or link.measuring.may_miss or not schedule.has_barrier
    with before_the_run("problem.code: at the start"):  # a method may look at it
        method.fit(
            problem,
            Setup(name, settings.starts, link.noise, come_and_go, late),
        )
    # Noise on a cost, and a random start, have parts in every direction.
    in_span &= not (link.noise or link.pilot_limit or settings.starts > 1)
    if in_span and method.stays_in_span and not method.is_own:
        problem = problem.in_span()
    flows = _flows(method, problem)
    block = (
        problem.message_block
    )  # what a researcher's method, or an inner loop, sends is not known
    codecs, link = choose_codecs(link, block * (not method.is_own and not flows.in_step), block)
    if flows.decisions:
        codecs = codecs._replace(price=Signs())
    if (flows.price_changes_are_known or flows.decisions) and link.threshold is None:
        link = replace(link, threshold=0.0)
    trials = Trials(seed=scenario.seed, numbers=np.array([scenario.trial]))
    sections = scenario.stop, link, scenario.fault, scenario.engine, scenario.record, scenario.frame
    own_code = method.is_own or bool(code_in({"problem": plain(scenario.problem)}))
    plan = Plan(
        problem, method, name, flows, settings.starts, schedule, codecs, trials, *sections, own_code
    )
    plan.check()
    listening_pairs(plan)  # it refuses what does not fit, as do the accounts
    if plan.keeps_time or plan.frame.symbols is not None:
        new_accounts(plan)
    _check_link_memory(plan)
    if (
        problem.varies
        and not problem.correlated
        and not plan.averages
        and plan.seeks_stationary_point
    ):
        warnings.append("This method chases each round's channel; 'stochastic-pricing' averages.")
    warnings += plan.check_draws() + idle_key_warnings(plan)
    warnings += method.check_rounds(name, scenario.stop.max_rounds)
    if isinstance(problem, RadioProblem):
        motion = problem.data.variation.motion if problem.data.variation else None
        fades = problem.network.propagation.fades
        warnings += aging_warnings(scenario.channel.aging, motion, fades, scenario.stop.max_rounds)
    filled = replace(
        scenario,
        problem=built.settings,
        channel=built.channel,
        method=catalogue.filled(settings, chosen),
        schedule=turns,
        link=link,
    )
    return Prepared(filled, plan, built.description, warnings + method.warnings())
