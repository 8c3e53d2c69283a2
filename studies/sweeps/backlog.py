"""The trials still to run, handed out in tasks of about a second each."""

import heapq
import math
from collections import deque
from collections.abc import Iterable
from itertools import filterfalse, islice
from typing import NamedTuple, TypeAlias

from .rows import Row

TASK_SECONDS = 1.0  # long against a task's overhead, and short against the work lost to a kill
MOST_TRIALS = 1000
PIECES = 8  # of a task in which some trial is at fault
REGROWTH = 1.02  # for each finished task, of a size that was cut for lack of memory


class Task(NamedTuple):
    setting: int
    trials: list[int]


class Finished(NamedTuple):
    rows: dict[tuple[int, int], Row]  # by setting and trial
    printed: list[str]  # by a researcher's code on a worker


Event: TypeAlias = Finished | str | None  # text is a note; None only shows that time passes


class Backlog:
    def __init__(self, stacks: list[int], trials: int, done: Iterable[tuple[int, int]]) -> None:
        """`stacks` is, for each setting, how many trials are played together."""
        self.stacks = stacks
        settings = len(stacks)
        skipped: list[set[int]] = [set() for _ in stacks]
        for setting, trial in done:
            if 0 <= setting < settings and 0 <= trial < trials:
                skipped[setting].add(trial)
        # For each setting, these are the trials that nobody has had yet, made only when needed.
        self.fresh = [filterfalse(own.__contains__, range(trials)) for own in skipped]
        self.unfinished = [trials - len(own) for own in skipped]
        self.total_fresh = sum(self.unfinished)
        self.total_unfinished = self.total_fresh
        # This heap holds (minus its number of fresh trials, setting), so the laggard is on top.
        self.behind = [(-count, setting) for setting, count in enumerate(self.unfinished) if count]
        heapq.heapify(self.behind)
        self.pace = [0.0] * settings  # seconds per trial, in the last task
        self.seconds, self.finished = [0.0] * settings, [0] * settings
        self.retries: deque[Task] = deque()
        self.largest = [float(MOST_TRIALS)] * settings  # trials in a task

    def take(self, workers: int) -> Task | None:
        """From the setting that is furthest behind, so that a sweep cut short is still balanced."""
        if self.retries:
            setting, trials = self.retries.popleft()
            if trials[(size := int(self.largest[setting])) :]:
                self.retries.appendleft(Task(setting, trials[size:]))
            return Task(setting, trials[:size])
        if not self.behind:
            return None
        minus_fresh, setting = heapq.heappop(self.behind)
        fresh = -minus_fresh
        pace = self.pace[setting]
        fair_share = math.ceil(self.total_fresh / workers)
        wanted = max(int(TASK_SECONDS / pace) if pace else 0, self.stacks[setting])
        size = min(wanted, int(self.largest[setting]), fair_share, fresh)
        self.total_fresh -= size
        if size < fresh:
            heapq.heappush(self.behind, (size - fresh, setting))
        return Task(setting, list(islice(self.fresh[setting], size)))

    def most_tasks(self) -> int:
        """How many workers the trials that nobody has yet could keep busy."""
        return self.total_fresh + sum(len(task.trials) for task in self.retries)

    def put_back(self, task: Task, split: bool) -> None:
        size = -(-len(task.trials) // (PIECES if split else 1))
        starts = range(0, len(task.trials), size)
        self.retries.extend(Task(task.setting, task.trials[at : at + size]) for at in starts)

    def shrink(self, task: Task) -> None:
        """It ran out of memory. A stack is no larger than its task."""
        self.largest[task.setting] = min(self.largest[task.setting], max(len(task.trials) // 2, 1))

    def usual_seconds(self, task: Task) -> float:
        """0 until a trial of its setting has finished."""
        return self.pace[task.setting] * len(task.trials)

    def finish(self, task: Task, rows: list[Row], printed: list[str] | None = None) -> Finished:
        seconds = sum(row["seconds"] for row in rows if "seconds" in row)
        self.largest[task.setting] = min(REGROWTH * self.largest[task.setting], MOST_TRIALS)
        self.pace[task.setting] = seconds / len(task.trials)
        self.seconds[task.setting] += seconds
        self.finished[task.setting] += len(task.trials)
        self.unfinished[task.setting] -= len(task.trials)
        self.total_unfinished -= len(task.trials)
        keyed = {(task.setting, t): row for t, row in zip(task.trials, rows, strict=True)}
        return Finished(keyed, printed or ["", ""])

    def seconds_left(self, workers: int) -> float:
        usual = sum(self.seconds) / max(sum(self.finished), 1)
        paces = (s / n if n else usual for s, n in zip(self.seconds, self.finished, strict=True))
        return sum(p * n for p, n in zip(paces, self.unfinished, strict=True)) / workers
