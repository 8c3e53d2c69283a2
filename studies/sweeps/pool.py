"""Whole trials on Ray workers. Inputs travel with them, so nodes need no shared file system."""

import pickle
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError

from ...coordinator.hosts.actor import pack, prepare_worker
from ...core.code_files import load_object
from ...core.errors import InputError
from ..scenario.loading import Raw, changed, map_paths, paths_in
from .backlog import Backlog, Task
from .trials import Row, TrialRunner, failed_row, trial_scenario

START_SECONDS = 120
ATTEMPTS = 2
LEAST_CPU_SHARE = 1e-4  # Ray refuses less


class TrialWorker:
    def load(
        self, body: bytes, buffers: list[Any], files: dict[str, Any], driver_node: str
    ) -> None:
        prepare_worker()
        raws, curves = pickle.loads(body, buffers=buffers)
        if ray.get_runtime_context().get_node_id() != driver_node:
            self.scratch = tempfile.TemporaryDirectory()
            copies = {}
            for index, (path, content) in enumerate(files.items()):
                copy = Path(self.scratch.name, f"{index}-{Path(path).name}")
                copy.write_bytes(ray.get(content))
                copies[path] = str(copy)
            raws = map_paths(raws, copies.__getitem__)
        self.runner = lru_cache(64)(lambda i: TrialRunner(trial_scenario(raws[i], curves), curves))

    def run(self, setting: int, trials: list[int]) -> list[Row]:
        return self.runner(setting)(trials)


def _with_code_loaded(raw: Raw) -> Raw:
    problem = raw.get("problem", {})
    files = {key: problem[key] for key in ("code", "utility") if ".py" in str(problem.get(key))}
    usual = {"code": "problem", "utility": "utility"}
    return changed(
        raw, {f"problem.{k}": load_object(f"problem.{k}", v, usual[k]) for k, v in files.items()}
    )


class Pool:
    def __init__(
        self, raws: list[Raw], curves: Sequence[str], workers: int | None, trial_seconds: float
    ) -> None:
        cpus = int(ray.available_resources().get("CPU", 0))
        self.workers, self.trial_seconds = workers or max(cpus, 1), trial_seconds
        if not cpus:
            raise InputError(
                "sweep.workers: Ray has no CPU free. Wait for its jobs, or add a node."
            )
        self.options = {
            "num_cpus": min(1.0, max(0.99 * cpus / self.workers, LEAST_CPU_SHARE)),
            "scheduling_strategy": "SPREAD",
        }
        raws = [_with_code_loaded(raw) for raw in raws]
        remote = len(ray.nodes()) > 1  # type: ignore[no-untyped-call]
        files = {path: ray.put(Path(path).read_bytes()) for path in paths_in(raws) if remote}
        self.arguments = (*pack((raws, curves)), files, ray.get_runtime_context().get_node_id())
        self.remote_class: Any = ray.remote(TrialWorker)
        self.actors: list[Any] = []

    def _hire(self) -> Any:
        actor = self.remote_class.options(**self.options).remote()
        actor.load.remote(*self.arguments)
        self.actors.append(actor)
        return actor

    def results(self, backlog: Backlog) -> Iterator[tuple[Task, list[Row]] | None]:
        """Finished tasks as they come, and None several times a second while there are none."""
        idle: list[Any] = []
        running: dict[Any, tuple[Any, Task, float]] = {}
        deaths: dict[tuple[int, int], int] = {}
        while True:
            while len(running) < self.workers and (task := backlog.take(self.workers)):
                actor = idle.pop() if idle else self._hire()
                deadline = time.monotonic() + START_SECONDS + self.trial_seconds
                running[actor.run.remote(*task)] = actor, task, deadline
            if not running:
                return
            late = [call for call, (*_, deadline) in running.items() if time.monotonic() > deadline]
            calls = ray.wait(list(running), timeout=0.2)[0] or late
            if not calls:
                yield None
                continue
            actor, task, _ = running.pop(calls[0])
            try:
                rows = ray.get(calls[0], timeout=1)
                idle.append(actor)
            except RayError as error:
                ray.kill(actor)
                # Each trial gets its own chance, so that only the one at fault is marked failed.
                run = (task.setting, task.trials[0])
                deaths[run] = deaths.get(run, 0) + (len(task.trials) == 1)
                if deaths[run] < ATTEMPTS:
                    backlog.retries.extend(Task(task.setting, [trial]) for trial in task.trials)
                    continue
                cause = (
                    "ran past sweep.trial_seconds"
                    if calls[0] in late
                    else f"keeps dying ({type(error).__name__})"
                )
                rows = [failed_row(f"Its worker {cause}.")]
            yield task, rows

    def close(self) -> None:
        for actor in self.actors:
            ray.kill(actor)
