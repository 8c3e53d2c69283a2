"""From a scenario to a radio problem."""

import math
from dataclasses import replace

import numpy as np

from ...channels.radio.mobility import Motion, set_in_motion
from ...channels.radio.network import Network
from ...channels.radio.variation import Variation
from ...channels.source import load_network, refuse_other_keys, with_defaults
from ...core.arrays import Array, adjoint, from_db
from ...core.code_files import load_object, names_code
from ...core.errors import InputError, suggestion
from ...core.keys import numbers, per_user
from ...core.user_code import Elementwise
from ..protocol import Can
from .building import Built, Request
from .mimo.blocks import BlockLayout
from .mimo.mac import MacProblem
from .mimo.problem import BroadcastProblem, MimoProblem, UplinkProblem
from .mimo.users import Receivers
from .radio import DEAF_WARNING, LimitsT, RadioData, median_db
from .radio_limits import covariance_limits, power_limits, read_array
from .settings import ProblemSettings
from .siso.problem import SisoProblem
from .utilities import UTILITIES, Utility

RATE_PROFILE, EFFICIENCY = "rate-profile", "energy-efficiency"
FASTEST = 1e5  # m/s, well beyond a satellite
_COMMON = {"kind", "power", "power_dbm", "noise", "noise_dbm", "utility", "constraint"}
_COMMON |= {"bandwidth"}
_OWN_RATES, _ANTENNAS = {"weights", "circuit_power"}, {"noise_covariance", "projection"}
KEYS = {
    "siso": _COMMON | _OWN_RATES | {"mask", "min_rate", "gap_db"},
    "mimo": _COMMON | _OWN_RATES | _ANTENNAS | {"gap_db"},
    "uplink": _COMMON | _OWN_RATES | _ANTENNAS | {"gap_db"},
    "mac": _COMMON | _ANTENNAS,
    "broadcast": _COMMON | _OWN_RATES | _ANTENNAS,
}


def _watts(settings: ProblemSettings, key: str, users: int, width: int | None = None) -> Array:
    linear, dbm = getattr(settings, key), getattr(settings, f"{key}_dbm")
    if linear is not None and dbm is not None:
        raise InputError(f"problem.{key}: is given with problem.{key}_dbm as well. Keep one.")
    name = f"problem.{key}" if dbm is None else f"problem.{key}_dbm"
    if dbm is not None:
        linear = from_db(np.clip(numbers(name, dbm), -1000, 1000) - 30)
    elif numbers(name, linear).min(initial=0) < 0:
        raise InputError(f"{name}: is negative. Give watts here, or dBm in problem.{key}_dbm.")
    watts = per_user(name, linear, users, width)
    if watts.max() > 1e40 or (watts.min() if key == "noise" else watts.max()) < 1e-40:
        raise InputError(f"{name}: is zero or out of range. Give 1e-40 to 1e40 watts.")
    return watts


def _noise_matrices(settings: ProblemSettings, receivers: int, size: int) -> Array:
    if settings.noise_covariance is None:
        return _watts(settings, "noise", receivers, size)[:, :, None] * np.eye(size, dtype=complex)
    name = "problem.noise_covariance"
    if settings.noise is not None or settings.noise_dbm is not None:
        raise InputError(f"{name}: is given with problem.noise as well. Keep one.")
    noise = read_array(name, settings.noise_covariance, complex)
    if noise.shape not in ((size, size), (receivers, size, size)):
        raise InputError(f"{name}: has shape {list(noise.shape)}. Give {size} x {size} matrices.")
    skew = np.abs(noise - adjoint(noise)).max() > 1e-9 * np.abs(noise).max()
    if skew or np.linalg.eigvalsh(noise).min() <= 0:
        raise InputError(f"{name}: is not Hermitian and positive definite. Give a covariance.")
    return np.broadcast_to((noise + adjoint(noise)) / 2, (receivers, size, size)).copy()


