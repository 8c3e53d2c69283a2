"""The count of what the radios would send."""

from typing import Any

import numpy as np

from .frames import COORDINATOR, KINDS, Traffic

MEASURES = ("messages", "scalars", "bits", "bytes")
COLUMNS = tuple(f"{kind}_{measure}" for kind in KINDS for measure in MEASURES)


class Ledger:
    def __init__(self, nodes: int) -> None:
        self.total = [0] * len(COLUMNS)  # of the closed rounds
        self.current = [0] * len(COLUMNS)
        # [messages or bits, node]. A user's receiver and transmitter count as one sender.
        self.sent = np.zeros((2, nodes), int)
        self.received = np.zeros((2, nodes), int)  # prices, in the starts that are over

    def add(self, *traffic: Traffic) -> None:
        for kind, senders, copies, scalars, bits, size in traffic:
            count = len(senders) if copies is None else int(copies.sum())
            first = KINDS.index(kind) * len(MEASURES)
            for offset, each in enumerate((1, scalars, bits, size)):
                self.current[first + offset] += count * each
            if count and senders[0] != COORDINATOR:
                messages = np.bincount(senders, copies, self.sent.shape[1]).astype(int, copy=False)
                self.sent[0] += messages
                self.sent[1] += messages * bits

    def close_round(self) -> dict[str, int]:
        row, self.current = self.current, [0] * len(COLUMNS)
        self.total = [before + added for before, added in zip(self.total, row, strict=True)]
        return dict(zip(COLUMNS, row, strict=True))

    def abandon_round(self) -> None:
        """Forget a round that broke off: it has no row, so the totals leave it out too."""
        self.current = [0] * len(COLUMNS)

    @property
    def bits(self) -> int:
        return sum(self.total[MEASURES.index("bits") :: len(MEASURES)])

    def totals(self) -> dict[str, dict[str, int]]:
        named = dict(zip(COLUMNS, self.total, strict=True))
        return {kind: {m: named[f"{kind}_{m}"] for m in MEASURES} for kind in KINDS}

    def snapshot(self) -> dict[str, Any]:
        return {"total": self.total, "sent": self.sent, "received": self.received}

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
