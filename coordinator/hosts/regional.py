"""A large sparse network on another host, as regions that pass only boundary values.

The coordinator sees one group of all users, whose prices and measurements have no scalars. It still
says who sends and who acts, and its transport counts their messages.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import cast

import numpy as np

from ...agents.batch import Emission, Quote, Turn
from ...agents.problems.radio import RadioProblem
from ...agents.problems.radio_users import Limits
from ...agents.region import Findings, Region
from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.errors import RunError
from ...core.state import Stored
from ..plan import Plan
from .base import Host, Maker
from .partition import Partition, Share

NO_PRICES = Prices(np.zeros((0, 0)))


class _Shown(Mapping[str, Array]):
    """The strategies stay in the regions until somebody looks."""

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
    """What builds a region where it is to live."""
    share, problem = partition.shares[number], cast(RadioProblem[Limits], plan.problem)
    users = problem.uncoupled(share.users)
    return partial(Region, users, partition.outgoing(share), share.border, plan.method)


class RegionalHost(Host):
    foreign: Array  # [border user, scalars]: the interference from other regions
    quoted: Array  # [border user, scalars]: the latest prices
    _under_way = False

    def __init__(self, partition: Partition, inner: Host) -> None:
        """`inner` has a `Region` for each share."""
        self.partition, self.inner, self.shares = partition, inner, partition.shares
        self.groups, self._all = [slice(0, len(partition.back))], range(len(self.shares))
        self.regions, self._quoting = [share.users for share in self.shares], False

    @property
    def restarts(self) -> int:
        return self.inner.restarts

    def _joined(self, parts: Sequence[Array]) -> Array:
        """Each region's rows, in the order of the users' numbers."""
        whole = np.concatenate(parts)
        return whole[self.partition.back] if len(whole) else whole

    def _ask(
        self, name: str, arguments: Sequence[tuple[object, ...]] | None = None
    ) -> list[object]:
        if self._under_way:  # a call broke off, so the regions may not be at one point
            raise RunError("the regions were stopped in mid-round.")
        self._under_way = True
        answers = self.inner.call_all(name, arguments or [()] * len(self.shares))
        self._under_way = False
        return answers

    def _turn(self, turn: Turn, share: Share) -> tuple[Turn, Array, Array]:
        assert turn.prices.sent is not None
        rows, sent = share.users, turn.prices.sent
        own = turn._replace(
            prices=NO_PRICES, moving=turn.moving[rows], able=turn.able[rows], alive=turn.alive[rows]
        )
        return own, self.quoted[share.ghost_places], np.append(sent[rows], sent[share.ghosts])

    def submit(self, group: int, name: str, *arguments: object) -> None:
        self._quoting, self._under_way = name == "measure", True
        foreign = np.split(self.foreign, self.partition.border_ends[:-1]) if self._quoting else []
        for number, share in enumerate(self.shares):
            if name == "respond":
                self.inner.submit(number, name, *self._turn(cast(Turn, arguments[0]), share))
            elif name == "measure":
                self.inner.submit(number, name, foreign[number], arguments[1])
            else:
                start, _, trials = arguments
                self.inner.submit(number, name, start, trials)

    def _add_up(self, at_ghosts: Sequence[Array]) -> None:
        self.foreign = np.zeros((self.partition.border_ends[-1], at_ghosts[0].shape[1]))
        for share, air in zip(self.shares, at_ghosts, strict=True):
            self.foreign[share.ghost_places] += air

    def _shown(self) -> dict[str, Array]:
        parts = cast(list[dict[str, Array]], self._ask("shown"))
        return {name: self._joined([part[name] for part in parts]) for name in parts[0]}

    def results(self, groups: Sequence[int]) -> list[object]:
        answers, nothing = self.inner.results(self._all), np.zeros((len(self.partition.back), 0))
        self._under_way = False
        if self._quoting:
            prices, reports, seconds, rates, *_ = zip(*cast(list[Quote], answers), strict=True)
            self.quoted = np.concatenate(prices)
            return [Quote(nothing, *map(self._joined, (reports, seconds, rates)))]
        air, _, iterations, outer, needs, finished, _ = zip(
            *cast(list[Emission], answers), strict=True
        )
        self._add_up(air)
        done = None if finished[0] is None else self._joined(finished)
        shown = _Shown(self._shown)
        return [Emission(nothing[None], shown, sum(iterations), max(outer), needs[0], done)]

    def findings(self, selfish: bool, final: bool) -> Findings:
        """Of the last measurement."""
        ghosts: list[Array | None] = [None] * len(self.shares)
        if not selfish:
            prices = np.concatenate(cast(list[Array], self._ask("true_prices")))
            ghosts = [prices[share.ghost_places] for share in self.shares]
        parts = cast(list[Findings], self._ask("findings", [(own, final) for own in ghosts]))
        return Findings(*map(self._joined, zip(*parts, strict=True)))

    def snapshot(self) -> list[Stored]:
        return self.inner.snapshot()

    def restore(self, saved: list[Stored]) -> None:
        passed = cast(list[tuple[Array, Array]], self._ask("restore", [(one,) for one in saved]))
        at_ghosts, prices = zip(*passed, strict=True)
        self._add_up(at_ghosts)
        self.quoted = np.concatenate(prices)

    def kill(self, nodes: Array) -> None:
        self.inner.kill(nodes[np.concatenate(self.regions)])

    def describe(self) -> Stored:
        return self.inner.describe() | {"regions": len(self.shares)}
