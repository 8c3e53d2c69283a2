"""The trials still to run, handed out in tasks of about a second each.

A setting is one point of a sweep's grid, and a trial is one Monte-Carlo repetition of it. Both are
known by their numbers. A trial is fresh until it has been handed out for the first time.
"""

import heapq
import math
from collections import deque
from collections.abc import Iterable
from itertools import filterfalse, islice
from typing import NamedTuple, TypeAlias

from .rows import Row

TASK_SECONDS = 1.0  # This is long against a task's overhead, and little to lose in a kill.
MOST_TRIALS = 1000  # No task has more.
PIECES = 8  # A task in which some trial is at fault is split into so many.
REGROWTH = 1.02  # A size that was cut for lack of memory grows by this with each finished task.


class Task(NamedTuple):
    """Some trials of one setting, which one worker runs in one call."""

    setting: int
    trials: list[int]


class Finished(NamedTuple):
    """The results of a task."""

    rows: dict[tuple[int, int], Row]  # The keys are (setting, trial).
    printed: list[str]  # It is what a researcher's code wrote to a worker's output and error.


Event: TypeAlias = Finished | str | None  # Text is a note, and None only shows that time passes.


class Backlog:
    """The unfinished trials of a sweep, and how long its trials have taken so far.

    Each of the lists below has an entry for each setting.

    Attributes:
        stacks: How many trials are played together, as one set of arrays.
        fresh: An iterator over the fresh trials, which makes them only when they are needed.
        unfinished: The number of trials without a row, including those that are running.
        finished: The number of trials that have got a row since this backlog was made.
        seconds: The time that those took together.
        pace: The seconds per trial in the last finished task, or 0 before that.
        size_limit: The most trials in a task. It is cut when memory runs out.
    """

    def __init__(self, stacks: list[int], trials: int, done: Iterable[tuple[int, int]]) -> None:
        """Each setting has `trials` trials. `done` lists the (setting, trial) to leave out."""
        self.stacks = stacks
        settings = len(stacks)
        skipped: list[set[int]] = [set() for _ in stacks]
        for setting, trial in done:
            if 0 <= setting < settings and 0 <= trial < trials:
                skipped[setting].add(trial)
        self.fresh = [filterfalse(own.__contains__, range(trials)) for own in skipped]
        self.unfinished = [trials - len(own) for own in skipped]
        self.total_fresh = sum(self.unfinished)
        self.total_unfinished = self.total_fresh
        # This heap holds (minus its number of fresh trials, setting), so the laggard is on top.
        self.behind = [(-count, setting) for setting, count in enumerate(self.unfinished) if count]
        heapq.heapify(self.behind)
        self.retries: deque[Task] = deque()
        self.finished = [0] * settings
        self.seconds = [0.0] * settings
        self.pace = [0.0] * settings
        self.size_limit = [float(MOST_TRIALS)] * settings

    def take(self, workers: int) -> Task | None:
        """Remove and return the next task for one of so many workers, or None if none is left."""
        if self.retries:
            return self._take_retry()
        if self.behind:
            return self._take_fresh(workers)
        return None

    def _take_retry(self) -> Task:
        """Take the first task that was put back. Trials beyond its size limit stay in the queue."""
        setting, trials = self.retries.popleft()
        size = int(self.size_limit[setting])
        if len(trials) > size:
            self.retries.appendleft(Task(setting, trials[size:]))
        return Task(setting, trials[:size])

    def _take_fresh(self, workers: int) -> Task:
        """Take from the setting that is furthest behind, so that a sweep cut short is balanced."""
        minus_fresh, setting = heapq.heappop(self.behind)
        fresh = -minus_fresh
        pace = self.pace[setting]
        fair_share = math.ceil(self.total_fresh / workers)
        fitting_the_time = int(TASK_SECONDS / pace) if pace else 0
        wanted = max(fitting_the_time, self.stacks[setting])
        size = min(wanted, int(self.size_limit[setting]), fair_share, fresh)
        self.total_fresh -= size
        if size < fresh:
            heapq.heappush(self.behind, (size - fresh, setting))
        return Task(setting, list(islice(self.fresh[setting], size)))

    def most_tasks(self) -> int:
        """How many workers the trials that nobody has yet could keep busy."""
        return self.total_fresh + sum(len(task.trials) for task in self.retries)

    def put_back(self, task: Task, split: bool) -> None:
        """Have a failed task run again. To `split` it narrows down the trial at fault."""
        pieces = PIECES if split else 1
        size = math.ceil(len(task.trials) / pieces)
        starts = range(0, len(task.trials), size)
        self.retries.extend(Task(task.setting, task.trials[at : at + size]) for at in starts)

    def shrink(self, task: Task) -> None:
        """Halve the tasks of a setting that ran out of memory. No stack is larger than its task."""
        half = max(len(task.trials) // 2, 1)
        self.size_limit[task.setting] = min(self.size_limit[task.setting], half)

    def usual_seconds(self, task: Task) -> float:
        """How long a task should take. It is 0 until a trial of its setting has finished."""
        return self.pace[task.setting] * len(task.trials)

    def finish(self, task: Task, rows: list[Row], printed: list[str] | None = None) -> Finished:
        """Count a task as finished. `rows` has one for each of its trials, in their order."""
        seconds = sum(row["seconds"] for row in rows if "seconds" in row)
        self.size_limit[task.setting] = min(REGROWTH * self.size_limit[task.setting], MOST_TRIALS)
        self.pace[task.setting] = seconds / len(task.trials)
        self.seconds[task.setting] += seconds
        self.finished[task.setting] += len(task.trials)
        self.unfinished[task.setting] -= len(task.trials)
        self.total_unfinished -= len(task.trials)
        keyed = {(task.setting, t): row for t, row in zip(task.trials, rows, strict=True)}
        return Finished(keyed, printed or ["", ""])

    def seconds_left(self, workers: int) -> float:
        """An estimate of the time to the end. A setting that is untried counts as an average."""
        overall_pace = sum(self.seconds) / max(sum(self.finished), 1)
        work = []
        for seconds, done, left in zip(self.seconds, self.finished, self.unfinished, strict=True):
            pace = seconds / done if done else overall_pace
            work.append(pace * left)
        return sum(work) / workers
