"""Users in Ray actors.

An actor that dies or hangs is replaced. The new one gets the batch's last snapshot and the calls
made since; batches are deterministic, so it ends up exactly where the old one was.
"""

import os
import pickle
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ...agents.batch import Batch
from ...core.arrays import Array
from ...core.errors import InputError, RunError
from ...core.state import Stored
from ..plan import Plan
from .actor import UserActor, message, pack, show
from .base import Host, groups_ending_at, name_users
from .ray_session import working_nodes

USERS_PER_CPU = 8  # beyond this, `actors = "auto"` packs
ACTOR_CPU = 0.01  # actors mostly wait, and the survivors of a lost node must fit on the others
ACTOR_BYTES = 60_000_000
JOURNAL_CALLS, JOURNAL_BYTES = 64, 20_000_000  # a snapshot is taken when either is reached
ATTEMPTS = 3
START_SECONDS = 120


@dataclass
class Seat:
    """One group's actor, and what it takes to replace it."""

    actor: Any = None
    node: str = ""
    pid: int = 0
    snapshot: Stored | None = None
    journal: list[bytes] = field(default_factory=list)  # calls since the snapshot
    journal_bytes: int = 0
    pending: Any = None
    deadline: float = 0.0


def _actor_count(plan: Plan, cpus: int) -> int:
    wanted, users = plan.engine.actors, plan.problem.users
    if wanted == "auto":
        return 1 if plan.flows.central else users if users <= USERS_PER_CPU * cpus else cpus
    return users if wanted == "per-user" else min(int(wanted), users)


