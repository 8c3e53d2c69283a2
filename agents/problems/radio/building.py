"""The steps from a scenario to a radio problem that all radio kinds share.

A kind's `build` calls `build_radio` with a function of its own that assembles the problem.

A `Request` holds the scenario's `[problem]` and `[channel]` sections and its random streams. On a
downlink the users are stations, and `network.cell` [terminal] gives each terminal's station. It is
None where each user has one rate.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ....channels.radio.mobility import Motion, Pace, set_in_motion
from ....channels.radio.network import Network
from ....channels.radio.variation import Variation
from ....channels.source import load_network, with_defaults
from ....core.arrays import Array, from_db
from ....core.code_files import load_object, names_code
from ....core.errors import InputError, suggestion
from ....core.keys import numbers, per_user
from ....core.user_code import Elementwise
from ..kind import Built, Request
from ..settings import ProblemSettings
from ..utilities import UTILITIES, Utility
from .problem import DEAF_WARNING, LimitsT, RadioData, RadioProblem, median_db

RATE_PROFILE = "rate-profile"
EFFICIENCY = "energy-efficiency"
FASTEST = 1e5  # This is in m/s, and well beyond a satellite.
LEAST_WATTS = 1e-40
MOST_WATTS = 1e40
NEED_POSITIVE_RATES = ("proportional-fair", "harmonic-mean", RATE_PROFILE)

# These keys of `[problem]` apply to every radio kind.
RADIO_KEYS = frozenset(
    {"power", "power_dbm", "noise", "noise_dbm", "utility", "constraint", "bandwidth"}
)
# These apply where each receiver has a rate of its own.
OWN_RATE_KEYS = frozenset({"weights", "circuit_power"})

# It makes the problem from the request, the network and each user's power budget in watts.
Assemble: TypeAlias = Callable[[Request, Network, Array], RadioProblem[Any]]


def build_radio(request: Request, assemble: Assemble) -> Built:
    """Fill in the defaults, read or draw the network, and have the kind assemble its problem."""
    layout = request.kind.channels
    assert layout is not None
    settings = _with_default_keys(request.settings)
    channel = with_defaults(request.channel, layout)
    request = request._replace(settings=settings, channel=channel)

    network = load_network(channel, layout, request.streams)
    budget = watts_of(settings, "power", network.users)
    _check_everyone_is_heard(settings, network, budget)
    problem = assemble(request, network, budget)

    if settings.bandwidth is not None:
        hertz_per_carrier = settings.bandwidth / network.size("carrier")
        in_bits = hertz_per_carrier / math.log(2)
        problem.scales = replace(problem.scales, bits_per_second_per_nat=in_bits)
    description, warnings = _describe(problem, network)
    return Built(problem, settings, channel, description, warnings)


def watts_of(settings: ProblemSettings, key: str, users: int, width: int | None = None) -> Array:
    """The watts that `problem.<key>` or `problem.<key>_dbm` gives, as [user] or [user, width].

    `key` is "power" or "noise". Some users may have no power, but every receiver needs noise.
    """
    linear = getattr(settings, key)
    dbm = getattr(settings, f"{key}_dbm")
    if linear is not None and dbm is not None:
        raise InputError(f"problem.{key}: is given with problem.{key}_dbm as well. Keep one.")
    name = f"problem.{key}" if dbm is None else f"problem.{key}_dbm"
    if dbm is not None:
        linear = from_db(np.clip(numbers(name, dbm), -1000, 1000) - 30)
    elif numbers(name, linear).min(initial=0) < 0:
        raise InputError(f"{name}: is negative. Give watts here, or dBm in problem.{key}_dbm.")
    watts = per_user(name, linear, users, width)
    must_be_positive = watts.min() if key == "noise" else watts.max()
    if watts.max() > MOST_WATTS or must_be_positive < LEAST_WATTS:
        raise InputError(f"{name}: is zero or out of range. Give 1e-40 to 1e40 watts.")
    return watts


def _utility(settings: ProblemSettings, own_utilities: Collection[str]) -> Utility:
    """The function of a rate that a user maximises.

    Under the `own_utilities` of a kind, as under the energy efficiency, that is the rate itself.

    A researcher's own utility is loaded, and wrapped so that each result is checked.
    """
    given = settings.utility
    if isinstance(given, str) and not names_code(given):
        known = UTILITIES | dict.fromkeys([EFFICIENCY, *own_utilities], UTILITIES["sum-rate"])
        if given not in known:
            raise InputError(
                f"problem.utility: '{given}' is unknown here. {suggestion(given, known)}"
            )
        return known[given]
    own = load_object("problem.utility", given, "utility")
    if not isinstance(own, Utility):
        raise InputError("problem.utility: give a name, or cochannel.Utility(value, derivative).")
    return Utility(
        Elementwise("the utility", own.value),
        Elementwise("the utility's derivative", own.derivative),
    )


def _check_everyone_is_heard(settings: ProblemSettings, network: Network, budget: Array) -> None:
    """Refuse a utility that needs every rate above 0, if some receiver can get no signal."""
    if settings.utility not in NEED_POSITIVE_RATES:
        return
    power = budget if network.cell is None else budget[network.cell]
    direct, _ = network.direct_and_cross()
    deaf = (direct * power == 0).nonzero()[0]
    if len(deaf):
        raise InputError(
            f"problem.utility: '{settings.utility}' needs every rate above 0, and receiver "
            f"{deaf[0]} has no direct gain or no power. Drop it, or use 'geometric-mean'."
        )


def _with_default_keys(settings: ProblemSettings) -> ProblemSettings:
    """The settings with a power of 1, a noise of 1 and the sum rate, where none is given."""
    if settings.power is None and settings.power_dbm is None:
        settings = replace(settings, power=1.0)
    if all(getattr(settings, key) is None for key in ("noise", "noise_dbm", "noise_covariance")):
        settings = replace(settings, noise=1.0)
    if settings.utility is None:
        settings = replace(settings, utility="sum-rate")
    return settings


def weights_of(settings: ProblemSettings, receivers: int) -> Array:
    """[receiver]: the weight of each one's utility, which is 1 by default."""
    given = 1 if settings.weights is None else settings.weights
    return per_user("problem.weights", given, receivers)


