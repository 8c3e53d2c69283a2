"""All that this package uses of Ray beyond its documented interface.

Nothing here imports Ray before it is called, because Ray reads its variables as it is imported. A
part that is missing is refused by name. `scripts/check-ray-versions` tries each supported release.
"""

import atexit
import ctypes
import hashlib
import ipaddress
import logging
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from ...core.errors import InputError

SUPPORTED = "ray>=2.58,<2.62"
# Without this file in its home, Ray asks cloud metadata addresses where it is running.
BOOTSTRAP_FILE = "ray_bootstrap_config.yaml"
_CONSTANTS = "ray._private.ray_constants"
_WORKER = "ray._private.worker"


def _unsupported(what: str) -> InputError:
    """The error for a release of Ray that cannot be used. `what` continues "Ray 2.58"."""
    return InputError(
        f"engine.kind: Ray {import_module('ray').__version__} {what}. Install '{SUPPORTED}', or "
        "set engine.kind = 'local'."
    )


def _unsafe(safeguard: str) -> InputError:
    """The error for a Ray that cannot be kept as `safeguard` says, such as "on loopback"."""
    return _unsupported(f"was not started, since it cannot be kept {safeguard}")


def _part(module: str, name: str, safeguard: str = "") -> Any:
    """The object with this dotted name in one of Ray's modules. A missing one is refused.

    `safeguard` is the safeguard that depends on it, if any, in the words that `_unsafe` takes.
    """
    try:
        return reduce(getattr, name.split("."), import_module(module))
    except (ImportError, AttributeError):
        if safeguard:
            raise _unsafe(f"{safeguard} without {module}.{name}") from None
        raise _unsupported(f"lacks {module}.{name}") from None


@contextmanager
def _replaced(module: str, name: str, value: object, safeguard: str = "") -> Iterator[None]:
    """Give a global of one of Ray's modules another value within this block."""
    before = _part(module, name, safeguard)
    setattr(sys.modules[module], name, value)
    try:
        yield
    finally:
        setattr(sys.modules[module], name, before)


def private_variables() -> dict[str, str]:
    """The environment variables that keep an embedded Ray private, for as long as it lives.

    An embedded Ray is one that this process starts for itself.
    """
    return {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Despite its name, it keeps Ray on loopback.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),  # Otherwise Ray writes one into the home.
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


def private_options(scratch: Path, memory: int | None) -> dict[str, Any]:
    """The undocumented options of `ray.init`: its folder, and the bytes that actors may use."""
    return {"_temp_dir": str(scratch), "_memory": memory}


def reread_settings() -> None:
    """Have Ray read its variables and its token again. Its cache would outlive one session."""
    _part("ray._raylet", "AuthenticationTokenLoader.instance", "behind a token")().reset_cache()
    _part("ray._raylet", "Config.initialize", "behind a token")("")


def _check_safeguards() -> None:
    """Refuse a Ray that would leave loopback, report usage, lack a token or ask cloud metadata.

    Where trying a safeguard could itself reach out, Ray's code is read instead.
    """
    find_address = _part("ray._private.services", "get_node_ip_address", "on loopback")
    if "ENABLE_RAY_CLUSTER" not in find_address.__code__.co_names:
        raise _unsafe("on loopback")
    if not ipaddress.ip_address(find_address()).is_loopback:
        raise _unsafe("on loopback")
    if _part("ray._common.usage.usage_lib", "usage_stats_enabled", "from reporting usage")():
        raise _unsafe("from reporting usage")
    tokens = "ray._private.authentication.authentication_utils"
    if not _part(tokens, "is_token_auth_enabled", "behind a token")():
        raise _unsafe("behind a token")
    root = Path(_part("ray", "__file__")).parent
    asker = root / "dashboard" / "modules" / "usage_stats" / "usage_stats_head.py"
    if not (asker.is_file() and BOOTSTRAP_FILE in asker.read_text("utf-8")):
        raise _unsafe("from asking cloud metadata addresses")


@contextmanager
def kept_private() -> Iterator[None]:
    """Refuse unless a Ray that is started in this block would stay on this machine.

    The environment must hold `private_variables` already.
    """
    # The constant was read when Ray was imported, which the caller may have done before.
    with _replaced(_CONSTANTS, "ENABLE_RAY_CLUSTER", False, "on loopback"):
        reread_settings()
        _check_safeguards()
        yield


@contextmanager
def deaths_logged() -> Iterator[None]:
    """Log the deaths of actors. Ray would print them on standard output, which is for results."""

    def to_log(message: dict[str, Any], **_: object) -> None:
        logging.getLogger(__name__).info("Ray: %s", " ".join(message["lines"]))

    known = hasattr(sys.modules.get(_WORKER), "print_to_stdstream")
    with _replaced(_WORKER, "print_to_stdstream", to_log) if known else nullcontext():
        yield


def near(node: str) -> Any:
    """The scheduling strategy for this node, or for any other if it is full or gone."""
    strategy = _part("ray.util.scheduling_strategies", "NodeAffinitySchedulingStrategy")
    try:
        return strategy(node, soft=True, _spill_on_unavailable=True)
    except TypeError:
        raise _unsupported("cannot move an actor from a full node") from None


def upload(archive: bytes) -> str:
    """Store a zip file with the head, and return its address for `py_modules`.

    Ray's documented interface takes local files only for a whole job, in `ray.init`. Ray would also
    drop its own upload after ten minutes, and a node may join later than that.
    """
    address = f"gcs://cochannel_{hashlib.sha256(archive).hexdigest()[:32]}.zip"
    packaging = "ray._private.runtime_env.packaging"
    if not _part(packaging, "package_exists")(address):
        _part(packaging, "upload_package_to_gcs")(address, archive)
    return address


def forget_head() -> None:
    """Let this process end without a lost head.

    Ray tells the head of an uncaught exception and of the program's end, and would block.
    """
    with suppress(InputError):
        atexit.unregister(_part(_WORKER, "shutdown"))
        if sys.excepthook is _part(_WORKER, "custom_excepthook"):
            sys.excepthook = _part(_WORKER, "normal_excepthook")
    # Its C++ destructors would crash too. With glibc, leave before them, once Python has finished.
    with suppress(AttributeError, OSError, TypeError):
        libc = ctypes.CDLL(None)
        libc.on_exit(libc._exit, None)
