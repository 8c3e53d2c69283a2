"""Which faults are in force in each round.

A node is a user or a shared resource, and the users come first. A trial is one draw of a network,
and a stack is many that are computed together. `Trials` gives each trial its own random generator
for a name and some numbers.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.state import State, Stateful
from ..core.streams import Trials
from .settings import Fault

FOREVER = 2**62  # This is later than any round.
DEFAULT_SLOWDOWN = 4  # A straggler acts once in so many rounds.
COMINGS_AND_GOINGS = ("join", "leave")
UNEVEN = ("crash", "partition", *COMINGS_AND_GOINGS)  # These make listeners fare differently.


class Status(NamedTuple):
    """What the faults do to each node in one round. Each array is [trial, node]."""

    alive: Array  # It is on the air: it has neither crashed nor left.
    quit: Array  # It keeps its strategy, and still measures and sends.
    resting: Array  # It has stopped by its own tolerance, and may rejoin.
    slow: Array  # It is a straggler,
    dozing: Array  # which misses this round,
    sleep_seconds: Array  # or really sleeps so long in each update.
    side: Array  # This counts from 0, and is equal for nodes that no partition separates.
    expired: Array  # It has been gone for so long that its price is discarded.
    killed: Array  # Its actor is killed in this round.
    absent: Array  # It has left, or has yet to join.

    @property
    def frozen(self) -> Array:
        """Those that have stopped updating."""
        return np.asarray(self.quit | self.resting)

    @property
    def reachable(self) -> Array:
        """Those that get what the coordinator passes on from other users. It is on side 0."""
        return np.asarray(self.alive & (self.side == 0))


def check_fault(name: str, fault: Fault, users: int) -> None:
    """Refuse keys that contradict one another, or do not fit a network of so many users."""
    if fault.users is not None and fault.share is not None:
        raise InputError(f"{name}: gives both users and share. Keep one.")
    strikes_anyone = fault.rate is not None and fault.kind != "partition"
    if fault.users is None and fault.share is None and not strikes_anyone:
        raise InputError(f"{name}.users: is missing. List the users that the {fault.kind} strikes.")
    for user in fault.users or ():
        if not 0 <= user < users:
            raise InputError(f"{name}.users: there is no user {user}. Use 0 to {users - 1}.")
    if fault.until is not None and fault.until <= fault.round:
        raise InputError(f"{name}.until: {fault.until} is not after round {fault.round}. Raise it.")
    if fault.duration is not None and fault.rate is None:
        raise InputError(f"{name}.duration: needs rate. For a fault at fixed rounds, use until.")
    if fault.kind != "straggle" and (fault.factor or fault.seconds):
        raise InputError(f"{name}: factor and seconds are for 'straggle' only. Remove them.")
    if fault.kind == "join" and (fault.duration or fault.until):
        raise InputError(f"{name}: users join for good. For them to go again, add a 'leave'.")
    if fault.kind == "kill" and (fault.duration or (fault.until and fault.rate is None)):
        raise InputError(f"{name}: a kill is over at once. Remove until and duration.")


def target_count(fault: Fault, users: int) -> int:
    """How many of a network's users a fault can strike."""
    if fault.share is not None:
        return round(fault.share * users)
    return users if fault.users is None else len(set(fault.users))


def simulated(faults: tuple[Fault, ...], users: int) -> list[Fault]:
    """The faults that can change a run's result: those that strike someone, and are no kills."""
    return [fault for fault in faults if fault.kind != "kill" and target_count(fault, users)]


class FaultState(State):
    targets: Array  # [trial, fault, node]: those that each fault can strike
    ends: Array  # [trial, fault, node]: the first round that its last strike no longer affects
    down_for: Array  # [trial, node]: the rounds since it was last alive
    resting: Array  # [trial, node], as in `Status`. The stop rule sets it.


