"""Which faults are in force in each round."""

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.streams import Streams
from .settings import Fault

FOREVER = 2**62
DEFAULT_SLOWDOWN = 4


class Status(NamedTuple):
    """Each array is [nodes]."""

    alive: Array
    quit: Array
    resting: Array  # has stopped by its own tolerance, and may rejoin
    slow: Array
    dozing: Array  # a straggler that misses this round
    pause: Array  # seconds that each update really sleeps
    side: Array  # equal for nodes that no partition separates
    expired: Array  # crashed long enough ago for its price to be discarded
    killed: Array

    @property
    def frozen(self) -> Array:
        return np.asarray(self.quit | self.resting)


def _check(name: str, fault: Fault, users: int) -> None:
    if fault.users is not None and fault.share is not None:
        raise InputError(f"{name}: gives both users and share. Keep one.")
    everyone = fault.rate is not None and fault.kind != "partition"
    if fault.users is None and fault.share is None and not everyone:
        raise InputError(f"{name}.users: is missing. List whom the {fault.kind} strikes.")
    for user in fault.users or ():
        if not 0 <= user < users:
            raise InputError(f"{name}.users: there is no user {user}. Use 0 to {users - 1}.")
    if fault.until is not None and fault.until <= fault.round:
        raise InputError(f"{name}.until: {fault.until} is not after round {fault.round}. Raise it.")
    if fault.duration is not None and fault.rate is None:
        raise InputError(f"{name}.duration: goes with rate. For set rounds, use until.")
    if fault.kind != "straggle" and (fault.factor or fault.seconds):
        raise InputError(f"{name}: factor and seconds are for 'straggle' only. Remove them.")
    if fault.kind == "kill" and (fault.duration or (fault.until and fault.rate is None)):
        raise InputError(f"{name}: a kill is over at once. Remove until and duration.")


class Faults:
    def __init__(
        self, faults: tuple[Fault, ...], users: int, nodes: int, streams: Streams, expiry: int
    ) -> None:
        self.faults, self.users, self.streams, self.expiry = faults, users, streams, expiry
        self.targets = np.zeros((len(faults), nodes), bool)
        # A kill must change nothing, so kills are numbered apart from the other faults' streams.
        self.numbers = [
            (
                int(fault.kind == "kill"),
                sum((f.kind == "kill") == (fault.kind == "kill") for f in faults[:i]),
            )
            for i, fault in enumerate(faults)
        ]
        for index, fault in enumerate(faults):
            _check(f"fault[{index}]", fault, users)
            chosen: Any = range(users) if fault.users is None else fault.users
            if fault.share is not None:
                order = streams("fault share", *self.numbers[index]).permutation(users)
                chosen = order[: round(fault.share * users)]
            self.targets[index, list(chosen)] = True
        self.ends = np.zeros((len(faults), nodes), int)  # the first round that each strike spares
        self.down_for = np.zeros(nodes, int)
        self.retired = np.zeros(nodes, bool)  # by their own tolerance
        nobody, zeros = np.zeros(nodes, bool), np.zeros(nodes, int)
        self.calm = Status(
            ~nobody, nobody, nobody, nobody, nobody, zeros * 0.0, zeros, nobody, nobody
        )
        simulated = [f for f, hit in zip(faults, self.targets, strict=True) if hit.any()]
        simulated = [fault for fault in simulated if fault.kind != "kill"]
        self.uneven = any(fault.kind in ("crash", "partition") for fault in simulated)
        self.only_quits = all(fault.kind == "quit" for fault in simulated)
        # A run does not converge before every scheduled event has had its effect.
        self.last_event = max(
            (max(f.until or 0, f.round + expiry * (f.kind == "crash")) for f in simulated),
            default=0,
        )

    def _strike(self, index: int, fault: Fault, round_: int) -> None:
        targets, ends = self.targets[index], self.ends[index]
        brief = round_ + 1 if fault.kind == "kill" else FOREVER
        if fault.rate is None:
            if round_ == max(fault.round, 1):
                ends[targets] = fault.until or brief
        elif fault.round <= round_ < (fault.until or FOREVER):
            draws = 1 if fault.kind == "partition" else len(targets)  # a group splits off as one
            hit = self.streams("fault", *self.numbers[index], round_).random(draws) < fault.rate
            end = round_ + fault.duration if fault.duration else brief
            ends[hit & targets & (ends <= round_)] = end

    def enter(self, round_: int) -> Status:
        """Advance to a round. Call it once for each round, in order."""
        for index, fault in enumerate(self.faults):
            self._strike(index, fault, round_)
        if self.uneven:
            self.down_for = (self.down_for + 1) * ~self.status(round_).alive
        return self.status(round_)

    def status(self, round_: int) -> Status:
        if not self.faults:
            return self.calm._replace(resting=self.retired)
        alive, quit_, _, slow, dozing, pause, side, _, killed = self.calm
        for fault, struck in zip(self.faults, self.ends > round_, strict=True):
            if fault.kind == "quit":
                quit_ = quit_ | struck
            elif fault.kind == "crash":
                alive = alive & ~struck
            elif fault.kind == "partition":
                side = np.unique(2 * side + struck, return_inverse=True)[1]
            elif fault.kind == "kill":
                killed = killed | struck
            else:
                factor = fault.factor or (1 if fault.seconds else DEFAULT_SLOWDOWN)
                slow, pause = slow | struck, pause + struck * (fault.seconds or 0)
                dozing = dozing | (struck & ((round_ - fault.round + 1) % factor != 0))
        expired = self.down_for > self.expiry
        return Status(alive, quit_, self.retired, slow, dozing, pause, side, expired, killed)

    def snapshot(self) -> dict[str, Any]:
        return {"ends": self.ends, "down_for": self.down_for, "retired": self.retired}

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
