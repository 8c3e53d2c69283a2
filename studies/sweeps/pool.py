"""Handing a sweep's tasks to Ray workers, and handing them out again when that fails."""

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
from .staff import Staff, Worker
from .trials import Row, failed_row
from .worker import Handle

LOOK_SECONDS = 1.0  # between questions to the head
QUIET_SECONDS = 10  # a shorter wait is not worth a word, or a second worker
GRACE_SECONDS = 10  # for the imports and the compiling that a worker's first trials set off
STACK_SECONDS = 60  # the least that all but one of a task's trials get, if their limits allow
WITNESS_SECONDS = 20  # a node that takes longer to answer is at fault itself
SLOW = 5  # times its usual duration, after which a task is overdue
MOST_COPIES = 2  # of an overdue task, each on another node
START_ATTEMPTS = 3


class Inquiry(NamedTuple):
    """A worker has failed, and its node has been asked what it knows."""

    suspected: Cause
    detail: str
    deadline: float


def _brief(error: RayError) -> str:
    if isinstance(error, RayTaskError):
        return " ".join(f"{type(error.cause).__name__}: {error.cause}".split())[:300]
    return type(error).__name__


def _name(task: Task) -> str:
    trials = f"{len(task.trials)} trials" if task.trials[1:] else f"trial {task.trials[0]}"
    return f"{trials} of setting {task.setting + 1}"


