"""Handing a sweep's tasks to Ray workers, and handing them out again when that fails.

A task is some trials of one setting. A node is a machine of the cluster, and the head is the
process that manages the cluster.

A trial must not be blamed for its machine. So when a worker dies or takes too long, its node is
asked for a diagnosis: does it still answer, and has its kernel ended a process for lack of memory?
The task is then run again, until it has failed as often as the `Cause` allows.

The backlog holds the trials that are not finished. A worker's `node` is empty until it has started,
and from then on it is `placed`. A cap limits the workers on a node that ran out of memory.
"""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayActorError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ...coordinator.hosts.head import ClusterLostError, ask_head, check_head
from ...core.errors import counted
from ..scenario.study import Study
from . import failures
from .backlog import Backlog, Event, Task
from .failures import Cause, tells_of_memory
from .rows import Row
from .trials import failed_row
from .worker import Handle
from .worker_pool import Worker, WorkerPool

POLL_SECONDS = 0.2  # This is the longest wait for answers, before the caller gets an event.
LOOK_SECONDS = 1.0  # This is the time between questions to the head.
QUIET_SECONDS = 10  # A shorter wait is not worth a note, or a second worker.
GRACE_SECONDS = 10  # A worker's first trials set off imports and compiling, which get this long.
STACK_SECONDS = 60  # All but one of a task's trials get at least this, if their limits allow.
DIAGNOSIS_SECONDS = 20  # A node that takes longer to answer is at fault itself.
OVERDUE_FACTOR = 5  # A task is overdue after so many times its usual duration.
MOST_COPIES = 2  # An overdue task is also given to so many workers, each on another node.
START_ATTEMPTS = 3
MOST_DETAIL_CHARACTERS = 300


class PendingDiagnosis(NamedTuple):
    """A worker has failed, and its node has been asked what it knows."""

    suspected: Cause
    detail: str
    deadline: float


def _short_text(error: RayError) -> str:
    """The type and message of what a task raised, on one line. Other errors give their type."""
    if isinstance(error, RayTaskError):
        text = f"{type(error.cause).__name__}: {error.cause}"
        return " ".join(text.split())[:MOST_DETAIL_CHARACTERS]
    return type(error).__name__


def _task_name(task: Task) -> str:
    trials = f"{len(task.trials)} trials" if len(task.trials) > 1 else f"trial {task.trials[0]}"
    return f"{trials} of setting {task.setting + 1}"


