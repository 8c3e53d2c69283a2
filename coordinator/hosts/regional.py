"""A large sparse network on another host, as regions that pass only boundary values.

The coordinator sees one group of all users, whose prices and measurements have no scalars. It still
says who sends and who acts, and its transport counts their messages.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import cast

import numpy as np

from ...agents.calls import Composed, MeasurementAnswer, UpdateAnswer, UpdateRequest
from ...agents.region import Findings, Region
from ...channels.signaling.prices import NO_PRICES
from ...core.arrays import Array
from ...core.errors import RunError
from ...core.state import Stored
from ..plan import Plan
from .base import Host, Maker
from .partition import Partition, Share


class _FetchedOnDemand(Mapping[str, Array]):
    """The users' strategies, which stay in the regions until somebody looks."""

    def __init__(self, fetch: Callable[[], dict[str, Array]]) -> None:
        self._fetch = fetch

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        return self._fetch()

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)


def region_maker(plan: Plan, partition: Partition, number: int) -> Maker:
    """What builds the region with this number, where it is to live."""
    share = partition.shares[number]
    divided = plan.problem.sparse_network()
    assert divided is not None
    users = divided.users(share.users)
    outgoing = partition.outgoing(share)
    return partial(Region, users, outgoing, share.border, plan.method, plan.script.uses)


