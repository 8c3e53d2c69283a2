"""When a process turns from NumPy to the compiled kernels, which are faster but slow to load.

A process begins with NumPy, and adds up what the kernels would have saved. Once that is as much as
loading them takes, it loads them. So a short run never pays for them, and a long one pays at most
twice. The savings are estimated from the arrays' shapes, and no clock is read. Both ways take the
same steps, and their results differ only by rounding.
"""

LOADING_SECONDS = 1.0  # It takes about this long to import Numba and to load the machine code.

_forgone_seconds = 0.0


def kernel_pays(saved_seconds: float) -> bool:
    """Whether to use a kernel for a call in which that would save about so many seconds.

    Each call adds its seconds to the process's total, so asking brings the loading nearer.
    """
    global _forgone_seconds
    _forgone_seconds += saved_seconds
    return _forgone_seconds >= LOADING_SECONDS


def always_use_kernels() -> None:
    """Use them from now on, as a process does that has been working for a while."""
    kernel_pays(LOADING_SECONDS)
