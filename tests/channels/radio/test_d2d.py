"""The ITU-R P.1411 layout."""

import cochannel
import numpy as np
import pytest
from cochannel import InputError
from cochannel.channels.radio.path_loss import TwoSlope
from helpers import plan_of, scenario

D2D = {"channel": {"model": "d2d"}}


def draw(**keys):
    return cochannel.draw(scenario(D2D, **keys))


def test_path_loss_at_distances_worked_by_hand():
    # λ = 0.124914 m puts the knee at 72.05 m, where the loss is 71.18 + 6 dB.
    losses = TwoSlope(2.4e9, 1.5)(np.array([0.1, 1, 7.205, 72.05, 720.5]))
    np.testing.assert_allclose(losses, [40.03, 40.03, 57.18, 77.18, 117.18], atol=0.01)


def test_the_layout_keeps_its_distances_and_its_gains_follow_them():
    drawn = draw(channel__users=200, channel__carriers=2, channel__frequency=5.9e9)
    tx, rx = drawn["transmitters"], drawn["receivers"]
    metres = np.linalg.norm(rx[:, None] - tx, axis=-1)
    assert min(tx.min(), rx.min()) >= 0
    assert max(tx.max(), rx.max()) <= 500
    assert metres.min() >= 1
    assert 2 <= metres.diagonal().min() < 4 < 63 < metres.diagonal().max() <= 65
    wavelength = 299_792_458 / 5.9e9
    free_space = (wavelength / (4 * np.pi * metres)) ** 2  # which the near slope is, to 0.02 dB
    expected = free_space * np.minimum(9 / wavelength / metres, 1) ** 2 * 10 ** (np.eye(200) / 4)
    np.testing.assert_allclose(drawn["gains"], np.stack([expected] * 2, -1), rtol=0.006)


def test_full_power_gives_the_reference_throughput():
    gains = np.stack([draw(trial=trial)["gains"][..., 0] for trial in range(100)])
    signal = 10 * np.einsum("tii->ti", gains)
    sinr = signal / (10 * gains.sum(2) - signal + 5e6 * 10**-19.9)
    assert 5 * np.log2(1 + sinr / 10**0.6).sum(1).mean() == pytest.approx(0.54 * 389, rel=0.06)


def test_fading_multiplies_the_same_layout():
    plain = draw()["gains"]
    ratio = draw(channel__options={"rayleigh": True})["gains"] / plain
    assert (ratio.mean(), ratio.std()) == pytest.approx((1, 1), abs=0.08)
    entries = np.abs(draw(problem__kind="mimo", channel__antennas=2)["H"]) ** 2 / plain[..., None]
    assert entries.mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channel__side": 1.0}, "channel.side: 1 m leaves no room"),
        ({"channel__distance": 1.0}, "channel.distance: is below the shortest"),
        ({"problem__kind": "mimo", "channel__rayleigh": False}, "channel.rayleigh"),
        ({"channel__options": {"height": 0}}, "height"),
        ({"channel__exponent": 3}, "channel.exponent: does not apply"),
    ],
)
def test_bad_layouts_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        plan_of(D2D, **keys)
