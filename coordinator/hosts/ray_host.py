"""Users in Ray actors.

An actor that dies or hangs is replaced. The new one gets the batch's last snapshot and the calls
made since; batches are deterministic, so it ends up exactly where the old one was.
"""

import logging
import os
import pickle
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
import ray

from ...agents.batch import Batch
from ...core.arrays import Array
from ...core.errors import InputError, RunError
from ...core.state import Stored
from ..plan import Plan
from . import ray_internals
from .actor import UserActor, message, pack, show
from .base import Host, Maker, groups_ending_at, name_users
from .head import KNOCK_SECONDS, ClusterLostError, ask_head
from .lines import CallError, Line, RayLine, fetch, first_ready, open_line, receive_all
from .ray_session import is_connected, is_embedded, working_nodes
from .shipping import runtime_env

USERS_PER_CPU = 8  # beyond this, `actors = "auto"` packs
ACTOR_CPU = 0.01  # actors mostly wait, and the survivors of a lost node must fit on the others
ACTOR_BYTES = 60_000_000
JOURNAL_CALLS, JOURNAL_BYTES = 64, 20_000_000  # a snapshot is taken when either is reached
ATTEMPTS = 3
START_SECONDS = 120
ROOM_SECONDS = 3  # for Ray to free the share of a dead actor


@dataclass
class Seat:
    """One group's actor, and what it takes to replace it."""

    line: Line = field(init=False)  # once it has an actor
    actor: Any = None
    node: str = ""
    whereabouts: Any = None  # the actor's first call, which says where Ray has put it
    pid: int = 0
    snapshot: Stored | None = None
    journal: list[bytes] = field(default_factory=list)  # calls since the snapshot
    journal_bytes: int = 0
    reply: bytes | None = None  # if it was fetched before it was asked for
    deadline: float = 0.0


def actor_count(plan: Plan) -> int:
    cpus = max(int(sum(node["Resources"]["CPU"] for node in working_nodes())), 1)
    wanted, users = plan.engine.actors, plan.problem.users
    if wanted == "auto":
        return 1 if plan.script.central else users if users <= USERS_PER_CPU * cpus else cpus
    return users if wanted == "per-user" else min(int(wanted), users)


