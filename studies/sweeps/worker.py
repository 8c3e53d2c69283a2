"""What runs on a sweep's Ray workers. Inputs travel to them, so nodes share no file system.

The driver is the process that runs the sweep. A setting is one point of its grid, and `raws` has
the scenario of each setting as plain tables.
"""

import tempfile
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import ray

from ...coordinator.hosts.actor import Printed, captured, pack, prepare_worker, unpack
from ...coordinator.hosts.shipping import runtime_env
from ...core.arrays import Array
from ...core.code_files import load_object
from ..runs.storage import ARRAY_KEYS, file_of
from ..scenario.loading import changed
from ..scenario.paths import code_in, map_paths, paths_in
from ..scenario.settings import Raw
from . import failures
from .rows import Row
from .trials import TrialRunner, trial_scenario

Handle: TypeAlias = Any  # It is Ray's: an actor, its class, a call or a stored object.
KEPT_RUNNERS = 64  # A worker keeps the plans of so many settings.


class ShippedFile(NamedTuple):
    """An input file of a scenario, on its way to other nodes."""

    inner_path: str  # It is "." unless the scenario names a run's folder that holds the file.
    content: Handle


class TrialWorker:
    """The Ray actor that runs trials of any setting of one sweep."""

    def load(
        self,
        body: bytes,
        buffers: list[Array],
        channels: list[Raw],
        files: dict[str, ShippedFile],
        driver_node: str,
        counters: str,
    ) -> tuple[str, int]:
        """Take the sweep's inputs. Return this node's ID, and its `kernel_kills` so far.

        Args:
            body: The scenarios and the names of the curves, from `pack`.
            buffers: The arrays in those, from `pack`. They are copied, since a researcher's code
                may write to them.
            channels: Each setting's channel arrays. They stay in Ray's read-only memory.
            files: The input files, by their paths on the driver's node.
            driver_node: The ID of that node, where the files need no copies.
            counters: The path of the kernel's counters.
        """
        prepare_worker()
        raws, curves = cast(tuple[list[Raw], list[str]], unpack(body, buffers))
        raws = [changed(raw, own) for raw, own in zip(raws, channels, strict=True)]
        node = ray.get_runtime_context().get_node_id()
        self.counters = counters
        if files and node != driver_node:
            copies = self._copy_here(files)
            raws = [map_paths(raw, copies.__getitem__) for raw in raws]

        @lru_cache(KEPT_RUNNERS)
        def runner_of(setting: int) -> TrialRunner:
            return TrialRunner(trial_scenario(raws[setting], curves), curves)

        self.runner_of = runner_of
        return node, failures.kernel_kills(counters)

    def _copy_here(self, files: dict[str, ShippedFile]) -> dict[str, str]:
        """Write the files into a scratch folder, and return the new path for each old one."""
        self.scratch = tempfile.TemporaryDirectory()
        copies = {}
        for index, (path, file) in enumerate(files.items()):
            copy = Path(self.scratch.name, f"{index}-{Path(path).name}")
            target = copy / file.inner_path
            target.parent.mkdir(exist_ok=True)
            target.write_bytes(ray.get([file.content])[0])
            copies[path] = str(copy)
        return copies

    def run(self, setting: int, trials: list[int]) -> tuple[list[Row], Printed, int]:
        """Return the trials' rows, what they printed, and this node's `kernel_kills` so far."""
        with captured() as printed:
            rows = self.runner_of(setting)(trials)
        return rows, printed, failures.kernel_kills(self.counters)


class TaskPayload(NamedTuple):
    """What every worker needs before it can run tasks.

    It is stored on the driver's node, and so survives the loss of any other.
    """

    arguments: tuple[object, ...]  # They are those of `TrialWorker.load`.
    runtime_env: dict[str, Any]  # It brings the researcher's modules to other nodes.


def _channel_arrays(raw: Raw) -> Raw:
    """The channels that a scenario holds as NumPy arrays, by their dotted keys."""
    given = {f"channel.{key}": raw.get("channel", {}).get(key) for key in ARRAY_KEYS}
    return {key: value for key, value in given.items() if isinstance(value, np.ndarray)}


def _with_code_loaded(raw: Raw) -> Raw:
    """A scenario with objects in place of its code files, and without its channel arrays."""
    parts = {key: load_object(key, value) for key, value in code_in(raw)}
    return changed(raw, parts | dict.fromkeys(_channel_arrays(raw)))


def _shipped(path: str) -> ShippedFile:
    """Put the content of an input file into Ray's object store, and return a handle to it."""
    file = file_of(path)
    return ShippedFile(str(file.relative_to(path)), ray.put(file.read_bytes()))


def task_payload(raws: list[Raw], curves: Sequence[str], with_files: bool) -> TaskPayload:
    """Put a sweep's inputs into Ray's object store. Only other nodes need them `with_files`."""
    channels = [_channel_arrays(raw) for raw in raws]
    raws = [_with_code_loaded(raw) for raw in raws]
    files = {}
    if with_files:
        files = {path: _shipped(path) for path in set().union(*map(paths_in, raws))}
    body, buffers = pack((raws, curves))
    driver_node = ray.get_runtime_context().get_node_id()
    stored = (ray.put(body), ray.put(buffers), ray.put(channels))
    return TaskPayload((*stored, files, driver_node, failures.KERNEL_COUNTERS), runtime_env(raws))
