"""Opening the host that a plan asks for.

A host computes the users, in this process or in Ray actors. It divides them into groups of
consecutive nodes or, in a large sparse network, into regions of neighbours that exchange only the
values at their borders. The driver is the process that coordinates the run.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import TypeAlias

import numpy as np

from ...agents.judges import PricedJudge
from ...agents.protocol import Can
from ...core.arrays import Array
from ...core.state import Stored
from ..plan import Plan
from .base import Host, Maker, groups_ending_at
from .local import LocalHost
from .ray_session import ray_session

FEWEST_IN_A_REGION = 200  # With fewer users, a region is nearly all border.
Say: TypeAlias = Callable[[str], None] | None  # It tells what a host waits for. None logs that.


def fits_regions(plan: Plan) -> bool:
    """Whether users need nothing of each other but sums of exact values, in whole rounds.

    Only then can the network be divided into regions. `plan.is_uneven` means that the listeners of
    one price can fare differently, and a schedule that `stacks` and is not `in_turns` has no turns
    for single users and no racing actors.
    """
    if plan.problem.sparse_network() is None:
        return False
    in_whole_rounds = plan.schedule.stacks and not plan.schedule.in_turns
    really_sleeps = any(fault.seconds for fault in plan.faults)
    fare_alike = not (plan.is_uneven or really_sleeps)
    # These would need every user's strategy in the driver, in every round or at the start.
    is_watched = plan.stop.user_tolerance or plan.tracking or plan.problem.given_start is not None
    is_plain = in_whole_rounds and fare_alike and not is_watched
    return is_plain and _has_exact_links(plan) and _needs_only_sums(plan)


def _has_exact_links(plan: Plan) -> bool:
    """Whether no message is impaired, pruned or noisy, and measurements are not unicast."""
    link = plan.link
    is_impaired = any(own.impairs or own.prunes for own in link.by_kind.values())
    is_noisy = link.measurement_noise or link.pilot_limit
    return not (is_impaired or is_noisy or link.measuring.delivery == "unicast")


def _needs_only_sums(plan: Plan) -> bool:
    """Whether the method, and those who judge it, get by with the usual sums over neighbours.

    A judge measures the distance from a solution, and a `PricedJudge` needs only the prices for
    that. An auditor checks a run against a theorem, and needs all users' strategies.
    """
    method = plan.method
    script = plan.script
    has_usual_prices = len(script.messages) <= 1 and all(s.pairs is None for s in script.messages)
    has_usual_script = has_usual_prices and script.sounding is None and not script.in_step
    has_usual_judge = type(method.judge(plan.problem)) is PricedJudge
    has_usual_sums = method.stacks and not method.is_own and Can.LIST_CHANNELS not in method.needs
    if not (has_usual_sums and has_usual_script and has_usual_judge):
        return False
    return method.auditor(plan.problem) is None


@contextmanager
def open_host(plan: Plan, saved: Stored | None = None, say: Say = None) -> Iterator[Host]:
    """The plan's host, with its Ray. A checkpoint or a replay fixes its groups, or its regions."""
    group_ends = plan.schedule.recorded_groups or (saved and saved["groups"])
    regions = saved and saved.get("regions")
    on_ray = plan.engine.kind == "ray"
    with ray_session(plan.engine.address) if on_ray else nullcontext():
        if on_ray and not group_ends:
            regions = _region_count(plan)
        if regions:
            opening = _in_regions(plan, regions, say)
        else:
            opening = _in_groups(plan, groups_ending_at(group_ends) if group_ends else None, say)
        with opening as host:
            yield host


def _region_count(plan: Plan) -> int | None:
    """Into how many regions a new run on Ray is divided, or None if it is not."""
    from .ray_host import actor_count  # It imports Ray, which the session has to set up first.

    count = actor_count(plan)
    is_large = plan.problem.users >= FEWEST_IN_A_REGION * count
    return count if is_large and fits_regions(plan) else None


@contextmanager
def _in_groups(
    plan: Plan, groups: list[slice] | None, say: Say, makers: Callable[[int], Maker] | None = None
) -> Iterator[Host]:
    """Open a host with one batch for each group of nodes, and close it afterwards.

    With `groups` None, the host chooses them. `say` shows a line to the researcher, and `makers`
    gives the function that builds a group's batch, if that is not the usual one.
    """
    if plan.engine.kind == "local":
        yield LocalHost(plan, groups, makers=makers)
        return
    from .ray_host import RayHost  # It imports Ray, which the session has to set up first.

    host = RayHost(plan, groups, makers, say)
    try:
        host.start()
        yield host
    finally:
        host.close()


@contextmanager
def _in_regions(plan: Plan, regions: list[Array] | int, say: Say) -> Iterator[Host]:
    """A host with these regions' users, or with so many regions that are yet to be found."""
    from .partition import Partition, divide  # SciPy's graphs are slow to import.
    from .regional import RegionalHost, region_maker

    divisible = plan.problem.sparse_network()
    assert divisible is not None
    if isinstance(regions, int):
        regions = divide(divisible.network, regions)
    partition = Partition(divisible.network, regions)
    groups = groups_ending_at(np.cumsum([len(users) for users in regions]).tolist())
    with _in_groups(plan, groups, say, partial(region_maker, plan, partition)) as inner:
        yield RegionalHost(partition, inner)
