"""Getting hold of Ray: the caller's, a cluster's, or an embedded one that stays on this machine.

A process can be connected to one Ray, so all its runs and sweeps share one session. An
embedded Ray is one that this process starts for itself. The head is the process that manages a Ray.
"""

import atexit
import logging
import os
import shutil
import signal
import site
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

from ...core.cgroups import usable_cpus
from ...core.errors import InputError, RunError
from ...core.memory import available_bytes
from ...core.sharing import Shared
from . import ray_internals
from .actor import HOME_VARIABLE
from .head import PATIENCE_VARIABLE, ask_head, head_stays_silent, in_background, watching

EMBEDDED = "local"  # This address stands for an embedded Ray, here as in Ray itself.
JOIN_SECONDS = 15
START_SECONDS = 180
LEAVE_SECONDS = 60
MOST_CAUSE_CHARACTERS = 200
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
NEVER_END_THE_DRIVER = {PATIENCE_VARIABLE: str(10**9)}  # A lost head raises an error instead.
STORE_SHARE = 0.3  # Ray's object store usually takes this share of the memory.
LEAST_STORE_BYTES = 80_000_000  # Ray accepts no smaller store.
MOST_STORE_BYTES = 8_000_000_000  # Somewhat above this, Ray insists on as much shared memory.
LIMITED_SHARE = 0.9  # With less of the machine's free memory than this, a limit is in force.
# A socket's path may have 103 bytes on macOS and 107 on Linux. Ray's sockets take up to 79 of them
# below the temporary folder.
LONGEST_TEMPORARY_PATH = 20

_session = Shared()
_connections: list[str] = []  # It has the address of the Ray that was started or joined here.
_keepers: list[Future[None]] = []  # It has the last session's thread, which ends when Ray has.


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set these environment variables within this block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Hold back SIGINT and SIGTERM until this block ends.

    A Ray that is interrupted while it starts or stops leaves processes behind.
    """
    received: list[int] = []
    may_set_handlers = threading.current_thread() is threading.main_thread()
    kinds = (signal.SIGINT, signal.SIGTERM) if may_set_handlers else ()
    before = {
        kind: signal.signal(kind, lambda number, _: received.append(number)) for kind in kinds
    }
    try:
        yield
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)
    if received:
        signal.raise_signal(received[0])


@contextmanager
def _watched() -> Iterator[threading.Event]:
    """Watch Ray's head within this block. Afterwards, the event tells whether it was lost."""
    import ray

    lost = threading.Event()
    with watching(str(ray.get_runtime_context().gcs_address)):
        try:
            yield lost
        finally:
            if head_stays_silent():
                lost.set()
                ray_internals.forget_head()


def _first_sentence(text: str) -> str:
    return text.split(". ")[0][:MOST_CAUSE_CHARACTERS]


def _not_started(error: BaseException) -> RunError:
    """The error to raise when Ray fails to start, with the first sentence of Ray's own."""
    cause = _first_sentence(" ".join(str(error).split())) or type(error).__name__
    return RunError(
        f"Ray could not start ({cause}). If the machine is overloaded, try again later. "
        "Otherwise set engine.kind = 'local'."
    )


@contextmanager
def _connected(address: str, variables: Mapping[str, str], **options: Any) -> Iterator[None]:
    """Start or join a Ray for this block, from a thread that lives as long: the keeper.

    Linux ends Ray's processes with the thread that started them, which is why it has its own.

    Args:
        address: The cluster's address, or `EMBEDDED`.
        variables: Environment variables that hold while Ray starts its processes.
        options: Further arguments of `ray.init`.
    """
    import ray

    started: Future[None] = Future()
    leave = threading.Event()
    lost = threading.Event()

    def keep() -> None:
        try:
            with environment(variables):
                ray_internals.reread_settings()
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
            started.set_result(None)
            leave.wait()
        finally:
            ray.shutdown()

    with ray_internals.deaths_logged():
        keeper = None
        _connections.append(address)
        try:
            with _signals_deferred():
                keeper = in_background(keep)
                if not wait([started, keeper], START_SECONDS, FIRST_COMPLETED).done:
                    raise RunError(
                        f"Ray has not started in {START_SECONDS} seconds. Start Python again, or "
                        "set engine.kind = 'local'."
                    )
            error = keeper.exception() if keeper.done() else None
            if error:
                raise error if isinstance(error, InputError) else _not_started(error)
            with _watched() as lost:
                yield
        finally:
            with _signals_deferred():
                _connections.clear()
                if keeper is not None:
                    _keepers[:] = [keeper]
                    # Without a head, Ray's shutdown would block, or crash the process.
                    if not lost.is_set():
                        leave.set()
                        wait([keeper], LEAVE_SECONDS)


def _short_parent() -> str | None:
    """Where a folder for sockets goes if the usual temporary path is too long, or else None."""
    too_long = len(os.fsencode(tempfile.gettempdir())) > LONGEST_TEMPORARY_PATH
    return "/tmp" if too_long and os.path.isdir("/tmp") else None


def socket_folder() -> tempfile.TemporaryDirectory[str]:
    """A temporary folder whose path is short enough for sockets. Only its owner can enter it."""
    return tempfile.TemporaryDirectory(prefix="cc", dir=_short_parent())


