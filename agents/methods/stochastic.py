"""Methods for random channels and noisy prices.

They are from Yang, Scutari, Palomar and Pesavento, "A Parallel Decomposition Method for Nonconvex
Stochastic Multi-Agent Optimization Problems", whose equations the numbers in brackets refer to.
Each user keeps a running mean F of its sample gradients, and steps towards a target x̂ that uses it:

    F ← (1 − ρ)·F + ρ·(gradient − cost),    x ← x + γ·(x̂ − x)

That takes no signaling beyond the prices. γ and ρ fall as powers of t, which counts the user's own
updates. The methods differ in x̂, which each class states. `GradientProjection` is a rival that
keeps no such mean.

`users` is what a batch of users knows, and `reading` is its latest measurement. The kept part is
the concave part of the utility that a user maximises as it is. `gradient` is its gradient, and the
cost is the price of the rest. τ is the weight of the proximal term, which holds x̂ near x.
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
from .proximal import PricedUsers, Proximal, best_response, linear_response
from .stepping import ProximalStepping
from .steps import StepState, power_law, towards


class AveragingState(MethodState):
    """What the users of an `Averaging` method remember."""

    mean_gradient: Array = stored("accumulated")  # F, which is shaped like x
    updates: Array = stored("updates")  # t, [batch]


class Averaging(Method[PricedUsers, Reading, AveragingState], Proximal):
    """Algorithm 1 of the paper, for any target x̂ that is worked out from the running mean."""

    convergence = MeanSettles()
    PAPER_TAU = 0.0  # The default τ, in the units of the paper's budget and weights.

    # A pair (a, b) stands for a/(t + offset)^b.
    gamma: tuple[float, float] = (2.0, 0.61)
    rho: tuple[float, float] = (2.0, 0.6)
    offset: float = 2.0

    def fit(self, problem: Problem, setup: Setup) -> None:
        """Before the run, set each user's proximal weight τ, and check the laws of γ and ρ.

        Each law is a pair of a scale, which must be positive, and an exponent of decay.
        """
        self.fit_taus(problem.users)
        for name, (scale, exponent) in (("gamma", self.gamma), ("rho", self.rho)):
            if scale <= 0 or exponent < 0:
                raise InputError(f"method.{name}: give [a, b] with a > 0 and b ≥ 0.")

    def start(self, users: PricedUsers, x: Array) -> AveragingState:
        return AveragingState(x=x, mean_gradient=0 * x, updates=np.zeros(len(x), int))

    def message(self, users: PricedUsers, reading: Reading, state: AveragingState) -> Array:
        return users.price(reading)

    def proximal_weight(self, users: PricedUsers, reading: Reading) -> Array:
        """Each user's τ: the given one, or else the paper's in this problem's units.

        It is [batch]. `proximal_unit` is the factor from the paper's units to the problem's.
        """
        if self.taus is not None:
            return np.asarray(self.taus[users.nodes])
        return self.PAPER_TAU * users.proximal_unit(reading)

    def sample(self, users: PricedUsers, reading: Reading, cost: Array) -> Array:
        """This round's term of the running mean, shaped like x."""
        return np.asarray(users.gradient(reading) - cost)

    @abstractmethod
    def target(
        self, users: PricedUsers, reading: Reading, state: AveragingState, rho: Array
    ) -> Array:
        """The point x̂, once this round's sample is in the running mean with the weight `rho`."""

    def update(
        self, users: PricedUsers, reading: Reading, state: AveragingState, prices: Prices
    ) -> None:
        """Take this round's sample into F with the weight ρ, and then step towards x̂ by γ.

        This runs for the users whose turn it is, and changes `state`. `reading` is the latest
        measurement. `prices` has the messages heard.
        """
        sample = self.sample(users, reading, users.cost(reading, prices))
        t = state.updates
        rho = power_law(self.rho, t, self.offset)
        gamma = power_law(self.gamma, t + 1, self.offset)
        state.mean_gradient = towards(state.mean_gradient, sample, rho)
        state.x = towards(state.x, self.target(users, reading, state, rho), gamma)
        state.updates = t + 1

    def progress_of(self, state: AveragingState) -> Progress:
        """The record gets the running mean F, under the name "accumulated"."""
        return Progress(arrays={"accumulated": state.mean_gradient})

    def make_advisor(self) -> Advisor:
        return AveragingAdvisor(self)


class AveragingAdvisor(Advisor):
    """It checks the two step sizes against the theorem."""

    method: Averaging

    def warnings(self) -> list[str]:
        """Before the run, warn if the exponents of ρ and γ do not guarantee convergence."""
        _, rho_exponent = self.method.rho
        _, gamma_exponent = self.method.gamma
        if 0.5 < rho_exponent < gamma_exponent <= 1:
            return []
        return [
            "method.gamma and method.rho break conditions (11) of Yang et al., so convergence is "
            "not guaranteed. The exponents need 0.5 < rho's < gamma's ≤ 1."
        ]


