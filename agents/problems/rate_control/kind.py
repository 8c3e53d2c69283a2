"""The kind `rate-control`, and how it is built from a topology and its flows."""

from ....channels.source import refuse_other_keys
from ....core.errors import InputError
from ....core.keys import per_user
from ..kind import Built, Kind, Request
from .problem import RateControl

# These are the keys of `[channel]` that apply.
ROUTING_KEYS = {"file", "flows", "demands", "capacity", "directed", "length", "variable", "decimal"}
ROUTING_KEYS |= {"sheet", "columns", "select", "axes"}


def _build(request: Request) -> Built:
    """Read the network and route its flows. `problem.weights` multiplies the flows' own weights."""
    # The readers of topologies are slow to import, and a report on a run needs none of them.
    from ....channels.files.wired.routing import read_routing

    settings = request.settings
    refuse_other_keys("channel", request.channel, ROUTING_KEYS, "rate control")
    routing = read_routing(request.channel, request.streams.trial)

    factors = 1 if settings.weights is None else settings.weights
    weights = routing.weights * per_user("problem.weights", factors, len(routing.weights))
    if weights.min() <= 0:
        raise InputError(
            "problem.weights: a flow has the weight 0. Remove the flow, or raise its weight."
        )
    problem = RateControl(routing, weights, settings.congestion or 0.0)
    return Built(problem, settings, request.channel, routing.origin, [])


RATE_CONTROL = Kind(
    build=_build,
    keys=frozenset({"weights", "congestion"}),
    reads_topology=True,
    rate_owner="Flow",
    rate_unit="the capacities' unit",
    utility_unit="weighted log of 1 + rate",
)
