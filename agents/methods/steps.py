"""Step-size rules. Each user counts its own updates, so the rules hold under any schedule."""

import numpy as np

from ...core.arrays import Array, per_row
from ...core.errors import InputError
from ...core.keys import per_user
from ..protocol import Local, State
from .settings import MethodSettings


class StepRule:
    """Rules (19) and (20) of Scutari et al., "Decomposition by Partial Linearization"."""

    def __init__(self, settings: MethodSettings, users: int) -> None:
        self.settings = settings
        self.first = per_user("method.step", settings.step, users)
        if self.first.min() <= 0 or self.first.max() > 1:
            raise InputError("method.step: a step outside (0, 1] is infeasible. Give one inside.")
        if settings.rule == "ratio" and settings.alpha > settings.beta:
            raise InputError("method.alpha: exceeds method.beta, so steps pass 1. Lower it.")

    def start(self, local: Local) -> State:
        return {"step": self.first[local.nodes], "updates": np.zeros(len(local.nodes), int)}

    def following(self, step: Array, updates: Array) -> Array:
        settings = self.settings
        if settings.rule == "ratio":
            return np.asarray((step + settings.alpha) / (1 + settings.beta * updates))
        return np.asarray(step * (1 - (settings.decay or 0) * step))

    def longer_steps(self, rounds: int) -> str | None:
        """Advice, if the decay has left the steps short after so many rounds."""
        decay = self.settings.decay or 0
        if self.settings.rule == "decay" and decay * rounds > 2:
            return f"The steps have become short: lower method.decay to {decay / 10:g}."
        return None

    def advance(self, state: State) -> None:
        state["updates"] = state["updates"] + 1
        state["step"] = self.following(state["step"], state["updates"])


def towards(x: Array, target: Array, step: Array) -> Array:
    """A convex combination, written so that rounding cannot make a power negative."""
    step = per_row(step, x)
    return np.asarray((1 - step) * x + step * target)


def power_law(rule: tuple[float, float], t: Array) -> Array:
    """1 for t < 2, then a/(t + 2)^b: the rules of Yang et al., "A Parallel
    Decomposition Method".
    """
    scale, exponent = rule
    return np.where(t < 2, 1.0, np.minimum(1.0, scale / (t + 2.0) ** exponent))
