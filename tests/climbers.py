"""Independent checks of a result: what SLSQP still gains from it, as a share of its utility."""

import numpy as np
from scipy.optimize import minimize


def _climb(value, slope, start, slacks, iterations):
    """SLSQP, with central differences. `slacks` takes a stack of points."""

    def jacobian(z):
        moves = 1e-7 * np.eye(len(z))
        return (slacks(z + moves) - slacks(z - moves)).T / 2e-7

    constraints = {"type": "ineq", "fun": lambda z: slacks(z[None])[0], "jac": jacobian}
    options = {"maxiter": iterations, "ftol": 1e-12}
    return minimize(
        value, start, jac=slope, method="SLSQP", constraints=constraints, options=options
    ).x


def least_rate_gain(h, cell, q, power, noise, iterations=50):
    """h is [terminal, station, rx, tx], and q is [terminal, tx, tx]."""
    values, vectors = np.linalg.eigh(q)
    size = values.sum(1)[:, None, None] ** 0.5
    first = vectors * values.clip(0)[:, None] ** 0.5 / size
    links, own = h[:, cell] / noise**0.5, np.arange(len(q))

    def precoders(z):
        return size * np.ascontiguousarray(z[:, 1:]).view(complex).reshape(-1, *q.shape)

    def loads(v):
        return (np.abs(v) ** 2).sum((2, 3)) @ (cell[:, None] == np.arange(h.shape[1])) / power

    def rates(v):
        heard = links @ v[:, None]
        heard = heard @ heard.conj().swapaxes(-1, -2)
        total = np.eye(h.shape[2]) + heard.sum(2)
        return np.linalg.slogdet(total)[1] - np.linalg.slogdet(total - heard[:, own, own])[1]

    start = np.append(1, first.ravel().view(float))
    level = rates(precoders(start[None])).min()

    def slacks(z):
        return np.hstack([rates(precoders(z)) / level - z[:, :1], 1 - loads(precoders(z))])

    found = _climb(lambda z: -z[0], lambda z: -np.eye(len(z))[0], start, slacks, iterations)
    v = precoders(found[None])
    return rates(v / loads(v).clip(1)[:, cell, None, None] ** 0.5).min() / level - 1


def sum_rate_gain(gains, p, power, noise, floor, iterations=50):
    """gains is [receiver, transmitter, carrier]. Every rate has to stay above `floor`."""
    size, direct = p.sum(1, keepdims=True), np.einsum("iik->ik", gains)
    cross = gains * (1 - np.eye(len(p)))[:, :, None]

    def powers(z):
        return size * z.reshape(-1, *p.shape) ** 2

    def rates(z):
        heard = noise + np.einsum("jik,nik->njk", cross, powers(z))
        return np.log1p(direct * powers(z) / heard).sum(2)

    def slacks(z):
        return np.hstack([rates(z) / floor - 1, 1 - powers(z).sum(2) / power])

    start = (p / size).ravel() ** 0.5
    first = rates(start).sum()
    found = _climb(lambda z: -rates(z).sum() / first, "3-point", start, slacks, iterations)
    assert slacks(found).min() > -1e-4
    return rates(found).sum() / first - 1