class RegionalHost(Host):
    """It passes each call on to all regions, and carries the values at their boundaries across.

    A border user is one that transmitters of other regions reach. To those regions it is a ghost.
    """

    border_air: Array  # [border user, scalars]: the interference from other regions
    border_prices: Array  # [border user, scalars]: the latest prices

    def __init__(self, partition: Partition, inner: Host) -> None:
        """`inner` has a `Region` for each share of the partition."""
        self.partition = partition
        self.inner = inner
        self.shares = partition.shares
        self.groups = [slice(0, len(partition.back))]
        self.regions = [share.users for share in self.shares]
        self._call_under_way: str | None = None

    @property
    def restarts(self) -> int:
        return self.inner.restarts

    def _joined(self, parts: Sequence[Array]) -> Array:
        """The regions' arrays [own user, ...] as one, in the order of the users' numbers."""
        whole = np.concatenate(parts)
        return whole[self.partition.back] if len(whole) else whole

    def _ask_all(
        self, name: str, arguments: Sequence[tuple[object, ...]] | None = None
    ) -> list[object]:
        """Call every region between two rounds, and wait for the answers."""
        if self._call_under_way:  # A call broke off, so the regions may not be at one point.
            raise RunError("the regions were stopped in mid-round.")
        self._call_under_way = name
        answers = self.inner.call_all(name, arguments or [()] * len(self.shares))
        self._call_under_way = None
        return answers

    def submit(self, group: int, name: str, *arguments: object) -> None:
        """Pass a call to the one apparent group on to all regions, each with its own part."""
        self._call_under_way = name
        if name == "update":
            request = cast(UpdateRequest, arguments[0])
            for number, share in enumerate(self.shares):
                self.inner.submit(number, name, *self._update_arguments(request, share))
        elif name == "measure":
            _, round_, _ = arguments
            for number, air in enumerate(
                np.split(self.border_air, self.partition.border_ends[:-1])
            ):
                self.inner.submit(number, name, air, round_)
        else:
            start, _, trials = arguments
            for number in range(len(self.shares)):
                self.inner.submit(number, "begin", start, trials)

    def _update_arguments(
        self, request: UpdateRequest, share: Share
    ) -> tuple[UpdateRequest, Array, Array]:
        """The arguments of `Region.update` for one region."""
        rows = share.users
        own_request = request._replace(
            prices=NO_PRICES,
            moving=request.moving[rows],
            able=request.able[rows],
            alive=request.alive[rows],
        )
        sent = request.prices.sent
        if sent is None:  # The method has no prices.
            sent = np.ones(len(request.moving), bool)
        own_sent = np.append(sent[rows], sent[share.ghosts])
        return own_request, self.border_prices[share.ghost_places], own_sent

    def results(self, groups: Sequence[int]) -> list[object]:
        """Wait for all regions, and join their answers into a list of one.

        `groups` is not needed, since the coordinator sees only one group.
        """
        answers = self.inner.results(range(len(self.shares)))
        was_measuring = self._call_under_way == "measure"
        self._call_under_way = None
        if was_measuring:
            return [self._one_measurement(cast(list[MeasurementAnswer], answers))]
        return [self._one_update(cast(list[UpdateAnswer], answers))]

    def _no_scalars(self) -> Array:
        """An empty array [user, 0], which stands in for values that stay in the regions."""
        return np.zeros((len(self.partition.back), 0))

    def _one_measurement(self, answers: list[MeasurementAnswer]) -> MeasurementAnswer:
        """Keep the borders' prices, and join the rest of the regions' answers."""
        self.border_prices = np.concatenate([answer.messages.values for answer in answers])
        return MeasurementAnswer(
            Composed(self._no_scalars()),
            reports=self._joined([answer.reports for answer in answers]),
            seconds=self._joined([answer.seconds for answer in answers]),
            rates=self._joined([cast(Array, answer.rates) for answer in answers]),
        )

    def _one_update(self, answers: list[UpdateAnswer]) -> UpdateAnswer:
        """Add up the interference at the borders, and join the rest of the regions' answers."""
        self._add_up([answer.air for answer in answers])
        finished = [answer.finished for answer in answers if answer.finished is not None]
        return UpdateAnswer(
            air=self._no_scalars()[None],
            observed=_FetchedOnDemand(self._observed),
            solver_iterations=sum(answer.solver_iterations for answer in answers),
            outer_rounds=max(answer.outer_rounds for answer in answers),
            needs_measurement=answers[0].needs_measurement,
            finished=self._joined(finished) if finished else None,
        )

    def _add_up(self, at_ghosts: Sequence[Array]) -> None:
        """Work out `border_air` from each region's interference at its ghosts."""
        self.border_air = np.zeros((self.partition.border_ends[-1], at_ghosts[0].shape[1]))
        for share, air in zip(self.shares, at_ghosts, strict=True):
            self.border_air[share.ghost_places] += air

    def _observed(self) -> dict[str, Array]:
        """Fetch the strategies "x", and whatever the method adds for the record, as [user, ...]."""
        parts = cast(list[dict[str, Array]], self._ask_all("observed"))
        return {name: self._joined([part[name] for part in parts]) for name in parts[0]}

    def findings(self, selfish: bool, final: bool) -> Findings:
        """What the observer needs of all users, as of their last measurement.

        Each array has a row for each user, with its utility, rate, constraint violation or distance
        from stationarity. `selfish` users are judged without prices. Only if `final` is set does it
        also have each user's possible gain and transmit power.
        """
        ghost_prices: list[Array | None] = [None] * len(self.shares)
        if not selfish:
            true_prices = np.concatenate(cast(list[Array], self._ask_all("true_prices")))
            ghost_prices = [true_prices[share.ghost_places] for share in self.shares]
        arguments = [(own, final) for own in ghost_prices]
        parts = cast(list[Findings], self._ask_all("findings", arguments))
        return Findings(*(self._joined(by_region) for by_region in zip(*parts, strict=True)))

    def to_stored(self) -> list[Stored]:
        return self.inner.to_stored()

    def restore_from(self, saved: list[Stored]) -> None:
        """Restore each region, and rebuild the boundary interference and prices from its answer."""
        answers = self._ask_all("restore_from", [(state,) for state in saved])
        passed_on = cast(list[tuple[Array, Array]], answers)
        self._add_up([at_ghosts for at_ghosts, _ in passed_on])
        self.border_prices = np.concatenate([prices for _, prices in passed_on])

    def kill(self, nodes: Array) -> None:
        """End the actors of the regions with a user that this mask [user] marks."""
        self.inner.kill(nodes[np.concatenate(self.regions)])

    def describe(self) -> Stored:
        return self.inner.describe() | {"regions": len(self.shares)}
