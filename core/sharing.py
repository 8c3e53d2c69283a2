"""A context that belongs to the whole process, for threads that come and go in any order."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager


class Shared:
    """The first to come opens the context, and the last to leave closes it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._open = ExitStack()
        self._holders = 0

    @contextmanager
    def held(self, opener: Callable[[], AbstractContextManager[object]]) -> Iterator[None]:
        """Keep the context open within this block. `opener` is called only if nobody holds it."""
        with self._lock:
            if not self._holders:
                self._open.enter_context(opener())
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._open.close()

    def close(self) -> None:
        """Close the context now, even if somebody still holds it."""
        with self._lock:
            self._open.close()
