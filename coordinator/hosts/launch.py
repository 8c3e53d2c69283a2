"""Opening the host that a plan asks for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..plan import Plan
from .base import Host, groups_ending_at
from .local import LocalHost
from .ray_session import ray_session


@contextmanager
def open_host(plan: Plan, group_ends: Sequence[int] | None = None) -> Iterator[Host]:
    """A checkpoint or a replay fixes the groups by their ends."""
    group_ends = plan.recorded_groups or group_ends
    groups = None if group_ends is None else groups_ending_at(group_ends)
    if plan.engine.kind == "local":
        yield LocalHost(plan, groups)
        return
    with ray_session(plan.engine.address):
        from .ray_host import RayHost  # imports Ray, which the session has to set up first

        host = RayHost(plan, groups)
        try:
            host.start()
            yield host
        finally:
            host.close()
