"""What SISO and MIMO users have in common."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Protocol, Self, TypedDict, TypeVar, cast

import numpy as np

from ...channels.radio.coupling import Coupling, FewChannels
from ...channels.radio.estimates import Estimator
from ...channels.radio.network import Network, Outgoing
from ...channels.radio.variation import Variation, VaryingChannels
from ...channels.signaling.pilots import Pilots, heard_cost
from ...channels.signaling.routes import Pairs
from ...core.arrays import Array, Rows, dot, from_db, norm, per_row
from ...core.errors import InputError
from ...core.streams import Streams
from ..protocol import AnyLocal, Can, PricedLocal, Problem, Reading, ReadingT, Solver
from .tracking import best_utility
from .utilities import SMALLEST_RATE, Utility

STACK_BYTES = 2_000_000  # of channels, so that a stack stays in cache
SWAPPED_DB = 6  # cross gains that exceed the direct ones by this suggest swapped axes
SMALLEST_STACK = 8  # trials that must fit in a stack for it to pay
PAPER_BUDGET = 10.0  # in the experiments of Yang et al., whose weights are 1
COLLAPSE = 1000  # a utility this many times worse than that of the start has diverged
GAIN_ACCURACY = 1e-5  # of the responses behind an estimate of what is left to gain


def median_db(values: Array) -> Array:
    """Along the last axis; −inf where that is empty."""
    if not (count := values.shape[-1]):
        return np.full(values.shape[:-1], -np.inf)
    ordered = np.sort(values)  # np.median takes several times as long
    return np.asarray(
        10 * np.log10((ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2)
    )


class Limits(Protocol):
    """The feasible sets of a batch of users."""

    @property
    def budget(self) -> Array: ...
    def take(self, rows: Rows) -> Self: ...
    def general(self) -> Sequence[object]: ...
    def uniform(self) -> Array: ...
    def project(self, point: Array) -> Array: ...
    def vertex(self, gradient: Array) -> Array: ...
    def violation(self, x: Array, /) -> Array: ...


class Known(NamedTuple):
    """All that one user knows, without padding."""

    power: float
    weight: Array | float
    x: Array
    direct: Array
    cross: FewChannels | list[Array] | Array
    interference: Array


LimitsT = TypeVar("LimitsT", bound=Limits)


@dataclass(frozen=True)
class RadioLocal(PricedLocal[ReadingT]):
    PROXIMAL: ClassVar[int]  # the proximal term is PROXIMAL·τ/2·‖Δ‖², as in the papers

    channel: Coupling  # the outgoing channels
    limits: Limits
    noise: Array
    weights: Array
    utility: Utility
    varying: VaryingChannels | None
    streams: Streams
    users: int
    gap: float  # the SNR gap, linear. The direct power gains in `channel` are divided by it
    estimator: Estimator | None = field(default=None, kw_only=True)
    channel_round: int = field(default=0, kw_only=True)  # kept only for the estimator

    @abstractmethod
    def _coupled(self, outgoing: Outgoing) -> Coupling: ...

    @abstractmethod
    def _random_strategy(self, rng: np.random.Generator, like: Array) -> Array:
        """One user's strategy with total power 1, concentrated on few carriers or directions."""

    @abstractmethod
    def own_rates(self, reading: ReadingT, x: Array) -> Array:
        """The rates that other strategies would give against the measured interference."""

    @abstractmethod
    def known_to(self, row: int, reading: ReadingT) -> Known: ...

    def padded(self, row: int, x: Array) -> Array:
        """One user's strategy as `known_to` gives it, as a batch of one."""
        return x[None]

    def over(self, channel: Coupling) -> Self:
        """The same users on these physical channels."""
        if self.gap != 1:
            loss = self.gap if channel.direct.ndim == 2 else self.gap**0.5  # powers, or matrices
            channel = replace(channel, direct=channel.direct / loss)
        return replace(self, channel=channel)

    def at(self, round_: int) -> Self:
        if self.varying is None:
            return self
        users = self if self.estimator is None else replace(self, channel_round=round_)
        return users.over(self._coupled(self.varying.at(round_)))

    def estimated(self, cross: bool = True) -> Self:
        if (estimator := self.estimator) is None:
            return self
        if estimator.latest is None or estimator.latest[0] != self.channel_round:
            estimator.latest = self.channel_round, self._coupled(estimator.at(self.channel_round))
        believed, batch = estimator.latest[1], estimator.first.users
        if not np.array_equal(self.nodes, batch):  # some users were taken from the batch
            believed = believed.take(self.nodes - batch[0])
        return self.over(believed if cross else replace(self.channel, direct=believed.direct))

    def independent(self, index: int) -> Self:
        assert self.varying is not None
        return self.over(self._coupled(self.varying.independent(index)))

    def usual_start(self, index: int) -> Array:
        """Uniform power; then each user alone, in a random order; then random sparse starts."""
        uniform = self.limits.uniform()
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

    def over_the_air(self, cost: Array, noise: Array, pilots: Pilots) -> Array:
        """The costs [batch, ..., n, n] as measured from pilots in noise."""
        rngs = (self.streams("pilot noise", node, *pilots.now) for node in self.nodes.tolist())
        return heard_cost(cost, noise, pilots, rngs)

    def reweighted(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    def marginal(self, reading: ReadingT) -> Array:
        """weights·θ′(rate): the worth of one more nat to each receiver."""
        if self.utility.linear:
            return self.weights
        return np.asarray(self.weights * self.utility.derivative(reading.rate))

    def safe_step(self, reading: ReadingT, tolerated: float) -> Array:
        """The share of a step that is safe for a method that treats θ′(rate) as a fixed weight.

        Such a step overshoots by the elasticity of θ′, which is 1 for the logarithm and 2 for the
        harmonic mean. A full step stands `tolerated` of it.
        """
        if self.utility.linear:
            return np.ones(len(self.nodes))
        rate = reading.rate
        bending = -self.utility.curvature(rate) / np.maximum(self.utility.derivative(rate), 1e-300)
        elasticity = (bending * rate).reshape(len(rate), -1).max(1)
        return np.asarray(1 / (1 + 3 * np.maximum(elasticity - tolerated, 0)))

    def proximal_unit(self, reading: ReadingT) -> Array:
        """Utility over power squared. At a low SNR the whole budget is worth less than a weight."""
        budget = np.maximum(self.limits.budget, 1e-50)
        weight = self.weights.reshape(len(budget), -1).max(1)
        worth = np.minimum(weight, norm(self.gradient(reading)) * budget)
        return np.asarray(worth * (PAPER_BUDGET / budget) ** 2 + 1e-100)

    def project(self, x: Array) -> Array:
        return self.limits.project(x)

    def violation(self, x: Array) -> Array:
        return self.limits.violation(x)

    def linear_response(
        self, reading: ReadingT, gradient: Array, tau: Array, solver: Solver
    ) -> Array:
        if not tau.any():
            return self.limits.vertex(gradient)
        return self.project(reading.x + gradient / (self.PROXIMAL * per_row(tau, gradient)))

    def residual(self, x: Array, gradient: Array, cost: Array) -> Array:
        """The projected gradient step, as a share of the budget, free of units and weights."""
        budget = self.limits.budget
        size = norm(gradient) + norm(cost)
        step = per_row(budget / np.where(size > 0, size, 1), x)
        moved = self.project(x + step * (gradient - cost))
        return np.asarray(norm(moved - x) / np.where(budget > 0, budget, 1))

    def response_gains(self, reading: ReadingT, cost: Array) -> tuple[Array, Array]:
        x, rate = reading.x, reading.rate
        best = self.best_response(reading, cost, accuracy=GAIN_ACCURACY)
        rise = self.utility.value(self.own_rates(reading, best)) - self.utility.value(rate)
        gain = dot(self.weights, rise) - dot(cost, best - x)
        return np.maximum(gain, 0), dot(self.marginal(reading), rate)


@dataclass(frozen=True)
class RadioData(Generic[LimitsT]):
    """A radio problem's checked inputs, in linear units."""

    network: Network
    noise: Array
    weights: Array
    utility: Utility
    limits: LimitsT
    variation: Variation | None
    streams: Streams
    noisy_measurements: bool = False
    gap: float = 1.0
    estimate_error: float = 0.0


class _Common(TypedDict, Generic[LimitsT]):
    """The fields of `RadioLocal`, except the channel."""

    nodes: Array
    limits: LimitsT
    noise: Array
    weights: Array
    utility: Utility
    varying: VaryingChannels | None
    streams: Streams
    users: int
    gap: float


def require_plain_limits(name: str, problem: Problem) -> None:
    assert isinstance(problem, RadioProblem)
    if problem.data.limits.general():
        raise InputError(
            f"problem.constraint: '{name}' has a closed form for budgets and masks only. "
            "Use 'pricing' or 'gradient'."
        )


class RadioProblem(Problem, Generic[LimitsT]):
    def __init__(self, data: RadioData[LimitsT], scalars: Array, cost_size: int) -> None:
        self.data, self.network = data, data.network
        self.users = self.nodes = data.network.users
        self.measurement_sizes = self.price_sizes = scalars
        self.cost_size = cost_size
        self.varies = data.variation is not None
        self.moves = data.variation is not None and data.variation.motion is not None
        self.estimates_err = data.estimate_error > 0
        self.mean_weight = float(data.weights.sum() / max(np.count_nonzero(data.weights), 1)) or 1.0
        self.unit = "nats" if data.utility.linear else ""
        if data.network.series is not None:
            self.distinct_draws = len(data.network.series)

    def _common(self, rows: slice) -> _Common[LimitsT]:
        data = self.data
        return {
            "nodes": np.arange(self.users)[rows],
            "limits": data.limits.take(rows),
            "noise": data.noise[rows],
            "weights": data.weights[rows],
            "utility": data.utility,
            "varying": VaryingChannels(self.network, rows, data.variation)
            if data.variation
            else None,
            "streams": data.streams,
            "users": self.users,
            "gap": data.gap,
        }

    def local(self, rows: slice) -> AnyLocal:
        physical = cast(RadioLocal[Reading], super().local(rows))
        if error := self.data.estimate_error:
            estimator = Estimator(self.network, rows, error, self.data.streams, physical.varying)
            physical = replace(physical, estimator=estimator)
        return physical.over(physical.channel)

    @cached_property
    def _interferers(self) -> tuple[Pairs, Array]:
        variation = self.data.variation
        if variation is not None and variation.jitter:  # it reaches even where the mean is zero
            faint = np.where(self.network.values == 0, 1e-30, self.network.values)
            return replace(self.network, values=faint).interferers()
        return self.network.interferers()

    def doubts(self, direct: Array, cross: Array) -> list[str]:
        """What looks wrong about these positive gains, [trial, link], in any trial."""
        gain, limits = median_db(direct), self.data.limits.budget / self.noise_per_gain()
        snr = gain + median_db(limits[limits > 0])
        off_scale = np.atleast_1d(snr)[~np.atleast_1d((snr > -40) & (snr < 120))][:1]
        units = "The median SNR is {:.0f} dB. Check the units of power, noise and gains."
        from_file = not self.network.origin.startswith("model")
        swapped = from_file and bool(np.any(median_db(cross) > gain + SWAPPED_DB))
        axes = "Cross gains exceed direct ones. Check channel.axes and channel.values."
        return [*map(units.format, off_scale), *[axes] * swapped]

    def stack_size(self) -> int:
        size = STACK_BYTES // self.network.values.nbytes
        plain = self.data.utility.linear and not self.data.limits.general() and not self.varies
        dense = (
            self.network.links is None and len(self.pairs().senders) == self.users**2 - self.users
        )
        if not plain or not dense or size < SMALLEST_STACK or self.estimates_err:
            return 0
        # With one scalar for each user, a round's fixed cost matters more than the cache.
        return int(size * (4 if self.cost_size == 1 else 1))

    def stacked(self, channels: Array) -> Problem:
        """`channels` is [trial, rx, tx, ...]."""
        entries = np.abs(channels) ** 2 if self.network.holds_matrices else channels
        gains = entries.reshape(*channels.shape[:3], -1)
        gains = gains[..., 0] if gains.shape[3] == 1 else gains.mean(3)
        direct, own = gains.diagonal(0, 1, 2), np.eye(self.users, dtype=bool)
        if not gains.min() > 0:
            raise ValueError("a stack's trials must have the same interferers")
        # A median is dear, and only so many strong gains could raise it enough for a warning.
        strong = gains > from_db(median_db(direct) + SWAPPED_DB)[:, None, None]
        suspect = 2 * np.count_nonzero(strong, axis=(1, 2)) >= np.count_nonzero(~own)
        if self.doubts(direct, direct) or self.doubts(direct[suspect], gains[suspect][:, ~own]):
            raise ValueError("a stack's trials must have no warning")
        whole = cast(RadioLocal[Reading], self.whole)
        tiled = replace(whole, channel=None).take(np.tile(whole.nodes, len(channels)))  # type: ignore[arg-type]
        stack = copy.copy(self)
        stack.whole = tiled.over(whole.channel.stacked(channels))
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

    def best_utility(self, local: AnyLocal, x: Array, alive: Array) -> float:
        if Can.RESPOND not in self.can:  # constraints couple the users, and no ascent is cheap
            return super().best_utility(local, x, alive)
        return best_utility(self, cast(RadioLocal[Reading], local), x, alive)

    def collapsed(self, utility: float, rates: Array, alive: Array) -> bool:
        theta, local = self.data.utility, self.whole
        if theta.linear:
            return False
        first = self.sensed(local, local.silenced(local.usual_start(0), alive))
        at_start = float(first.utility[alive].sum())
        first.rate = self.data.weights * per_row(alive, self.data.weights)  # to lay them out alike
        if theta.floored and (rates[self.rates(local, first)[0] > 0] <= SMALLEST_RATE).any():
            return True
        return utility < at_start - COLLAPSE * max(abs(at_start), self.mean_weight)

    def solution(self, x: Array) -> dict[str, Array]:
        network = self.network
        places = {"transmitters": network.transmitters, "receivers": network.receivers}
        return {"x": x} | {name: at for name, at in places.items() if at is not None}

    def strategies(self, x: Array) -> Array:
        usual = self.solution(self.whole.usual_start(0))["x"]
        if np.iscomplexobj(x) and not np.iscomplexobj(usual):
            raise InputError("method.start: holds complex numbers. Give powers.")
        if x.squeeze().shape != usual.squeeze().shape:
            raise InputError(f"method.start: has shape {list(x.shape)}. Give {list(usual.shape)}.")
        return x.reshape(usual.shape).astype(usual.dtype)

    def fingerprint(self) -> list[Array]:
        network = self.network
        others = network.links, network.cell, network.series
        return [network.values, *(array for array in others if array is not None)]
