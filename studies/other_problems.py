"""From a scenario to a rate-control or a custom problem."""

from ..agents.custom.definition import CustomProblem
from ..agents.custom.problem import DefinedProblem
from ..agents.protocol import Problem
from ..agents.shared_resources.aggregate import AggregateProblem
from ..agents.shared_resources.aggregate_problem import DefinedAggregate
from ..agents.shared_resources.rate_control import RateControl
from ..agents.user_code import UserCodeError
from ..channels.errors import InputError
from ..channels.keys import per_user
from ..channels.source import refuse_other_keys
from ..channels.streams import Streams
from .code_files import load_object
from .scenario import Scenario

ROUTING_KEYS = {"file", "flows", "demands", "capacity", "directed", "length", "variable", "decimal"}


def _rate_control(scenario: Scenario) -> tuple[Problem, str]:
    from ..channels.files.routing import read_routing  # NetworkX is slow to import

    settings = scenario.problem
    refuse_other_keys("problem", settings, {"kind", "weights", "congestion"}, "rate control")
    refuse_other_keys("channel", scenario.channel, ROUTING_KEYS, "rate control")
    routing = read_routing(scenario.channel)
    given = 1 if settings.weights is None else settings.weights
    weights = routing.weights * per_user("problem.weights", given, len(routing.weights))
    if weights.min() <= 0:
        raise InputError("problem.weights: a flow of weight 0 wants nothing. Drop it, or raise it.")
    return RateControl(routing, weights, settings.congestion or 0.0), routing.origin


def other_problem(scenario: Scenario, streams: Streams) -> tuple[Problem, str]:
    """The problem, and a line that describes it."""
    if scenario.problem.kind == "rate-control":
        return _rate_control(scenario)
    refuse_other_keys("problem", scenario.problem, {"kind", "code"}, "a custom problem")
    refuse_other_keys("channel", scenario.channel, set(), "a custom problem")
    definition = load_object("problem.code", scenario.problem.code, "problem")
    try:
        if isinstance(definition, CustomProblem):
            problem = DefinedProblem(definition, streams)
            return problem, f"custom problem; {problem.users} users, {len(problem.owners)} terms"
        if isinstance(definition, AggregateProblem):
            shared = DefinedAggregate(definition, streams)
            return shared, f"custom problem; {shared.users} users, {shared.resources} resources"
    except UserCodeError as error:
        raise InputError(f"problem.code: {error}") from error.__cause__
    raise InputError(
        "problem.code: give a CustomProblem or an AggregateProblem, or its 'file.py:name'."
    )