def motion_of(request: Request, network: Network) -> Motion | None:
    """How the users or terminals move, or None if `channel.speed` is not given.

    A `Motion` has the nodes' Doppler rates and, if they have an area to move in, their random
    tracks.
    """
    channel = request.channel
    if channel.speed is None:
        return None
    speeds = numbers("channel.speed", channel.speed)
    if ((speeds < 0) | (speeds > FASTEST)).any():
        raise InputError(f"channel.speed: is out of range. Give 0 to {FASTEST:,.0f} m/s.")
    movers = network.users if network.cell is None else len(network.cell)
    speeds = per_user("channel.speed", speeds, movers)
    assert channel.frequency is not None
    assert channel.interval_ms is not None
    pace = Pace(speeds, channel.frequency, seconds=channel.interval_ms / 1000)
    return set_in_motion(network, pace, request.streams)


def _variation(request: Request, motion: Motion | None) -> Variation | None:
    """How the channels change from round to round, or None if they are fixed."""
    channel = request.channel
    if motion is not None:
        return Variation(request.streams, motion=motion, aging=channel.aging)
    if not (channel.jitter or channel.fading or channel.series):
        return None
    return Variation(request.streams, channel.jitter, channel.fading, channel.correlation)


def _circuit_power(settings: ProblemSettings, users: int) -> Array | None:
    """[user]: the watts that the circuits take, or None unless the utility is the efficiency."""
    name = "problem.circuit_power"
    given = settings.circuit_power
    if settings.utility != EFFICIENCY:
        if given is not None:
            raise InputError(
                f"{name}: needs problem.utility = '{EFFICIENCY}'. Set it, or drop this."
            )
        return None
    if settings.min_rate is not None:
        raise InputError("problem.utility: min_rate goes with 'sum-rate' only. Remove one.")
    watts = None if given is None else per_user(name, given, users)
    if watts is None or watts.min() < LEAST_WATTS:
        raise InputError(
            f"{name}: is needed, or efficiency peaks at zero power. Give watts above 0."
        )
    return watts


def radio_data(
    request: Request,
    network: Network,
    noise: Array,
    weights: Array,
    limits: LimitsT,
    motion: Motion | None,
    own_utilities: Collection[str] = (),
) -> RadioData[LimitsT]:
    """Gather a problem's inputs. `own_utilities` are names that only this kind accepts."""
    settings = request.settings
    return RadioData(
        network,
        noise,
        weights,
        _utility(settings, own_utilities),
        limits,
        _variation(request, motion),
        request.streams,
        request.noisy_measurements,
        gap=float(10 ** ((settings.gap_db or 0) / 10)),
        estimate_error=request.channel.estimate_error,
        circuit_power=_circuit_power(settings, network.users),
    )


def _describe(problem: RadioProblem[Any], network: Network) -> tuple[str, list[str]]:
    """One line on how the channels were read, and warnings where they look wrong.

    `direct` and `cross` are the mean power gains of the own links and of all others.
    """
    direct, cross = network.direct_and_cross()
    deaf = (direct == 0).nonzero()[0][:8].tolist()
    direct = direct[direct > 0]
    cross = cross[cross > 0]
    text = f"{network.origin}; {network.size_in_words}; "
    text += f"median gain {median_db(direct):.1f} dB direct"
    if cross.size:
        text += f", {median_db(cross):.1f} dB cross"
    warnings = [DEAF_WARNING.format(deaf)] if deaf else []
    return text, warnings + problem.gain_warnings(direct, cross)