def _utility(settings: ProblemSettings) -> Utility:
    given = settings.utility
    if settings.kind == "mac" and given != "sum-rate":
        raise InputError("problem.utility: 'mac' has one sum rate and no others. Remove the key.")
    if isinstance(given, str) and not names_code(given):
        of_rates = [EFFICIENCY, *[RATE_PROFILE] * (settings.kind == "broadcast")]
        known = UTILITIES | dict.fromkeys(of_rates, UTILITIES["sum-rate"])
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
    if settings.utility in ("proportional-fair", "harmonic-mean", RATE_PROFILE):
        power = budget if network.cell is None else budget[network.cell]
        if len(deaf := (network.direct_and_cross()[0] * power == 0).nonzero()[0]):
            raise InputError(
                f"problem.utility: '{settings.utility}' needs every rate above 0, and receiver "
                f"{deaf[0]} has no direct gain or no power. Drop it, or use 'geometric-mean'."
            )


def _with_defaults(request: Request) -> Request:
    settings = request.settings
    if settings.power is None and settings.power_dbm is None:
        settings = replace(settings, power=1.0)
    if all(getattr(settings, key) is None for key in ("noise", "noise_dbm", "noise_covariance")):
        settings = replace(settings, noise=1.0)
    if settings.utility is None:
        fair = request.wanted is None or Can.RATE_PROFILE in request.wanted
        utility = RATE_PROFILE if fair and settings.kind == "broadcast" else "sum-rate"
        settings = replace(settings, utility=utility)
    return request._replace(
        settings=settings, channel=with_defaults(request.channel, settings.kind)
    )


def _weights(settings: ProblemSettings, receivers: int) -> Array:
    return per_user(
        "problem.weights", 1 if settings.weights is None else settings.weights, receivers
    )


def _motion(request: Request, network: Network) -> Motion | None:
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
    seconds = channel.interval_ms / 1000
    return set_in_motion(network, speeds, channel.frequency, seconds, request.streams)


def _variation(request: Request, motion: Motion | None) -> Variation | None:
    channel = request.channel
    if motion is not None:
        return Variation(request.streams, motion=motion, aging=channel.aging)
    if not (channel.jitter or channel.fading or channel.series):
        return None
    return Variation(request.streams, channel.jitter, channel.fading, channel.correlation)


def _circuit_power(settings: ProblemSettings, users: int) -> Array | None:
    name, given = "problem.circuit_power", settings.circuit_power
    if settings.utility != EFFICIENCY:
        if given is not None:
            raise InputError(
                f"{name}: needs problem.utility = '{EFFICIENCY}'. Set it, or drop this."
            )
        return None
    if settings.min_rate is not None:
        raise InputError("problem.utility: min_rate goes with 'sum-rate' only. Remove one.")
    if given is None or (watts := per_user(name, given, users)).min() < 1e-40:
        raise InputError(
            f"{name}: is needed, or efficiency peaks at zero power. Give watts above 0."
        )
    return watts


def _data(
    request: Request,
    network: Network,
    noise: Array,
    weights: Array,
    limits: LimitsT,
    motion: Motion | None,
) -> RadioData[LimitsT]:
    settings = request.settings
    return RadioData(
        network,
        noise,
        weights,
        _utility(settings),
        limits,
        _variation(request, motion),
        request.streams,
        request.noisy_measurements,
        gap=float(10 ** ((settings.gap_db or 0) / 10)),
        estimate_error=request.channel.estimate_error,
        circuit_power=_circuit_power(settings, network.users),
    )


def _on_carriers(request: Request, network: Network, budget: Array) -> SisoProblem:
    settings, users, (carriers,) = request.settings, network.users, network.channel_shape
    noise = _watts(settings, "noise", users, carriers)
    limits, weights = power_limits(settings, budget, carriers), _weights(settings, users)
    data = _data(request, network, noise, weights, limits, _motion(request, network))
    if settings.min_rate is None:
        return SisoProblem(data)
    from .siso.minimum_rates import MinimumRateProblem  # few runs need its solvers

    return MinimumRateProblem(data, per_user("problem.min_rate", settings.min_rate, users))


