"""A batch of neighbours in a sparse network, which keeps the air and the prices of its interior.

Its receivers are its own users' and then its ghosts'. A ghost is a user of another region that its
transmitters reach. Its border is those of its own users that are ghosts elsewhere. Only the
interference at ghosts and the prices of borders pass between regions.

The air is the interference at each receiver. The observer scores the run, and no user sees it.
`Uses` flags what a transmitter may know, and `Outgoing` holds the channels from some transmitters.
"""

from typing import NamedTuple, cast

import numpy as np

from ..channels.radio.network import Outgoing
from ..channels.signaling.prices import Prices
from ..core.arrays import Array
from ..core.state import State, Stored, common
from ..core.streams import Trials
from .batch import Batch
from .calls import Composed, MeasurementAnswer, UpdateAnswer, UpdateRequest
from .methods.base import AnyMethod
from .methods.script import Uses
from .problems.radio.users import RadioLocal
from .protocol import AnyLocal, Reading


class Findings(NamedTuple):
    """What the observer needs of each user. The last three are empty until the run's end."""

    utility: Array
    rate: Array
    violation: Array
    residual: Array
    gain: Array  # what its best response would gain
    size: Array  # the size of its utility, to compare that with
    spent: Array  # its transmit power


class Interior(State):
    """What a region keeps in place of the coordinator."""

    air: Array = common()  # [receiver, scalars]: the interference from its own transmitters
    quoted: Array = common()  # [own user, scalars]: the latest prices
    held: Array = common()  # [receiver, scalars]: the latest of those that were sent


class Region:
    """A host calls it as it would a `Batch`, but with the values at its boundary."""

    def __init__(
        self, users: AnyLocal, outgoing: Outgoing, border: Array, method: AnyMethod, uses: Uses
    ) -> None:
        """`users` have no channels yet. Those are in `outgoing`, and may still have to be drawn.

        `outgoing` counts receivers as the region does, and `border` lists rows of `users`.
        """
        radio_users = cast(RadioLocal[Reading], users)
        channel = radio_users.coupled(outgoing.with_values(np.asarray(outgoing.values)))
        self.local = radio_users.on_channels(channel)
        self.border = border
        self.batch = Batch(self.local, method, uses)
        self.size = len(users.nodes)
        self.interior = Interior(air=np.zeros(0), quoted=np.zeros(0), held=np.zeros(0))

    def _at_ghosts(self, answer: UpdateAnswer) -> UpdateAnswer:
        """Keep the interference, and pass on only that at the ghosts, [ghost, scalars]."""
        self.interior.air = answer.air[0]
        return answer._replace(air=self.interior.air[self.size :], observed={})

    def begin(self, start: int, trials: Trials) -> UpdateAnswer:
        """Forget all prices and begin start number `start`. The answer has the ghosts' air."""
        self.interior.quoted = np.zeros(0)
        self.interior.held = np.zeros(0)
        return self._at_ghosts(self.batch.begin(start, None, trials))

    def measure(self, foreign: Array, round_: int) -> MeasurementAnswer:
        """`foreign` is the other regions' interference at the border. Only its prices go back.

        `foreign` is [border user, scalars], and so are the messages of the answer.
        """
        measured = self.interior.air[: self.size].copy()
        measured[self.border] += foreign
        answer = self.batch.measure(measured, round_)
        self.interior.quoted = answer.messages.values
        return answer._replace(messages=Composed(self.interior.quoted[self.border]))

    def update(self, request: UpdateRequest, ghost_prices: Array, sent: Array) -> UpdateAnswer:
        """`ghost_prices` are the latest, and `sent` marks the receivers that have sent theirs.

        `ghost_prices` is [ghost, scalars] and `sent` is [receiver]. For a receiver that has not
        sent, the users keep its earlier price, or 0. The answer has the ghosts' air.
        """
        interior = self.interior
        latest = np.concatenate([interior.quoted, ghost_prices])
        if not sent.all():
            earlier = interior.held if interior.held.size else 0
            latest = np.where(sent[:, None], latest, earlier)
        interior.held = latest
        return self._at_ghosts(self.batch.update(request._replace(prices=Prices(latest))))

    def true_prices(self) -> Array:
        """The border's interference prices, for the observer. A method may send something else."""
        return self.local.price(self.batch.reading)[self.border]

    def findings(self, ghost_prices: Array | None, final: bool) -> Findings:
        """Judge the users at the ghosts' true prices or, without those, as selfish ones.

        `ghost_prices` is [ghost, scalars]. Each finding is [own user], and rates are in nats. The
        violation is relative to the user's limits, and the residual is its relative distance from
        stationarity. Only the `final` call works out gain, size and spent power.
        """
        users = self.local
        reading = self.batch.reading
        if ghost_prices is None:
            cost = users.selfish_cost(reading)
        else:
            cost = users.cost(reading, Prices(np.concatenate([users.price(reading), ghost_prices])))
        residual = users.residual(reading.x, users.gradient(reading), cost)
        violation = users.violation(reading.x)
        gain = size = spent = np.zeros(0)
        if final:
            gain, size = users.response_gains(reading, cost)
            spent = users.spent(reading.x)
        return Findings(reading.utility, reading.rate, violation, residual, gain, size, spent)

    def observed(self) -> dict[str, Array]:
        """The strategies, and whatever the method adds for the record."""
        progress = self.batch.method.progress_of(self.batch.state)
        return {"x": self.batch.reading.x, **progress.arrays}

    def to_stored(self) -> Stored:
        return self.batch.to_stored() | {"region": self.interior.to_stored()}

    def restore_from(self, saved: Stored) -> tuple[Array, Array]:
        """It returns what it last passed on: the ghosts' air and the border's prices."""
        self.batch.restore_from({name: part for name, part in saved.items() if name != "region"})
        interior = self.interior
        interior.restore_from(saved["region"])
        border_prices = interior.quoted[self.border] if len(interior.quoted) else interior.quoted
        return interior.air[self.size :], border_prices
