"""One small problem of each family, and how far a result is from solving it."""

import numpy as np
from cochannel import AggregateProblem, Box, CustomProblem, NonconvexConstraint, Term
from cochannel.studies.scenario.loading import changed, read_raw
from helpers import BROADCAST, MAC, MIMO, SISO, plan_of, scenario
from judges import siso_rates
from optimality import Radio, polished

TARGETS = np.array([[1.5, -0.3], [0.2, 0.8], [-0.6, 0.4]])


def coupled(i):
    """Convex in user i's variable, and not in the next user's."""
    j = (i + 1) % 3

    def value(x):
        return ((x[i] - TARGETS[i]) ** 2).sum() + 0.5 * x[i] @ np.sin(x[j])

    def gradient(x, user):
        own = (user == i) * (2 * (x[i] - TARGETS[i]) + 0.5 * np.sin(x[j]))
        return own + (user == j) * 0.5 * x[i] * np.cos(x[j])

    return Term(value, gradient)


def custom(problem, **method):
    return {"problem": {"kind": "custom", "code": problem}, "method": method}


BOXES, TERMS = [Box(-1, 1, 2)] * 3, [coupled(i) for i in range(3)]
RING = changed(read_raw("rate-control"), {})
LOADS = [np.array([[1.0, 0], [1, 1]]), np.array([[0.0, 1], [1, 0]]), np.array([[1.0, 1], [0, 0]])]
COSTS = [
    Term(lambda y, t=t: ((y - t) ** 2).sum(), lambda y, t=t: 2 * (y - t)) for t in TARGETS + 0.5
]
SQUARED_LOAD = Term(lambda load: load @ load / 4, lambda load: load / 2)


def outside_disc(users, name=None, **keys):
    """These users' first entries keep a distance of 0.9 from the point (1, 0, -0.4): nonconvex."""
    centre = np.array([1.0, 0.0, -0.4])

    def value(x):
        return 0.81 - sum((x[i][0] - centre[i]) ** 2 for i in users)

    return NonconvexConstraint(
        value,
        lambda x, i: np.array([-2 * (x[i][0] - centre[i]), 0]),
        users=users,
        name=name,
        **keys,
    )


WAVE = NonconvexConstraint(
    lambda x: np.sin(3 * x[0][1]) + x[1][1] * x[2][1] + x[1][1] ** 2 - 0.1,
    lambda x, i: np.array([0, [3 * np.cos(3 * x[0][1]), x[2][1] + 2 * x[1][1], x[1][1]][i]]),
    name="wave",
)
FAMILIES = {
    "rate profile": changed(BROADCAST, {"problem.utility": "rate-profile"}),
    "siso with minimum rates": changed(
        SISO, {"problem.min_rate": 2.7, "problem.weights": [1, 4, 4, 0.3]}
    ),
    "custom with nonconvex constraints": custom(
        CustomProblem(BOXES, TERMS, constraints=[outside_disc([0, 1, 2]), WAVE])
    ),
    "rate-control with capacities": RING,
    "rate-control with a coupling cost": changed(RING, {"problem.congestion": 0.4}),
    "custom with capacities": custom(AggregateProblem(BOXES, COSTS, LOADS, capacity=[1.0, 0.8])),
    "custom with a coupling cost": custom(
        AggregateProblem(BOXES, COSTS, LOADS, coupling=SQUARED_LOAD)
    ),
    "siso": SISO,
    "mimo": MIMO,
    "mac": MAC,
    "broadcast": BROADCAST,
    "custom": custom(CustomProblem(BOXES, TERMS)),
}
PRICED = ("siso", "mimo", "broadcast", "mac", "custom")
FAMILIES_OF = {  # stated apart from the product, which a test holds to it
    **dict.fromkeys(("pricing", "gradient", "conditional-gradient", "mdp"), PRICED),
    **dict.fromkeys(("stochastic-pricing", "stochastic-proximal-gradient"), PRICED),
    **dict.fromkeys(("stochastic-conditional-gradient", "stochastic-gradient"), PRICED),
    **dict.fromkeys(("dc", "scale", "scale-one-step"), ("siso",)),
    **dict.fromkeys(("wmmse", "stochastic-wmmse"), ("siso", "mimo", "broadcast")),
    "jacobi-wmmse": ("mimo", "broadcast"),
    "waterfilling": ("siso", "mimo", "broadcast", "mac"),
    "robust-pricing": ("siso", "mimo", "broadcast", "custom"),
    "projection": ("rate-control with a coupling cost", "custom with a coupling cost"),
    "primal-dual": ("rate-control with capacities", "custom with capacities"),
    "inner-sca": ("rate profile", "siso with minimum rates", "custom with nonconvex constraints"),
    "maxmin-wmmse": ("rate profile",),
}
FITS = [(name, family) for name, families in FAMILIES_OF.items() for family in families]
NAMED_METHODS = {  # their default rules would take some 100,000 rounds to come as close
    "stochastic-wmmse": {"method__rho": [2, 0.3]},
    "stochastic-conditional-gradient": {"method__rho": [2, 0.6]},
    "stochastic-gradient": {"method__decay": 0.001},
}


