"""The messages of a routed link that have been sent, and have yet to arrive.

A routed link follows each delivery on its own. A stream is what one encoder sends, and a route is
where one copy of it is held. In each trial there are `len(routes.source)` streams and
`len(routes.sender)` routes. A `Packet` holds the coded messages of some streams, and a `Moment` is
a round and a turn. A stack is the trials that are computed together.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Rows
from ...core.state import Stateful, Stored, require_names
from .link import Moment
from .routes import Routes
from .sender import Packet


class Parcel(NamedTuple):
    """Deliveries that were sent together and arrive together."""

    due: Moment
    sent_round: int
    routes: Array  # These index [trial, route] flattened, and ascend.
    packets: list[Packet]
    # Where users act on their own clocks, this has the time in ms for each of `routes`.
    usable_at: Array | None = None

    def part(self, mask: Array) -> "Parcel":
        """The deliveries that a mask like `routes` marks."""
        usable_at = None if self.usable_at is None else self.usable_at[mask]
        return self._replace(routes=self.routes[mask], usable_at=usable_at)


class InFlight(Stateful):
    """The parcels of one link, in the order in which they were sent."""

    def __init__(self, routes: Routes, trials: int) -> None:
        self.routes = routes
        self.trials = trials
        self.parcels: list[Parcel] = []

    def take_arrivals(self, now: Moment, time_ms: float | None) -> list[Parcel]:
        """Remove and return what is due. `time_ms` is given where users have their own clocks."""
        arrived = []
        still_flying = []
        for parcel in self.parcels:
            if parcel.due > now:
                still_flying.append(parcel)
            elif time_ms is None or parcel.usable_at is None:
                arrived.append(parcel)
            else:
                is_usable = parcel.usable_at <= time_ms
                if is_usable.any():
                    arrived.append(parcel.part(is_usable))
                if not is_usable.all():
                    still_flying.append(parcel.part(~is_usable))
        self.parcels = still_flying
        return arrived

    def to_stored(self) -> Stored:
        parcels = [
            parcel._asdict() | {"packets": [packet._asdict() for packet in parcel.packets]}
            for parcel in self.parcels
        ]
        return {"parcels": parcels}

    def restore_from(self, saved: Stored) -> None:
        require_names(self, saved, ["parcels"])
        self.parcels = []
        for parcel in saved["parcels"]:
            require_names(self, parcel, Parcel._fields)
            for packet in parcel["packets"]:
                require_names(self, packet, Packet._fields)
            packets = [Packet(**packet) for packet in parcel["packets"]]
            due = Moment(*parcel["due"])
            self.parcels.append(Parcel(**parcel | {"due": due, "packets": packets}))

    def keep(self, trials: Array) -> None:
        """Keep only the messages of these trials, which are numbered anew in this order."""
        new_place = np.full(self.trials, -1)  # Each trial's place in the smaller stack, or −1.
        new_place[trials] = np.arange(len(trials))
        self.trials = len(trials)
        self.parcels = [self._thinned(parcel, new_place) for parcel in self.parcels]

    def _thinned(self, parcel: Parcel, new_place: Array) -> Parcel:
        """What is left of a parcel for the trials that are kept.

        `new_place` [trial] has each trial's place in the smaller stack, or −1 if it is dropped.
        """
        packets = []
        for packet in parcel.packets:
            streams, kept = _renumbered(packet.streams, len(self.routes.source), new_place)
            if kept.any():
                thinned = packet._replace(
                    streams=streams,
                    sequence=packet.sequence[kept],
                    forms=None if packet.forms is None else packet.forms[kept],
                    payload=packet.payload[kept],
                    bits=packet.bits_of(kept),
                )
                packets.append(thinned)
        routes, kept = _renumbered(parcel.routes, len(self.routes.sender), new_place)
        return parcel.part(kept)._replace(routes=routes, packets=packets)


def _renumbered(indices: Rows, per_trial: int, new_place: Array) -> tuple[Array, Array]:
    """The flat indices into a smaller stack, and the mask of the old ones that are among them.

    `indices` are into [trial, per_trial] flattened. `new_place` [trial] has each trial's place in
    the smaller stack, or −1 if it is dropped.
    """
    trial, within_trial = np.divmod(np.asarray(indices), per_trial)
    kept = new_place[trial] >= 0
    return (new_place[trial] * per_trial + within_trial)[kept], kept
