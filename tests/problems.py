"""One small problem of each family."""

import numpy as np
from cochannel import AggregateProblem, Box, CustomProblem, NonconvexConstraint, Term
from cochannel.studies.loading import changed, read_raw
from helpers import BROADCAST, MAC, MIMO, SISO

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
NAMED_METHODS = {  # their default rules would take some 100,000 rounds to come as close
    "stochastic-wmmse": {"method__rho": [2, 0.3]},
    "stochastic-conditional-gradient": {"method__rho": [2, 0.6]},
}
