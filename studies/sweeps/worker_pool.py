"""A sweep's workers: as many as the cluster has room for, while it shrinks and grows.

A worker is a Ray actor that runs tasks, each of which is some trials of one setting. A node is a
machine of the cluster, and the head is the process that manages the cluster. A worker is placed
once it has started on a node. Until then it waits, which tells an autoscaler of the need.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray

from ...coordinator.hosts.head import ClusterLostError, ask_head, in_background
from ...coordinator.hosts.ray_session import is_connected, is_embedded, working_nodes
from ..scenario.settings import Raw
from .backlog import Task
from .worker import Handle, TrialWorker, task_payload

LEAST_CPU_SHARE = 1e-4  # Ray refuses less.
ANSWER_SECONDS = 5  # The head gets this long to answer, before the sweep goes on without it.
GROW_SECONDS = 10  # A shorter sweep asks for no more nodes.
MOST_SPARES = 64  # So many workers are asked for beyond the CPUs, for an autoscaler to see.
LONGEST_PAUSE_SECONDS = 60  # While workers fail to start, the pause between tries doubles to this.
CALM_TASKS = 10  # A capped node gets one more worker after so many good tasks for each that it has.


@dataclass(eq=False)
class Worker:
    """What the sweep knows of one worker.

    Attributes:
        call: What is awaited: its start, its task, or its node's diagnosis after a failure.
        avoids: The nodes on which it may not be placed.
        node: The ID of its node. It is empty until the worker has started.
        kernel_kills: The processes ended on that node for lack of memory, as of its last answer.
        assigned_at: When it got its task, on the monotonic clock.
        peak_busy: The most workers that were busy on its node at once, during that task.
    """

    actor: Handle
    call: Handle | None
    avoids: frozenset[str]
    node: str = ""
    kernel_kills: int = 0
    task: Task | None = None
    assigned_at: float = 0.0
    peak_busy: int = 0


class WorkerPool:
    """It starts and ends workers, and knows the nodes on which they can run.

    Attributes:
        cpus: The CPUs of each live node, by its ID.
        addresses: The address of each node that was ever seen, for messages.
        caps: The most workers, on nodes that ran out of memory. A cap grows by fractions.
        failed_starts: How many tries in a row have failed to start a worker.
        start_error: Why the last of those failed.
        paused_until: No worker is started before this time, on the monotonic clock.
        is_confined: Whether Ray listens only on loopback, so that no other machine can join.
    """

    def __init__(self, raws: list[Raw], curves: Sequence[str], wanted: int | None) -> None:
        """`raws` has each setting's scenario. `wanted` is the number of workers, if that is set."""
        self.wanted = wanted
        self.began = time.monotonic()
        self.workers: list[Worker] = []
        self.cpus: dict[str, float] = {}
        self.addresses: dict[str, str] = {}
        self.caps: dict[str, float] = {}
        self.failed_starts = 0
        self.start_error = ""
        self.paused_until = 0.0
        self._nodes_query: Future[list[dict[str, Any]]] | None = None
        nodes = ask_head(ray.nodes)
        self.is_confined = all(node["NodeManagerAddress"] == "127.0.0.1" for node in nodes)
        self.payload = task_payload(raws, curves, with_files=len(nodes) > 1 or not self.is_confined)
        self.remote_class: Handle = ray.remote(TrialWorker)

    @property
    def placed(self) -> list[Worker]:
        return [worker for worker in self.workers if worker.node]

    def refresh_nodes(self) -> list[str] | None:
        """Ask the head for its nodes. Return those that are gone, or None if it is silent."""
        if self._nodes_query is not None and not self._nodes_query.done():
            return None
        self._nodes_query = in_background(working_nodes)
        if not wait([self._nodes_query], ANSWER_SECONDS).done:
            return None
        nodes = self._nodes_query.result()
        earlier_nodes = list(self.cpus)
        self.cpus = {node["NodeID"]: node["Resources"]["CPU"] for node in nodes}
        self.addresses |= {node["NodeID"]: node["NodeManagerAddress"] for node in nodes}
        return [node for node in earlier_nodes if node not in self.cpus]

    @property
    def cpu_share(self) -> float:
        """The CPUs that a worker reserves. Workers share CPUs only if no other node can join."""
        cpus = sum(self.cpus.values())
        if not (self.is_confined and self.wanted and cpus):
            return 1.0
        return min(1.0, max(0.99 * cpus / self.wanted, LEAST_CPU_SHARE))

    def _cap(self, node: str) -> float:
        """The most workers that the node may have. It is infinite until memory runs out there."""
        return self.caps.get(node, math.inf)

    @property
    def capacity(self) -> int:
        """The workers that the present nodes could hold, if no other job were there."""
        share = self.cpu_share
        fitting = sum(int(min(cpus / share, self._cap(node))) for node, cpus in self.cpus.items())
        return min(fitting, self.wanted) if self.wanted else fitting

    def _demand(self) -> int:
        """How many workers to ask Ray for. Those beyond the capacity call for more nodes."""
        capacity = self.capacity
        may_grow = not self.is_confined and time.monotonic() - self.began >= GROW_SECONDS
        if capacity and not may_grow:
            return capacity
        spares = min(max(capacity, 1), MOST_SPARES)
        return self.wanted or capacity + spares

    def resize(self, tasks: int) -> None:
        """Add and remove workers, for so many unfinished tasks. Ray places one once it has room."""
        full_nodes = self._enforce_caps()
        needed = min(self._demand(), tasks)
        self._remove_surplus(needed, most_placed=2 * tasks)
        if time.monotonic() >= self.paused_until:
            for _ in range(min(needed - len(self.workers), MOST_SPARES)):
                self._add(avoids=full_nodes)

    def _enforce_caps(self) -> frozenset[str]:
        """Remove idle workers beyond their node's cap, and return the nodes that are at theirs.

        A worker that still waits for a place is removed too, unless it avoids exactly those nodes.
        """
        counts = Counter(worker.node for worker in self.placed)
        for worker in self.placed:
            if not worker.task and counts[worker.node] > self._cap(worker.node):
                counts[worker.node] -= 1
                self.remove(worker)
        full_nodes = frozenset(node for node, cap in self.caps.items() if counts[node] >= int(cap))
        for worker in list(self.workers):
            if not worker.node and worker.avoids != full_nodes:
                self.remove(worker)
        return full_nodes

    def _remove_surplus(self, needed: int, most_placed: int) -> None:
        """Remove idle workers while there are too many.

        The newest go first, being the least likely to be starting. Some that are placed stay
        beyond the need, on nodes of their own if possible, to take over from any that fall silent.
        """
        busy_nodes = {worker.node for worker in self.workers if worker.task}
        most_useful_first = sorted(
            self.workers, key=lambda worker: (not worker.node, worker.node in busy_nodes)
        )
        for worker in reversed(most_useful_first):
            limit = most_placed if worker.node else needed
            if not worker.task and len(self.workers) > limit:
                self.remove(worker)

    def _add(self, avoids: frozenset[str]) -> None:
        """Ask Ray for one more worker, on any node but these."""
        configured_class = self.remote_class.options(
            # On an embedded Ray nothing is reserved, so that sweeps in several threads share it.
            num_cpus=0 if is_embedded() else self.cpu_share,
            scheduling_strategy="SPREAD",
            label_selector={"ray.io/node-id": f"!in({','.join(avoids)})"} if avoids else None,
            runtime_env=self.payload.runtime_env,
        )
        actor = ask_head(configured_class.remote)
        self.workers.append(Worker(actor, actor.load.remote(*self.payload.arguments), avoids))

    def remove(self, worker: Worker) -> None:
        """End a worker, and forget it."""
        self.workers.remove(worker)
        self.kill(worker)

    def kill(self, worker: Worker) -> None:
        """End a worker's process. It stays in `workers`, with its task."""
        if is_connected():  # Otherwise the call would start a Ray.
            ask_head(ray.kill, worker.actor)

    def close(self) -> None:
        """End all workers. If the cluster is already lost, that is no error."""
        with suppress(ClusterLostError):
            for worker in list(self.workers):
                self.remove(worker)

    def started(self, worker: Worker, node: str, kernel_kills: int) -> None:
        """Note that a worker has loaded its payload on this node."""
        worker.call = None
        worker.node = node
        worker.kernel_kills = kernel_kills
        self.failed_starts = 0

    def failed_to_start(self, worker: Worker, error: str) -> None:
        """Remove a worker that could not start, and pause before the next try."""
        self.remove(worker)
        self.start_error = error
        now = time.monotonic()
        if now >= self.paused_until:  # Workers that were asked for together count as one try.
            self.paused_until = now + min(2**self.failed_starts, LONGEST_PAUSE_SECONDS)
            self.failed_starts += 1

    def assign(self, worker: Worker, task: Task) -> None:
        """Have an idle worker begin a task."""
        worker.task = task
        worker.assigned_at = time.monotonic()
        worker.peak_busy = 0
        worker.call = worker.actor.run.remote(*task)
        busy = [other for other in self.workers if other.task and other.node == worker.node]
        for other in busy:
            other.peak_busy = max(other.peak_busy, len(busy))

    def idle(self) -> list[Worker]:
        """The workers that may take a task now, without going beyond their node's cap."""
        counts = Counter(worker.node for worker in self.workers if worker.task)
        available = []
        for worker in self.workers:
            if not worker.task and worker.node in self.cpus:
                counts[worker.node] += 1
                if counts[worker.node] <= self._cap(worker.node):
                    available.append(worker)
        return available

    def halve_cap(self, worker: Worker) -> int:
        """Halve the workers on the node of one that ran out of memory, and return the new cap."""
        half = max(worker.peak_busy // 2, 1)
        cap = int(min(self.caps.get(worker.node, worker.peak_busy), half))
        self.caps[worker.node] = cap
        return cap

    def relax_cap(self, worker: Worker) -> None:
        """Raise a node's cap a little after a task that had enough memory. A shortage may pass."""
        cap = self.caps.get(worker.node)
        if cap:
            self.caps[worker.node] = cap + 1 / (CALM_TASKS * cap)
