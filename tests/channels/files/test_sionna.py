"""Sionna's responses. Those in saved/ were traced by Sionna RT 2.2 in its Munich scene."""

import numpy as np
import pytest
from array_files import SAVED, gives, read, refused, remarks, save_npz, save_v7
from cochannel.agents.problems.kind import channel_layout
from cochannel.channels.settings import ChannelSettings
from cochannel.channels.source import load_trials
from cochannel.core.streams import Trials
from helpers import gaussian

RNG = np.random.default_rng(3)


def test_the_recipes_file():
    """As scripts/sionna_rt.py saves it, with single antennas."""
    path = SAVED / "sionna-munich.npz"
    with np.load(path) as file:
        gains = np.abs(file["cfr"][:, 0, :, 0, 0].astype(complex)) ** 2
    gives(path, gains, variable="cfr", axes="sionna")
    converted = read(path, variable="a", axes="sionna", carriers=8, spacing=1e6)
    np.testing.assert_allclose(converted.values, gains, 1e-4)
    np.testing.assert_allclose(read(path, variable="a", carriers=1).values, gains[..., 4:5], 1e-4)
    refused(path, "channel.spacing", variable="a", axes="sionna")


@pytest.mark.parametrize(
    "keys", [{"variable": "a", "carriers": 3, "spacing": 2e6}, {"variable": "cfr"}]
)
def test_drjits_pairs_with_arrays_and_time_steps(keys):
    """Each pair of antennas was traced, so `tau` has five axes."""
    path = SAVED / "sionna-munich-drjit.npz"
    with np.load(path) as file:
        expected = (file["cfr"][0] + 1j * file["cfr"][1]).transpose(4, 0, 2, 5, 1, 3)
    near = {"rtol": 0, "atol": 1e-5 * np.abs(expected).max()}
    np.testing.assert_allclose(read(path, "mimo", series=True, **keys).series, expected, **near)
    one = read(path, "mimo", axes="sionna", select={"time": 1, "carrier": 2}, **keys)
    np.testing.assert_allclose(one.values, expected[1, :, :, 2], **near)


def test_batches_of_impulse_responses(tmp_path):
    a, tau = gaussian(RNG, 4, 3, 1, 3, 1, 5, 1), RNG.uniform(0, 1e-6, (4, 3, 3, 5))
    tau[..., 4] = -1
    turns = np.exp(-2j * np.pi * tau[..., :4, None] * [-1e6, 0])
    gains = np.abs(np.einsum("dijp,dijpf->dijf", a[:, :, 0, :, 0, :4, 0], turns)) ** 2
    keys = {"variable": "x", "carriers": 2, "spacing": 1e6}
    path = save_npz(tmp_path / "a.npz", x=a, tau=tau)
    refused(path, "impulse response", variable="x", select={"time": 0})
    gives(path, gains[2], trial=2, **keys)
    stack = load_trials(
        ChannelSettings(file=str(path), **keys),
        channel_layout("siso"),
        Trials(seed=0, numbers=np.array([3, 1])),
    )
    np.testing.assert_allclose(stack.values, gains[[3, 1]])
    refused(save_npz(tmp_path / "ns.npz", x=a, tau=tau * 1e9), "in seconds", **keys)
    path = save_v7(tmp_path / "a.mat", x=a[0, :, 0, :, 0, :, 0], lags=tau[0])
    refused(path, "channel.delays", axes="rx tx path", **keys)
    gives(path, gains[0], axes="rx tx path", delays="lags", **keys)
    refused(path, "applies to an impulse response", **keys)


def test_a_response_that_does_not_say_which_it_is(tmp_path):
    a = gaussian(RNG, 3, 1, 3, 1, 5, 1)
    for n, array in enumerate((a, a[None])):
        refused(path := save_npz(tmp_path / str(n), x=array), "'sionna-cir'", axes="sionna")
        gives(path, np.abs(a.sum(4)[:, 0, :, 0]) ** 2, axes="sionna-cir", carriers=1)
        gives(path, np.abs(a[:, 0, :, 0, 1]) ** 2, axes="sionna-cfr", select={"time": 1})
    assert "'sionna-cir'" in remarks(path, select={"time": 0}).doubts[0]
    refused(tmp_path / "0", "channel.axes = 'sionna'")
