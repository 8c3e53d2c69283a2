"""The kind `custom`: a problem that a researcher defines in Python."""

from ....channels.source import refuse_other_keys
from ....core.code_files import load_object
from ....core.errors import InputError
from ....core.user_code import before_the_run
from ..base import Problem
from ..kind import Built, Kind, Request
from .aggregate import AggregateProblem
from .aggregate_problem import DefinedAggregate
from .definition import CustomProblem
from .problem import DefinedProblem


def _build(request: Request) -> Built:
    """Load the researcher's definition, and make the problem of its class.

    Within `before_the_run`, a failure of the researcher's code is reported as bad input.
    """
    refuse_other_keys("channel", request.channel, set(), "a custom problem")
    definition = load_object("problem.code", request.settings.code, "problem")
    problem: Problem
    with before_the_run("problem.code"):
        if isinstance(definition, CustomProblem):
            problem = DefinedProblem(definition, request.streams)
            parts = f"{len(definition.terms)} terms"
        elif isinstance(definition, AggregateProblem):
            problem = DefinedAggregate(definition, request.streams)
            parts = f"{problem.resources} resources"
        else:
            raise InputError(
                "problem.code: give a CustomProblem or an AggregateProblem, or its 'file.py:name'."
            )
    description = f"custom problem; {problem.users} users, {parts}"
    return Built(problem, request.settings, request.channel, description, [])


CUSTOM = Kind(build=_build, keys=frozenset({"code"}), utility_unit="units of the cost")
