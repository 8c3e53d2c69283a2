"""Methods, codecs and schedules as a researcher would write them, in NumPy alone."""

import cochannel
import numpy as np


def _level(spent, power, high):
    """The least multiplier whose response keeps the budget, by bisection to the last bit."""
    low = 0.0
    if spent(1e-300) <= power:
        return 1e-300
    while spent(high) > power:
        high *= 2
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if spent(middle) > power else (low, middle)
    return high


class Pricing(cochannel.UserMethod):
    """Algorithm 1 of Scutari et al. on carriers, with rule (19)."""

    decay: float = 0.01

    def message(self, me):
        return me.weight * (1 / me.interference - 1 / (me.interference + me.direct * me.x))

    def response(self, me, inbox):
        cost = sum(me.cross[j] * price for j, price in inbox.items())

        def powers(level):
            return np.maximum(me.weight / (cost + level) - me.interference / me.direct, 0)

        return powers(_level(lambda level: powers(level).sum(), me.power, 1 / me.power))

    def update(self, me, inbox):
        step = me.memory.get("step", 1.0)
        me.memory["step"] = step * (1 - self.decay * step)
        return (1 - step) * me.x + step * self.response(me, inbox)


class MatrixPricing(Pricing):
    """Algorithm 3, for covariances."""

    def message(self, me):
        total = me.interference + me.direct @ me.x @ me.direct.conj().T
        return me.weight * (np.linalg.inv(me.interference) - np.linalg.inv(total))

    def response(self, me, inbox):
        cost = sum((me.cross[j].conj().T @ p @ me.cross[j] for j, p in inbox.items()), 0 * me.x)
        gain = me.direct.conj().T @ np.linalg.solve(me.interference, me.direct)
        costs, axes = np.linalg.eigh(cost)

        def covariance(level):
            root = axes / np.sqrt(np.maximum(costs, 0) + max(level, 1e-14))
            gains, beams = np.linalg.eigh(root.conj().T @ gain @ root)
            beams = root @ beams
            return (
                beams * np.maximum(me.weight - 1 / np.maximum(gains, 1e-30), 0)
            ) @ beams.conj().T

        return covariance(_level(lambda level: covariance(level).trace().real, me.power, 1.0))


class CellGradient(cochannel.UserMethod):
    """A station's projected gradient step for the sum rate, with a price from each terminal."""

    step: float = 0.3

    def message(self, me):
        total = me.interference + me.direct @ me.x @ me.direct.conj().swapaxes(1, 2)
        return np.linalg.inv(me.interference) - np.linalg.inv(total)

    def update(self, me, inbox):
        def back(channels, matrices):
            return channels.conj().swapaxes(1, 2) @ matrices @ channels

        inside = back(me.direct, self.message(me))
        gain = back(me.direct, np.linalg.inv(me.interference)) - inside
        cost = sum(back(me.cross[j], prices).sum(0) for j, prices in inbox.items())
        return me.project(me.x + self.step * (gain - (inside.sum(0) - inside) - cost))


class Ascent(cochannel.Method):
    """Projected gradient steps of a fixed length, for a whole batch."""

    length: float = 0.5

    def message(self, users, reading, state):
        return users.price(reading)

    def update(self, users, reading, state, prices):
        slope = users.gradient(reading) - users.cost(reading, prices)
        state.x = users.project(state.x + self.length * slope)


class Velocity(cochannel.MethodState):
    velocity: np.ndarray


class HeavyBall(Ascent):
    def start(self, users, x):
        return Velocity(x=x, velocity=0 * x)

    def update(self, users, reading, state, prices):
        before = state.x
        state.x = state.x + 0.5 * state.velocity
        super().update(users, reading, state, prices)
        state.velocity = state.x - before


class Floats(cochannel.Codec):
    kind: str = "f4"

    def encode(self, values, memory):
        return values.astype(self.kind).tobytes()

    def decode(self, payload, memory):
        return np.frombuffer(payload, self.kind).astype(float)


class Changes(cochannel.Codec):
    """Half-precision changes against what the listeners have added up."""

    def encode(self, values, memory):
        payload = (values - memory.get("sum", 0)).astype("f2").tobytes()
        self.decode(payload, memory)
        return payload

    def decode(self, payload, memory):
        memory["sum"] = memory.get("sum", 0) + np.frombuffer(payload, "f2").astype(float)
        return np.maximum(memory["sum"], 0)


def colours(round, users, rng, count=2):
    return [range(first, users, count) for first in range(count)]


def coin_flips(round, users, rng):
    return [np.flatnonzero(rng.random(users) < 0.5)]
