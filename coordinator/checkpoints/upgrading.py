"""A checkpoint of any released format, as one of the present format."""

from ...core.arrays import Array
from ...core.state import Stored
from ..plan import Plan
from . import format_1, format_2


def upgraded(saved: Stored, plan: Plan) -> Stored:
    """Each migration takes it one format further. The checkpoint must be of a run of this plan."""
    if saved["format"] == 1:
        saved = format_1.upgraded(saved, plan)
    if saved["format"] == 2:
        saved = format_2.upgraded(saved, plan)
    return saved


def can_go_on(saved: Stored, plan: Plan) -> bool:
    """Whether it has all that the run needs. If not, its rounds have to be played again."""
    return bool(saved["format"] > 2 or format_2.has_all_sums(plan))


def first_strategies(saved: Stored) -> Array:
    """The strategies of the first batch, whose shape can be needed before there is a plan.

    A batch is a group of users that are computed together. The result is [its node, ...].
    """
    users = saved["run"]["engine"]["users"] if saved["format"] > 2 else saved["descent"]
    strategies: Array = users["batches"][0]["state"]["x"]
    return strategies