class Faults(Stateful):
    """The faults of a scenario, as they strike in each trial of a stack."""

    def __init__(
        self, faults: tuple[Fault, ...], users: int, nodes: int, trials: Trials, expiry: int
    ) -> None:
        """A crashed user's price expires after `expiry` rounds."""
        self.faults = faults
        self.trials = trials
        self.expiry = expiry
        targets = np.zeros((trials.count, len(faults), nodes), bool)
        for index in range(len(faults)):
            targets[:, index, :users] = self._draw_targets(index, users)
        self.state = FaultState(
            targets=targets,
            ends=np.zeros(targets.shape, int),
            down_for=np.zeros((trials.count, nodes), int),
            resting=np.zeros((trials.count, nodes), bool),
        )
        self._calm = _calm_status(trials.count, nodes)
        self._takes_users_down = any(fault.kind in UNEVEN for fault in faults)

        # A run does not converge before every scheduled event has had its effect.
        self.last_event = 0
        for fault in simulated(faults, users):
            price_expires = fault.round + (expiry if fault.kind == "crash" else 0)
            self.last_event = max(self.last_event, fault.until or 0, price_expires)

    def stateful_parts(self) -> Mapping[str, State]:
        return {"strikes": self.state}

    def keep(self, trials: Array) -> None:
        super().keep(trials)
        self._calm = _calm_status(*self.state.resting.shape)

    def _stream_numbers(self, index: int) -> tuple[int, int]:
        """What numbers a fault's random streams. Kills count apart, as they must change nothing.

        They are 1 for a kill or else 0, and the count of earlier faults in the same class.
        """
        is_kill = self.faults[index].kind == "kill"
        earlier = sum((fault.kind == "kill") == is_kill for fault in self.faults[:index])
        return int(is_kill), earlier

    def _draw_targets(self, index: int, users: int) -> Array:
        """The users [trial, user] that this fault can strike."""
        fault = self.faults[index]
        targets = np.zeros((self.trials.count, users), bool)
        if fault.share is None:
            targets[:, slice(None) if fault.users is None else list(fault.users)] = True
            return targets
        for trial, rng in enumerate(self.trials("fault share", *self._stream_numbers(index))):
            targets[trial, rng.permutation(users)[: target_count(fault, users)]] = True
        return targets

    def enter(self, round_: int) -> Status:
        """Advance to a round, and return its status. Call it once for each round, in order."""
        for index in range(len(self.faults)):
            self._strike(index, round_)
        if self._takes_users_down:
            self.state.down_for = (self.state.down_for + 1) * ~self.status(round_).alive
        return self.status(round_)

    def _strike(self, index: int, round_: int) -> None:
        """Let a fault strike, if this is its round or its chance comes up."""
        fault = self.faults[index]
        targets = self.state.targets[:, index]
        ends = self.state.ends[:, index]
        usual_end = round_ + 1 if fault.kind == "kill" else FOREVER
        if fault.rate is None:
            if round_ == max(fault.round, 1):
                ends[targets] = fault.until or usual_end
        elif fault.round <= round_ < (fault.until or FOREVER):
            # The users of a partition split off as one group, so one draw serves them all.
            count = 1 if fault.kind == "partition" else targets.shape[1]
            draws = self.trials.uniform(count, "fault", *self._stream_numbers(index), round_)
            is_struck = (draws < fault.rate) & targets & (ends <= round_)
            ends[is_struck] = round_ + fault.duration if fault.duration else usual_end

    def status(self, round_: int) -> Status:
        """What is in force in the present round. Without faults, it stays the same object."""
        status = self._calm
        if status.resting is not self.state.resting:
            status = self._calm = status._replace(resting=self.state.resting)
        for index in range(len(self.faults)):
            status = self._with_fault(status, index, round_)
        return status

    def _with_fault(self, status: Status, index: int, round_: int) -> Status:
        """The nodes' status, with what fault number `index` does to them in this round added."""
        fault = self.faults[index]
        struck = self.state.ends[:, index] > round_
        if fault.kind == "quit":
            return status._replace(quit=status.quit | struck)
        if fault.kind == "kill":
            return status._replace(killed=status.killed | struck)
        if fault.kind == "crash":
            expired = status.expired | (self.state.down_for > self.expiry)
            return status._replace(alive=status.alive & ~struck, expired=expired)
        if fault.kind == "partition":  # Each side so far splits in two, and all are renumbered.
            halves = 2 * status.side + struck
            side = np.array([np.unique(own, return_inverse=True)[1] for own in halves])
            return status._replace(side=side)
        if fault.kind in COMINGS_AND_GOINGS:
            gone = struck if fault.kind == "leave" else self.state.targets[:, index] & ~struck
            return status._replace(
                alive=status.alive & ~gone,
                expired=status.expired | gone,
                absent=status.absent | gone,
            )
        factor = fault.factor or (1 if fault.seconds else DEFAULT_SLOWDOWN)
        misses_round = (round_ - fault.round + 1) % factor != 0
        return status._replace(
            slow=status.slow | struck,
            dozing=status.dozing | (struck & misses_round),
            sleep_seconds=status.sleep_seconds + struck * (fault.seconds or 0),
        )

    def due_back(self, round_: int) -> Array:
        """The nodes [trial, node] that are struck by a fault that will end."""
        ends = self.state.ends
        return np.asarray(((ends > round_) & (ends < FOREVER)).any(1))


def _calm_status(trials: int, nodes: int) -> Status:
    """The status of a round without faults."""
    nobody = np.zeros((trials, nodes), bool)
    return Status(
        alive=~nobody,
        quit=nobody,
        resting=nobody,
        slow=nobody,
        dozing=nobody,
        sleep_seconds=np.zeros(nobody.shape),
        side=np.zeros(nobody.shape, int),
        expired=nobody,
        killed=nobody,
        absent=nobody,
    )
