"""The users as the coordinator reaches them: the calls that are under way, and what came of them.

Users live in groups of consecutive nodes, each of which is one batch on a host. The coordinator
also stands in for the air: it adds up their interference, and hands each receiver its part.

A node is a user or a shared resource. A batch computes its nodes together, and a host runs the
batches in this process or in Ray actors. A stack is many trials, or draws of a network, in the same
arrays.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from ...agents.calls import (
    Composed,
    ComposeRequest,
    MeasurementAnswer,
    UpdateAnswer,
    UpdateRequest,
)
from ...channels.signaling.frames import Frame
from ...channels.signaling.transport import Transport
from ...core.arrays import Array
from ...core.state import State, Stateful, Stored, common, require_names
from ..faults import Status
from ..hosts.base import Host
from ..plan import Plan


class Latest(State):
    """What the users' calls have returned so far. Arrays are [trial, node] unless they say so."""

    round: int = common(default=0)
    ready: Array  # It was alive at its last measurement.
    moving: Array  # Its last call was an update.
    finished: Array  # It has come to an end, under a method whose users do.
    seconds: Array  # its compute time
    air: Array = common()  # [receiver, scalars]: the interference from all groups
    air_by_group: list[Array] = common()  # each group's last full contribution to that
    observed: Mapping[str, Array] = (
        common()
    )  # For the record: "x" and more, each [trial·node, ...].
    outer_rounds: int = common(default=0)
    needs_measurement: bool = common(
        default=True
    )  # Transmitters have a use for the next measurement.


class PendingUpdate(NamedTuple):
    """An update that a group has been asked for, and that the coordinator has not yet taken in."""

    emits_in_full: bool  # This is false if the group returns only the change in its interference.
    answer: UpdateAnswer | None = None  # It is here once it has been fetched from the host.


class PendingMeasurement(NamedTuple):
    """A measurement that a group has been asked for, and that has not yet been taken in."""

    is_reported: bool  # Its utility reports are to be sent to the coordinator.
    answer: MeasurementAnswer | None = None


