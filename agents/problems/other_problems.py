"""From a scenario to a rate-control or a custom problem."""

from ...channels.source import refuse_other_keys
from ...core.code_files import load_object
from ...core.errors import InputError
from ...core.keys import per_user
from ...core.streams import Streams
from ...core.user_code import UserCodeError
from ...studies.scenario.settings import Scenario
from ..protocol import Problem
from .custom.definition import CustomProblem
from .custom.problem import DefinedProblem
from .shared_resources.aggregate import AggregateProblem
from .shared_resources.aggregate_problem import DefinedAggregate
from .shared_resources.rate_control import RateControl

ROUTING_KEYS = {"file", "flows", "demands", "capacity", "directed", "length", "variable", "decimal"}


def _rate_control(scenario: Scenario) -> tuple[Problem, str]:
    from ...channels.files.routing import read_routing  # NetworkX is slow to import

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