def _on_antennas(request: Request, network: Network, budget: Array) -> MimoProblem:
    """Each user gets the same number of terminals, of which some may be padding."""
    settings, kind, users = request.settings, request.settings.kind, network.users
    motion, places, receivers = _motion(request, network), np.arange(users), network.receiver_count
    decoded_at = np.arange(receivers) if network.receiver_of is None else network.receiver_of
    noise = _noise_matrices(settings, receivers, network.size("rx_antenna"))[decoded_at]
    listening, transmit = network.receive_antennas, network.transmit_antennas
    if kind == "broadcast":
        network, places = network.padded_cells()
        motion = motion and motion.padded(places, len(network.values))
    terminals = len(network.values) // users if kind == "broadcast" else 1
    layout = BlockLayout(terminals, network.channel_shape[:-2])

    def by_cell(values: Array, padding: Array | float) -> Array:
        table = np.full((users * terminals, *values.shape[1:]), padding, values.dtype)
        table[places] = values
        return table.reshape(users, terminals, *values.shape[1:])

    weights, sizes = _weights(settings, len(places)), np.bincount(places // terminals)
    antennas = np.full(users, network.size("tx_antenna")) if transmit is None else transmit
    limits = covariance_limits(settings, budget, layout, sizes, antennas)
    if listening is not None:  # an antenna that is not there says nothing about the others' noise
        present = np.arange(noise.shape[-1]) < listening[decoded_at, None]
        noise = noise * (
            present[:, :, None] & present[:, None] | np.eye(noise.shape[-1], dtype=bool)
        )
    noise = layout.from_terminals(by_cell(noise, noise[0]))
    data = _data(request, network, noise, by_cell(weights, 0), limits, motion)
    served = Receivers(
        kind == "broadcast",
        tuple(sizes.tolist()) if kind == "broadcast" else (),
        None if listening is None else by_cell(listening[decoded_at], 0),
        network.receiver_of if kind == "uplink" else None,
    )
    if kind != "broadcast":
        return {"mimo": MimoProblem, "mac": MacProblem, "uplink": UplinkProblem}[kind](data, served)
    if settings.utility != RATE_PROFILE:
        return BroadcastProblem(data, served, places)
    if weights.min() <= 0:
        raise InputError(
            "problem.weights: a rate profile's shares must be above 0. Raise the zeros."
        )
    if layout.carrier_axis or settings.projection is not None:
        raise InputError(
            f"problem.utility: '{RATE_PROFILE}', the default on 'broadcast', takes neither "
            "carriers nor problem.projection. Use 'sum-rate' or 'proportional-fair'."
        )
    from .mimo.rate_profile import RateProfileProblem

    return RateProfileProblem(data, served, places, by_cell(weights / weights.mean(), 1))


def radio(request: Request) -> Built:
    request = _with_defaults(request)
    settings, kind = request.settings, request.settings.kind
    if settings.gap_db is not None and "gap_db" not in KEYS[kind]:
        raise InputError(
            f"problem.gap_db: in '{kind}' one channel carries both signal and interference, so "
            "the methods cannot apply a gap. Remove the key."
        )
    if request.channel.estimate_error and kind == "mac":
        raise InputError(
            "channel.estimate_error: a 'mac' user takes its own signal out of what it hears, which "
            "needs its true channel. Remove the key."
        )
    refuse_other_keys("problem", settings, KEYS[kind], f"a '{kind}' problem")
    network = load_network(request.channel, kind, request.streams)
    budget = _watts(settings, "power", network.users)
    _check_everyone_is_heard(settings, network, budget)
    problem = (_on_carriers if kind == "siso" else _on_antennas)(request, network, budget)
    if (bandwidth := settings.bandwidth) is not None:
        problem.bandwidth = bandwidth
        problem.bits_per_second_per_nat = bandwidth / network.size("carrier") / math.log(2)
    return Built(problem, settings, request.channel, *_describe(problem, network))


def _describe(problem: SisoProblem | MimoProblem, network: Network) -> tuple[str, list[str]]:
    """How the channels were read, and warnings where they look wrong."""
    direct, cross = network.direct_and_cross()
    deaf = (direct == 0).nonzero()[0][:8].tolist()
    direct, cross = direct[direct > 0], cross[cross > 0]
    text = f"{network.origin}; {network.size_in_words}; "
    text += f"median gain {median_db(direct):.1f} dB direct"
    text += f", {median_db(cross):.1f} dB cross" * (cross.size > 0)
    warnings = [DEAF_WARNING.format(deaf)] * bool(deaf)
    return text, warnings + problem.doubts(direct, cross)
