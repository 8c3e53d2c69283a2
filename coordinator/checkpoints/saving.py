"""When a run's checkpoints are written, and what stands in one besides the run's own state."""

import time

from ...core.state import Stored
from ..run import Run
from .files import Checkpoints
from .fingerprint import fingerprint

CHECKPOINT_SECONDS = 30  # This is the time between checkpoints, unless a key gives the rounds.


class Saver:
    """It writes a run's checkpoints as they fall due."""

    def __init__(self, run: Run, checkpoints: Checkpoints) -> None:
        self.run = run
        self.checkpoints = checkpoints
        self.saved_at = time.perf_counter()
        self._fingerprint: list[Stored] = []

    def __call__(self, is_last: bool) -> None:
        """Write a checkpoint of the present round, if one is due or the run ends here."""
        every = self.run.plan.engine.checkpoint_every
        if every == 0:
            return
        if every is None:
            is_due = time.perf_counter() - self.saved_at >= CHECKPOINT_SECONDS
        else:
            is_due = self.run.rounds % every == 0
        if is_due or is_last:
            self.checkpoints.save(self.run.rounds, self._content())
            self.saved_at = time.perf_counter()

    def _content(self) -> Stored:
        """The run's state, and what it takes to rebuild the host and the history around that."""
        run = self.run
        self._fingerprint = self._fingerprint or fingerprint(run.plan)
        content = {
            "run": run.to_stored(),
            "fingerprint": self._fingerprint,
            "groups": run.host.group_ends,
            "rows": run.history.rows,
            "history_bytes": run.history.sync(),
        }
        if run.host.regions:
            content["regions"] = run.host.regions
        return content
