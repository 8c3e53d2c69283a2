"""How fading ages when users move: Clarke's model, and how far the recursion is from it.

In Clarke's model, the correlation of a coefficient after k rounds is J₀(doppler·k), where
`doppler` is 2π·f_d·T in radians per round. The Gauss-Markov recursion has J₀(doppler)ᵏ instead.
"""

import numpy as np

from ...core.arrays import Array
from ...core.memory import require_memory
from ...core.streams import Streams
from .mobility import Motion, MovingLinks
from .network import Outgoing

PATHS = 32  # the sinusoids of each coefficient
BYTES_PER_PATH = 16  # of a phasor; `require_memory` allows for the other arrays of that size
ROUNDS_PER_ANCHOR = 64  # phasors are worked out anew this often, and are turned in between
LARGE_DIFFERENCE = 0.25  # between the two models' correlations


class ClarkeFading:
    """The fading of the links that leave a batch, as a function of the round alone.

    Each coefficient has a sum g(t) of sinusoids with random phases. Each sinusoid is a path that
    arrives from its own sector of the half circle. The process

        h(t) = g(t) + J₀(doppler·t)·(h₀ − g(0))

    starts at the seed's draw h₀, and has the same correlations as g.
    """

    def __init__(self, links: MovingLinks, outgoing: Outgoing, streams: Streams) -> None:
        remedy = "Use fewer users, carriers or antennas, or set it to 'gauss-markov'."
        require_memory("channel.aging", float(BYTES_PER_PATH * PATHS * links.first.size), remedy)
        self.links = links
        draws = _uniform_by_user(streams, outgoing.with_values(links.first), PATHS + 1)
        self.phases = 2 * np.pi * draws[:PATHS]  # [path, *coefficients], in radians
        self.place_in_sector = draws[PATHS].copy()  # [*coefficients], from 0 to 1
        self.turns = np.exp(1j * self._shifts())
        self.round = 0
        self.phasors = np.exp(1j * self.phases)
        self.first_sum = self._sum_of_paths()

    def at(self, round_: int) -> Array:
        """The coefficients before any change in path loss, shaped like `MovingLinks.first`."""
        from scipy.special import j0  # slow to import, and few runs need it

        self._turn_to(round_)
        correlation = j0(self.links.doppler * round_)
        new_part = self._sum_of_paths() - correlation * self.first_sum
        return np.asarray(correlation * self.links.first + new_part)

    def _shifts(self) -> Array:
        """The Doppler shift of each path in radians per round, [path, *coefficients]."""
        angles = np.pi / PATHS * np.add.outer(np.arange(PATHS), self.place_in_sector)
        return np.asarray(self.links.doppler * np.cos(angles))

    def _turn_to(self, round_: int) -> None:
        """Every round is reached from the same anchor, so earlier calls change no digit of it."""
        anchor = round_ - round_ % ROUNDS_PER_ANCHOR
        if not anchor <= self.round <= round_:
            self.round = anchor
            self.phasors = np.exp(1j * (self.phases + anchor * self._shifts()))
        while self.round < round_:
            self.round += 1
            self.phasors *= self.turns

    def _sum_of_paths(self) -> Array:
        """g in the current round, with each link's mean power."""
        return np.asarray(self.links.spread / np.sqrt(PATHS) * self.phasors.sum(0))


def _uniform_by_user(streams: Streams, like: Outgoing, count: int) -> Array:
    """Uniform draws [count, *like.values.shape], each transmitter's from its own stream."""
    draws = [
        streams("paths", int(user)).random((count, own.size))
        for user, own in zip(like.users, like.by_user(), strict=True)
    ]
    return np.concatenate(draws, axis=1).reshape(count, *like.values.shape)


def aging_warnings(aging: str | None, motion: Motion | None, fades: bool, rounds: int) -> list[str]:
    """Warn if `channel.aging` is set and does nothing, or is unset and matters in these rounds."""
    if aging is not None:
        cause = _why_nothing_ages(motion, fades)
        return [] if cause is None else [f"channel.aging has no effect, since {cause}"]
    if motion is None or not fades or rounds < 2:
        return []
    from scipy.special import j0  # slow to import, and few runs need it

    dopplers = np.union1d(motion.tx_doppler, motion.rx_doppler)[:, None]
    lags = np.unique(np.geomspace(1, float(rounds), 200).round())
    clarke = j0(dopplers * lags)
    recursion = j0(dopplers) ** lags
    difference = np.abs(recursion - clarke)
    link, lag = np.unravel_index(difference.argmax(), difference.shape)
    if difference[link, lag] < LARGE_DIFFERENCE:
        return []
    return [
        f"channel.aging is unset, so fading ages by a recursion. Its correlation after "
        f"{lags[lag]:.0f} rounds is {recursion[link, lag]:.2f}, where Clarke's model has "
        f"{clarke[link, lag]:.2f}. Set it to 'clarke', or to 'gauss-markov' to keep the recursion."
    ]


def _why_nothing_ages(motion: Motion | None, fades: bool) -> str | None:
    """The cause and its remedy, or None if the key applies. A sweep may well include speed 0."""
    if motion is None:
        return "nobody moves. Set channel.speed, or remove the key."
    if not fades:
        return "these channels have no fading. Set channel.rayleigh = true, or remove the key."
    return None
