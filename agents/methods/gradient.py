"""Gradient methods: pricing in which a user linearises its own utility too.

They are example 1 of Scutari, Facchinei, Song, Palomar and Pang, "Decomposition by Partial
Linearization: Parallel Optimization of Multi-Agent Systems". With ∇U the gradient of the sum
utility, which is the user's own gradient less its cost,

    x̂ = argmax ⟨∇U, y⟩ − proximal(y − x),    x ← x + γ·(x̂ − x)

The proximal term has the weight τ, and holds x̂ near x. `users` is what a batch of users knows, and
`reading` is its latest measurement. `natural_tau` is a weight [batch] that suits the curvature
there.
"""

from ...channels.signaling.prices import Prices
from ...core.arrays import Array
from ...core.keys import Numbers
from ..protocol import Reading
from .constant_step import ConstantStep
from .proximal import PricedUsers, linear_response
from .stepping import ProximalStepping
from .steps import StepState


class ProximalGradient(
    ConstantStep[PricedUsers, Reading, StepState], ProximalStepping[PricedUsers, Reading, StepState]
):
    """Its target is a projected gradient step. Without a τ, each user takes its own curvature."""

    KEEPS_OWN_UTILITY = False

    def target(
        self, users: PricedUsers, reading: Reading, state: StepState, prices: Prices
    ) -> Array:
        """The x̂ of the formula above, shaped like x. The cost comes from the `prices` heard."""
        gradient = users.gradient(reading) - users.cost(reading, prices)
        tau = users.natural_tau(reading) if self.taus is None else self.taus[users.nodes]
        return linear_response(users, reading, gradient, tau, state.solver)


class ConditionalGradient(ProximalGradient):
    """Frank-Wolfe: τ = 0, so x̂ is a vertex. A decay of ½ gives the classical steps near 2/k."""

    decay: float = 0.5
    tau: Numbers = 0.0
