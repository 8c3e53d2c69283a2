"""The host that runs the users in Ray actors, one for each group of consecutive users.

An actor holds its group as a batch, whose users are computed together. An actor that dies or hangs
is replaced. The new one gets the batch's last snapshot and the journal, which is the calls made
since. Batches are deterministic, so it ends up exactly where the old one was.

A node is a machine of the cluster, except in `problem.nodes` and `kill`. There it is a user or a
resource of the simulated network.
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
from .head import PING_SECONDS, ClusterLostError, ask_head
from .lines import CallError, Line, RayLine, fetch, first_ready, open_line, receive_all
from .ray_session import is_connected, is_embedded, working_nodes
from .shipping import runtime_env

USERS_PER_CPU = 8  # Beyond this, `actors = "auto"` puts several users into each actor.
ACTOR_CPU = 0.01  # Actors mostly wait, and the survivors of a lost node must fit on the others.
ACTOR_BYTES = 60_000_000
# A snapshot is taken when the journal reaches either of these.
JOURNAL_CALLS = 64
JOURNAL_BYTES = 20_000_000
ATTEMPTS = 3  # So many new actors are tried for one failed call.
START_SECONDS = 120
START_SECONDS_PER_ACTOR = 2
ROOM_SECONDS = 3  # Ray gets this long to free the share of a dead actor.
# The actors of a run that has just ended take a moment to free their shares.
CAPACITY_CHECKS = 10
CAPACITY_CHECK_SECONDS = 0.5


@dataclass
class ActorSlot:
    """One group's actor, and what it takes to replace it."""

    line: Line = field(init=False)  # It is set once there is an actor.
    actor: Any = None
    node: str = ""
    node_call: Any = None  # It is the actor's first call, which says where Ray has put it.
    pid: int = 0
    snapshot: Stored | None = None
    journal: list[bytes] = field(default_factory=list)  # It has the requests since the snapshot.
    journal_bytes: int = 0
    reply: bytes | None = None  # It has arrived, and has not been read yet.
    deadline: float = 0.0  # The call under way counts as hung after this.


def actor_count(plan: Plan) -> int:
    """The number of actors among which the users are divided, as `engine.actors` asks.

    A central method computes all users in one place, so "auto" gives it one actor.
    """
    cpus = max(int(sum(node["Resources"]["CPU"] for node in working_nodes())), 1)
    wanted = plan.engine.actors
    users = plan.problem.users
    if wanted == "per-user":
        return users
    if wanted != "auto":
        return min(int(wanted), users)
    if plan.script.central:
        return 1
    return users if users <= USERS_PER_CPU * cpus else cpus