def _sizes(scratch: Path) -> dict[str, Any]:
    """The options of `ray.init` that fit an embedded Ray to this process's CPUs and memory.

    Ray itself sees no affinity mask, and of the control groups only the topmost.
    """
    store = None
    memory = None
    free = available_bytes()
    if free < LIMITED_SHARE * psutil.virtual_memory().available:
        store = min(max(int(STORE_SHARE * free), LEAST_STORE_BYTES), MOST_STORE_BYTES)
        memory = max(free - store, 1)
    sizes = {"num_cpus": usable_cpus(), "num_gpus": 0, "object_store_memory": store}
    return sizes | ray_internals.private_options(scratch, memory)


def _forget_token() -> None:
    """Keep the token of an embedded Ray that has ended from being used for a later session."""
    if "ray" in sys.modules:
        with suppress(InputError):  # If this is refused, then no Ray was started either.
            ray_internals.reread_settings()


@contextmanager
def _embedded() -> Iterator[None]:
    """Run a Ray that stays on this machine, with a scratch home that is removed afterwards."""
    with ExitStack() as stack:
        # Ray makes the folder that it is given writable by everyone. So it gets a subfolder of its
        # home, which only the owner can enter.
        home = Path(tempfile.mkdtemp(prefix="cc", dir=_short_parent()))
        stack.callback(shutil.rmtree, home, ignore_errors=True)
        scratch = home / "ray"
        (home / ray_internals.BOOTSTRAP_FILE).write_text("{}\n")
        for_children = ONE_THREAD | {
            "HOME": str(home),
            "USERPROFILE": str(home),
            HOME_VARIABLE: str(Path.home()),
            "PYTHONUSERBASE": site.getuserbase(),  # It keeps `pip install --user` within reach.
        }
        stack.callback(_forget_token)
        stack.enter_context(environment(ray_internals.private_variables()))
        stack.enter_context(ray_internals.kept_private())
        with _connected(EMBEDDED, for_children, include_dashboard=False, **_sizes(scratch)):
            yield


def _probe(key: str, address: str) -> None:
    """Refuse an address that cannot be joined. `key` is the setting or variable that gave it.

    It is tried from a process that can be ended, because Ray itself would retry for minutes.
    """
    alternative = ""
    if key == "RAY_ADDRESS":
        alternative = f" For a private Ray, set engine.address = '{EMBEDDED}'."
    if "://" in address:
        raise InputError(
            f"{key}: {address} is not the head's `host:port`. Give that on one of the cluster's "
            f"nodes, or use `ray job submit`.{alternative}"
        )
    script = "import ray, sys; ray.init(sys.argv[1], logging_level='ERROR'); ray.shutdown()"
    command = [sys.executable, "-P", "-c", script, address]
    try:
        probe = subprocess.run(command, capture_output=True, text=True, timeout=JOIN_SECONDS)
        if probe.returncode == 0:
            return
        error_lines = probe.stderr.strip().splitlines()
        cause = _first_sentence(error_lines[-1]) if error_lines else "no reason given"
    except subprocess.TimeoutExpired:
        cause = f"no answer in {JOIN_SECONDS} seconds"
    raise InputError(
        f"{key}: cannot join a Ray cluster at {address} ({cause}). Run this on one of its "
        f"nodes, with its token, and check `ray status` there.{alternative}"
    )


@contextmanager
def _opened(given: str | None) -> Iterator[None]:
    """Open the process's session: on the caller's Ray, on an embedded one, or on a cluster."""
    address = given or os.environ.get("RAY_ADDRESS") or EMBEDDED
    if not all(keeper.done() for keeper in _keepers):
        raise RunError(
            "This process cannot let go of a Ray that does not answer. Start Python again, or "
            "set engine.kind = 'local'."
        )
    with ExitStack() as stack:
        if is_connected():
            stack.enter_context(_watched())
        elif address == EMBEDDED:
            stack.enter_context(_embedded())
        else:
            _probe("engine.address" if given else "RAY_ADDRESS", address)
            stack.enter_context(_connected(address, NEVER_END_THE_DRIVER))
        # A `steps` loop may be left open. This comes before Ray's own handler, which is older.
        atexit.unregister(_session.close)
        atexit.register(_session.close)
        yield


@contextmanager
def ray_session(address: str | None) -> Iterator[None]:
    """Keep this process connected to a Ray within this block.

    `address` is `engine.address`. A Ray that the caller has started is used, and left running.
    """
    with _session.held(lambda: _opened(address)):
        for other in _connections:
            may_be_same_cluster = "auto" in (address, other) and EMBEDDED not in (address, other)
            if address not in (None, other) and not may_be_same_cluster:
                raise InputError(
                    f"engine.address: this process is still using the Ray at '{other}', and can "
                    f"use only one. Let that run end, or use '{address}' from another process."
                )
        yield


def is_connected() -> bool:
    """Whether this process has a Ray. If not, a call to Ray would start one with its defaults."""
    return "ray" in sys.modules and bool(import_module("ray").is_initialized())


def is_embedded() -> bool:
    """Whether the open session's Ray is one that this module has started."""
    return EMBEDDED in _connections


def working_nodes() -> list[dict[str, Any]]:
    """The live nodes that offer CPUs."""
    import ray

    known = ask_head(ray.nodes)
    nodes = [node for node in known if node["Alive"] and node["Resources"].get("CPU", 0) > 0]
    return sorted(nodes, key=lambda node: node["NodeID"])
