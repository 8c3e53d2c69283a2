"""Methods for random channels and noisy prices.

From Yang, Scutari, Palomar and Pesavento, "A Parallel Decomposition Method for Nonconvex Stochastic
Multi-Agent Optimization Problems". Each user keeps a running mean F of its sample gradients,

    F ← (1 − ρ)·F + ρ·(gradient − cost),

which takes no signaling beyond the prices. t counts the user's own updates.
"""

from abc import abstractmethod

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, per_row
from ...core.errors import InputError
from ...core.keys import Numbers
from ...core.state import stored
from ..problems.base import Problem
from ..protocol import Can, Reading
from .advice import Advisor
from .base import Method, MethodState, Progress, Setup
from .convergence import MeanSettles
from .pricing import ProximalStepping
from .proximal import Priced, Proximal, best_response, linear_response
from .steps import Stepped, power_law, towards


class Averaged(MethodState):
    mean: Array = stored("accumulated")  # F
    updates: Array = stored("updates")


class Averaging(Method[Priced, Reading, Averaged], Proximal):
    """Algorithm 1: x ← x + γ·(x̂ − x), where x̂ weighs this round's sample by ρ."""

    convergence = MeanSettles()
    PAPER_TAU = 0.0  # for the paper's budget and weights

    gamma: tuple[float, float] = (2.0, 0.61)
    rho: tuple[float, float] = (2.0, 0.6)
    offset: float = 2.0

    def fit(self, problem: Problem, setup: Setup) -> None:
        self.fit_taus(problem.users)
        for name, (scale, exponent) in (("gamma", self.gamma), ("rho", self.rho)):
            if scale <= 0 or exponent < 0:
                raise InputError(f"method.{name}: give [a, b] with a > 0 and b ≥ 0.")

    def start(self, users: Priced, x: Array) -> Averaged:
        return Averaged(x=x, mean=0 * x, updates=np.zeros(len(x), int))

    def message(self, users: Priced, reading: Reading, state: Averaged) -> Array:
        return users.price(reading)

    def proximal_weight(self, users: Priced, reading: Reading) -> Array:
        if self.taus is not None:
            return np.asarray(self.taus[users.nodes])
        return self.PAPER_TAU * users.proximal_unit(reading)

    def sample(self, users: Priced, reading: Reading, cost: Array) -> Array:
        return np.asarray(users.gradient(reading) - cost)

    @abstractmethod
    def target(self, users: Priced, reading: Reading, state: Averaged, rho: Array) -> Array:
        """x̂, once this round's sample is in the running mean."""

    def update(self, users: Priced, reading: Reading, state: Averaged, prices: Prices) -> None:
        t, sample = state.updates, self.sample(users, reading, users.cost(reading, prices))
        rho, gamma = power_law(self.rho, t, self.offset), power_law(self.gamma, t + 1, self.offset)
        state.mean = towards(state.mean, sample, rho)
        state.x = towards(state.x, self.target(users, reading, state, rho), gamma)
        state.updates = t + 1

    def progress(self, state: Averaged) -> Progress:
        return Progress(arrays={"accumulated": state.mean})

    def advisor(self) -> Advisor:
        return AveragingAdvisor(self)


class AveragingAdvisor(Advisor):
    """It checks the two step sizes against the theorem."""

    method: Averaging

    def warnings(self) -> list[str]:
        if 0.5 < self.method.rho[1] < self.method.gamma[1] <= 1:
            return []
        return [
            "method.gamma and method.rho break conditions (11) of Yang et al., so convergence is "
            "not guaranteed. The exponents need 0.5 < rho's < gamma's ≤ 1."
        ]


class StochasticPricing(Averaging):
    """(6): maximise ρ·(kept − ⟨cost, y⟩) + (1 − ρ)·⟨F before, y⟩ − proximal."""

    PAPER_TAU = 1e-8
    accuracy: float = 0.0

    def response(
        self, users: Priced, reading: Reading, state: Averaged, cost: Array, tau: Array
    ) -> Array:
        accuracy = self.accuracy * power_law(self.gamma, state.updates + 1, self.offset)
        return best_response(users, reading, cost, tau, accuracy, state.solver)

    def target(self, users: Priced, reading: Reading, state: Averaged, rho: Array) -> Array:
        # Divided by ρ, the linear term is F/ρ less the kept part's own gradient.
        linear = users.gradient(reading) - state.mean / per_row(rho, state.mean)
        return self.response(
            users, reading, state, linear, self.proximal_weight(users, reading) / rho
        )


class RobustPricing(StochasticPricing):
    """(31): for a fixed problem with noisy prices, only the price is averaged."""

    needs = Can.RESPOND | Can.CHARGE
    tau: Numbers = 0.0

    def sample(self, users: Priced, reading: Reading, cost: Array) -> Array:
        return -cost

    def target(self, users: Priced, reading: Reading, state: Averaged, rho: Array) -> Array:
        return self.response(
            users, reading, state, -state.mean, self.proximal_weight(users, reading)
        )


class ProximalGradient(Averaging):
    """(28): nothing is kept, so x̂ is the projection of a step along F."""

    PAPER_TAU = 0.01

    def target(self, users: Priced, reading: Reading, state: Averaged, rho: Array) -> Array:
        tau = self.proximal_weight(users, reading)
        return linear_response(users, reading, state.mean, tau, state.solver)


class ConditionalGradient(ProximalGradient):
    """Ermoliev's method, with the step rules that the paper tuned for it."""

    gamma: tuple[float, float] = (1.0, 0.91)
    rho: tuple[float, float] = (1.0, 0.9)
    tau: Numbers = 0.0


class Curved(Stepped):
    curvature: Array = stored("curvature")  # the mean of the past ones


class GradientProjection(ProximalStepping[Priced, Reading, Curved]):
    """x ← Π(x + γ·sample gradient/τ). With no τ, or 0, a user takes its mean past curvature."""

    convergence = MeanSettles()
    decay: float = 0.05

    def start(self, users: Priced, x: Array) -> Curved:
        return Curved(**vars(self.stepped(users.nodes, x)), curvature=np.zeros(len(x)))

    def target(self, users: Priced, reading: Reading, state: Curved, prices: Prices) -> Array:
        now, t = users.natural_tau(reading), state.updates
        given = self.given_taus(users.nodes)
        tau = np.where(given > 0, given, np.where(t > 0, state.curvature, now))
        state.curvature = towards(state.curvature, now, 1 / (t + 1))
        gradient = users.gradient(reading) - users.cost(reading, prices)
        return users.linear_response(reading, gradient, tau / state.step, state.solver)

    def update(self, users: Priced, reading: Reading, state: Curved, prices: Prices) -> None:
        state.x = self.target(users, reading, state, prices)
        self.advance(state)


class MeanTerms(Stepped):
    """Stochastic WMMSE's two running means."""

    penalty: Array = stored("penalty")
    reward: Array = stored("reward")

    def add(
        self, terms: tuple[Array, Array], rule: tuple[float, float] | None
    ) -> tuple[Array, Array]:
        """They are plain means, unless a rule for ρ is given."""
        rho = 1 / (self.updates + 1) if rule is None else power_law(rule, self.updates)
        self.penalty = towards(self.penalty, terms[0], rho)
        self.reward = towards(self.reward, terms[1], rho)
        return self.penalty, self.reward
