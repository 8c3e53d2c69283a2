"""What a checkpoint remembers of a run's inputs, so that a resumed run cannot mix two problems."""

import hashlib
from typing import Any

import numpy as np

from ..channels.errors import InputError
from .plan import Plan


def fingerprint(plan: Plan) -> str:
    digest = hashlib.sha256()
    for array in plan.problem.fingerprint():
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def check_resumable(plan: Plan, saved: dict[str, Any]) -> None:
    if saved["fingerprint"] != fingerprint(plan):
        raise InputError("channel: the data differ from those the run began with. Restore them.")