def _groups(plan: Plan) -> list[slice]:
    """Divide the users into equal groups. Resources get one more, unless there is only one."""
    count = actor_count(plan)
    if count == 1:
        return groups_ending_at([plan.problem.nodes])
    users = plan.problem.users
    ends = [users * (group + 1) // count for group in range(count)]
    if plan.problem.nodes > users:
        ends.append(plan.problem.nodes)
    return groups_ending_at(ends)


def _room() -> int:
    """The number of further actors for which Ray has CPU and memory.

    An embedded Ray is one that this process has started for itself. There, all its resources count,
    and on a cluster only the free ones.
    """
    free = ask_head(ray.cluster_resources if is_embedded() else ray.available_resources)
    return int(min(free.get("CPU", 0) / ACTOR_CPU + 0.5, free.get("memory", 0) / ACTOR_BYTES))


def _check_capacity(actors: int) -> None:
    """Refuse a number of actors for which Ray has no room, even after a moment."""
    for _ in range(CAPACITY_CHECKS):
        room = _room()
        if room >= actors:
            return
        time.sleep(CAPACITY_CHECK_SECONDS)
    raise InputError(
        f"engine.actors: Ray has free CPU and memory for {room} actors, and {actors} are needed. "
        "Lower engine.actors, or add a node."
    )


class RayHost(Host):
    """It runs each group in a Ray actor. Call `start` before the first call, and `close` after."""

    def __init__(
        self,
        plan: Plan,
        groups: list[slice] | None = None,
        makers: Callable[[int], Maker] | None = None,
        say: Callable[[str], None] | None = None,
    ) -> None:
        """Check that Ray has room for the actors. None is started yet.

        Args:
            plan: The plan of the run.
            groups: The users of each actor. By default they follow from `engine.actors`.
            makers: For a group's number, it gives a function with which the actor builds its
                region. A group then only says how many users that has.
            say: It shows a note to the researcher. By default notes are logged as warnings.
        """
        self.plan = plan
        self.makers = makers
        self._restarts = 0
        self.say = say or logging.getLogger(__name__).warning
        self.groups = groups or _groups(plan)
        _check_capacity(len(self.groups))
        self.slots = [ActorSlot() for _ in self.groups]
        self.remote_class: Any = ray.remote(UserActor)
        self.bytes = 0
        self.nodes_used: set[str] = set()
        self._last_done = 0
        self._lost: ClusterLostError | None = None  # It is set once calls were given up halfway.

    @property
    def restarts(self) -> int:
        return self._restarts

    def start(self) -> None:
        """Start all actors together, and wait until each has loaded its users."""
        nodes = working_nodes()
        loading = [self._create(group, nodes) for group in range(len(self.groups))]
        deadline = time.monotonic() + START_SECONDS + START_SECONDS_PER_ACTOR * len(loading)
        for group, (slot, reference) in enumerate(zip(self.slots, loading, strict=True)):
            try:
                self._await_place(group, max(deadline, time.monotonic() + 1))
                slot.pid = fetch(reference, max(deadline, time.monotonic() + START_SECONDS))
                slot.line = self._line(slot)
            except CallError as error:
                self._recover(group, error)

    def _line(self, slot: ActorSlot) -> Line:
        """The fastest line to an actor that this run can use.

        Only Ray's own calls run in the actor's main thread, which a researcher's code may need.
        """
        if self.plan.has_own_code:
            return RayLine(slot.actor)
        return open_line(slot.actor, slot.node, self.plan.engine.timeout)

    def _deadline(self) -> float:
        return time.monotonic() + self.plan.engine.timeout

    def _create(self, group: int, nodes: list[dict[str, Any]]) -> Any:
        """Make a group's actor on one of these nodes, and return the call that loads its users.

        Without nodes the actor waits for one, which is how an autoscaler learns of the need.
        """
        slot = self.slots[group]
        load = self.makers(group) if self.makers else self._batch(group)
        # On an embedded Ray, a reserved share would only keep out another thread's sweep.
        cpus = 0 if is_embedded() else ACTOR_CPU
        options = {"num_cpus": cpus, "runtime_env": runtime_env(load) or None}
        slot.node = ""
        slot.pid = 0
        if nodes:
            slot.node = nodes[group % len(nodes)]["NodeID"]
            options["scheduling_strategy"] = ray_internals.near(slot.node)
        slot.actor = ask_head(self.remote_class.options(enable_task_events=False, **options).remote)
        slot.line = RayLine(slot.actor)
        slot.node_call = slot.actor.node.remote()
        return slot.actor.load.remote(*pack(load))

    def _batch(self, group: int) -> Batch:
        plan = self.plan
        return Batch(plan.problem.local(self.groups[group]), plan.method, plan.script.uses)

    def _await_place(self, group: int, deadline: float) -> None:
        """Wait until a new actor says on which node it is.

        If the cluster is full, the wait for room has its own limit, and extends the deadline.
        """
        slot = self.slots[group]
        patience = self.plan.engine.timeout
        began = time.monotonic()
        full_since = None
        while not ray.wait([slot.node_call], timeout=PING_SECONDS)[0]:
            now = time.monotonic()
            if _room() or now - began < ROOM_SECONDS:
                if now > deadline:
                    break
            elif full_since is None:
                full_since = now
                deadline += patience
                self.say(
                    f"Ray has no room for the actor of {self._who(group)}. Waiting up to "
                    f"{patience:g} seconds (engine.timeout) for a node."
                )
            elif now - full_since > patience:
                raise ClusterLostError(
                    f"{self._who(group)}: Ray has had no room for its actor for {patience:g} "
                    "seconds. Add a node."
                )
        slot.node = fetch(slot.node_call, time.monotonic() + PING_SECONDS)
        self.nodes_used.add(slot.node)

    def _who(self, group: int) -> str:
        """What messages call a group."""
        rows = self.groups[group]
        return f"region {group}" if self.makers else name_users(range(rows.start, rows.stop))

    def submit(self, group: int, name: str, *arguments: object) -> None:
        """Send the group's actor a call to the batch's method `name`, without waiting for it.

        The call is added to the journal. Once that is long, the actor is also asked for a snapshot.
        """
        if self._lost is not None:  # A late reply would be taken for that of this call.
            raise self._lost
        slot = self.slots[group]
        wants_snapshot = len(slot.journal) >= JOURNAL_CALLS or slot.journal_bytes >= JOURNAL_BYTES
        request = message((name, arguments, wants_snapshot))
        slot.journal.append(request)
        slot.journal_bytes += len(request)
        slot.line.send(request)
        slot.deadline = self._deadline()

    def results(self, groups: Sequence[int]) -> list[object]:
        """Wait for these groups' answers and return them in order, or raise the first error."""
        awaited = [group for group in groups if self.slots[group].reply is None]
        self._collect_replies(awaited, self._deadline())
        # All replies are taken before any error is raised, or the next call would get an old one.
        answers = [self._read_reply(self.slots[group]) for group in groups]
        for answer in answers:
            if isinstance(answer, RunError):
                raise answer
        return answers

    def _collect_replies(self, groups: Sequence[int], deadline: float) -> None:
        """Put each group's reply into its slot, and replace the actors that give none."""
        try:
            replies = receive_all([self.slots[group].line for group in groups], deadline)
            for group, reply in zip(groups, replies, strict=True):
                if isinstance(reply, CallError):
                    self.slots[group].reply = self._recover(group, reply)
                else:
                    self.slots[group].reply = reply
        except ClusterLostError as error:
            self._lost = error
            raise

    def _read_reply(self, slot: ActorSlot) -> object:
        """Take the answer out of a slot's reply. A snapshot in it starts a new journal."""
        reply = slot.reply
        slot.reply = None
        assert reply is not None
        self.bytes += len(reply) + len(slot.journal[-1])
        answer, snapshot, printed = pickle.loads(reply)
        show(printed)
        if snapshot is not None and not isinstance(answer, RunError):
            slot.snapshot = snapshot
            slot.journal = []
            slot.journal_bytes = 0
        return answer

    def first_done(self) -> int:
        """Wait for any group's reply. Of several, take the next in turn, so that none starves."""
        order = np.roll(np.arange(len(self.slots)), -self._last_done - 1).tolist()
        most_urgent = min(order, key=lambda group: self.slots[group].deadline)
        deadline = self.slots[most_urgent].deadline
        ready = first_ready([self.slots[group].line for group in order], deadline)
        if ready is None:
            self._last_done = most_urgent
            self._collect_replies([most_urgent], deadline)
        else:
            self._last_done = order[ready]
        return self._last_done

    def _recover(self, group: int, error: CallError) -> bytes | None:
        """Replace the actor whose call has failed, and return the reply to its last call.

        That is None if there was no call to repeat. It raises `RunError` if the error is in the
        code that the actor runs, or if `ATTEMPTS` new actors fail too.
        """
        for _ in range(ATTEMPTS):
            if error.in_code:
                break
            self._end_actor(self.slots[group])
            self._restarts += 1
            try:
                return self._rebuild(group)
            except CallError as again:
                error = again
        raise RunError(f"{self._who(group)}: its actor {error}") from error

    def _rebuild(self, group: int) -> bytes | None:
        """Bring a new actor to where the old one was, and return the last reply, if there is one.

        The calls are repeated through Ray, which can tell why an actor died.
        """
        slot = self.slots[group]
        requests = list(slot.journal)
        if slot.snapshot is not None:
            requests.insert(0, message(("restore_from", (slot.snapshot,), False)))
        loading = self._create(group, working_nodes())
        self._await_place(group, time.monotonic() + START_SECONDS)
        slot.pid = fetch(loading, time.monotonic() + START_SECONDS)
        reply = None
        for request in requests:
            slot.line.send(request)
            reply = slot.line.receive(self._deadline())
        slot.line = self._line(slot)
        return reply

    def _end_actor(self, slot: ActorSlot) -> None:
        """End a slot's actor, which may be dead, hung or stopped."""
        if slot.actor is None:
            return
        slot.line.close()
        ask_head(ray.kill, slot.actor)
        if not slot.pid:
            return
        # A stopped process cannot obey Ray. If it is a descendant of this one, end it directly.
        for child in psutil.Process(os.getpid()).children(recursive=True):
            if child.pid == slot.pid and slot.node == ray.get_runtime_context().get_node_id():
                with suppress(psutil.NoSuchProcess):
                    child.kill()

    def kill(self, nodes: Array) -> None:
        """End every actor that holds a simulated node which the mask `nodes` [node] marks."""
        for slot, rows in zip(self.slots, self.groups, strict=True):
            if nodes[rows].any():
                slot.line.kill()

    def close(self) -> None:
        """End all actors."""
        filled = [slot for slot in self.slots if slot.actor is not None]
        for slot in filled:
            slot.line.close()
        if not is_connected():
            return
        with suppress(ClusterLostError):  # The actors end with their head.
            for slot in filled:
                ask_head(ray.kill, slot.actor)

    def describe(self) -> Stored:
        """The table `engine` of the summary. Its "nodes" is the number of machines in use."""
        return {
            "kind": "ray",
            "actors": len(self.groups),
            "nodes": len(self.nodes_used),
            "bytes": self.bytes,
        }
