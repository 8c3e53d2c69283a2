"""What SISO and MIMO problems have in common."""

import copy
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ....channels.radio.estimates import Estimator
from ....channels.radio.network import Network
from ....channels.radio.variation import Variation, VaryingChannels
from ....channels.signaling.routes import Pairs
from ....core.arrays import Array, Rows, from_db, per_row
from ....core.errors import InputError
from ....core.reductions import row_counts
from ....core.streams import Streams
from ...protocol import AnyLocal, Can, Reading
from ..base import Divisible, Dynamics, MessageLayout, Problem, Scales, Scoring
from ..utilities import SMALLEST_RATE, UTILITIES, Utility
from .tracking import best_utility
from .users import Limits, RadioLocal

STACK_BYTES = 8_000_000  # of channels: enough to hide a round's fixed cost, and still in cache
TURN_STACK_BYTES, MOST_IN_TURNS = 130_000_000, 100
SWAPPED_DB = 6  # cross gains that exceed the direct ones by this suggest swapped axes
DEAF_WARNING = "Receivers {} have no direct gain."
SWAPPED_WARNING = "Cross gains exceed direct ones. Check channel.axes and channel.values."
EFFICIENCY_STEP = 0.7  # a response to fixed weights overshoots, as they follow the power
SMALLEST_STACK = 8  # trials that must fit in a stack for it to pay
COLLAPSE = 1000  # A utility that is this many times worse than that of the start has diverged.


def median_db(values: Array) -> Array:
    """Along the last axis; −inf where that is empty."""
    if not (count := values.shape[-1]):
        return np.full(values.shape[:-1], -np.inf)
    ordered = np.sort(values)  # np.median takes several times as long
    return np.asarray(
        10 * np.log10((ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2)
    )


LimitsT = TypeVar("LimitsT", bound=Limits)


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
    circuit_power: Array | None = None  # [user], where the utility is the energy efficiency


def require_plain_limits(name: str, problem: Problem) -> None:
    assert isinstance(problem, RadioProblem)
    if problem.data.limits.general():
        raise InputError(
            f"method.name: '{name}' has a closed form for budgets and masks only, and not for "
            "problem.constraint or problem.projection. Use 'pricing' or 'gradient'."
        )


def _dynamics(data: RadioData[LimitsT]) -> Dynamics:
    variation = data.variation
    series = data.network.series
    fixed = Dynamics(
        distinct_draws=None if series is None else len(series),
        estimates_err=data.estimate_error > 0,
    )
    if variation is None:
        return fixed
    moves = variation.motion is not None
    correlated = moves or series is not None or variation.correlation > 0
    return replace(fixed, varies=True, moves=moves, correlated=correlated)


def _scales(data: RadioData[LimitsT]) -> Scales:
    mean_weight = float(data.weights.sum() / max(np.count_nonzero(data.weights), 1)) or 1.0
    if data.circuit_power is None:
        return Scales(unit="nats" if data.utility.linear else "", mean_weight=mean_weight)
    nat_at_full_power = float(np.mean(1 / (data.limits.budget + data.circuit_power)))
    return Scales("nats/W", mean_weight * nat_at_full_power, damping=EFFICIENCY_STEP)


class RadioProblem(Problem, Generic[LimitsT]):
    """A problem whose users are the transmitters of a radio network."""

    def __init__(self, data: RadioData[LimitsT], messages: MessageLayout) -> None:
        self.data = data
        self.network = data.network
        self.users = self.nodes = data.network.users
        self.messages = messages
        self.dynamics = _dynamics(data)
        self.scales = _scales(data)

    def _common(self, rows: Rows) -> dict[str, Any]:
        """The fields of `RadioLocal`. The channel is still to be coupled."""
        data = self.data
        return {
            "channel": None,
            "nodes": np.arange(self.users)[rows],
            "limits": data.limits.take(rows),
            "noise": data.noise[rows],
            "weights": data.weights[rows],
            "utility": data.utility,
            "varying": VaryingChannels(self.network, rows, data.variation)
            if data.variation and isinstance(rows, slice)
            else None,
            "streams": data.streams,
            "users": self.users,
            "gap": data.gap,
            "circuit_power": None if data.circuit_power is None else data.circuit_power[rows],
        }

    @abstractmethod
    def uncoupled(self, rows: Rows) -> RadioLocal[Reading]:
        """What these users know, but for their channels."""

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
        return [*map(units.format, off_scale), *[SWAPPED_WARNING] * swapped]

    def sparse_network(self) -> Divisible | None:
        network = self.network
        if (
            network.links is None
            or network.unequal_antennas
            or self.dynamics.varies
            or self.dynamics.estimates_err
        ):
            return None
        return Divisible(network, self.uncoupled, self.data.circuit_power)

    def stack_size(self, in_turns: bool) -> int:
        size = STACK_BYTES // self.network.values.nbytes
        if in_turns:  # a turn reads only one user's channels
            size = min(size + MOST_IN_TURNS, TURN_STACK_BYTES // self.network.values.nbytes)
        plain = (
            self.data.utility in UTILITIES.values()
            and not self.data.limits.general()
            and not self.dynamics.varies
        )
        dense = (
            self.network.links is None and len(self.pairs().senders) == self.users**2 - self.users
        )
        return (
            size
            if plain and dense and size >= SMALLEST_STACK and not self.dynamics.estimates_err
            else 0
        )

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
        suspect = 2 * row_counts(strong.reshape(len(gains), -1)) >= np.count_nonzero(~own)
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

    @property
    def scoring(self) -> "RadioScoring":
        return RadioScoring(self)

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
        counts = network.receive_antennas, network.transmit_antennas
        others = network.links, network.cell, network.series, *counts
        values = network.mean_gains if network.is_undrawn else network.values
        return [values, *(array for array in others if array is not None)]


class RadioScoring(Scoring):
    """It adds the watts, the best known utility, and whether a run has collapsed."""

    problem: RadioProblem[Any]

    def consumed(self, local: AnyLocal, x: Array, alive: Array) -> Array | None:
        users = cast(RadioLocal[Reading], local)
        if users.circuit_power is None:
            return None
        return np.asarray(
            ((users.spent(x) + users.circuit_power) * alive).reshape(-1, self.problem.users).sum(1)
        )

    def best_utility(self, local: AnyLocal, x: Array, alive: Array) -> float:
        if (
            Can.RESPOND not in self.problem.can
        ):  # constraints couple the users, and no ascent is cheap
            return super().best_utility(local, x, alive)
        return best_utility(self.problem, cast(RadioLocal[Reading], local), x, alive)

    def collapsed(self, utility: Array, rates: Array, alive: Array) -> Array:
        if (theta := self.problem.data.utility).linear:
            return np.zeros(len(utility), bool)
        local = cast(RadioLocal[Reading], self.problem.whole)
        first = self.problem.sensed(local, local.silenced(local.usual_start(0), alive.ravel()))
        at_start = np.where(alive, first.utility.reshape(alive.shape), 0).sum(1)
        first.rate = local.weights * per_row(alive, local.weights)  # to lay them out alike
        starved = ((rates <= SMALLEST_RATE) & (self.rates(local, first) > 0)).any(1)
        fallen = utility < at_start - COLLAPSE * np.maximum(
            np.abs(at_start), self.problem.scales.mean_weight
        )
        return np.asarray(fallen | (starved & theta.floored))