class StochasticPricing(Averaging):
    """Equation (6): x̂ = argmax ρ·(kept(y) − ⟨cost, y⟩) + (1 − ρ)·⟨F before, y⟩ − proximal."""

    PAPER_TAU = 1e-8
    accuracy: float = 0.0

    def response(
        self, users: PricedUsers, reading: Reading, state: AveragingState, cost: Array, tau: Array
    ) -> Array:
        """The best response to `cost`, solved to an accuracy that tightens as γ falls."""
        accuracy = self.accuracy * power_law(self.gamma, state.updates + 1, self.offset)
        return best_response(users, reading, cost, tau, accuracy, state.solver)

    def target(
        self, users: PricedUsers, reading: Reading, state: AveragingState, rho: Array
    ) -> Array:
        """The x̂ of (6), shaped like x. `rho` is [batch], and F holds this round's sample."""
        # Divided by ρ, the objective is that of a best response. Its cost is the kept part's own
        # gradient less F/ρ, and its proximal weight is τ/ρ.
        cost = users.gradient(reading) - state.mean_gradient / per_row(rho, state.mean_gradient)
        tau = self.proximal_weight(users, reading) / rho
        return self.response(users, reading, state, cost, tau)


class RobustPricing(StochasticPricing):
    """Equation (31), for a fixed problem with noisy prices: x̂ responds to the mean cost, −F."""

    needs = Can.RESPOND | Can.CHARGE
    tau: Numbers = 0.0

    def sample(self, users: PricedUsers, reading: Reading, cost: Array) -> Array:
        """Only the cost is averaged, since the user's own gradient has no noise."""
        return -cost

    def target(
        self, users: PricedUsers, reading: Reading, state: AveragingState, rho: Array
    ) -> Array:
        """The best response to the mean cost. `rho` has already acted, through that mean."""
        mean_cost = -state.mean_gradient
        tau = self.proximal_weight(users, reading)
        return self.response(users, reading, state, mean_cost, tau)


class ProximalGradient(Averaging):
    """Equation (28): no utility is kept, so x̂ is the projection of a step along F."""

    PAPER_TAU = 0.01

    def target(
        self, users: PricedUsers, reading: Reading, state: AveragingState, rho: Array
    ) -> Array:
        """The feasible y that maximises ⟨F, y⟩ − proximal. `rho` has already acted, through F."""
        tau = self.proximal_weight(users, reading)
        return linear_response(users, reading, state.mean_gradient, tau, state.solver)


class ConditionalGradient(ProximalGradient):
    """Ermoliev's method, x̂ = argmax ⟨F, y⟩, with the step rules that the paper tuned for it."""

    gamma: tuple[float, float] = (1.0, 0.91)
    rho: tuple[float, float] = (1.0, 0.9)
    tau: Numbers = 0.0


class CurvatureState(StepState):
    """What the users of `GradientProjection` remember."""

    mean_curvature: Array = stored("curvature")  # [batch], over the user's earlier updates


class GradientProjection(ProximalStepping[PricedUsers, Reading, CurvatureState]):
    """Stochastic gradient projection: x ← Π(x + γ·sample gradient/τ).

    Π projects onto the user's feasible set. With no τ, or 0, a user takes its mean past curvature.
    """

    convergence = MeanSettles()
    decay: float = 0.05

    def start(self, users: PricedUsers, x: Array) -> CurvatureState:
        stepped = self.stepped(users.nodes, x)
        return CurvatureState(**vars(stepped), mean_curvature=np.zeros(len(x)))

    def target(
        self, users: PricedUsers, reading: Reading, state: CurvatureState, prices: Prices
    ) -> Array:
        """The next x itself, since γ acts inside the projection. It also updates the curvature.

        `natural_tau` is each user's present curvature, [batch]. `linear_response` with the weight
        τ/γ is the projected step.
        """
        curvature = users.natural_tau(reading)
        default_tau = np.where(state.updates > 0, state.mean_curvature, curvature)
        given_tau = self.given_taus(users.nodes)
        tau = np.where(given_tau > 0, given_tau, default_tau)
        state.mean_curvature = towards(state.mean_curvature, curvature, 1 / (state.updates + 1))
        gradient = users.gradient(reading) - users.cost(reading, prices)
        return users.linear_response(reading, gradient, tau / state.step, state.solver)

    def update(
        self, users: PricedUsers, reading: Reading, state: CurvatureState, prices: Prices
    ) -> None:
        """Move `state.x` all the way to the projected step, and go on to the next step size γ."""
        state.x = self.target(users, reading, state, prices)
        self.advance(state)


class WmmseMeans(StepState):
    """The running means of stochastic WMMSE, on carriers or on antennas.

    They are those of the two terms of WMMSE's objective, 2·Re⟨reward, v⟩ − ⟨v, penalty·v⟩.
    """

    penalty: Array = stored("penalty")
    reward: Array = stored("reward")

    def add_sample(
        self, penalty: Array, reward: Array, rule: tuple[float, float] | None
    ) -> tuple[Array, Array]:
        """Take in this round's terms, and return the mean penalty and the mean reward.

        On carriers, v is the amplitude, and both terms are [batch, carrier]. On antennas, v is the
        precoder. The reward is then shaped like it, and the penalty is [batch, carrier, tx, tx].

        The new terms get the weight ρ = 1/(t + 1) after t updates, which gives plain means. A
        `rule` (a, b) gives ρ = min(1, a/(t + 2)^b) instead, and 1 while t < 2.
        """
        rho = 1 / (self.updates + 1) if rule is None else power_law(rule, self.updates)
        self.penalty = towards(self.penalty, penalty, rho)
        self.reward = towards(self.reward, reward, rho)
        return self.penalty, self.reward
