"""Sweeps that are one key away from the usual one, so that none of them hides a cliff in speed."""

from collections.abc import Iterator
from functools import partial

import baselines
import cochannel
import numpy as np
from common import Inputs, Line, Scenario, side_by_side
from trials import POWER, ROUNDS, carrier_gains, study_of

LOSS = 0.3
TRIALS = 300
FEWER_TRIALS = 60  # The slowest lines take so many, and are scaled.
SHORT_RUN: Scenario = {"stop.max_rounds": ROUNDS, "stop.tolerance": 0, "link.loss": LOSS}


class Plain(cochannel.UserMethod):
    """The README's method."""

    def message(self, me):
        return 1 / me.interference - 1 / (me.interference + me.direct * me.x)

    def update(self, me, inbox):
        cost = sum(me.cross[j] * price for j, price in inbox.items())
        worth = me.direct / (me.interference + me.direct * me.x)
        return me.project(me.x + 0.01 * me.power**2 * (worth - cost))


class Batched(Plain):
    batched = True


class ForABatch(cochannel.Method):
    """The same gradient step, as a `Method`."""

    def message(self, users, reading, state):
        return users.price(reading)

    def update(self, users, reading, state, prices):
        slope = users.gradient(reading) - users.cost(reading, prices)
        state.x = users.project(state.x + 0.01 * POWER**2 * slope)


def _drawn(model: str, problem: Scenario, **channel: object) -> Scenario:
    """Sections that replace the fixed gains with those of a model, at the same size."""
    return {"problem": problem, "channel": {"model": model, "users": 10, "carriers": 16} | channel}


IN_WATTS = {"power_dbm": 20, "noise_dbm": -100}
# Each line has its sections, its further keys, its trials and its target.
LINES: dict[str, tuple[Scenario, Scenario, int, float]] = {
    "built-in pricing": ({}, {}, TRIALS, 2),
    "a batched UserMethod": ({}, {"method.name": Batched}, TRIALS, 1),
    "a plain UserMethod": ({}, {"method.name": Plain}, FEWER_TRIALS, 0.03),
    "one's own batch Method": ({}, {"method.name": ForABatch}, TRIALS, 1),
    "the compact codec": ({}, {"link.codec": "compact"}, TRIALS, 0.3),
    "3 neighbours": ({}, {"link.neighbours": 3}, TRIALS, 1),
    "moving users": (_drawn("geometric", IN_WATTS, speed=3), {"record.tracking": 0}, TRIALS, 0.2),
    "fading": (_drawn("fir", {"power": POWER}, fading=0.1), {}, FEWER_TRIALS, 0.03),
    "the timed schedule": ({}, {"schedule.kind": "timed", "schedule.compute_ms": 1}, TRIALS, 0.1),
}


def _sweep(study: Scenario, keys: Scenario, trials: int) -> None:
    result = cochannel.sweep(study, changes=SHORT_RUN | keys | {"sweep.trials": trials})
    assert not result.failed
    assert (result.trials["rounds"] == ROUNDS).all()


def cliffs(inputs: Inputs) -> Iterator[Line]:
    """Each line against the same hand-written NumPy, per trial."""
    gains = carrier_gains()

    def by_hand() -> None:
        baselines.lossy_trials(gains, POWER, LOSS, ROUNDS, np.random.default_rng(0))

    for name, (sections, keys, trials, target) in LINES.items():
        swept = partial(_sweep, study_of(gains, POWER) | sections, keys, trials)
        theirs, ours = side_by_side(by_hand, swept, repeats=5 if trials == TRIALS else 3)
        their_ms = 1e3 * theirs / TRIALS
        our_ms = 1e3 * ours / trials
        yield Line(
            f"Speed over that of NumPy pricing, with {name}",
            their_ms / our_ms,
            f"{their_ms:.2f} and {our_ms:.2f} ms for a trial",
            target,
        )


def _cells(kind: str) -> Scenario:
    channel = {"model": "cellular", "users": 3, "terminals": 3, "antennas": 2}
    return {"problem": {"kind": kind, "utility": "sum-rate"} | IN_WATTS, "channel": channel}


_PAIRS = _drawn("fir", {"power": POWER})
STACKED: dict[str, tuple[Scenario, Scenario]] = {
    "the downlink": (_cells("broadcast"), {}),
    "the uplink": (_cells("uplink"), {}),
    "MIMO-OFDM": (_drawn("rayleigh", {"kind": "mimo"}, users=4, carriers=4, antennas=2), {}),
    "estimation errors": (_PAIRS, {"channel.estimate_error": 0.01}),
    "3 starts": (_PAIRS, {"method.starts": 3}),
}
SINGLE_RUNS = 10


def stacks(inputs: Inputs) -> Iterator[Line]:
    """Each sweep against single runs of the same trials, which record no more than it does."""
    for name, (sections, keys) in STACKED.items():
        scenario = sections | {"engine": {"kind": "local"}}
        changes = SHORT_RUN | keys | {"record.every": 0}

        def alone(scenario: Scenario = scenario, changes: Scenario = changes) -> None:
            for trial in range(SINGLE_RUNS):
                cochannel.run(scenario, changes=changes | {"trial": trial})

        swept = partial(cochannel.sweep, scenario, changes=changes | {"sweep.trials": FEWER_TRIALS})
        single, stacked = side_by_side(alone, swept, repeats=3)
        single_ms = 1e3 * single / SINGLE_RUNS
        stacked_ms = 1e3 * stacked / FEWER_TRIALS
        yield Line(
            f"Times faster in a sweep than in single runs, {name}",
            single_ms / stacked_ms,
            f"{single_ms:.1f} → {stacked_ms:.1f} ms for a trial",
        )