def radio_of(base, **keys):
    """A radio scenario's drawn channels and its limits, for the independent search."""
    plan, problem = plan_of(base, **keys), scenario(base, **keys)["problem"]
    power = problem.get("power") or 10 ** (problem.get("power_dbm", 30) / 10 - 3)
    noise = problem.get("noise") or 10 ** (problem.get("noise_dbm", 30) / 10 - 3)
    network, utility = plan.problem.network, problem.get("utility", "sum-rate")
    weights = np.asarray(problem.get("weights", 1.0))
    utility = "sum-rate" if utility == "rate-profile" else utility
    return Radio(network.values, power, noise, weights, network.cell, utility)


def _least_rate_gain(radio, x):
    def covariances(z):
        v = (z[1::2] + 1j * z[2::2]).reshape(x.shape)
        return v @ v.conj().swapaxes(1, 2)

    def room(z):
        return 1 - np.bincount(radio.cell, np.einsum("saa->s", covariances(z)).real)

    values, vectors = np.linalg.eigh(radio.covariances(x))
    roots = (vectors * np.sqrt(values.clip(0))[:, None]).ravel().view(float)
    least = radio.rates(radio.covariances(x)).min()
    constraints = [room, lambda z: radio.rates(covariances(z)) - 10 * z[0]]
    return (
        polished(lambda z: 10 * z[0], np.append(least / 10, roots), (-1, 1), constraints) / least
        - 1
    )


def _smooth_statement(family, result):
    """The objective, the bounds, and functions that are 0 or more where feasible."""
    if family == "siso with minimum rates":
        gains = plan_of(SISO).problem.network.values
        limits = [lambda p: siso_rates(gains, p) - 2.7, lambda p: 10 - p.sum(1)]
        return lambda p: siso_rates(gains, p) @ [1, 4, 4, 0.3], (0, 10), limits
    if family.startswith("rate-control"):
        problem, capacity = plan_of(RING).problem, result.solution["capacities"]
        uses = problem.uses.toarray()
        congestion, limits = 0.4, []
        if "capacities" in family:
            congestion, limits = 0, [lambda x: capacity - x @ uses]

        def worth(x):
            return (
                problem.weights @ np.log1p(x) - congestion / 2 * ((x @ uses / capacity) ** 2).sum()
            )

        return worth, (0, np.where(uses, capacity, np.inf).min(1)), limits
    if family in ("custom", "custom with nonconvex constraints"):
        constraints = FAMILIES[family]["problem"]["code"].constraints
        limits = [lambda x, c=c: -c.value(x) for c in constraints]
        return lambda x: -sum(term.value(x) for term in TERMS), (-1, 1), limits

    def load(x):
        return sum(a @ y for a, y in zip(LOADS, x, strict=True))

    def private(x):
        return -sum(cost.value(y) for cost, y in zip(COSTS, x, strict=True))

    if "capacities" in family:
        return private, (-1, 1), [lambda x: [1.0, 0.8] - load(x)]
    return lambda x: private(x) - SQUARED_LOAD.value(load(x)), (-1, 1), []


def distance_from_optimal(family, result, **keys):
    """The share of the utility by which a result differs from the local optimum beside it."""
    if family == "rate profile":
        return abs(_least_rate_gain(radio_of(FAMILIES[family], **keys), result.x))
    if family in ("siso", "mimo", "mac", "broadcast"):
        radio = radio_of(FAMILIES[family], **keys)
        return radio.gain(result.x, nash=keys.get("method__name") == "waterfilling")
    objective, bounds, limits = _smooth_statement(family, result)
    return abs(objective(result.x) / polished(objective, result.x, bounds, limits) - 1)
