"""What SISO and MIMO problems have in common, as whole networks.

A trial is one draw of the channels. A stack is many trials that are computed as one array.

A `RadioLocal` is what some users know, and `whole` is that of all. A mean gain is a link's average
power gain. `network.links` is None unless the network is sparse, and `network.series` is None
unless the channels are a recording.
"""

import copy
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ....channels.radio.aging import PATHS
from ....channels.radio.estimates import Estimator
from ....channels.radio.mobility import Motion, set_in_motion
from ....channels.radio.network import Network, TrialNetworks
from ....channels.radio.variation import Variation, VaryingChannels
from ....channels.signaling.routes import Pairs
from ....core.arrays import Array, Rows, from_db, per_row
from ....core.errors import InputError
from ....core.reductions import row_counts
from ....core.streams import Streams
from ...protocol import AnyLocal, Can, Reading
from ..base import Dynamics, MessageLayout, Problem, Scales, Scoring, SparseNetwork
from ..utilities import SMALLEST_RATE, Utility
from .tracking import best_utility
from .users import Limits, RadioLocal

# So many bytes of channels hide a round's fixed cost, and still fit in the cache.
STACK_BYTES = 8_000_000
# A turn reads only one user's channels, so users that take turns gain from a larger stack.
EXTRA_TRIALS_IN_TURNS = 100
STACK_BYTES_IN_TURNS = 130_000_000
COPIES_IF_DRAWN = 4  # Drawing new channels or estimates takes complex arrays of their size.
SMALLEST_STACK = 8  # A stack of fewer trials does not pay.

LEAST_PLAUSIBLE_SNR_DB = -40
MOST_PLAUSIBLE_SNR_DB = 120
SWAPPED_DB = 6  # Cross gains that exceed the direct ones by this much suggest swapped axes.
UNITS_WARNING = "The median SNR is {:.0f} dB. Check the units of power, noise and gains."
DEAF_WARNING = "Receivers {} have no direct gain."
SWAPPED_WARNING = "Cross gains exceed direct ones. Check channel.axes and channel.values."

# The weights of the energy efficiency follow the power, so a response to fixed ones overshoots.
EFFICIENCY_STEP = 0.7
COLLAPSE = 1000  # A utility that is this many times worse than that of the start has diverged.


