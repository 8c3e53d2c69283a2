"""From a scenario to a plan: defaults filled in, files read, everything checked."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...agents.methods import catalogue as registry
from ...agents.problems.radio_problems import RATE_PROFILE, describe, radio_problem
from ...agents.protocol import Problem
from ...channels import source
from ...coordinator.plan import DEFAULT_ACTIVATION, Plan
from ...core.arrays import Array
from ...core.errors import InputError
from ...core.files import reading
from ...core.memory import require_memory
from ...core.streams import Streams
from ...core.user_code import UserCodeError
from .loading import check_format
from .settings import RADIO_KINDS, Scenario


@dataclass(frozen=True)
class Prepared:
    scenario: Scenario  # with every default filled in
    plan: Plan
    description: str
    warnings: list[str]


def with_radio_defaults(scenario: Scenario) -> Scenario:
    problem = scenario.problem
    if problem.power is None and problem.power_dbm is None:
        problem = replace(problem, power=1.0)
    if all(getattr(problem, key) is None for key in ("noise", "noise_dbm", "noise_covariance")):
        problem = replace(problem, noise=1.0)
    if problem.utility is None:
        fair = problem.kind == "broadcast" and scenario.method.name in (None, *registry.MAX_MIN)
        problem = replace(problem, utility=RATE_PROFILE if fair else "sum-rate")
    channel = source.with_defaults(scenario.channel, problem.kind)
    return replace(scenario, problem=problem, channel=channel)


def _problem(scenario: Scenario, streams: Streams) -> tuple[Problem, str, list[str]]:
    if scenario.problem.kind in RADIO_KINDS:
        radio, network = radio_problem(scenario, streams)
        return radio, *describe(radio, network)
    from ...agents.problems.other_problems import other_problem

    return *other_problem(scenario, streams), []


def _replay(path: Path, nodes: int) -> dict[str, Array]:
    with reading(path, "recorded events"), np.load(path, allow_pickle=False) as file:
        check_format(path, int(file["format"]))
        events, groups = file["events"], file["groups"]
        if groups[-1] != nodes or events.max(initial=0) >= len(groups):
            raise InputError(f"schedule.replay: {path} is from another network. Use this run's.")
    return {"events": events, "groups": groups}


def _check_link_memory(plan: Plan) -> None:
    """Where listeners can fare differently, each holds its own copy of each price."""
    addressed = plan.schedule.kind == "gauss-seidel" and plan.link.delivery == "unicast"
    bounded = plan.schedule.max_staleness is not None
    if plan.link.impairs_listeners or plan.faults or addressed or bounded:
        scalars = len(plan.problem.pairs().senders) * int(
            plan.method.price_sizes(plan.problem).max()
        )
        require_memory("link", 8.0 * scalars, "Use fewer users, or a sparse network.")


def prepare(scenario: Scenario) -> Prepared:
    if scenario.problem.kind in RADIO_KINDS:
        scenario = with_radio_defaults(scenario)
    streams = Streams(scenario.seed, scenario.trial)
    problem, description, warnings = _problem(scenario, streams)
    try:
        method = registry.create(scenario.method, problem)
    except UserCodeError as error:  # a method may look at the start
        raise InputError(f"problem.code: at the start, {error}") from error.__cause__
    schedule, link = scenario.schedule, scenario.link
    if schedule.kind is None:
        schedule = replace(schedule, kind=method.schedule or "jacobi")
    if schedule.kind == "async" and schedule.activation is None:
        schedule = replace(schedule, activation=DEFAULT_ACTIVATION)
    if method.repeats_prices and link.threshold is None:
        link = replace(link, threshold=0.0)
    scenario = replace(scenario, method=method.settings, schedule=schedule, link=link)
    replay = None if schedule.replay is None else _replay(Path(schedule.replay), problem.nodes)
    sections = schedule, scenario.stop, link, scenario.fault, scenario.engine, scenario.record
    plan = Plan(problem, method, streams, *sections, replay)
    _check_link_memory(plan)
    method.lag = plan.expected_lag()
    if problem.varies and not method.stochastic:
        warnings.append("This method chases each round's channel; 'stochastic-pricing' averages.")
    return Prepared(scenario, plan, description, warnings + method.warnings())