class Pool:
    def __init__(self, study: Study, backlog: Backlog, wanted: int | None) -> None:
        self.sweep, self.backlog = study.sweep, backlog
        self.staff = Staff([s.raw for s in study.settings], study.sweep.curves, wanted)
        self.witness: Handle = ray.remote(failures.kernel_kills)
        self.inquiries: dict[Worker, Inquiry] = {}
        self.strikes: Counter[tuple[Cause, int, int]] = Counter()  # by setting and first trial
        self.copies: Counter[tuple[int, int]] = Counter()  # likewise
        self.news: list[Event] = []
        self.last_staffed = time.monotonic()
        self.waiting = ""  # what for

    @property
    def workers(self) -> int:
        return max(len(self.staff.placed), 1)

    def events(self) -> Iterator[Event]:
        """Finished tasks and notes as they come, and None several times a second."""
        self._take_stock()
        looked = time.monotonic()
        while self.backlog.total_unfinished:
            check_head()
            self._hand_out()
            for worker in self._answered():
                if worker in self.staff.workers:  # unless another's answer has made it needless
                    self._hear(worker)
                    yield from self._told()
            if time.monotonic() - looked >= LOOK_SECONDS and self.backlog.total_unfinished:
                self._take_stock()
                looked = time.monotonic()
            yield from self._told() or [None]

    def _told(self) -> list[Event]:
        news, self.news = self.news, []
        return news

    def close(self) -> None:
        self.staff.close()

    def _busy(self) -> list[tuple[Worker, Task]]:
        return [(worker, worker.task) for worker in self.staff.workers if worker.task]

    def _take_stock(self) -> None:
        if (gone := self.staff.look()) is None:
            self._await("Waiting for Ray's head, which does not answer")
            return
        self._enforce_deadlines()
        self._follow_cluster(gone)
        self._hand_out()
        self._copy_overdue()
        if self.staff.placed:
            self.last_staffed = time.monotonic()
        self._await(self._overdue() if self.staff.placed else self._lack_of_workers())

    def _follow_cluster(self, gone: list[str]) -> None:
        staff = self.staff
        for node in gone:
            self.news.append(f"Node {staff.addresses[node]} has left the cluster.")
            staff.failed_starts = 0  # Ray fails the workers that were bound for it
        for worker in [worker for worker in staff.placed if worker.node not in staff.cpus]:
            self._give_up(worker, Cause.NODE, staff.addresses.get(worker.node, "unknown"))
        staff.adjust(self.backlog.most_tasks() + len(self._busy()))

    def _hand_out(self) -> None:
        idle, room = self.staff.idle(), max(self.staff.room, 1)
        while idle and (task := self.backlog.take(room)):
            self.staff.assign(idle.pop(), task)

    def _is_overdue(self, worker: Worker, task: Task) -> bool:
        usual = self.backlog.usual_seconds(task)
        return time.monotonic() - worker.since > max(QUIET_SECONDS, SLOW * usual)

    def _copy_overdue(self) -> None:
        """Ray takes a minute to give up on a silent node. Another node can step in sooner."""
        idle, busy = self.staff.idle(), self._busy()
        for worker, task in busy if idle else ():
            key = task.setting, task.trials[0]
            if self.copies[key] == MOST_COPIES or not self._is_overdue(worker, task):
                continue
            holders = [holder for holder, own in self._busy() if own is task]
            others = [other for other in idle if all(other.node != h.node for h in holders)]
            if others and all(self._is_overdue(holder, task) for holder in holders):
                self.copies[key] += 1
                idle.remove(others[0])
                self.staff.assign(others[0], task)

    def _answered(self) -> list[Worker]:
        awaited = {worker.call: worker for worker in self.staff.workers if worker.call is not None}
        if not awaited:
            time.sleep(0.2)
            return []
        calls: list[Handle] = list(awaited)
        if not ray.wait(calls, timeout=0.2)[0]:
            return []
        return [awaited[call] for call in ray.wait(calls, num_returns=len(calls), timeout=0)[0]]

    def _hear(self, worker: Worker) -> None:
        inquiry, call = self.inquiries.get(worker), worker.call
        assert call is not None
        try:
            answer: Any = ray.get(call, timeout=1)
        except RayError as error:
            if not worker.node:
                self.staff.failed_to_start(worker, _brief(error))
                if self.staff.placed and not isinstance(error, RayActorError):
                    self.news.append(f"A worker could not start ({_brief(error)}).")
            elif inquiry:
                self._give_up(worker, Cause.NODE, self.staff.addresses[worker.node])
            elif tells_of_memory(f"{type(error).__name__}: {error}"):
                self._give_up(worker, Cause.MEMORY, _brief(error))
            else:
                self._inquire(worker, Cause.CRASH, _brief(error))
            return
        if not worker.node:
            self.staff.started(worker, *answer)
        elif not inquiry:
            rows, printed, worker.kills = answer
            self._accept(worker, rows, printed)
        elif inquiry.suspected is Cause.CRASH and answer > worker.kills:
            self._give_up(worker, Cause.MEMORY, "the kernel ended it")
        else:
            self._give_up(worker, inquiry.suspected, inquiry.detail)

    def _accept(self, worker: Worker, rows: list[Row], printed: list[str]) -> None:
        task, worker.task, worker.call = worker.task, None, None
        assert task is not None
        for other in [other for other, own in self._busy() if own is task]:
            self.inquiries.pop(other, None)
            self.staff.dismiss(other)
        by_trial = dict(zip(task.trials, rows, strict=True))
        short = {t: row["error"] for t, row in by_trial.items() if tells_of_memory(row["error"])}
        if sound := {trial: row for trial, row in by_trial.items() if trial not in short}:
            done = Task(task.setting, list(sound))
            self.news.append(self.backlog.finish(done, list(sound.values()), printed))
        if short:
            self._retry(worker, Task(task.setting, list(short)), Cause.MEMORY, short[min(short)])
        else:
            self.staff.had_enough(worker)

    def _allowed_seconds(self, task: Task) -> float:
        """A task of several trials that takes longer is only split. One trial alone can fail."""
        limit, usual = self.sweep.trial_seconds, self.backlog.usual_seconds(task)
        others = min(limit * (len(task.trials) - 1), max(STACK_SECONDS, SLOW * usual))
        return GRACE_SECONDS + limit + others

    def _enforce_deadlines(self) -> None:
        now = time.monotonic()
        for worker, task in self._busy():
            if inquiry := self.inquiries.get(worker):
                if now > inquiry.deadline:
                    self._give_up(worker, Cause.NODE, self.staff.addresses[worker.node])
            elif now - worker.since > self._allowed_seconds(task):
                self._inquire(worker, Cause.TIME, failures.time_limit(self.sweep.trial_seconds))

    def _inquire(self, worker: Worker, suspected: Cause, detail: str) -> None:
        """A trial is blamed only if its node is well, and has not run out of memory."""
        self.staff.end(worker)
        there = NodeAffinitySchedulingStrategy(worker.node, soft=False)
        witness = self.witness.options(num_cpus=0, max_retries=0, scheduling_strategy=there)
        worker.call = ask_head(witness.remote, failures.KERNEL_COUNTERS)
        self.inquiries[worker] = Inquiry(suspected, detail, time.monotonic() + WITNESS_SECONDS)

    def _give_up(self, worker: Worker, cause: Cause, detail: str) -> None:
        self.inquiries.pop(worker, None)
        self.staff.dismiss(worker)
        if worker.task and not any(own is worker.task for _, own in self._busy()):
            self._retry(worker, worker.task, cause, detail)

    def _retry(self, worker: Worker, task: Task, cause: Cause, detail: str) -> None:
        alone = len(task.trials) == 1
        if cause is Cause.MEMORY:
            before, cap = self.staff.caps.get(worker.node), self.staff.ran_short(worker)
            self.backlog.shrink(task)
            alone &= worker.crowd == 1
            if before is None or cap < int(before):
                self.news.append(
                    f"Node {self.staff.addresses[worker.node]} ran out of memory. Going on with "
                    f"{counted(cap, 'worker')} there, and fewer trials at a time."
                )
        key = cause, task.setting, task.trials[0]
        self.strikes[key] += alone or cause is Cause.NODE
        if self.strikes[key] >= cause.attempts:
            rows: list[Row] = [failed_row(cause.error(detail))] * len(task.trials)
            self.news.append(self.backlog.finish(task, rows))
        else:
            self.backlog.put_back(task, split=cause in (Cause.CRASH, Cause.TIME))

    def _await(self, waiting: str) -> None:
        """A wait is announced once. Its details, after the colon, go to the status line."""
        if waiting and not self.waiting.startswith(waiting.partition(":")[0]):
            self.news.append(f"{waiting}.")
        self.waiting = waiting

    def _overdue(self) -> str:
        """Only while no worker is getting anywhere."""
        busy = self._busy()
        if not (busy and any(self.backlog.finished) and all(self._is_overdue(*b) for b in busy)):
            return ""
        worker, task = min(busy, key=lambda pair: pair[0].since)
        return (
            f"Waiting for node {self.staff.addresses[worker.node]}: it has had {_name(task)} "
            f"for {time.monotonic() - worker.since:.0f} s"
        )

    def _lack_of_workers(self) -> str:
        staff, waited = self.staff, time.monotonic() - self.last_staffed
        limit, cpus = self.sweep.wait_seconds, sum(staff.cpus.values())
        patience = min(QUIET_SECONDS, limit / 2)
        if cpus and waited < patience and not staff.failed_starts:
            return ""
        if not cpus:
            why = "the cluster has no node with a CPU"
        elif staff.failed_starts:
            why = f"the last one could not start ({staff.start_error})"
        elif ask_head(ray.available_resources).get("CPU", 0) < staff.cpu_share:
            why = f"all {cpus:g} CPUs of the cluster are taken"
        else:
            why = "Ray has not started one yet"
        if staff.failed_starts >= START_ATTEMPTS and not staff.workers:
            raise ClusterLostError(
                f"No worker can start ({staff.start_error}). Give every node the same packages, "
                "and enough memory."
            )
        if waited > limit:
            raise ClusterLostError(
                f"No worker for {limit:g} s: {why}. Add a node, or raise sweep.wait_seconds."
            )
        return f"Waiting up to {limit:g} s for a worker: {why}"
