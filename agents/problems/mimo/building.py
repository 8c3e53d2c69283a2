"""The steps from a scenario to a MIMO problem that the four MIMO kinds share."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ....channels.radio.network import Network
from ....core.arrays import Array, adjoint
from ....core.errors import InputError
from ..kind import Request
from ..radio.building import RADIO_KEYS, motion_of, radio_data, watts_of, weights_of
from ..radio.constraints import read_array
from ..radio.problem import RadioData
from ..settings import ProblemSettings
from .blocks import BlockLayout
from .constraints import covariance_limits
from .limits import CovarianceLimits
from .users import Receivers

MIMO_KEYS = RADIO_KEYS | {"noise_covariance", "projection"}


def why_no_gap(kind: str) -> dict[str, str]:
    """The reason for refusing `problem.gap_db`, by key, as a `Kind` takes it in `why_not`.

    It is for the kinds in which a user's own transmission also interferes at its receiver.
    """
    return {
        "gap_db": f"in '{kind}' one channel carries both signal and interference, so the methods "
        "cannot apply a gap"
    }


class Inputs(NamedTuple):
    """What a MIMO problem is made of. Each user has equally many terminals, some only padding."""

    data: RadioData[CovarianceLimits]
    receivers: Receivers
    places: Array  # [terminal]: each one's place among the padded receivers.


def mimo_inputs(
    request: Request, network: Network, budget: Array, own_utilities: Collection[str] = ()
) -> Inputs:
    """Check and lay out the inputs. `budget` [user] is in watts.

    `network.cell` is set on a downlink, whose cells are then padded to one size.
    `network.receiver_of` is set where users share receivers, and gives each user's. `own_utilities`
    are names of utilities that only this kind accepts.
    """
    settings = request.settings
    users = network.users
    motion = motion_of(request, network)
    decoded_at = network.receiver_of
    if decoded_at is None:
        decoded_at = np.arange(network.receiver_count)
    noise = _noise_matrices(settings, network.receiver_count, network.size("rx_antenna"))
    noise = noise[decoded_at]
    receive_antennas = network.receive_antennas
    if receive_antennas is not None:
        receive_antennas = receive_antennas[decoded_at]
        noise = _without_missing_antennas(noise, receive_antennas)
    transmit_antennas = network.transmit_antennas
    if transmit_antennas is None:
        transmit_antennas = np.full(users, network.size("tx_antenna"))

    serves_cells = network.cell is not None
    places = np.arange(users)
    terminals = 1
    if serves_cells:
        network, places = network.padded_cells()
        motion = motion and motion.padded(places, len(network.values))
        terminals = len(network.values) // users
    layout = BlockLayout(terminals, network.channel_shape[:-2])
    cell_sizes = np.bincount(places // terminals)

    def by_cell(values: Array, padding: Array | float) -> Array:
        """From [terminal, ...] to [user, terminal of that user, ...]."""
        table = np.full((users * terminals, *values.shape[1:]), padding, values.dtype)
        table[places] = values
        return table.reshape(users, terminals, *values.shape[1:])

    weights = by_cell(weights_of(settings, len(places)), 0)
    limits = covariance_limits(
        settings, budget, layout, cell_sizes, transmit_antennas, serves_cells
    )
    noise = layout.from_terminals(by_cell(noise, noise[0]))
    data = radio_data(request, network, noise, weights, limits, motion, own_utilities)
    channels = request.kind.channels
    receivers = Receivers(
        serves_cells=serves_cells,
        cell_sizes=tuple(cell_sizes.tolist()) if serves_cells else (),
        antennas=None if receive_antennas is None else by_cell(receive_antennas, 0),
        stations=network.receiver_of if channels and channels.is_uplink else None,
    )
    return Inputs(data, receivers, places)


def _without_missing_antennas(noise: Array, antennas: Array) -> Array:
    """The `noise` [receiver, rx, rx], uncorrelated on the antennas that are only padding.

    `antennas` [receiver] counts the real ones. The diagonal is kept, so the matrices stay
    invertible.
    """
    size = noise.shape[-1]
    is_present = np.arange(size) < antennas[:, None]
    both_present = is_present[:, :, None] & is_present[:, None]
    return np.asarray(noise * (both_present | np.eye(size, dtype=bool)))


def _noise_matrices(settings: ProblemSettings, receivers: int, size: int) -> Array:
    """The noise covariances in watts, [receiver, size, size]."""
    if settings.noise_covariance is None:
        per_antenna = watts_of(settings, "noise", receivers, size)
        return per_antenna[:, :, None] * np.eye(size, dtype=complex)
    name = "problem.noise_covariance"
    if settings.noise is not None or settings.noise_dbm is not None:
        raise InputError(f"{name}: is given with problem.noise as well. Keep one.")
    noise = read_array(name, settings.noise_covariance, complex)
    if noise.shape not in ((size, size), (receivers, size, size)):
        raise InputError(f"{name}: has shape {list(noise.shape)}. Give {size} x {size} matrices.")
    is_skew = np.abs(noise - adjoint(noise)).max() > 1e-9 * np.abs(noise).max()
    if is_skew or np.linalg.eigvalsh(noise).min() <= 0:
        raise InputError(f"{name}: is not Hermitian and positive definite. Give a covariance.")
    return np.broadcast_to((noise + adjoint(noise)) / 2, (receivers, size, size)).copy()