class Users(Stateful):
    """Each group has at most one call under way."""

    status: Status  # These are the faults that are in force in this round.

    def __init__(self, plan: Plan, host: Host, transport: Transport, status: Status) -> None:
        """Begin before round 0, with nothing on the air and no call under way."""
        self.plan = plan
        self.problem = plan.problem  # It loses trials when the stack does.
        self.host = host
        self.transport = transport
        self.groups = host.groups
        self.all_groups = range(len(host.groups))
        shape = status.alive.shape
        self.latest = Latest(
            ready=np.ones(shape, bool),
            moving=np.zeros(shape, bool),
            finished=np.zeros(shape, bool),
            seconds=np.zeros(shape),
            air=np.zeros(0),
            air_by_group=[np.zeros(0)] * len(host.groups),
            observed={},
        )
        self.pending: dict[int, PendingUpdate | PendingMeasurement] = {}  # by group
        self.rates: Array | None = None  # These are everyone's, if all have just measured.
        self.shortcuts: set[str] = set()  # What a researcher's method has read unbilled.
        self.set_status(status)
        self.open_round(0)

    @property
    def round(self) -> int:
        return self.latest.round

    @property
    def x(self) -> Array:
        """Every node's strategy, [trial·node, ...]."""
        return self.latest.observed["x"]

    @property
    def present(self) -> Array:
        """The nodes [trial, node] that have something to send in this round.

        They have measured, are on the air, and are not stragglers that miss this round.
        """
        return np.asarray(self.latest.ready & self.status.alive & ~self.status.dozing)

    def set_status(self, status: Status) -> None:
        """Work out who takes part under these faults. All the masks are [trial, node]."""
        self.status = status
        self.everyone: Array = np.ones(status.alive.shape, bool)
        # A resting user listens too, since it goes on checking its response.
        self.listening = status.alive & ~status.quit
        if self.plan.script.in_step:  # One that misses the shared reports cannot take part.
            self.listening = self.listening & status.reachable
        self.able = self.listening & ~status.resting

    def open_round(self, round_: int) -> None:
        """Start the counts of a round."""
        self.latest.round = round_
        self.updates = np.zeros(self.everyone.shape, int)  # [trial, node]
        self.solver_iterations = 0
        # This is the age of the oldest message that was acted on, in rounds.
        self.staleness = np.zeros(len(self.everyone), int)

    def members(self, groups: Sequence[int]) -> Array:
        """The nodes of these groups, as a mask [trial, node]."""
        if len(groups) == len(self.groups):
            return self.everyone
        members = ~self.everyone
        for group in groups:
            members[:, self.groups[group]] = True
        return members

    def finished_for_good(self) -> Array | None:
        """The trials [trial, 1] in which nobody will act again, or None if that cannot happen."""
        if not self.plan.finishes or self.plan.revises:
            return None
        return np.asarray((self.latest.finished | ~self.listening).all(1, keepdims=True))

    # Calls.

    def begin(self, start: int) -> None:
        """Ask all groups to put the strategies of this starting point on the air."""
        for group, nodes in enumerate(self.groups):
            alive = self.status.alive[:, nodes].ravel()
            trials = self.transport.trials
            self.host.submit(group, "begin", start, None if alive.all() else alive, trials)
            self.pending[group] = PendingUpdate(emits_in_full=True)

    def request_update(self, group: int, request: UpdateRequest) -> None:
        self.host.submit(group, "update", request)
        self.pending[group] = PendingUpdate(emits_in_full=request.channel_round is not None)

    def request_measurement(
        self, group: int, measured: Array, rows: Array | None, is_reported: bool
    ) -> None:
        """Hand a group's receivers `measured` [row, scalars]. With `rows`, only those read it."""
        self.host.submit(group, "measure", measured, self.round, rows)
        self.pending[group] = PendingMeasurement(is_reported)

    def compose(self, requests: Mapping[int, ComposeRequest]) -> list[Composed]:
        """Have these groups make the messages of a later exchange, and wait for those."""
        for group, request in requests.items():
            self.host.submit(group, "compose", request)
        return cast(list[Composed], self.host.results(list(requests)))

    def first_done(self) -> int:
        """Wait until some group has answered, and return its number."""
        fetched = [group for group, call in self.pending.items() if call.answer is not None]
        return min(fetched) if fetched else self.host.first_done()

    def fetch(self, groups: Sequence[int]) -> None:
        """Wait for the answers of these groups, and keep them until `collect` takes them in."""
        pending = self.pending
        awaited = [group for group in groups if group in pending and pending[group].answer is None]
        if not awaited:
            return
        for group, answer in zip(awaited, self.host.results(awaited), strict=True):
            call = pending[group]
            if isinstance(call, PendingUpdate):
                pending[group] = PendingUpdate(call.emits_in_full, cast(UpdateAnswer, answer))
            else:
                pending[group] = PendingMeasurement(
                    call.is_reported, cast(MeasurementAnswer, answer)
                )

    def collect(self, groups: Sequence[int]) -> dict[int, PendingMeasurement]:
        """Put these groups' updates on the air, and return their measurements, by group."""
        self.fetch(groups)
        measurements = {}
        has_full_emission = False
        for group in groups:
            call = self.pending.pop(group, None)
            if isinstance(call, PendingUpdate):
                self._take_update(group, call)
                has_full_emission |= call.emits_in_full
            elif call is not None:
                measurements[group] = call
        if has_full_emission:
            self.latest.air = np.concatenate(self.latest.air_by_group).sum(0)
        return measurements

    def _take_update(self, group: int, call: PendingUpdate) -> None:
        """Enter the interference, the strategies and the progress that a group has returned."""
        answer = call.answer
        assert answer is not None
        latest = self.latest
        nodes = self.groups[group]
        if call.emits_in_full:
            latest.air_by_group[group] = answer.air
        else:
            latest.air = latest.air + answer.air.sum(0)
        self._observe(nodes, answer.observed)

        self.updates[:, nodes] += latest.moving[:, nodes]
        self.solver_iterations += answer.solver_iterations
        self.shortcuts.update(answer.shortcuts)
        latest.outer_rounds = max(latest.outer_rounds, answer.outer_rounds)
        latest.needs_measurement = answer.needs_measurement
        if answer.finished is not None and self.plan.finishes:
            self._note_finished(nodes, answer.finished)

    def _observe(self, nodes: slice, observed: Mapping[str, Array]) -> None:
        """Enter one group's strategies among those of all."""
        if len(self.groups) == 1:
            self.latest.observed = observed
            return
        of_all = dict(self.latest.observed)
        for name, values in observed.items():
            if name not in of_all:
                of_all[name] = np.zeros((self.problem.nodes, *values.shape[1:]), values.dtype)
            of_all[name][nodes] = values
        self.latest.observed = of_all

    def _note_finished(self, nodes: slice, finished: Array) -> None:
        """A user tells the coordinator when it has finished, and when it has to go on after all."""
        before = self.latest.finished
        now = before.copy()
        now[:, nodes] = finished.reshape(len(now), -1)
        if (now != before).any():
            self.transport.notify(Frame.STOP, now & ~before, self.round)
            self.transport.notify(Frame.REJOIN, before & ~now, self.round)
            self.latest.finished = now

    # Its state. That includes the batches', which their host fetches.

    def to_stored(self) -> Stored:
        """The users' state for a checkpoint. This first waits for the calls that are under way."""
        self.fetch(self.all_groups)
        latest = self.latest.to_stored() | {"observed": dict(self.latest.observed)}
        pending = [_stored_call(group, call) for group, call in sorted(self.pending.items())]
        return {"latest": latest, "pending": pending, "batches": self.host.to_stored()}

    def restore_from(self, saved: Stored) -> None:
        require_names(self, saved, ["latest", "pending", "batches"])
        self.latest.restore_from(saved["latest"])
        self.pending = {call["group"]: _restored_call(call) for call in saved["pending"]}
        self.host.restore_from(saved["batches"])

    def keep(self, trials: Array) -> None:
        """Go on with only the trials at these places in the stack, here and on the host."""
        rows = self.problem.rows_of(trials)
        self.latest.keep(trials)
        self.latest.observed = {name: part[rows] for name, part in self.latest.observed.items()}
        self.problem = self.problem.take(trials)
        self.host.keep(self.problem.whole, rows)


def _stored_call(group: int, call: PendingUpdate | PendingMeasurement) -> Stored:
    """A call with its answer. Only a schedule without a barrier has any between two rounds."""
    assert call.answer is not None
    return call._asdict() | {"group": group, "answer": call.answer._asdict()}


def _restored_call(saved: Stored) -> PendingUpdate | PendingMeasurement:
    """An answered call from a checkpoint. Only that of an update has "emits_in_full"."""
    answer = saved["answer"]
    if "emits_in_full" in saved:
        require_names(PendingUpdate(True), answer, UpdateAnswer._fields)
        return PendingUpdate(saved["emits_in_full"], UpdateAnswer(**answer))
    require_names(PendingMeasurement(True), answer, MeasurementAnswer._fields)
    messages = Composed(*answer["messages"])
    return PendingMeasurement(
        saved["is_reported"], MeasurementAnswer(**answer | {"messages": messages})
    )
