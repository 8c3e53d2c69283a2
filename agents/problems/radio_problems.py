"""From a scenario to a SISO, MIMO, multiple-access or broadcast problem."""

from pathlib import Path
from typing import Any

import numpy as np

from ...channels.files.containers import open_container
from ...channels.radio.network import Network
from ...channels.radio.variation import Variation
from ...channels.source import load_network, refuse_other_keys
from ...core.arrays import Array, adjoint, from_db
from ...core.code_files import load_object
from ...core.errors import InputError, suggestion
from ...core.keys import numbers, per_user
from ...core.streams import Streams
from ...core.user_code import Elementwise
from ...studies.scenario.settings import Scenario
from .mimo.limits import CovarianceLimits, ShapedSet, Shaping
from .mimo.mac import MacProblem
from .mimo.problem import BroadcastProblem, MimoProblem
from .radio import RadioData, RadioProblem
from .settings import Constraint, ProblemSettings
from .siso.limits import PowerLimits, polytope
from .siso.problem import SisoProblem
from .utilities import UTILITIES, Utility

RATE_PROFILE = "rate-profile"
_COMMON = {"kind", "power", "power_dbm", "noise", "noise_dbm", "utility", "constraint"}
KEYS = {
    "siso": _COMMON | {"weights", "mask", "min_rate"},
    "mimo": _COMMON | {"weights", "noise_covariance"},
    "mac": _COMMON | {"noise_covariance"},
    "broadcast": _COMMON | {"weights", "noise_covariance"},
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
        raise InputError(f"{name}: is zero or beyond all range. Give 1e-40 to 1e40 watts.")
    return watts


def _matrix(name: str, value: Any, dtype: type) -> Array:
    if value is None:
        raise InputError(f"{name}: is missing. Add it.")
    if isinstance(value, str):
        if (container := open_container(Path(value))) is None:
            raise InputError(f"{name}: {value} is no array file. Use .npy, .npz, .mat or HDF5.")
        value = container.load(container.choose(None, "matrix"))
    return numbers(name, value, dtype)


def _noise_matrices(settings: ProblemSettings, receivers: int, size: int) -> Array:
    if settings.noise_covariance is None:
        return _watts(settings, "noise", receivers, size)[:, :, None] * np.eye(size, dtype=complex)
    name = "problem.noise_covariance"
    if settings.noise is not None or settings.noise_dbm is not None:
        raise InputError(f"{name}: is given with problem.noise as well. Keep one.")
    noise = _matrix(name, settings.noise_covariance, complex)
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
    if isinstance(given, str) and ".py" not in given and "<" not in given:
        known = UTILITIES | (
            {RATE_PROFILE: UTILITIES["sum-rate"]} if settings.kind == "broadcast" else {}
        )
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


def _constraints(settings: ProblemSettings, user: int, users: int) -> list[tuple[str, Constraint]]:
    binding = []
    for index, constraint in enumerate(settings.constraint):
        name = f"problem.constraint[{index}]"
        if (constraint.kind == "linear") != (settings.kind == "siso"):
            kinds = "'linear'" if settings.kind == "siso" else "null, shaping, peak or per-antenna"
            raise InputError(f"{name}.kind: '{constraint.kind}' does not fit. Use {kinds}.")
        if not set(constraint.users or ()) <= set(range(users)):
            raise InputError(f"{name}.users: names a user that is not there. Use 0 to {users - 1}.")
        if constraint.users is None or user in constraint.users:
            binding.append((name, constraint))
    return binding


def _limit(name: str, constraint: Constraint, count: int) -> Array:
    limit = _matrix(f"{name}.limit", constraint.limit, float).ravel()
    if len(limit) not in (1, count):
        raise InputError(f"{name}.limit: has {len(limit)} values. Give one, or {count}.")
    return np.resize(limit, count)


def _power_limits(settings: ProblemSettings, budget: Array, carriers: int) -> PowerLimits:
    users = len(budget)
    cap = np.repeat(budget[:, None], carriers, 1)
    if settings.mask is not None:
        cap = np.minimum(cap, per_user("problem.mask", settings.mask, users, carriers))
    polytopes = np.full(users, None) if settings.constraint else None
    for user in range(users) if polytopes is not None else ():
        rows, limits = [], []
        for name, constraint in _constraints(settings, user, users):
            weights = np.atleast_2d(_matrix(f"{name}.matrix", constraint.matrix, float))
            if weights.shape[1:] != (carriers,) or weights.min() < 0:
                raise InputError(f"{name}.matrix: give rows of {carriers} values of 0 or more.")
            rows.append(weights)
            limits.append(_limit(name, constraint, len(weights)))
        if rows and polytopes is not None and cap[user].any():
            polytopes[user] = polytope(
                user, budget[user], cap[user], np.vstack(rows), np.hstack(limits)
            )
    return PowerLimits(budget, cap, settings.mask is not None, polytopes)


def _shaping(binding: list[tuple[str, Constraint]], size: int) -> Shaping:
    shaping = Shaping([], [], [])
    for name, constraint in binding:
        if constraint.kind == "per-antenna":
            limits = _limit(name, constraint, size)
            shaping.averages.extend(zip(np.eye(size)[:, :, None], limits, strict=True))
            continue
        given = (
            np.eye(size)
            if constraint.matrix is None and constraint.kind == "peak"
            else constraint.matrix
        )
        matrix = _matrix(f"{name}.matrix", given, complex)
        if matrix.ndim not in (1, 2) or len(matrix) != size or not matrix.size:
            raise InputError(f"{name}.matrix: has shape {list(matrix.shape)}. Give {size} rows.")
        matrix = matrix.reshape(size, -1)
        if constraint.kind == "null":
            shaping.nulls.append(matrix)
        else:
            bounded = shaping.averages if constraint.kind == "shaping" else shaping.peaks
            bounded.append((matrix, float(_limit(name, constraint, 1)[0])))
    return shaping


def _covariance_limits(
    settings: ProblemSettings, budget: Array, served: Array, size: int
) -> CovarianceLimits:
    shaped = np.full(len(budget), None)
    for user in range(len(budget)) if settings.constraint else ():
        if (binding := _constraints(settings, user, len(budget))) and budget[user] > 0:
            shaped[user] = ShapedSet(
                user, budget[user], _shaping(binding, size), served[user], size
            )
    return CovarianceLimits(budget, served, size, shaped if settings.constraint else None)


def _check_everyone_is_heard(settings: ProblemSettings, network: Network, budget: Array) -> None:
    if settings.utility in ("proportional-fair", "harmonic-mean", RATE_PROFILE):
        power = budget if network.cell is None else budget[network.cell]
        if len(deaf := (network.direct_and_cross()[0] * power == 0).nonzero()[0]):
            raise InputError(
                f"problem.utility: '{settings.utility}' needs every rate above 0, and receiver "
                f"{deaf[0]} has no direct gain or no power. Drop it, or use 'geometric-mean'."
            )


def radio_problem(scenario: Scenario, streams: Streams) -> tuple[RadioProblem, Network]:
    """The problem, and its network as it was given."""
    settings, channel, kind = scenario.problem, scenario.channel, scenario.problem.kind
    refuse_other_keys("problem", settings, KEYS[kind], f"a '{kind}' problem")
    given = network = load_network(channel, kind, streams)
    users = network.users
    receivers = len(network.cell) if network.cell is not None and kind == "broadcast" else users
    budget, utility = _watts(settings, "power", users), _utility(settings)
    weights = per_user(
        "problem.weights", 1 if settings.weights is None else settings.weights, receivers
    )
    _check_everyone_is_heard(settings, network, budget)
    varies = channel.jitter or channel.fading or channel.series
    variation = (
        Variation(streams, channel.jitter, channel.fading, channel.correlation) if varies else None
    )
    limits: Any
    if kind == "siso":
        (carriers,) = network.channel_shape
        noise, limits = (
            _watts(settings, "noise", users, carriers),
            _power_limits(settings, budget, carriers),
        )
        floor = (
            None
            if settings.min_rate is None
            else per_user("problem.min_rate", settings.min_rate, users)
        )
        data = RadioData(network, noise, weights, utility, limits, variation, streams)
        return SisoProblem(data, floor), given
    network, slots = network.padded_cells() if kind == "broadcast" else (network, np.arange(users))
    size, antennas = network.channel_shape
    terminals = len(network.values) // users if kind == "broadcast" else 1

    def by_cell(values: Array, padding: Any) -> Array:
        table = np.full((users * terminals, *values.shape[1:]), padding, values.dtype)
        table[slots] = values
        return table.reshape(users, terminals, *values.shape[1:])

    noise = _noise_matrices(settings, 1 if kind == "mac" else receivers, size)
    limits = _covariance_limits(
        settings, budget, by_cell(np.ones(receivers, bool), False), antennas
    )
    noisy = bool(scenario.link.measurement_noise)
    data = RadioData(
        network,
        by_cell(noise, noise[0]),
        by_cell(weights, 0),
        utility,
        limits,
        variation,
        streams,
        noisy,
    )
    if kind != "broadcast":
        return (MacProblem if kind == "mac" else MimoProblem)(data), given
    if settings.utility != RATE_PROFILE:
        return BroadcastProblem(data, slots, None), given
    if weights.min() <= 0:
        raise InputError("problem.weights: a rate profile's shares are above 0. Raise the zeros.")
    return BroadcastProblem(data, slots, by_cell(weights / weights.mean(), 1)), given


def describe(problem: RadioProblem, network: Network) -> tuple[str, list[str]]:
    """How the channels were read, and warnings where they look wrong."""

    def decibels(values: Array) -> float:
        return float(10 * np.log10(np.median(values[values > 0]))) if values.any() else -np.inf

    direct, cross = network.direct_and_cross()
    shape = network.channel_shape
    size = (
        f"{shape[0]} carrier{'s' * (shape[0] > 1)}"
        if len(shape) == 1
        else f"{shape[0]}x{shape[1]} antennas"
    )
    text = (
        f"{network.origin}; {network.users} users, {size}; median gain {decibels(direct):.1f} "
        "dB direct"
    )
    if cross.any():
        text += f", {decibels(cross):.1f} dB cross"
    snr = decibels(direct) + decibels(problem.data.limits.budget / problem.noise_per_gain())
    warnings = []
    if not direct.all():
        warnings.append(f"Receivers {(direct == 0).nonzero()[0][:8].tolist()} have no direct gain.")
    if not -40 < snr < 120:
        warnings.append(
            f"The median SNR is {snr:.0f} dB. Check the units of power, noise and gains."
        )
    if decibels(cross) > decibels(direct) + 6 and not network.origin.startswith("model"):
        warnings.append("Cross gains exceed direct ones. Check channel.axes and channel.values.")
    return text, warnings
