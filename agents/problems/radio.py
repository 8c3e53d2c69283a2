"""What SISO and MIMO users have in common."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ...channels.radio.network import Network, Share
from ...channels.radio.stacked import stack_channels
from ...channels.radio.variation import Variation, VaryingShare
from ...channels.signaling.link import Pairs
from ...core.arrays import Array, inner, norm, per_row
from ...core.errors import InputError
from ...core.streams import Streams
from ..protocol import PricedLocal, Problem, State
from .utilities import SMALLEST_RATE, Utility

PAPER_BUDGET = 10.0  # in the experiments of Yang et al., whose weights are 1
COLLAPSE = 1000  # a utility this many times worse than that of the start has diverged
GAIN_ACCURACY = 1e-5  # of the responses behind an estimate of what is left to gain


@dataclass(frozen=True)
class RadioLocal(PricedLocal):
    PROXIMAL: ClassVar[int]  # the proximal term is PROXIMAL·τ/2·‖Δ‖², as in the papers

    channel: Any  # the outgoing channels; subclasses say which kind
    limits: Any  # the feasible sets
    noise: Array
    weights: Array
    utility: Utility
    varying: VaryingShare | None
    streams: Streams
    users: int

    @abstractmethod
    def _coupled(self, share: Share) -> Any: ...

    @abstractmethod
    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        """One user's strategy with total power 1, concentrated on few carriers or directions."""

    @abstractmethod
    def own_rates(self, state: State, x: Array) -> Array:
        """The rates that other strategies would give against the measured interference."""

    def at(self, round_: int) -> Self:
        if self.varying is None:
            return self
        return replace(self, channel=self._coupled(self.varying.at(round_)))

    def independent(self, index: int) -> Self:
        assert self.varying is not None
        return replace(self, channel=self._coupled(self.varying.independent(index)))

    def start(self, index: int) -> Array:
        """Uniform power; then each user alone, in a random order; then random sparse starts."""
        uniform: Array = self.limits.uniform()
        if index == 0:
            return uniform
        if index <= self.users:
            on = self.nodes == self.streams("start order").permutation(self.users)[index - 1]
            x = uniform
        else:
            rng = self.streams("start", index)
            on = (rng.random(self.users) < rng.uniform(0.2, 1))[self.nodes]
            shapes = [
                self._random_strategy(self.streams("start", index, int(node)), uniform[0])
                for node in self.nodes
            ]
            x = self.project(np.stack(shapes) * per_row(self.limits.budget, uniform))
        # The others stay faintly on: WMMSE cannot leave zero, and log(rate) is not defined there.
        return np.asarray(np.where(per_row(on, x), x * (1 - 1e-9), 0) + 1e-9 * uniform)

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    def marginal(self, state: State) -> Array:
        """weights·θ′(rate): the worth of one more nat to each receiver."""
        if self.utility.linear:
            return self.weights
        return np.asarray(self.weights * self.utility.derivative(state["rate"]))

    def safe_step(self, state: State, tolerated: float) -> Array:
        """The share of a step that is safe for a method that treats θ′(rate) as a fixed weight.

        Such a step overshoots by the elasticity of θ′, which is 1 for the logarithm and 2 for the
        harmonic mean. A full step stands `tolerated` of it.
        """
        if self.utility.linear:
            return np.ones(len(self.nodes))
        rate = state["rate"]
        bending = -self.utility.curvature(rate) / np.maximum(self.utility.derivative(rate), 1e-300)
        elasticity = (bending * rate).reshape(len(rate), -1).max(1)
        return np.asarray(1 / (1 + 3 * np.maximum(elasticity - tolerated, 0)))

    def proximal_unit(self, state: State) -> Array:
        """Utility over power squared. At a low SNR the whole budget is worth less than a weight."""
        budget = np.maximum(self.limits.budget, 1e-50)
        weight = self.weights.reshape(len(budget), -1).max(1)
        worth = np.minimum(weight, norm(self.gradient(state)) * budget)
        return np.asarray(worth * (PAPER_BUDGET / budget) ** 2 + 1e-100)

    def project(self, x: Array) -> Array:
        return np.asarray(self.limits.project(x))

    def violation(self, x: Array) -> Array:
        return np.asarray(self.limits.violation(x))

    def linear_response(self, state: State, gradient: Array, tau: Array) -> Array:
        if not tau.any():
            return np.asarray(self.limits.vertex(gradient))
        return self.project(state["x"] + gradient / (self.PROXIMAL * per_row(tau, gradient)))

    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """The projected gradient step, as a share of the budget, free of units and weights."""
        budget = self.limits.budget
        size = norm(gradient) + norm(cost)
        step = per_row(budget / np.where(size > 0, size, 1), x)
        moved = self.project(x + step * (gradient - cost))
        return np.asarray(norm(moved - x) / np.where(budget > 0, budget, 1))

    def response_gains(self, state: State, cost: Array) -> tuple[Array, Array]:
        x, rate, zeros = state["x"], state["rate"], np.zeros(len(cost))
        best = self.best_response(state | {"multiplier": zeros}, cost, zeros, zeros + GAIN_ACCURACY)
        rise = self.utility.value(self.own_rates(state, best)) - self.utility.value(rate)
        gain = inner(self.weights, rise) - inner(cost, best - x)
        return np.maximum(gain, 0), inner(self.marginal(state), rate)


