"""Gradient methods: the same framework with nothing kept (example 1 of Scutari et al.)."""

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ..protocol import Reading
from .pricing import Priced, Stepping
from .steps import Stepped


class ProximalGradient(Stepping[Priced, Reading, Stepped]):
    """x̂ = argmax ⟨∇U, y⟩ − proximal(y − x). Without a τ, each user takes its own curvature."""

    tau: float | None = None

    def target(self, users: Priced, reading: Reading, state: Stepped, prices: Prices) -> Array:
        gradient = users.gradient(reading) - users.cost(reading, prices)
        tau = users.natural_tau(reading) if self.tau is None else np.full(len(gradient), self.tau)
        return users.linear_response(reading, gradient, tau, state.solver)


class ConditionalGradient(ProximalGradient):
    """Frank-Wolfe: τ = 0, so x̂ is a vertex. A decay of ½ gives the classical steps near 2/k."""

    decay: float = 0.5
    tau: float | None = 0.0
