"""How much a local search in plain NumPy and SciPy gains on a result.

Nothing here uses the product's residual, gradients or projections.
"""

import numpy as np
from judges import THETA
from scipy.optimize import brentq, minimize

STEPS = 10.0 ** np.arange(-10, 0.1, 0.5)


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


class Radio:
    """Any radio problem as covariances [stream, tx, tx]. Carriers become diagonal matrices."""

    def __init__(self, channels, power, noise=1.0, weights=1.0, cell=None, utility="sum-rate"):
        if channels.ndim == 3:
            channels = np.sqrt(channels)[..., None] * np.eye(channels.shape[2])
        self.shared = len(channels) == 1 < channels.shape[1]  # multiple access
        self.cell = np.arange(channels.shape[1]) if cell is None else np.asarray(cell)
        self.h = channels[:, self.cell] * np.sqrt(power / noise)  # budgets and noise are then 1
        self.power, self.weights, self.theta = power, weights, THETA[utility][0]
        self.interferes = ~np.eye(len(channels), len(self.cell), dtype=bool) & (not self.shared)

    def covariances(self, x):
        return (x[..., None] * np.eye(x.shape[1]) if x.ndim == 2 else x) / self.power + 0j

    def _totals_and_floors(self, q):
        heard, eye = self.h @ q @ adjoint(self.h), np.eye(self.h.shape[2])
        return eye + heard.sum(1), eye + (heard * self.interferes[..., None, None]).sum(1)

    def rates(self, q):
        total, floor = self._totals_and_floors(q)
        return np.linalg.slogdet(total)[1] - np.linalg.slogdet(floor)[1]

    def _utility(self, q):
        with np.errstate(all="ignore"):
            return (self.weights * self.theta(self.rates(q))).sum()

    def _marginals(self, q):
        rates = np.maximum(self.rates(q), 1e-30)
        return self.weights * (self.theta(1.001 * rates) - self.theta(rates)) / (0.001 * rates)

    def _directions(self, q, own):
        """Towards the best vertex, and a rescaling, which suits powers far below the budget."""
        total, floor = (np.linalg.inv(m)[:, None] for m in self._totals_and_floors(q))
        slopes = adjoint(self.h) @ (total - floor * self.interferes[..., None, None]) @ self.h
        gradient = np.einsum("j,jsab->sab", self._marginals(q), slopes)
        gradient = gradient * own[:, None, None]
        values, vectors = np.linalg.eigh(gradient)
        best, vertex = values[:, -1].argmax(), q * ~own[:, None, None]
        if values[best, -1] > 0:
            vertex[best] = np.outer(vectors[best, :, -1], vectors[best, :, -1].conj())
        spent = np.einsum("saa->", q[own]).real
        level = max(np.vdot(gradient, q).real / spent, 0) if spent > 0.999 else 0
        surplus = gradient - level * np.eye(q.shape[1]) * own[:, None, None]
        size = np.abs(np.linalg.eigvals(surplus @ q)).max()
        return vertex - q, q @ surplus @ q / (
            2 * size + 1e-9 * np.abs(surplus).max() * spent + 1e-300
        )

    def _climb(self, q, own):
        """Along each direction for as long as the utility rises, so never over a valley."""
        for index in range(2):
            start, direction = q, self._directions(q, own)[index]
            level = self._utility(q)
            for step in STEPS:
                values, vectors = np.linalg.eigh(start + step * direction)
                trial = (vectors * values.clip(0)[:, None]) @ adjoint(vectors)
                trial[own] /= max(1, np.einsum("saa->", trial[own]).real)
                value = self._utility(trial)
                if not value >= level - 1e-11 * abs(level):
                    break
                q, level = trial, value
        return q

    def _selfish_gain(self, q):
        """Each station water-fills over its own streams, against the interference as it is."""
        floors, gained = self._totals_and_floors(q)[1], 0.0
        direct = np.einsum("ssab->sab", self.h)
        modes = np.linalg.eigvalsh(adjoint(direct) @ np.linalg.inv(floors) @ direct).clip(1e-100)
        for station in set(self.cell):
            own = modes[self.cell == station]
            level = brentq(lambda w, own=own: (w - 1 / own).clip(0).sum() - 1, 0, 2 + 2 / own.max())
            gained += np.log((level * own).clip(1)).sum()
        return gained - self.rates(q).sum()

    def gain(self, x, nash=False):
        """As a share of what raising all rates by their own size would give."""
        first = q = self.covariances(x)
        if nash and not self.shared:
            gained = self._selfish_gain(q)
        else:
            for station in [*set(self.cell)] * 3:
                q = self._climb(q, self.cell == station)
            gained = self._utility(q) - self._utility(first)
        return gained / (self._marginals(first) @ self.rates(first))


def polished(objective, x, bounds, constraints=()):
    """The objective where SLSQP ends, from x and within a tenth of each variable's range of it."""
    low, high = (np.broadcast_to(bound, x.shape).ravel() for bound in bounds)
    reach, flat = (high - low) / 10, x.ravel().clip(low, high)
    found = minimize(
        lambda z: -objective(z.reshape(x.shape)),
        flat,
        method="SLSQP",
        bounds=list(
            zip(np.maximum(low, flat - reach), np.minimum(high, flat + reach), strict=True)
        ),
        constraints=[
            {"type": "ineq", "fun": lambda z, c=c: c(z.reshape(x.shape))} for c in constraints
        ],
        options={"ftol": 1e-9, "maxiter": 60},
    )
    return -found.fun
