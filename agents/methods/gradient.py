"""Gradient methods: the same framework with nothing kept (example 1 of Scutari et al.)."""

from typing import Any, ClassVar

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ..protocol import PricedLocal, State
from .pricing import Stepping


class ProximalGradient(Stepping[PricedLocal]):
    """x̂ = argmax ⟨∇U, y⟩ − proximal(y − x). Without a τ, each user takes its own curvature."""

    defaults: ClassVar[dict[str, Any]] = {"step": 1.0, "decay": 0.01, "tau": None}

    def target(self, local: PricedLocal, state: State, prices: Prices) -> Array:
        gradient = local.gradient(state) - local.cost(state, prices)
        given = self.settings.tau
        tau = local.natural_tau(state) if given is None else np.full(len(gradient), given)
        return local.linear_response(state, gradient, tau)


class ConditionalGradient(ProximalGradient):
    """Frank-Wolfe: τ = 0, so x̂ is a vertex. A decay of ½ gives the classical steps near 2/k."""

    defaults: ClassVar[dict[str, Any]] = {"step": 1.0, "decay": 0.5, "tau": 0.0}