def median_db(values: Array) -> Array:
    """The median of linear powers along the last axis, in dB. It is −inf if the axis is empty."""
    count = values.shape[-1]
    if not count:
        return np.full(values.shape[:-1], -np.inf)
    ordered = np.sort(values)  # np.median takes several times as long.
    median = (ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2
    return np.asarray(10 * np.log10(median))


LimitsT = TypeVar("LimitsT", bound=Limits)


@dataclass(frozen=True)
class RadioData(Generic[LimitsT]):
    """A radio problem's checked inputs, in linear units.

    Attributes:
        network: The channels.
        noise: [user, carrier] powers, or for MIMO [user, block, rx, rx] covariances.
        weights: [user], or for MIMO [user, terminal].
        utility: The function θ of a rate.
        limits: The feasible sets of all users.
        variation: How the channels change from round to round, or None if they do not.
        streams: The run's random streams.
        noisy_measurements: Whether a measured covariance may fail to be semidefinite.
        gap: The SNR gap.
        estimate_error: The value of `channel.estimate_error`, which is 0 for exact estimates.
        circuit_power: [user], in watts, where the utility is the energy efficiency.
    """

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
    circuit_power: Array | None = None


def require_plain_limits(name: str, problem: Problem) -> None:
    """Refuse the method `name` if any user has constraints beyond a budget and a mask."""
    assert isinstance(problem, RadioProblem)
    if problem.data.limits.extra_sets():
        remedy = "Use 'pricing' or 'gradient'." if Can.RESPOND in problem.can else "Remove those."
        raise InputError(
            f"method.name: '{name}' has a closed form for budgets and masks only, and not for "
            f"problem.constraint or problem.projection. {remedy}"
        )


def _dynamics(data: RadioData[LimitsT]) -> Dynamics:
    """How the channels change from round to round, and whether their estimates err."""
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
    """The utility's unit, and the mean of the weights that are not 0.

    Under the energy efficiency, that mean is scaled by 1/(watts consumed at full power), and steps
    are damped.
    """
    mean_weight = float(data.weights.sum() / max(np.count_nonzero(data.weights), 1)) or 1.0
    if data.circuit_power is None:
        return Scales(unit="nats" if data.utility.linear else "", mean_weight=mean_weight)
    nat_at_full_power = float(np.mean(1 / (data.limits.budget + data.circuit_power)))
    return Scales("nats/W", mean_weight * nat_at_full_power, damping=EFFICIENCY_STEP)


class RadioProblem(Problem, Generic[LimitsT]):
    """A problem whose users are the transmitters of a radio network."""

    def __init__(self, data: RadioData[LimitsT], messages: MessageLayout) -> None:
        """`data` has the network, limits, noise and utility, and `messages` the messages' sizes.

        Every node is a user here. `dynamics` says how the problem varies from round to round, and
        `scales` has its typical sizes.
        """
        self.data = data
        self.network = data.network
        self.users = self.nodes = data.network.users
        self.messages = messages
        self.dynamics = _dynamics(data)
        self.scales = _scales(data)
        self._gains_by_trial: Array | None = None  # A stack has its mean gains [trial, rx, tx].

    def _local_fields(self, rows: Rows) -> dict[str, Any]:
        """The fields of the `RadioLocal` of these users. The channel is still to be filled in."""
        data = self.data
        nodes = np.arange(self.users)[rows]
        varying = None
        if data.variation and isinstance(rows, slice):
            varying = VaryingChannels(self.network, rows, data.variation)
        return {
            "channel": None,
            "nodes": nodes,
            "limits": data.limits.take(rows),
            "noise": data.noise[rows],
            "weights": data.weights[rows],
            "utility": data.utility,
            "varying": varying,
            "seed": data.streams.seed,
            "trials": np.full(len(nodes), data.streams.trial),
            "users": self.users,
            "gap": data.gap,
            "circuit_power": None if data.circuit_power is None else data.circuit_power[rows],
        }

    @abstractmethod
    def uncoupled(self, rows: Rows) -> RadioLocal[Reading]:
        """What these users know, but for their channels."""

    def local(self, rows: slice) -> AnyLocal:
        """What these users know, with their channel estimator and with the SNR gap applied."""
        physical = cast(RadioLocal[Reading], super().local(rows))
        error = self.data.estimate_error
        if error:
            estimator = Estimator(self.network, rows, error, self.data.streams, physical.varying)
            physical = replace(physical, estimator=estimator)
        return physical.on_channels(physical.channel)

    @cached_property
    def _interferers(self) -> tuple[Pairs, Array]:
        """The pairs in which the listener interferes with the sender, and each one's gain."""
        network = self.network
        variation = self.data.variation
        if variation is not None and variation.jitter:  # Jitter reaches even where the mean is 0.
            faint = np.where(network.values == 0, 1e-30, network.values)
            return replace(network, values=faint).interferers()
        return network.interferers()

    def gain_warnings(self, direct: Array, cross: Array) -> list[str]:
        """Warnings on what looks wrong in any trial about these positive gains, [(trial,) link]."""
        direct_db = median_db(direct)
        snr_at_unit_gain = self.data.limits.budget / self.noise_per_gain()
        snr_db = np.atleast_1d(direct_db + median_db(snr_at_unit_gain[snr_at_unit_gain > 0]))
        is_plausible = (snr_db > LEAST_PLAUSIBLE_SNR_DB) & (snr_db < MOST_PLAUSIBLE_SNR_DB)

        warnings = []
        if not is_plausible.all():
            warnings.append(UNITS_WARNING.format(snr_db[~is_plausible][0]))
        is_from_file = not self.network.origin.startswith("model")
        if is_from_file and np.any(median_db(cross) > direct_db + SWAPPED_DB):
            warnings.append(SWAPPED_WARNING)
        return warnings

    def sparse_network(self) -> SparseNetwork | None:
        """The network, for dividing it into regions of neighbours that are computed apart.

        It is None unless the network lists its links, has equal numbers of antennas, and is fixed
        and exactly known.
        """
        network = self.network
        if network.links is None or network.unequal_antennas or not self._is_fixed_and_known:
            return None
        return SparseNetwork(network, self.uncoupled, self.data.circuit_power)

    @property
    def _is_fixed_and_known(self) -> bool:
        """Whether the channels are the same in every round, and their estimates are exact."""
        return not (self.dynamics.varies or self.dynamics.estimates_err)

    # A stack of many trials.

    def stack_size(self, in_turns: bool) -> int:
        """Dense networks are stacked, unless a user has constraints beyond a budget and a mask.

        The result is how many trials to compute as one array within a memory limit, or 0 for none.
        `in_turns` says that users update one after another, which allows a few more.
        """
        if self.network.links is not None or self.data.limits.extra_sets():
            return 0
        trial_bytes = self.network.values.nbytes * self._copies_of_channels()
        size = STACK_BYTES // trial_bytes
        if in_turns:
            size = min(size + EXTRA_TRIALS_IN_TURNS, STACK_BYTES_IN_TURNS // trial_bytes)
        return size if size >= SMALLEST_STACK else 0

    def _copies_of_channels(self) -> int:
        """About how many arrays of the channels' size a trial works on in a round.

        Under Clarke's model of aging, each coefficient is a sum of `PATHS` sinusoids.
        """
        variation = self.data.variation
        if variation is not None and variation.aging == "clarke":
            return PATHS
        return 1 if self._is_fixed_and_known else COPIES_IF_DRAWN

    def _laid_out(self, network: Network, motion: Motion | None) -> tuple[Network, Motion | None]:
        """Another trial's network and motion as drawn, in the layout of `self.network`.

        They are unchanged here. A downlink pads its cells to one size.
        """
        return network, motion

    def _own_links(self) -> Array:
        """A mask [rx, tx] of the links in `self.network` that carry a wanted signal."""
        return self.network.own_links()

    def _laid_out_values(self, values: Array) -> Array:
        """Many trials' channels [trial, rx, tx, ...] as drawn, in the layout of `self.network`."""
        return values

    def stacked(self, networks: TrialNetworks) -> Problem:
        """A copy of this problem whose `whole` has the users of all `networks`, trial by trial.

        It raises ValueError if a trial has other links than this one, or would get a warning.
        """
        values = self._laid_out_values(networks.values)
        if values.shape[1:] != self.network.values.shape:
            raise ValueError("a stack's trials must have the same shape")
        gains = self._mean_gains(networks, values)
        self._check_stackable(gains)
        varying, estimator = self._stacked_draws(networks)
        rows = np.tile(np.arange(self.users), networks.trials.count)
        users = replace(
            self.uncoupled(rows),
            trials=np.repeat(networks.trials.numbers, self.users),
            given_start=None if self.given_start is None else self.given_start[rows],
            varying=varying,
            estimator=estimator,
        )
        outgoing = self.network.outgoing(slice(None)).stacked(values.swapaxes(1, 2))
        stack = copy.copy(self)
        stack.whole = users.on_channels(users.coupled(outgoing))
        stack._gains_by_trial = gains
        return stack

    def _stacked_draws(
        self, networks: TrialNetworks
    ) -> tuple[VaryingChannels | None, Estimator | None]:
        """What draws each round's channels for a stack, and what draws their estimates.

        The first is None for fixed channels, and the second for exact estimates.
        """
        if self._is_fixed_and_known:
            return None, None
        everyone = slice(None)
        variation = self.data.variation
        pace = None if variation is None or variation.motion is None else variation.motion.pace
        channels = []
        estimators = []
        for place in range(networks.trials.count):
            streams = networks.trials.streams(place)
            network = networks.network_at(place)
            motion = None if pace is None else set_in_motion(network, pace, streams)
            network, motion = self._laid_out(network, motion)
            if variation is not None:
                own_variation = replace(variation, streams=streams, motion=motion)
                channels.append(VaryingChannels(network, everyone, own_variation))
            if self.dynamics.estimates_err:
                error = self.data.estimate_error
                estimators.append(Estimator(network, everyone, error, streams, varying=None))
        varying = VaryingChannels.stacked(channels) if channels else None
        return varying, Estimator.stacked(estimators, varying) if estimators else None

    def _mean_gains(self, networks: TrialNetworks, values: Array) -> Array:
        """The trials' mean power gains [trial, rx, tx]. Their `values` have been laid out."""
        if self.network.series is None:
            return self.network.mean_gains_of(values)
        recorded = map(networks.network_at, range(networks.trials.count))
        return np.stack([self._laid_out(network, None)[0].mean_gains for network in recorded])

    def _check_stackable(self, gains: Array) -> None:
        """Raise ValueError if a trial has other links, or would get a warning when run alone.

        `gains` is the mean power gains [trial, rx, tx]. The direct gains are first passed as the
        cross ones too, so that only the warning on units can arise.
        """
        is_link = self.network.mean_gains > 0
        if ((gains > 0) != is_link).any():
            raise ValueError("a stack's trials must have the same interferers")
        is_own = self._own_links()
        is_cross = is_link & ~is_own
        direct = gains[:, is_link & is_own]
        # A median is dear, and only so many strong gains could raise it enough for a warning.
        is_strong = gains > from_db(median_db(direct) + SWAPPED_DB)[:, None, None]
        suspect = 2 * row_counts(is_strong.reshape(len(gains), -1)) >= np.count_nonzero(is_cross)
        doubts_on_units = self.gain_warnings(direct, direct)
        if doubts_on_units or self.gain_warnings(direct[suspect], gains[suspect][:, is_cross]):
            raise ValueError("a stack's trials must have no warning")

    def take(self, trials: Array) -> Problem:
        """The stack of only these trials, by index, with their own draws and estimates."""
        part = cast(RadioProblem[LimitsT], super().take(trials))
        if self._gains_by_trial is not None:
            part._gains_by_trial = self._gains_by_trial[trials]
        users = cast(RadioLocal[Reading], part.whole)
        varying = users.varying and users.varying.of_trials(trials)
        estimator = users.estimator and users.estimator.of_trials(trials, varying)
        part.whole = replace(users, varying=varying, estimator=estimator)
        return part

    # Who hears whom.

    def pairs(self) -> Pairs:
        """Each transmitter as a listener, with each user that it disturbs as the sender."""
        return self._interferers[0]

    @abstractmethod
    def noise_per_gain(self) -> Array:
        """[users]: the noise that a unit of evenly spread power at unit gain is compared with."""

    def interference_to_noise(self) -> Array:
        """[trial, pair]: the linear INR that a listener causes at full power.

        A pair's listener is a transmitter, and its sender is the receiver whose price it hears.
        """
        (listeners, senders), gains = self._interferers
        if self._gains_by_trial is not None:
            gains = self.network.between_users(self._gains_by_trial)[:, listeners, senders]
        power = self.data.limits.budget[listeners]
        return np.atleast_2d(power * gains / self.noise_per_gain()[senders])

    @property
    def scoring(self) -> "RadioScoring":
        return RadioScoring(self)

    def solution(self, x: Array) -> dict[str, Array]:
        """The arrays of `solution.npz`: the strategies, and the positions if there are any."""
        network = self.network
        places = {"transmitters": network.transmitters, "receivers": network.receivers}
        return {"x": x} | {name: at for name, at in places.items() if at is not None}

    def strategies(self, x: Array) -> Array:
        """The array of `method.start`, checked and given the shape and type of a solution's x."""
        usual = self.solution(self.whole.usual_start(0))["x"]
        if np.iscomplexobj(x) and not np.iscomplexobj(usual):
            raise InputError("method.start: holds complex numbers. Give powers.")
        if x.squeeze().shape != usual.squeeze().shape:
            raise InputError(f"method.start: has shape {list(x.shape)}. Give {list(usual.shape)}.")
        return x.reshape(usual.shape).astype(usual.dtype)

    def fingerprint(self) -> list[Array]:
        """The arrays that define the network. A run resumes only if they are the same."""
        network = self.network
        others = (
            network.links,
            network.cell,
            network.series,
            network.receive_antennas,
            network.transmit_antennas,
        )
        values = network.mean_gains if network.is_undrawn else network.values
        return [values, *(array for array in others if array is not None)]


class RadioScoring(Scoring):
    """It adds the watts, the best known utility, and whether a run has collapsed."""

    problem: RadioProblem[Any]

    def consumed(self, local: AnyLocal, x: Array, alive: Array) -> Array | None:
        """[trial]: the living users' transmit and circuit watts. None without a circuit power."""
        users = cast(RadioLocal[Reading], local)
        if users.circuit_power is None:
            return None
        watts = (users.spent(x) + users.circuit_power) * alive
        return np.asarray(watts.reshape(-1, self.problem.users).sum(1))

    def best_utility(self, local: AnyLocal, x: Array, alive: Array) -> Array:
        """[trial]: the best utility that a search finds, or NaN if constraints couple users.

        `local` holds all users, and the search begins at their strategies `x`. Only those marked in
        `alive` count.
        """
        if Can.RESPOND not in self.problem.can:
            # Constraints couple the users, so no ascent is cheap.
            return super().best_utility(local, x, alive)
        return best_utility(self.problem, cast(RadioLocal[Reading], local), x, alive)

    def collapsed(self, utility: Array, rates: Array, alive: Array) -> Array:
        """Whether the utility is far below that of the start, or is finite only by its floor.

        The result and `utility` are [trial], and `alive` is [trial, user]. The floor is
        `SMALLEST_RATE`, which stands in for a rate of 0 under a utility such as log(rate).

        `rates` is in nats, [trial, user], or [trial, terminal] where a user serves several. The
        test finds a finite utility that stands for one that has fallen without bound. A linear
        utility of rates cannot do so, and always gives False.
        """
        theta = self.problem.data.utility
        if theta.linear:
            return np.zeros(len(utility), bool)
        local = cast(RadioLocal[Reading], self.problem.whole)
        first = self.problem.sensed(local, local.silenced(local.usual_start(0), alive.ravel()))
        at_start = np.where(alive, first.utility.reshape(alive.shape), 0).sum(1)
        size = np.maximum(np.abs(at_start), self.problem.scales.mean_weight)
        has_fallen = utility < at_start - COLLAPSE * size

        # The weights pass through `rates` in the place of the rates, to be laid out like them.
        first.rate = local.weights * per_row(alive, local.weights)
        has_weight = self.rates(local, first) > 0
        is_starved = ((rates <= SMALLEST_RATE) & has_weight).any(1)
        return np.asarray(has_fallen | (is_starved & theta.undefined_at_zero))