def _groups(plan: Plan, cpus: int) -> list[slice]:
    """Users in equal groups. Resources get one more actor."""
    users, nodes, count = plan.problem.users, plan.problem.nodes, _actor_count(plan, max(cpus, 1))
    ends = [users * (group + 1) // count for group in range(count)]
    return groups_ending_at([nodes] if count == 1 else ends + [nodes] * (nodes > users))


def _check_capacity(actors: int) -> None:
    for _ in range(10):  # the actors of a run that just ended take a moment to free theirs
        free = ray.available_resources()
        room = int(min(free.get("CPU", 0) / ACTOR_CPU + 0.5, free.get("memory", 0) / ACTOR_BYTES))
        if room >= actors:
            return
        time.sleep(0.5)
    raise InputError(
        f"engine.actors: Ray has free CPU and memory for {room} actors, and {actors} are needed. "
        "Lower engine.actors, or add a node."
    )


class RayHost(Host):
    def __init__(self, plan: Plan, groups: list[slice] | None = None) -> None:
        self.plan = plan
        cpus = int(sum(node["Resources"]["CPU"] for node in working_nodes()))
        self.groups = groups or _groups(plan, cpus)
        _check_capacity(len(self.groups))
        self.seats = [Seat() for _ in self.groups]
        self.remote_class: Any = ray.remote(UserActor)
        self.bytes = 0
        self.nodes_used: set[str] = set()
        self._last_done = 0

    def start(self) -> None:
        nodes = working_nodes()
        loading = [self._create(group, nodes) for group in range(len(self.groups))]
        deadline = time.monotonic() + START_SECONDS + 2 * len(loading)
        for group, reference in enumerate(loading):
            try:
                self.seats[group].pid = ray.get(
                    reference, timeout=max(deadline - time.monotonic(), 1)
                )
            except RayError as error:
                self._recover(group, error)

    def _create(self, group: int, nodes: list[dict[str, Any]]) -> Any:
        seat = self.seats[group]
        seat.node, seat.pid = nodes[group % len(nodes)]["NodeID"], 0
        self.nodes_used.add(seat.node)
        placement = NodeAffinitySchedulingStrategy(seat.node, soft=True, _spill_on_unavailable=True)
        options = {"num_cpus": ACTOR_CPU, "scheduling_strategy": placement}
        seat.actor = self.remote_class.options(enable_task_events=False, **options).remote()
        batch = Batch(self.plan.problem.local(self.groups[group]), self.plan.method)
        return seat.actor.load.remote(*pack(batch))

    def submit(self, group: int, name: str, *arguments: object) -> None:
        seat = self.seats[group]
        due = len(seat.journal) >= JOURNAL_CALLS or seat.journal_bytes >= JOURNAL_BYTES
        request = message((name, arguments, due))
        seat.journal.append(request)
        seat.journal_bytes += len(request)
        seat.pending = seat.actor.call.remote(request)
        seat.deadline = time.monotonic() + self.plan.engine.timeout

    def results(self, groups: Sequence[int]) -> list[object]:
        try:
            pending = [self.seats[group].pending for group in groups]
            replies = ray.get(pending, timeout=self.plan.engine.timeout)
        except RayError:
            replies = [self._reply(group) for group in groups]
        return [self._open(self.seats[g], reply) for g, reply in zip(groups, replies, strict=True)]

    def _reply(self, group: int) -> Any:
        seat = self.seats[group]
        try:
            return ray.get(seat.pending, timeout=max(seat.deadline - time.monotonic(), 0.01))
        except RayError as error:
            return self._recover(group, error)

    def _open(self, seat: Seat, reply: bytes) -> object:
        self.bytes += len(reply) + len(seat.journal[-1])
        answer, snapshot, printed = pickle.loads(reply)
        show(printed)
        seat.pending = None
        if isinstance(answer, RunError):
            raise answer
        if snapshot is not None:
            seat.snapshot, seat.journal, seat.journal_bytes = snapshot, [], 0
        return answer

    def first_done(self) -> int:
        """Of several that are done, the next in turn, so that none is starved."""
        order = np.roll(np.arange(len(self.seats)), -self._last_done - 1).tolist()
        pending = [self.seats[group].pending for group in order]
        first = min(order, key=lambda group: self.seats[group].deadline)
        wait = self.seats[first].deadline - time.monotonic()
        done = ray.wait(pending, timeout=wait)[0] if wait > 0 else []
        self._last_done = order[pending.index(done[0])] if done else first
        if not done:
            self.seats[first].pending = ray.put(self._reply(first))
        return self._last_done

    def _recover(self, group: int, error: RayError) -> Any:
        """Replace the actor, and return the reply to its last call."""
        seat = self.seats[group]
        for _ in range(ATTEMPTS):
            if isinstance(error, RayTaskError):  # the code raised, and would again
                break
            self._dismiss(seat)
            if not (nodes := working_nodes()):
                break
            self.restarts += 1
            calls = list(seat.journal)
            if seat.snapshot is not None:
                calls.insert(0, message(("restore", (seat.snapshot,), False)))
            try:
                seat.pid, reply = ray.get(self._create(group, nodes), timeout=START_SECONDS), None
                for request in calls:
                    reply = ray.get(
                        seat.actor.call.remote(request), timeout=self.plan.engine.timeout
                    )
                return reply
            except RayError as again:
                error = again
        rows = self.groups[group]
        raise RunError(
            f"{name_users(range(rows.start, rows.stop))}: {self._cause(error)}"
        ) from error

    def _cause(self, error: RayError) -> str:
        if isinstance(error, RayTaskError):
            return f"its actor raised {error.cause!r}. Every node needs the same packages."
        if isinstance(error, GetTimeoutError):
            return (
                "its actor keeps hanging. If an update really takes this long, raise "
                "engine.timeout."
            )
        detail = " ".join(str(error).rsplit("\n", 1)[-1].split())[:240]
        return f"its actor keeps dying ({detail}). Check its memory, and any code of your own."

    def _dismiss(self, seat: Seat) -> None:
        if seat.actor is None:
            return
        ray.kill(seat.actor)
        # A stopped process cannot obey Ray. If it is a descendant of this one, end it directly.
        for child in psutil.Process(os.getpid()).children(recursive=True) if seat.pid else []:
            if child.pid == seat.pid and seat.node == ray.get_runtime_context().get_node_id():
                with suppress(psutil.NoSuchProcess):
                    child.kill()

    def kill(self, nodes: Array) -> None:
        for seat, rows in zip(self.seats, self.groups, strict=True):
            if nodes[rows].any():
                seat.actor.die.remote()

    def close(self) -> None:
        for seat in self.seats:
            if seat.actor is not None:
                ray.kill(seat.actor)

    def describe(self) -> Stored:
        actors, nodes = len(self.groups), len(self.nodes_used)
        return {"kind": "ray", "actors": actors, "nodes": nodes, "bytes": self.bytes}
