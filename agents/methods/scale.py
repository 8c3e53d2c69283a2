"""SCALE (Papandriopoulos and Evans): log(1 + z) ≥ α·log z + β, made tight at the last iterate.

Receiver j quotes w·α/m, and the fixed point p ← w·α/(cost + μ) maximises the bound.
"""

import numpy as np

from ...channels.signaling.prices import Prices
from ...core.arrays import Array, norm
from ..problems.siso.problem import SisoLocal
from ..protocol import Shared, State
from .siso_wmmse import Wmmse

INNER_TOLERANCE = 1e-4  # mean relative change in the powers; tighter ones only cost rounds
INNER_ROUNDS = 50


def _tight_bound(local: SisoLocal, state: State) -> Array:
    """weight·α at the present SINR."""
    return np.asarray(local.weights[:, None] * state["sinr"] / (1 + state["sinr"]))


class OneStepScale(Wmmse):
    """Tightens the bound after each step of the fixed point."""

    def bound(self, local: SisoLocal, state: State) -> Array:
        return _tight_bound(local, state)

    def worth(self, local: SisoLocal, state: State) -> Array:
        """w·α. The slope θ′ of a utility is no part of the bound, and follows the rate."""
        return np.asarray(
            local.utility.derivative(state["rate"])[:, None] * self.bound(local, state)
        )

    def quote(self, local: SisoLocal, state: State) -> Array:
        return np.asarray(self.worth(local, state) / state["floor"])

    def target(self, local: SisoLocal, state: State, prices: Prices) -> Array:
        cost = np.maximum(local.cost(state, prices), 0)
        return local.limits.share_out(self.worth(local, state), cost, state)


class Scale(OneStepScale):
    """Holds the bound until the users' reported changes say that the fixed point is reached."""

    defaults = Wmmse.defaults | {"inner_rounds": INNER_ROUNDS}
    shares = "totals"
    nested = True
    TOLERATED_ELASTICITY = 0.0

    def start(self, local: SisoLocal, x: Array) -> State:
        zeros = np.zeros(len(x), int)
        own = {
            "bound": 0 * x,
            "loose": zeros == 0,
            "change": zeros + 1.0,
            "outer": zeros,
            "age": zeros,
        }
        return super().start(local, x) | own

    def bound(self, local: SisoLocal, state: State) -> Array:
        return np.where(state["loose"][:, None], _tight_bound(local, state), state["bound"])

    def report(self, local: SisoLocal, state: State) -> Array:
        return np.stack([state["utility"], state["change"]], 1)

    def confer(self, local: SisoLocal, state: State, shared: Shared, able: Array) -> None:
        state["age"] = state["age"] + 1
        settled = shared.values[1] <= INNER_TOLERANCE * shared.alive.sum()
        done = (settled & (state["age"] > 1)) | (state["age"] > self.settings.inner_rounds)
        state["loose"], state["outer"] = state["loose"] | done, state["outer"] + done
        state["age"], state["change"] = (
            state["age"] * ~done,
            np.where(done, 1, state["change"]) * able,
        )

    def respond(self, local: SisoLocal, state: State, prices: Prices) -> None:
        before = state["x"]
        super().respond(local, state, prices)
        state["bound"], state["loose"] = self.bound(local, state), np.zeros(len(before), bool)
        state["change"] = norm(state["x"] - before) / np.maximum(norm(before), 1e-150)
