"""Progress on standard error, and stopping on request."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import TYPE_CHECKING, Any

from ...core.files import printable
from ..notebooks import in_notebook

if TYPE_CHECKING:
    from rich.console import Console
    from rich.status import Status

LIVE_SECONDS = 0.1  # The time between updates on a terminal or in a notebook.
LOG_SECONDS = 5  # The time between lines in a log.


class Display:
    """A live line on a terminal, a bar in a notebook, occasional lines in a log, or nothing."""

    def __init__(self, enabled: bool) -> None:
        """Unless it is `enabled`, it shows nothing and only logs alerts."""
        self.console: Console | None = None
        self._live_line: Status | None = None
        self._bar: Any = None  # The notebook's handle for the bar.
        self._last_status_time = time.monotonic()
        self._in_notebook = in_notebook()
        if enabled:
            from rich import console

            # A notebook would colour standard error as if all were wrong.
            self.console = console.Console(
                stderr=not self._in_notebook,
                force_jupyter=False,
                markup=False,
                highlight=False,
                soft_wrap=True,
            )

    def note(self, text: str) -> None:
        """Print a line that stays."""
        if self.console is not None:
            self.console.print(printable(text))

    def alert(self, text: str) -> None:
        """Print a line about trouble, or log it where no progress is shown."""
        if self.console is None:
            logging.getLogger("cochannel").warning(text)
        self.note(text)

    @property
    def due(self) -> bool:
        """Whether it is time for another `status`."""
        if self.console is None:
            return False
        live = self._in_notebook or self.console.is_terminal
        return time.monotonic() - self._last_status_time > (LIVE_SECONDS if live else LOG_SECONDS)

    def status(self, text: str, done: float | None = None) -> None:
        """Show what is going on now. `done` is the finished share of the work, if known."""
        self._last_status_time = time.monotonic()
        if self.console is not None and self._in_notebook:
            value = "" if done is None else f' value="{done:.4f}"'
            self._show_bar(f"<progress{value}></progress> {escape(printable(text))}")
        elif self.console is None or not self.console.is_terminal:
            self.note(text)
        elif self._live_line is None:
            self._live_line = self.console.status(text)
            self._live_line.start()
        else:
            self._live_line.update(text)

    def _show_bar(self, html: str) -> None:
        """Show this HTML in the notebook, in the place of the bar that was shown before."""
        from IPython import display

        if self._bar is None:
            self._bar = display.display(display.HTML(html), display_id=True)
        else:
            self._bar.update(display.HTML(html))

    def __enter__(self) -> "Display":
        return self

    def __exit__(self, *_: object) -> None:
        if self._live_line is not None:
            self._live_line.stop()
        if self._bar is not None:
            self._show_bar("")


@contextmanager
def stop_requests(enabled: bool) -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM sets the event, so the round can end. A second breaks off."""
    requested = threading.Event()

    def handle(*_: object) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    earlier_handlers = {}
    # Python lets only the main thread set handlers.
    if enabled and threading.current_thread() is threading.main_thread():
        for kind in (signal.SIGINT, signal.SIGTERM):
            earlier_handlers[kind] = signal.signal(kind, handle)
    try:
        yield requested
    finally:
        for kind, handler in earlier_handlers.items():
            signal.signal(kind, handler)
