"""How much memory is free, so that what would not fit is refused before it is tried."""

import psutil

from .cgroups import memory_left
from .errors import InputError

WORKING_COPIES = 4  # They are the data, the users' layout of it, and temporaries.
ALWAYS_FITS_BYTES = 1e8  # Up to this, the system is not asked.


def available_bytes() -> int:
    """The bytes that this process can still take. A container or a batch job may limit them."""
    on_machine = int(psutil.virtual_memory().available)
    under_limits = memory_left()
    return on_machine if under_limits is None else min(on_machine, under_limits)


def require_memory(name: str, data_bytes: float, remedy: str) -> None:
    """Refuse data whose working copies would not fit in memory.

    Args:
        name: The key or file that the error blames.
        data_bytes: The size of one copy of the data.
        remedy: The sentence with which the error ends.
    """
    needed = WORKING_COPIES * data_bytes
    if not needed > ALWAYS_FITS_BYTES:
        return
    free = available_bytes()
    if needed > free:
        raise InputError(
            f"{name}: needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. {remedy}"
        )