def _groups(plan: Plan) -> list[slice]:
    """Users in equal groups. Resources get one more actor."""
    users, nodes, count = plan.problem.users, plan.problem.nodes, actor_count(plan)
    ends = [users * (group + 1) // count for group in range(count)]
    return groups_ending_at([nodes] if count == 1 else ends + [nodes] * (nodes > users))


def _room() -> int:
    """For how many more actors."""
    free = ask_head(ray.cluster_resources if is_embedded() else ray.available_resources)
    return int(min(free.get("CPU", 0) / ACTOR_CPU + 0.5, free.get("memory", 0) / ACTOR_BYTES))


def _check_capacity(actors: int) -> None:
    for _ in range(10):  # the actors of a run that just ended take a moment to free theirs
        if (room := _room()) >= actors:
            return
        time.sleep(0.5)
    raise InputError(
        f"engine.actors: Ray has free CPU and memory for {room} actors, and {actors} are needed. "
        "Lower engine.actors, or add a node."
    )


class RayHost(Host):
    def __init__(
        self,
        plan: Plan,
        groups: list[slice] | None = None,
        makers: Callable[[int], Maker] | None = None,
        say: Callable[[str], None] | None = None,
    ) -> None:
        """With `makers`, each actor builds what it runs, and a group is only so many users."""
        self.plan, self.makers, self._restarts = plan, makers, 0
        self.say = say or logging.getLogger(__name__).warning
        self.groups = groups or _groups(plan)
        _check_capacity(len(self.groups))
        self.seats = [Seat() for _ in self.groups]
        self.remote_class: Any = ray.remote(UserActor)
        self.bytes = 0
        self.nodes_used: set[str] = set()
        self._last_done = 0
        self._lost: ClusterLostError | None = None  # once calls were given up halfway

    @property
    def restarts(self) -> int:
        return self._restarts

    def start(self) -> None:
        nodes = working_nodes()
        loading = [self._create(group, nodes) for group in range(len(self.groups))]
        deadline = time.monotonic() + START_SECONDS + 2 * len(loading)
        for group, (seat, reference) in enumerate(zip(self.seats, loading, strict=True)):
            try:
                self._await_place(group, max(deadline, time.monotonic() + 1))
                seat.pid = fetch(reference, max(deadline, time.monotonic() + START_SECONDS))
                seat.line = self._line(seat)
            except CallError as error:
                self._recover(group, error)

    def _line(self, seat: Seat) -> Line:
        """Only Ray's own calls run in the main thread, which a researcher's code may need."""
        if self.plan.has_own_code:
            return RayLine(seat.actor)
        return open_line(seat.actor, seat.node, self.plan.engine.timeout)

    def _deadline(self) -> float:
        return time.monotonic() + self.plan.engine.timeout

    def _create(self, group: int, nodes: list[dict[str, Any]]) -> Any:
        """Without nodes the actor waits for one, which is how an autoscaler learns of the need."""
        seat = self.seats[group]
        load = self.makers(group) if self.makers else self._batch(group)
        # On an embedded Ray, a reserved share would only keep out another thread's sweep.
        cpus = 0 if is_embedded() else ACTOR_CPU
        options = {"num_cpus": cpus, "runtime_env": runtime_env(load) or None}
        seat.node, seat.pid = nodes[group % len(nodes)]["NodeID"] if nodes else "", 0
        if nodes:
            options["scheduling_strategy"] = ray_internals.near(seat.node)
        seat.actor = ask_head(self.remote_class.options(enable_task_events=False, **options).remote)
        seat.line, seat.whereabouts = RayLine(seat.actor), seat.actor.node.remote()
        return seat.actor.load.remote(*pack(load))

    def _batch(self, group: int) -> Batch:
        plan = self.plan
        return Batch(plan.problem.local(self.groups[group]), plan.method, plan.script.uses)

    def _await_place(self, group: int, deadline: float) -> None:
        """Until the new actor answers. The time without any room for it has its own limit."""
        seat, patience = self.seats[group], self.plan.engine.timeout
        asked, began, full_since = seat.whereabouts, time.monotonic(), None
        while not ray.wait([asked], timeout=KNOCK_SECONDS)[0]:
            now = time.monotonic()
            if _room() or now - began < ROOM_SECONDS:
                if now > deadline + patience * (full_since is not None):
                    break
            elif full_since is None:
                full_since = now
                self.say(
                    f"Ray has no room for the actor of {self._who(group)}. Waiting up to "
                    f"{patience:g} seconds (engine.timeout) for a node."
                )
            elif now - full_since > patience:
                raise ClusterLostError(
                    f"{self._who(group)}: Ray has had no room for its actor for {patience:g} "
                    "seconds. Add a node."
                )
        seat.node = fetch(asked, time.monotonic() + KNOCK_SECONDS)
        self.nodes_used.add(seat.node)

    def _who(self, group: int) -> str:
        rows = self.groups[group]
        return f"region {group}" if self.makers else name_users(range(rows.start, rows.stop))

    def submit(self, group: int, name: str, *arguments: object) -> None:
        if self._lost is not None:  # a late reply would be taken for that of this call
            raise self._lost
        seat = self.seats[group]
        due = len(seat.journal) >= JOURNAL_CALLS or seat.journal_bytes >= JOURNAL_BYTES
        request = message((name, arguments, due))
        seat.journal.append(request)
        seat.journal_bytes += len(request)
        seat.line.send(request)
        seat.deadline = self._deadline()

    def results(self, groups: Sequence[int]) -> list[object]:
        awaited = [group for group in groups if self.seats[group].reply is None]
        self._await(awaited, self._deadline())
        # All replies are taken before any error is raised, or the next call would get an old one.
        answers = [self._open(self.seats[group]) for group in groups]
        for answer in answers:
            if isinstance(answer, RunError):
                raise answer
        return answers

    def _await(self, groups: Sequence[int], deadline: float) -> None:
        try:
            replies = receive_all([self.seats[group].line for group in groups], deadline)
            for group, reply in zip(groups, replies, strict=True):
                self.seats[group].reply = (
                    self._recover(group, reply) if isinstance(reply, CallError) else reply
                )
        except ClusterLostError as error:
            self._lost = error
            raise

    def _open(self, seat: Seat) -> object:
        reply, seat.reply = seat.reply, None
        assert reply is not None
        self.bytes += len(reply) + len(seat.journal[-1])
        answer, snapshot, printed = pickle.loads(reply)
        show(printed)
        if snapshot is not None and not isinstance(answer, RunError):
            seat.snapshot, seat.journal, seat.journal_bytes = snapshot, [], 0
        return answer

    def first_done(self) -> int:
        """Of several that are done, the next in turn, so that none is starved."""
        order = np.roll(np.arange(len(self.seats)), -self._last_done - 1).tolist()
        first = min(order, key=lambda group: self.seats[group].deadline)
        deadline = self.seats[first].deadline
        ready = first_ready([self.seats[group].line for group in order], deadline)
        self._last_done = first if ready is None else order[ready]
        if ready is None:
            self._await([first], deadline)
        return self._last_done

    def _recover(self, group: int, error: CallError) -> bytes | None:
        """Replace the actor, and return the reply to its last call.

        The calls are repeated through Ray, which can tell why an actor died.
        """
        seat = self.seats[group]
        for _ in range(ATTEMPTS):
            if error.in_code:
                break
            self._dismiss(seat)
            self._restarts += 1
            calls, reply = list(seat.journal), None
            if seat.snapshot is not None:
                calls.insert(0, message(("restore_from", (seat.snapshot,), False)))
            try:
                loading = self._create(group, working_nodes())
                self._await_place(group, time.monotonic() + START_SECONDS)
                seat.pid = fetch(loading, time.monotonic() + START_SECONDS)
                for request in calls:
                    seat.line.send(request)
                    reply = seat.line.receive(self._deadline())
                seat.line = self._line(seat)
                return reply
            except CallError as again:
                error = again
        raise RunError(f"{self._who(group)}: its actor {error}") from error

    def _dismiss(self, seat: Seat) -> None:
        if seat.actor is None:
            return
        seat.line.close()
        ask_head(ray.kill, seat.actor)
        # A stopped process cannot obey Ray. If it is a descendant of this one, end it directly.
        for child in psutil.Process(os.getpid()).children(recursive=True) if seat.pid else []:
            if child.pid == seat.pid and seat.node == ray.get_runtime_context().get_node_id():
                with suppress(psutil.NoSuchProcess):
                    child.kill()

    def kill(self, nodes: Array) -> None:
        for seat, rows in zip(self.seats, self.groups, strict=True):
            if nodes[rows].any():
                seat.line.kill()

    def close(self) -> None:
        seats = [seat for seat in self.seats if seat.actor is not None]
        for seat in seats:
            seat.line.close()
        with suppress(ClusterLostError):  # the actors end with their head
            for seat in seats if is_connected() else ():
                ask_head(ray.kill, seat.actor)

    def describe(self) -> Stored:
        actors, nodes = len(self.groups), len(self.nodes_used)
        return {"kind": "ray", "actors": actors, "nodes": nodes, "bytes": self.bytes}
