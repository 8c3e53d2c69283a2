"""How fading ages when users move: Clarke's model, and how far the recursion is from it.

In Clarke's model, the correlation of a coefficient after k rounds is J₀(doppler·k), where
`doppler` is 2π·f_d·T in radians per round. The Gauss-Markov recursion has J₀(doppler)ᵏ instead.

`MovingLinks` has each link's `doppler`, its coefficients in round 0 (`initial`) and their root mean
power (`rms`). `Outgoing` holds the channels that leave some transmitters, and `Trials` gives the
random streams of the trials that are computed together.
"""

import numpy as np

from ...core.arrays import Array
from ...core.memory import require_memory
from ...core.streams import Trials
from .mobility import Motion, MovingLinks
from .network import Outgoing

PATHS = 32  # Each coefficient is a sum of so many sinusoids.
BYTES_PER_PATH = 16  # This is one phasor. `require_memory` allows for other arrays of that size.
ROUNDS_PER_ANCHOR = 64  # Phasors are worked out anew this often, and are rotated in between.
LARGE_DIFFERENCE = 0.25  # The two models' correlations must differ by this for a warning.


class ClarkeFading:
    """The fading of the links that leave some transmitters, as a function of the round alone.

    Each coefficient has a sum g(t) of sinusoids with random phases. Each sinusoid is a path that
    arrives from its own sector of the half circle. The process

        h(t) = g(t) + J₀(doppler·t)·(h₀ − g(0))

    starts at the seed's draw h₀, and has the same correlations as g.
    """

    def __init__(self, links: MovingLinks, outgoing: Outgoing, trials: Trials) -> None:
        """Draw each path's phase and angle. `outgoing` only says whose stream draws which link."""
        remedy = "Use fewer users, carriers or antennas, or set it to 'gauss-markov'."
        require_memory("channel.aging", float(BYTES_PER_PATH * PATHS * links.initial.size), remedy)
        self.links = links
        draws = _uniform_by_user(trials, outgoing.with_values(links.initial), PATHS + 1)
        self.phases = 2 * np.pi * draws[:PATHS]  # [path, *coefficients], in radians
        self.place_in_sector = draws[PATHS].copy()  # [*coefficients], from 0 to 1
        self.rotation_per_round = np.exp(1j * self._doppler_shifts())
        self.round = 0
        self.phasors = np.exp(1j * self.phases)
        self.initial_sum = self._sum_of_paths()

    def at(self, round_: int) -> Array:
        """The coefficients before any change in path loss, shaped like `MovingLinks.initial`."""
        from scipy.special import j0  # It is slow to import, and few runs need it.

        self._advance_to(round_)
        correlation = j0(self.links.doppler * round_)
        new_part = self._sum_of_paths() - correlation * self.initial_sum
        return np.asarray(correlation * self.links.initial + new_part)

    def _doppler_shifts(self) -> Array:
        """The Doppler shift of each path in radians per round, [path, *coefficients]."""
        angles = np.pi / PATHS * np.add.outer(np.arange(PATHS), self.place_in_sector)
        return np.asarray(self.links.doppler * np.cos(angles))

    def _advance_to(self, round_: int) -> None:
        """Rotate the phasors to this round.

        A round is always reached from the same anchor, so earlier calls change no digit of it.
        """
        anchor = round_ - round_ % ROUNDS_PER_ANCHOR
        if not anchor <= self.round <= round_:
            self.round = anchor
            self.phasors = np.exp(1j * (self.phases + anchor * self._doppler_shifts()))
        while self.round < round_:
            self.round += 1
            self.phasors *= self.rotation_per_round

    def _sum_of_paths(self) -> Array:
        """The sum g in the current round, with each link's mean power."""
        return np.asarray(self.links.rms / np.sqrt(PATHS) * self.phasors.sum(0))


def _uniform_by_user(trials: Trials, like: Outgoing, count: int) -> Array:
    """Uniform draws [count, *like.values.shape], each transmitter's from its own stream."""
    generators = trials.by_user(like.users, "paths")
    draws = [
        rng.random((count, channels.size))
        for rng, channels in zip(generators, like.by_user(), strict=True)
    ]
    return np.concatenate(draws, axis=1).reshape(count, *like.values.shape)


def aging_warnings(aging: str | None, motion: Motion | None, fades: bool, rounds: int) -> list[str]:
    """Warn if `channel.aging` is set and does nothing, or is unset and matters in these rounds.

    Args:
        aging: The value of `channel.aging`.
        motion: How the users move, or None if nobody does.
        fades: Whether the channels have any fading that could age.
        rounds: The most rounds that the run can take.
    """
    if aging is not None:
        cause = _why_nothing_ages(motion, fades)
        return [] if cause is None else [f"channel.aging has no effect, since {cause}"]
    if motion is None or not fades or rounds < 2:
        return []
    from scipy.special import j0  # It is slow to import, and few runs need it.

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
