"""The transport that every message crosses: one link for each flow, and one ledger."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, flat
from ...core.streams import Trials
from . import frames
from .codecs import BatchCodec
from .frames import COORDINATOR, Frame
from .impairments import Delay, Loss, Moment, RelativeNoise
from .ledger import Ledger
from .link import Link, Repeats
from .prices import Prices
from .routes import Pairs, Routes
from .sending import EXACT_CODEC, Sender
from .settings import LinkSettings
from .sure_link import SureLink

PERFECT = LinkSettings()


@dataclass(frozen=True)
class Flow:
    """Messages of one kind."""

    frame: Frame
    pairs: Pairs
    nodes: int
    sizes: Array | None = None  # [node], in scalars; None where the messages tell
    wanted: Array | None = None  # [pair]: those that listen, if not all
    in_turns: bool = False  # sent only for the listeners whose turn it is
    uneven: bool = False  # something besides the link can make its listeners fare differently
    changes_are_known: bool = False  # listeners can tell when a message must have changed

    @classmethod
    def one_to_one(cls, frame: Frame, nodes: int, sizes: Array | None = None) -> "Flow":
        """Each node has one listener: its own transmitter, or the coordinator."""
        return cls(frame, Pairs(np.arange(nodes), np.arange(nodes)), nodes, sizes)

    def routes(self, settings: LinkSettings) -> Routes:
        sends = np.ones(self.nodes, bool) if self.sizes is None else self.sizes > 0
        unicast, shared = (
            settings.delivery == "unicast",
            not (self.uneven or settings.impairs_listeners),
        )
        addressed = unicast and self.in_turns
        return Routes(
            self.pairs, sends, self.wanted, shared=shared, unicast=unicast, addressed=addressed
        )


class Transport:
    def __init__(
        self,
        trials: Trials,
        ledger: Ledger,
        prices: Flow,
        measurement_sizes: Array,
        settings: LinkSettings,
        codec: BatchCodec,
    ) -> None:
        self.trials, self.ledger, self.settings = trials, ledger, settings
        nodes, self.in_turns = prices.nodes, prices.in_turns
        self.may_miss = prices.uneven or settings.may_miss
        self.prices = self._open(prices, settings, codec)
        self.measurements = SureLink(Frame.MEASUREMENT, nodes, measurement_sizes, ledger)
        self.reports = SureLink(Frame.REPORT, nodes, None, ledger)
        self.shared_reports = SureLink(Frame.SHARED_REPORTS, 1, None, ledger)

    def _open(
        self, flow: Flow, settings: LinkSettings = PERFECT, codec: BatchCodec = EXACT_CODEC
    ) -> Link:
        sender = Sender(
            flow.frame, flow.sizes, flow.routes(settings), codec, self.ledger, settings.threshold
        )
        if settings is PERFECT:
            return Link(sender, self.notify)
        rates = settings.loss_rates(flow.nodes)
        loss = (
            Loss(self.trials, rates[flow.pairs], settings.burst) if np.any(settings.loss) else None
        )
        delay = Delay(self.trials, *settings.delays) if settings.delays[1] else None
        size = settings.relative_noise
        repeats = Repeats(
            settings.refresh if flow.uneven or settings.may_miss else None,
            flow.changes_are_known and settings.threshold == 0,
        )
        noise = RelativeNoise(self.trials, size) if size else None
        return Link(sender, self.notify, loss, delay, noise, repeats)

    def notify(self, frame: Frame, counts: Array, round_: int) -> None:
        """Messages that say everything by their type: so many from each node, [trial, node], or
        from the coordinator, [trial].
        """
        if counts.ndim == 1:
            senders = np.full(np.add.reduce(counts), COORDINATOR)
        else:
            senders = np.repeat(np.arange(counts.size) % counts.shape[1], counts.ravel() * 1)
        if len(senders):
            encoded = frames.encode(frame, senders, round_, np.empty((len(senders), 0), np.uint8))
            self.ledger.bill(frame, counts, 0, 0, encoded.itemsize)

    def held_prices(self, error_scalars: int, now: Moment) -> Prices:
        """What the nodes of all trials hold. `error_scalars` is the size of the total that a user
        pays.
        """
        held, routes, error = self.prices.held, self.prices.routes, None
        if self.settings.noise and held.values.shape[2]:
            shape = (routes.nodes, error_scalars)
            draws = [rng.standard_normal(shape) for rng in self.trials("price noise", *now)]
            error = self.settings.noise * np.concatenate(draws)
        forms = flat(held.forms) if self.prices.sender.sizes is None else None
        if routes.shared:
            return Prices(flat(held.values), error=error, forms=forms)
        senders, starts, trials = routes.sender, routes.starts, len(held.due)
        if trials > 1:
            firsts = len(senders) * np.arange(trials)[:, None] + starts[:-1]
            senders, starts = np.tile(senders, trials), np.append(firsts, trials * len(senders))
        return Prices(flat(held.values), senders, starts, error, forms)

    def most_price_bits(self, waiting: Array) -> int:
        """An upper bound on the payload bits that it takes for every user to act once."""
        routes, once = self.prices.routes, self.prices.sender.most_bits(self.may_miss, waiting)
        return int(once @ routes.audience if self.in_turns and not routes.addressed else once.sum())

    def keep(self, trials: Array) -> None:
        for part in (
            self.prices,
            self.measurements,
            self.reports,
            self.shared_reports,
            self.ledger,
        ):
            part.keep(trials)
