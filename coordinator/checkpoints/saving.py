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
        """Everything that goes into one checkpoint. This also flushes the history to the disk.

        Besides the run's state, it has these entries. "fingerprint" is a digest of the problem's
        data, by which a resumed run tells that they are the same. "groups" says where each group of
        consecutive nodes ends that the host computes together. "rows" and "history_bytes" are the
        length of the per-round history so far. "regions" has the users of each part of a large
        sparse network, if it is divided among actors in that way.
        """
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
