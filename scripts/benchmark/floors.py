"""What `method.options.power_floor` is worth to WMMSE and SCALE when users move."""

from collections.abc import Iterator

import numpy as np
from common import Inputs, Line, Scenario, run

FLOORS = (0, 1e-4, 0.01, 0.1, 0.3)
MOTION = {"channel.speed": 3, "channel.aging": "clarke", "engine.kind": "local"}
ON_CARRIERS = ("wmmse", "scale-one-step")
ON_ANTENNAS = ("wmmse", "jacobi-wmmse")
NETWORKS: dict[str, Scenario] = {
    "FIR at 20 dB": {
        "problem": {"power": 100},
        "channel": {"model": "fir", "carriers": 16, "distance": 2, "normalize": True},
    },
    "D2D": {
        "problem": {"power_dbm": 40, "noise_dbm": -102.01, "gap_db": 6},
        "channel": {"model": "d2d", "users": 20, "side": 300, "rayleigh": True},
    },
    "MIMO at 20 dB": {
        "problem": {"kind": "mimo", "power": 100},
        "channel": {"model": "rayleigh", "users": 5, "distance": 1.5, "antennas": 2},
    },
    "downlink": {
        "problem": {"kind": "broadcast", "utility": "sum-rate", "power_dbm": 43, "noise_dbm": -100},
        "channel": {"model": "cellular", "users": 3, "antennas": [1, 4]},
    },
    "uplink": {
        "problem": {"kind": "uplink", "power_dbm": 23, "noise_dbm": -100},
        "channel": {"model": "cellular", "users": 3, "antennas": [4, 2]},
    },
}


def _mean_rate(scenario: Scenario, method: Scenario, quick: bool) -> float:
    """The sum rate in nats, averaged over rounds and draws."""
    rounds, draws = (100, 1) if quick else (500, 5)
    record = {"stop.max_rounds": rounds, "record.every": 0, "record.tracking": 0}
    runs = (run(scenario, MOTION | record | method | {"trial": draw}) for draw in range(draws))
    return float(np.mean([one.utility for one in runs]))


def floors(inputs: Inputs) -> Iterator[Line]:
    for network, scenario in NETWORKS.items():
        pricing = _mean_rate(scenario, {}, inputs.quick)
        for name in ON_ANTENNAS if "kind" in scenario["problem"] else ON_CARRIERS:
            rates = {}
            for floor in (None, *FLOORS):
                method = {"method.name": name, "method.options.power_floor": floor}
                rates[floor] = _mean_rate(scenario, method, inputs.quick)
            default = rates.pop(None)
            listed = ", ".join(f"{rate:.1f} at {floor:g}" for floor, rate in rates.items())
            yield Line(
                f"Rate with the default floor over the best floor's, {name}, {network}",
                default / max(rates.values()),
                f"{listed}; pricing has {pricing:.1f}",
            )