class Dispatcher:
    """It keeps a pool of workers busy until the backlog is finished. Iterate over `events`.

    Attributes:
        diagnoses: The failed workers whose nodes have not answered yet.
        failure_counts: How often a task has failed, by cause, setting and first trial.
        copies: How often an overdue task was copied, by setting and first trial.
        pending_events: What has happened, and has not been yielded yet.
        last_had_workers: When a worker was last seen to be running, on the monotonic clock.
        waiting: What the sweep is waiting for, for the status line. It is usually empty.
    """

    def __init__(self, study: Study, backlog: Backlog, wanted: int | None) -> None:
        """`wanted` is the number of workers, or None for as many as the cluster has CPUs."""
        self.sweep = study.sweep
        self.backlog = backlog
        raws = [setting.raw for setting in study.settings]
        self.pool = WorkerPool(raws, study.sweep.curves, wanted)
        self.remote_kernel_kills: Handle = ray.remote(failures.kernel_kills)
        self.diagnoses: dict[Worker, PendingDiagnosis] = {}
        self.failure_counts: Counter[tuple[Cause, int, int]] = Counter()
        self.copies: Counter[tuple[int, int]] = Counter()
        self.pending_events: list[Event] = []
        self.last_had_workers = time.monotonic()
        self.waiting = ""

    @property
    def workers(self) -> int:
        """The number of workers that are running, and at least 1."""
        return max(len(self.pool.placed), 1)

    def events(self) -> Iterator[Event]:
        """Yield finished tasks and notes as they come, and None several times a second."""
        self._supervise()
        last_supervised = time.monotonic()
        while self.backlog.total_unfinished:
            check_head()
            self._hand_out()
            for worker in self._wait_for_answers():
                if worker in self.pool.workers:  # Another's answer may have made it needless.
                    self._take_answer(worker)
                    yield from self._pop_events()
            is_due = time.monotonic() - last_supervised >= LOOK_SECONDS
            if is_due and self.backlog.total_unfinished:
                self._supervise()
                last_supervised = time.monotonic()
            yield from self._pop_events() or [None]

    def close(self) -> None:
        self.pool.close()

    def _pop_events(self) -> list[Event]:
        """Return the pending events, and empty their list."""
        events = self.pending_events
        self.pending_events = []
        return events

    def _busy(self) -> list[tuple[Worker, Task]]:
        return [(worker, worker.task) for worker in self.pool.workers if worker.task]

    def _holders(self, task: Task) -> list[Worker]:
        """The workers that have this very task. An overdue one may have several."""
        return [worker for worker in self.pool.workers if worker.task is task]

    def _supervise(self) -> None:
        """Do all that depends on time, or on the state of the cluster."""
        lost_nodes = self.pool.refresh_nodes()
        if lost_nodes is None:
            self._report_wait("Waiting for Ray's head, which does not answer")
            return
        self._enforce_deadlines()
        self._follow_cluster(lost_nodes)
        self._hand_out()
        self._copy_overdue()
        if self.pool.placed:
            self.last_had_workers = time.monotonic()
            self._report_wait(self._overdue_wait_text())
        else:
            self._report_wait(self._no_worker_text_or_raise())

    def _follow_cluster(self, lost_nodes: list[str]) -> None:
        """Give up the workers of nodes that are gone, and fit the pool to the work that is left."""
        for node in lost_nodes:
            self.pending_events.append(f"Node {self.pool.addresses[node]} has left the cluster.")
            self.pool.failed_starts = 0  # Ray fails the workers that were bound for that node.
        stranded = [worker for worker in self.pool.placed if worker.node not in self.pool.cpus]
        for worker in stranded:
            self._give_up(worker, Cause.NODE, self.pool.addresses.get(worker.node, "unknown"))
        self.pool.resize(self.backlog.most_tasks() + len(self._busy()))

    def _hand_out(self) -> None:
        """Give each idle worker a task, as long as the backlog has any."""
        idle = self.pool.idle()
        capacity = max(self.pool.capacity, 1)
        while idle and (task := self.backlog.take(capacity)):
            self.pool.assign(idle.pop(), task)

    def _is_overdue(self, worker: Worker, task: Task) -> bool:
        usual = self.backlog.usual_seconds(task)
        return time.monotonic() - worker.assigned_at > max(QUIET_SECONDS, OVERDUE_FACTOR * usual)

    def _copy_overdue(self) -> None:
        """Give each overdue task to an idle worker on another node as well.

        Ray takes a minute to give up on a silent node, and another node can step in sooner.
        """
        idle = self.pool.idle()
        if not idle:
            return
        for worker, task in self._busy():
            key = (task.setting, task.trials[0])
            if self.copies[key] == MOST_COPIES or not self._is_overdue(worker, task):
                continue
            holders = self._holders(task)
            nodes_tried = {holder.node for holder in holders}
            elsewhere = [other for other in idle if other.node not in nodes_tried]
            if elsewhere and all(self._is_overdue(holder, task) for holder in holders):
                self.copies[key] += 1
                idle.remove(elsewhere[0])
                self.pool.assign(elsewhere[0], task)

    def _wait_for_answers(self) -> list[Worker]:
        """Wait a moment for any call to end, and return all workers whose calls have ended."""
        awaited = {worker.call: worker for worker in self.pool.workers if worker.call is not None}
        if not awaited:
            time.sleep(POLL_SECONDS)
            return []
        calls: list[Handle] = list(awaited)
        first_ended, _ = ray.wait(calls, timeout=POLL_SECONDS)
        if not first_ended:
            return []
        all_ended, _ = ray.wait(calls, num_returns=len(calls), timeout=0)
        return [awaited[call] for call in all_ended]

    def _take_answer(self, worker: Worker) -> None:
        """Act on a call that has ended: the worker's start, its task, or its node's diagnosis."""
        assert worker.call is not None
        try:
            answer: Any = ray.get(worker.call, timeout=1)
        except RayError as error:
            self._take_error(worker, error)
            return
        if not worker.node:
            self.pool.started(worker, *answer)
        elif worker in self.diagnoses:
            self._conclude_diagnosis(worker, kernel_kills=answer)
        else:
            rows, printed, worker.kernel_kills = answer
            self._accept(worker, rows, printed)

    def _take_error(self, worker: Worker, error: RayError) -> None:
        """Act on a call that has failed."""
        detail = _short_text(error)
        if not worker.node:
            self.pool.failed_to_start(worker, detail)
            if self.pool.placed and not isinstance(error, RayActorError):
                self.pending_events.append(f"A worker could not start ({detail}).")
        elif worker in self.diagnoses:
            self._give_up(worker, Cause.NODE, self.pool.addresses[worker.node])
        elif tells_of_memory(f"{type(error).__name__}: {error}"):
            self._give_up(worker, Cause.MEMORY, detail)
        else:
            self._begin_diagnosis(worker, Cause.CRASH, detail)

    def _accept(self, worker: Worker, rows: list[Row], printed: list[str]) -> None:
        """Take a task's rows, and end its copies. Trials that lacked memory are run again."""
        task = worker.task
        assert task is not None
        worker.task = None
        worker.call = None
        for other in self._holders(task):
            self.diagnoses.pop(other, None)
            self.pool.remove(other)

        finished: dict[int, Row] = {}
        memory_errors: dict[int, str] = {}
        for trial, row in zip(task.trials, rows, strict=True):
            if tells_of_memory(row["error"]):
                memory_errors[trial] = row["error"]
            else:
                finished[trial] = row
        if finished:
            done = Task(task.setting, list(finished))
            self.pending_events.append(self.backlog.finish(done, list(finished.values()), printed))
        if memory_errors:
            again = Task(task.setting, list(memory_errors))
            self._retry(worker, again, Cause.MEMORY, memory_errors[min(memory_errors)])
        else:
            self.pool.relax_cap(worker)

    def _allowed_seconds(self, task: Task) -> float:
        """How long a task may take. One of several trials is then split, and a single one fails."""
        per_trial = self.sweep.trial_seconds
        generous = max(STACK_SECONDS, OVERDUE_FACTOR * self.backlog.usual_seconds(task))
        for_other_trials = min(per_trial * (len(task.trials) - 1), generous)
        return GRACE_SECONDS + per_trial + for_other_trials

    def _enforce_deadlines(self) -> None:
        """End workers whose tasks take too long, and give up those whose diagnosis is late."""
        now = time.monotonic()
        for worker, task in self._busy():
            if worker in self.diagnoses:
                if now > self.diagnoses[worker].deadline:
                    self._give_up(worker, Cause.NODE, self.pool.addresses[worker.node])
            elif now - worker.assigned_at > self._allowed_seconds(task):
                limit = failures.time_limit(self.sweep.trial_seconds)
                self._begin_diagnosis(worker, Cause.TIME, limit)

    def _begin_diagnosis(self, worker: Worker, suspected: Cause, detail: str) -> None:
        """End a failed worker, and ask its node how many processes the kernel has ended."""
        self.pool.kill(worker)
        on_its_node = NodeAffinitySchedulingStrategy(worker.node, soft=False)
        question = self.remote_kernel_kills.options(
            num_cpus=0, max_retries=0, scheduling_strategy=on_its_node
        )
        worker.call = ask_head(question.remote, failures.KERNEL_COUNTERS)
        deadline = time.monotonic() + DIAGNOSIS_SECONDS
        self.diagnoses[worker] = PendingDiagnosis(suspected, detail, deadline)

    def _conclude_diagnosis(self, worker: Worker, kernel_kills: int) -> None:
        """The node is well, so the suspicion stands, unless a crash was for lack of memory."""
        diagnosis = self.diagnoses[worker]
        if diagnosis.suspected is Cause.CRASH and kernel_kills > worker.kernel_kills:
            self._give_up(worker, Cause.MEMORY, "the kernel ended it")
        else:
            self._give_up(worker, diagnosis.suspected, diagnosis.detail)

    def _give_up(self, worker: Worker, cause: Cause, detail: str) -> None:
        """Remove a worker, and retry its task unless another worker has a copy."""
        self.diagnoses.pop(worker, None)
        self.pool.remove(worker)
        if worker.task and not self._holders(worker.task):
            self._retry(worker, worker.task, cause, detail)

    def _retry(self, worker: Worker, task: Task, cause: Cause, detail: str) -> None:
        """Put a failed task back, or record its trials as failed if that has happened too often."""
        # A trial is blamed only if it had its task to itself, and for memory also its node.
        ran_alone = len(task.trials) == 1
        if cause is Cause.MEMORY:
            self._use_less_memory(worker, task)
            ran_alone = ran_alone and worker.peak_busy == 1
        key = (cause, task.setting, task.trials[0])
        if ran_alone or cause is Cause.NODE:
            self.failure_counts[key] += 1
        if self.failure_counts[key] >= cause.attempts:
            rows: list[Row] = [failed_row(cause.error(detail))] * len(task.trials)
            self.pending_events.append(self.backlog.finish(task, rows))
        else:
            self.backlog.put_back(task, split=cause in (Cause.CRASH, Cause.TIME))

    def _use_less_memory(self, worker: Worker, task: Task) -> None:
        """Go on with fewer workers on this worker's node, and smaller tasks of this setting."""
        old_cap = self.pool.caps.get(worker.node)
        cap = self.pool.halve_cap(worker)
        self.backlog.shrink(task)
        if old_cap is None or cap < int(old_cap):
            self.pending_events.append(
                f"Node {self.pool.addresses[worker.node]} ran out of memory. Going on with "
                f"{counted(cap, 'worker')} there, and fewer trials at a time."
            )

    def _report_wait(self, waiting: str) -> None:
        """Announce a wait once. Its details, after the colon, only go to the status line."""
        if waiting and not self.waiting.startswith(waiting.partition(":")[0]):
            self.pending_events.append(f"{waiting}.")
        self.waiting = waiting

    def _overdue_wait_text(self) -> str:
        """The text of the wait if all busy workers are overdue, and otherwise nothing."""
        busy = self._busy()
        knows_usual_duration = any(self.backlog.finished)
        if not busy or not knows_usual_duration:
            return ""
        if not all(self._is_overdue(worker, task) for worker, task in busy):
            return ""
        worker, task = min(busy, key=lambda pair: pair[0].assigned_at)
        return (
            f"Waiting for node {self.pool.addresses[worker.node]}: it has had {_task_name(task)} "
            f"for {time.monotonic() - worker.assigned_at:.0f} s"
        )

    def _no_worker_text_or_raise(self) -> str:
        """The text of the wait for any worker, or nothing while that is still an ordinary start.

        It raises `ClusterLostError` if workers cannot start, or after `sweep.wait_seconds`.
        """
        waited = time.monotonic() - self.last_had_workers
        limit = self.sweep.wait_seconds
        cpus = sum(self.pool.cpus.values())
        if cpus and waited < min(QUIET_SECONDS, limit / 2) and not self.pool.failed_starts:
            return ""
        why = self._why_no_worker(cpus)
        if self.pool.failed_starts >= START_ATTEMPTS and not self.pool.workers:
            raise ClusterLostError(
                f"No worker can start ({self.pool.start_error}). Give every node the same "
                "packages, and enough memory."
            )
        if waited > limit:
            raise ClusterLostError(
                f"No worker for {limit:g} s: {why}. Add a node, or raise sweep.wait_seconds."
            )
        return f"Waiting up to {limit:g} s for a worker: {why}"

    def _why_no_worker(self, cpus: float) -> str:
        """A clause on why no worker is running, on a cluster with `cpus` CPUs in all."""
        if not cpus:
            return "the cluster has no node with a CPU"
        if self.pool.failed_starts:
            return f"the last one could not start ({self.pool.start_error})"
        if ask_head(ray.available_resources).get("CPU", 0) < self.pool.cpu_share:
            return f"all {cpus:g} CPUs of the cluster are taken"
        return "Ray has not started one yet"
