"""From a scenario to a custom problem."""

from ..agents.custom.definition import CustomProblem
from ..agents.custom.problem import DefinedProblem
from ..agents.protocol import Problem
from ..agents.user_code import UserCodeError
from ..channels.errors import InputError
from ..channels.source import refuse_other_keys
from ..channels.streams import Streams
from .code_files import load_object
from .scenario import Scenario


def other_problem(scenario: Scenario, streams: Streams) -> tuple[Problem, str]:
    """The problem, and a line that describes it."""
    refuse_other_keys("problem", scenario.problem, {"kind", "code"}, "a custom problem")
    refuse_other_keys("channel", scenario.channel, set(), "a custom problem")
    definition = load_object("problem.code", scenario.problem.code, "problem")
    try:
        if isinstance(definition, CustomProblem):
            problem = DefinedProblem(definition, streams)
            return problem, f"custom problem; {problem.users} users, {len(problem.owners)} terms"
    except UserCodeError as error:
        raise InputError(f"problem.code: {error}") from error.__cause__
    raise InputError("problem.code: give a CustomProblem, or 'file.py:name' that defines one.")
