"""A run's rounds, evaluated again in plain NumPy from its strategies and each round's channels."""

import cochannel
import numpy as np
from cochannel.channels.radio.variation import VaryingChannels
from helpers import plan_of, scenario
from judges import THETA, mimo_rates

CRASHED = 4  # the timeline's flag


def watts(problem, key):
    if f"{key}_dbm" in problem:
        return 10 ** (problem[f"{key}_dbm"] / 10 - 3)
    return problem.get(key, 1.0)


class Replay:
    """`rates`, `utility` and `watts` have a row for each row of the run's history."""

    def __init__(self, base, **keys):
        settings = scenario(base, **keys)
        self.problem = settings["problem"]
        self.result = cochannel.run(settings)
        built = plan_of(base, **keys).problem
        self.network, variation = built.network, built.data.variation
        self.varying = variation and VaryingChannels(self.network, slice(0, built.users), variation)
        steps = list(cochannel.steps(settings))
        self.starts = np.array([step.row.get("start", 0) for step in steps])
        rounds = np.arange(len(steps)) - np.searchsorted(self.starts, self.starts)
        self.x = np.array([step.x for step in steps])
        alive = (self.result.timeline & CRASHED) == 0
        rows = [
            self.evaluate(self.channels(round_), x, present)
            for round_, x, present in zip(rounds.tolist(), self.x, alive, strict=True)
        ]
        self.rates, self.utility, self.watts = map(np.array, zip(*rows, strict=True))
        self.alive = alive

    def channels(self, round_):
        """[rx, tx, ...]."""
        if not self.varying:
            return self.network.values
        return self.varying.at(round_).values.swapaxes(0, 1)

    def evaluate(self, h, x, alive):
        """The rates, the utility and the consumed power of strategies on these channels."""
        problem, cell = self.problem, self.network.cell
        served = alive if cell is None else alive[cell]
        x = x * served.reshape(-1, *[1] * (x.ndim - 1))
        noise = watts(problem, "noise")
        if x.ndim == 2:
            received = h * x[None]
            signal = np.einsum("iik->ik", received)
            interference = (received * ~np.eye(len(x), dtype=bool)[:, :, None]).sum(1)
            gap = 10 ** (problem.get("gap_db", 0) / 10)
            rates = np.log1p(signal / gap / (noise + interference)).sum(1)
            spent = x.sum(1)
        else:
            rates = mimo_rates(h / np.sqrt(noise), x, cell=cell)
            spent = np.einsum("taa->t", x).real
        name = problem.get("utility", "sum-rate")
        if name == "energy-efficiency":
            owners = np.arange(len(alive)) if cell is None else cell
            consumed = np.bincount(owners, spent) + problem["circuit_power"]
            return rates, (rates / consumed[owners])[served].sum(), consumed[alive].sum()
        return rates, THETA[name][0](np.maximum(rates[served], 1e-12)).sum(), np.nan

    @property
    def best_rows(self):
        """The rows of the start that the result describes."""
        return np.flatnonzero(self.starts == self.result.summary.get("starts", {}).get("best", 0))
