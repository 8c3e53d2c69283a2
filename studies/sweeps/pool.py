"""Whole trials on Ray workers. Inputs travel with them, so nodes need no shared file system."""

import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias, cast

import cloudpickle
import numpy as np
import ray
from ray.exceptions import RayError

from ...coordinator.hosts.actor import Printed, captured, pack, prepare_worker, show, unpack
from ...core.arrays import Array
from ...core.code_files import load_object
from ...core.errors import InputError
from ..runs.storage import ARRAY_KEYS, file_of
from ..scenario.loading import Raw, changed, code_in, map_paths, paths_in
from ..scenario.objects import definitions
from .backlog import Backlog, Task
from .trials import Row, TrialRunner, failed_row, trial_scenario

START_SECONDS = 120
ATTEMPTS = 2
LEAST_CPU_SHARE = 1e-4  # Ray refuses less
Handle: TypeAlias = Any  # of Ray's: an actor, its class, a call or a stored object


class TrialWorker:
    def load(
        self,
        body: bytes,
        buffers: list[Array],
        channels: list[Raw],
        files: dict[str, tuple[str, Handle]],
        driver_node: str,
    ) -> None:
        """Only `channels` stay in Ray's read-only memory: a researcher may write to the rest."""
        prepare_worker()
        raws, curves = cast(tuple[list[Raw], list[str]], unpack(body, buffers))
        raws = [changed(raw, own) for raw, own in zip(raws, channels, strict=True)]
        if ray.get_runtime_context().get_node_id() != driver_node:
            self.scratch = tempfile.TemporaryDirectory()
            copies = {}
            for index, (path, (inner, content)) in enumerate(files.items()):
                copy = Path(self.scratch.name, f"{index}-{Path(path).name}")
                (copy / inner).parent.mkdir(exist_ok=True)
                (copy / inner).write_bytes(ray.get([content])[0])
                copies[path] = str(copy)
            raws = [map_paths(raw, copies.__getitem__) for raw in raws]
        self.runner = lru_cache(64)(lambda i: TrialRunner(trial_scenario(raws[i], curves), curves))

    def run(self, setting: int, trials: list[int]) -> tuple[list[Row], Printed]:
        with captured() as printed:
            return self.runner(setting)(trials), printed


def _channel_arrays(raw: Raw) -> Raw:
    given = {f"channel.{key}": raw.get("channel", {}).get(key) for key in ARRAY_KEYS}
    return {key: value for key, value in given.items() if isinstance(value, np.ndarray)}


def _with_code_loaded(raw: Raw, remote: bool) -> Raw:
    """Another node cannot import the researcher's modules, so their code goes by value."""
    parts = {key: load_object(key, value) for key, value in code_in(raw)}
    for definition in definitions(list(parts.values())) if remote else ():
        if module := sys.modules.get(definition.__module__):
            cloudpickle.register_pickle_by_value(module)
    return changed(raw, parts | dict.fromkeys(_channel_arrays(raw)))


def _shipped(path: str) -> tuple[str, Handle]:
    """The file's place within the path, which may be a run's folder, and its content."""
    return str(file_of(path).relative_to(path)), ray.put(file_of(path).read_bytes())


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
        remote = len(ray.nodes()) > 1  # type: ignore[no-untyped-call]
        channels = [_channel_arrays(raw) for raw in raws]
        raws = [_with_code_loaded(raw, remote) for raw in raws]
        files = {path: _shipped(path) for path in set().union(*map(paths_in, raws)) if remote}
        body, buffers = pack((raws, curves))
        node = ray.get_runtime_context().get_node_id()
        self.arguments = body, ray.put(buffers), ray.put(channels), files, node
        self.remote_class: Handle = ray.remote(TrialWorker)
        self.actors: list[Handle] = []

    def _hire(self) -> Handle:
        actor = self.remote_class.options(**self.options).remote()
        actor.load.remote(*self.arguments)
        self.actors.append(actor)
        return actor

    def results(self, backlog: Backlog) -> Iterator[tuple[Task, list[Row]] | None]:
        """Finished tasks as they come, and None several times a second while there are none."""
        idle: list[Handle] = []
        running: dict[Handle, tuple[Handle, Task, float]] = {}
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
                rows, printed = ray.get(calls[0], timeout=1)
                show(printed)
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