@dataclass(frozen=True)
class RadioData:
    """A radio problem's checked inputs, in linear units."""

    network: Network
    noise: Array
    weights: Array
    utility: Utility
    limits: Any
    variation: Variation | None
    streams: Streams
    noisy_measurements: bool = False


def require_plain_limits(name: str | None, problem: Any) -> None:
    if problem.data.limits.general():
        raise InputError(
            f"problem.constraint: '{name}' has a closed form for budgets and masks only. "
            "Use 'pricing' or 'gradient'."
        )


class RadioProblem(Problem):
    def __init__(self, data: RadioData, scalars: Array, cost_size: int) -> None:
        self.data, self.network = data, data.network
        self.users = self.nodes = data.network.users
        self.measurement_sizes = self.price_sizes = scalars
        self.cost_size = cost_size
        self.varies = data.variation is not None
        self.mean_weight = float(data.weights.sum() / max(np.count_nonzero(data.weights), 1)) or 1.0
        self.unit = "nats" if data.utility.linear else ""
        if data.network.series is not None:
            self.distinct_draws = len(data.network.series)

    def _known_to(self, rows: slice) -> dict[str, Any]:
        """The fields of `RadioLocal`, except the channel."""
        data = self.data
        return {
            "nodes": np.arange(self.users)[rows],
            "limits": data.limits.take(rows),
            "noise": data.noise[rows],
            "weights": data.weights[rows],
            "utility": data.utility,
            "varying": data.variation and VaryingShare(self.network, rows, data.variation),
            "streams": data.streams,
            "users": self.users,
        }

    @cached_property
    def _interferers(self) -> tuple[Pairs, Array]:
        variation = self.data.variation
        if variation is not None and variation.jitter:  # it reaches even where the mean is zero
            faint = np.where(self.network.values == 0, 1e-30, self.network.values)
            return replace(self.network, values=faint).interferers()
        return self.network.interferers()

    def stacked(self, values: Array) -> RadioLocal:
        """All users of many separate networks like this one, whose channels are [trial, rx, tx,
        ...].
        """
        whole: Any = replace(self.whole, channel=None)  # type: ignore[call-arg]
        everyone = whole.take(np.tile(np.arange(self.users), len(values)))
        stack: RadioLocal = replace(everyone, channel=stack_channels(values))
        return stack

    def pairs(self) -> Pairs:
        return self._interferers[0]

    @abstractmethod
    def noise_per_gain(self) -> Array:
        """[users]: the noise that a unit of evenly spread power at unit gain is compared with."""

    def interference_to_noise(self) -> Array:
        (listeners, senders), gains = self._interferers
        power = self.data.limits.budget[listeners]
        return np.asarray(power * gains / self.noise_per_gain()[senders])

    def collapsed(self, utility: float, rates: Array, alive: Array) -> bool:
        theta, local = self.data.utility, self.whole
        if theta.linear:
            return False
        x = local.silenced(local.start(0), alive)
        first = local.sense(x, local.emit(x).sum(0))
        counts = self.rates(local, {"rate": self.data.weights * per_row(alive, self.data.weights)})
        if theta.floored and (rates[counts > 0] <= SMALLEST_RATE).any():
            return True
        at_start = float(first["utility"][alive].sum())
        return utility < at_start - COLLAPSE * max(abs(at_start), self.mean_weight)

    def solution(self, x: Array) -> dict[str, Array]:
        network = self.network
        places = {"transmitters": network.transmitters, "receivers": network.receivers}
        return {"x": x} | {name: at for name, at in places.items() if at is not None}

    def fingerprint(self) -> list[Array]:
        network = self.network
        others = network.links, network.cell, network.series
        return [network.values, *(array for array in others if array is not None)]
