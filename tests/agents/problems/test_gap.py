"""The SNR gap."""

import cochannel
import numpy as np
import pytest
from cochannel import InputError
from cochannel.channels.radio.network import TrialNetworks
from cochannel.core.streams import Trials
from helpers import BROADCAST, MAC, MIMO, SISO, plan_of, run, scenario, sensed

GAP = 10**0.6


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", ["pricing", "wmmse", "dc"])
def test_siso_methods_reach_the_same_rates_as_the_formula(name, sparse):
    keys = {"problem__gap_db": 6, "method__name": name, "channel__sparse": sparse}
    result, gains = (
        run(SISO, stop__max_rounds=5, **keys),
        cochannel.draw(scenario(SISO, **keys))["gains"],
    )
    np.testing.assert_array_equal(gains, cochannel.draw(SISO)["gains"])
    signal = np.einsum("iik,ik->ik", gains, result.x)
    sinr = signal / (1 + np.einsum("ijk,jk->ik", gains, result.x) - signal)
    assert result.utility == pytest.approx(np.log1p(sinr / GAP).sum())


def test_mimo_rates_have_the_gap_on_each_rounds_channel():
    problem = plan_of(MIMO, problem__gap_db=6, channel__jitter=0.3).problem
    x, h = problem.whole.usual_start(0), problem.whole.varying.at(4).values.swapaxes(0, 1)
    heard = h @ x[:, 0] @ h.conj().swapaxes(2, 3)
    signal = np.einsum("iiab->iab", heard)
    sinr = np.linalg.solve(np.eye(2) + heard.sum(1) - signal, signal)
    expected = np.linalg.slogdet(np.eye(2) + sinr / GAP)[1]
    np.testing.assert_allclose(problem.sensed(problem.whole.at(4), x).rate[:, 0], expected)


@pytest.mark.parametrize("base", [SISO, MIMO])
def test_a_stack_has_the_gap_once(base):
    problem = plan_of(base, problem__gap_db=6).problem
    network = problem.network
    twice = Trials(seed=0, numbers=np.arange(2))
    stack = problem.stacked(TrialNetworks(twice, np.stack([network.values] * 2), lambda _: network))
    x = problem.whole.usual_start(0)
    rates = sensed(stack, np.concatenate([x, x])).rate
    np.testing.assert_allclose(rates[len(x) :], sensed(problem, x).rate)


@pytest.mark.parametrize(("base", "gap"), [(MAC, 3), (BROADCAST, 3), (SISO, -1)])
def test_a_gap_that_would_be_wrong_is_refused(base, gap):
    with pytest.raises(InputError, match=r"problem\.gap_db"):
        plan_of(base, problem__gap_db=gap)


def test_the_padding_of_a_small_cell_lends_it_no_noise():
    channel = {"H": np.ones((3, 2, 1, 2), complex), "cell": [0, 0, 1]}
    base = {"problem": {"kind": "broadcast", "noise": [1e-3, 1.0, 4.0]}, "channel": channel}
    np.testing.assert_allclose(plan_of(base).problem.noise_per_gain(), [1e-3, 4.0])
