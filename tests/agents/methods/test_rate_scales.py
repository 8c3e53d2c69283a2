"""The default steps reach the optimum, and say so truly, whatever the units."""

import shutil

import cochannel
import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from cochannel import AggregateProblem, Box, Term
from helpers import DATA, ROOT, needs_data, plan_of, run
from judges import maximum
from problems import FAMILIES, LOADS, TARGETS, custom

CAPACITIES = [1e-6, 1e-3, 0.01, 1, 1e9]
IMPAIRED = {"schedule__kind": "async", "link__loss": 0.2, "link__delay": 2}


class Network:
    """Routes are lists of nodes. `uses` is [links, flows], and is built apart from the product."""

    def __init__(self, folder, routes, capacities, weights=1.0):
        hops = [list(nx.utils.pairwise(route)) for route in routes]
        links = sorted({hop for route in hops for hop in route})
        self.uses = np.array([[link in route for route in hops] for link in links], float)
        self.capacities = np.resize(capacities, len(links)).astype(float)
        self.weights = np.resize(weights, len(routes)).astype(float)
        rows = [f"n{u},n{v},{c}" for (u, v), c in zip(links, self.capacities, strict=True)]
        (folder / "links.csv").write_text("\n".join(["source,target,capacity", *rows]))
        rows = [
            f"n{route[0]},n{route[-1]},{weight},{' '.join(f'n{node}' for node in route)}"
            for route, weight in zip(routes, self.weights, strict=True)
        ]
        (folder / "flows.csv").write_text("\n".join(["source,target,weight,route", *rows]))
        self.base = {
            "problem": {"kind": "rate-control"},
            "channel": {
                "file": folder / "links.csv",
                "flows": folder / "flows.csv",
                "directed": True,
            },
        }


def ring(size, direction=1):
    return [[(i + direction * k) % size for k in range(3)] for i in range(size)]


def star(leaves):
    return [[i, leaves, j] for i in range(leaves) for j in range(leaves) if i != j]


def mesh(seed):
    rng, graph = (
        np.random.default_rng(seed),
        nx.connected_watts_strogatz_graph(8, 4, 0.4, seed=seed),
    )
    return [nx.shortest_path(graph, *rng.choice(8, 2, replace=False).tolist()) for _ in range(20)]


def assert_optimal_rates(result, uses, capacities, weights):
    """Weak duality: any prices bound the optimum from above. These are the run's own."""
    greatest = np.where(uses > 0, capacities[:, None], np.inf).min(0)
    prices = result.solution["prices"]
    paid = np.maximum(prices @ uses, 1e-200)
    wanted = np.clip(weights / paid - 1, 0, greatest)
    bound = weights @ np.log1p(wanted) - paid @ wanted + prices @ capacities
    assert result.outcome == "converged"
    assert prices.min() >= 0
    assert (uses @ result.x / capacities).max() < 1 + 1e-4
    assert weights @ np.log1p(result.x) == pytest.approx(bound, rel=1e-4)
    assert result.summary["optimum"] == pytest.approx(bound, rel=1e-4)


def assert_solved(base, **keys):
    result, problem = run(base, **keys), plan_of(base, **keys).problem
    assert_optimal_rates(result, problem.uses.T.toarray(), problem.capacities, problem.weights)
    return result


@pytest.mark.parametrize("capacity", CAPACITIES)
@pytest.mark.parametrize("routes", [ring(5), ring(8, -1), star(3)])
def test_equal_flows_halve_each_link(routes, capacity, tmp_path):
    result = run(Network(tmp_path, routes, capacity).base)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x, capacity / 2, 1e-4)
    np.testing.assert_allclose(result.solution["central"], capacity / 2, 1e-6)


@pytest.mark.sampled(3, uncovered=["keys", "capacity"])
@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "capacity"),
    [(IMPAIRED, 0.01), ({"link__delay": 8}, 1e-6), ({"schedule__kind": "gauss-seidel"}, 1)],
)
def test_the_ring_under_stale_prices(keys, capacity, tmp_path):
    result = run(Network(tmp_path, ring(5), capacity).base, **keys)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x, capacity / 2, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [1e-6, 1e-4, 0.01, 1])
def test_rates_that_only_the_slight_curvature_decides(capacity, tmp_path):
    """On one link, 1 + rate is in proportion to the weight. Any split has nearly that utility."""
    rates = capacity * np.array([0.1, 0.3, 0.6])
    result = run(Network(tmp_path, [[0, 1]] * 3, capacity, 1 + rates).base)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x, rates, 0.005)
    np.testing.assert_allclose(result.solution["central"], rates, 1e-5)


@pytest.mark.sampled(2)
@pytest.mark.slow
@pytest.mark.parametrize("capacity", [1e-6, 1e-3, 1, 1e9, "mixed"])
@pytest.mark.parametrize("seed", range(3))
def test_random_networks(seed, capacity, tmp_path):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-6, 9, 40) if capacity == "mixed" else capacity
    weights = 10 ** rng.uniform(-seed, seed, 20)
    assert_solved(Network(tmp_path, mesh(seed), scale * rng.uniform(0.5, 2, 40), weights).base)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(
    ("name", "capacity"), [("abilene", 1e9), ("geant", 1e-6), ("germany50", 0.01)]
)
def test_measured_networks(name, capacity):
    channel = {"file": DATA / "sndlib" / f"{name}.json", "capacity": capacity}
    assert_solved({"problem": {"kind": "rate-control"}, "channel": channel})


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [1e-4, 1, 1e6])
def test_the_weights_scale_and_the_order_of_flows_change_nothing(capacity, tmp_path):
    rng, routes = np.random.default_rng(0), mesh(0)
    weights, order = rng.uniform(1, 2, 20), rng.permutation(20)
    base = Network(tmp_path, routes, capacity, weights).base
    rates, close = run(base).x, {"rtol": 1e-4, "atol": 1e-4 * capacity}
    for factor in (1e-9, 1e9):
        np.testing.assert_allclose(run(base, problem__weights=factor).x, rates, **close)
    renumbered = Network(tmp_path, [routes[i] for i in order], capacity, weights[order])
    np.testing.assert_allclose(run(renumbered.base).x, rates[order], **close)


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "capacity"), [({}, 1e-6), ({}, 1e-3), ({}, 0.03), (IMPAIRED, 1)])
def test_congestion_costs_at_small_capacities(keys, capacity, tmp_path):
    """Rates are of the order of capacity². The weights are made for the rates to be optimal."""
    rates = capacity**2 * np.array([0.1, 0.3, 0.2, 0.5, 0.4])
    uses = Network(tmp_path, ring(5), capacity).uses
    weights = (1 + rates) * (0.4 * uses @ rates / capacity**2 @ uses)
    base = Network(tmp_path, ring(5), capacity, weights).base
    result = run(base, problem__congestion=0.4, **keys)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x, rates, 1e-3)
    np.testing.assert_allclose(result.solution["central"], rates, 1e-6)


@pytest.mark.parametrize("capacity", CAPACITIES)
@pytest.mark.parametrize(("rate", "price"), [(0.5, 1), (0.45, 1), (0.55, 1), (0.5, 0.9), (0, 0)])
def test_the_residual_is_small_only_at_the_optimum(rate, price, capacity, tmp_path):
    plan = plan_of(Network(tmp_path, ring(5), capacity).base)
    x = np.repeat([rate * capacity, price / (2 + capacity)], 5)[:, None]
    problem = plan.problem
    reading = problem.sensed(problem.whole, x)
    (residual,) = plan.method.judge(problem).residual(problem.whole, reading, np.ones(10, bool))
    assert residual < 1e-6 if (rate, price) == (0.5, 1) else residual > 0.02


@pytest.mark.slow
def test_noisy_prices_do_not_throw_the_rates_about(tmp_path):
    base = Network(tmp_path, ring(8), 1e-3).base
    result = run(base, link__relative_noise=0.01, stop__max_rounds=600, stop__drift=0)
    np.testing.assert_allclose(result.history["utility"][200:], 4e-3, 0.05)


def test_quitters_that_overload_a_link_leave_its_price_bounded(tmp_path):
    quitting = [{"kind": "quit", "share": 1.0, "round": 4}]
    base = Network(tmp_path, [[0, 1]] * 3, 1e-3).base
    result = run(base, fault=quitting, stop__max_rounds=300)
    assert result.summary["violation"] > 0.1
    assert result.outcome == "max-rounds"
    assert result.solution["prices"].max() <= 2


def test_given_steps_are_the_papers_iteration(tmp_path):
    network, x, prices = Network(tmp_path, ring(5), 1, [1, 2, 3, 4, 5]), np.zeros(5), np.zeros(5)
    for _ in range(30):
        x, prices = (
            np.clip(x + 0.1 * (network.weights / (1 + x) - prices @ network.uses), 0, 1),
            np.maximum(prices + 0.2 * (network.uses @ x - 1 - 0.01 * prices), 0),
        )
    steps = {"step": 0.1, "dual_step": 0.2, "regularization": 0.01}
    result = run(network.base | {"method": steps}, stop__max_rounds=30)
    np.testing.assert_allclose(result.x, x, 1e-10)


def aggregate(kind, bound, cost=1.0, unit=1.0, rows=(1.0, 1.0)):
    """One problem in any units: of cost, of the variables, and of each resource."""
    curved = kind != "linear"
    costs = [
        Term(
            lambda y, t=t: cost * (curved * (y @ y) / unit**2 - 2 * t @ y / unit),
            lambda y, t=t: cost * 2 * (curved * y / unit - t) / unit,
        )
        for t in TARGETS + 0.5
    ]
    loads = [np.array(rows)[:, None] * load for load in LOADS]
    squared = Term(lambda s: cost * (s @ s) / unit**2 / 4, lambda s: cost * s / unit**2 / 2)
    capacity = unit * np.array(rows) * [1, 0 if kind == "zero capacity" else 0.8]
    shared = {"coupling": squared} if kind == "coupling" else {"capacity": capacity}
    return custom(
        AggregateProblem([Box(-bound * unit, bound * unit, 2)] * 3, costs, loads, **shared)
    )


def conic_point(kind, bound):
    x = cp.Variable((3, 2))
    load = sum(a @ x[i] for i, a in enumerate(LOADS))
    gain = 2 * cp.sum(cp.multiply(TARGETS + 0.5, x)) - (kind != "linear") * cp.sum_squares(x)
    limits = [cp.abs(x) <= min(bound, 100)]
    if kind == "coupling":
        best = maximum(gain - cp.sum_squares(load) / 4, limits)
    else:
        best = maximum(gain, [*limits, load <= [1, 0 if kind == "zero capacity" else 0.8]])
    return x.value, best


@pytest.mark.slow
@pytest.mark.parametrize(("cost", "unit"), [(1e-9, 1e9), (1e9, 1e-9)])
@pytest.mark.parametrize(
    ("kind", "bound"),
    [
        *((kind, bound) for kind in ("capacity", "coupling") for bound in (1, 1e6, np.inf)),
        ("linear", 1),
        ("zero capacity", 1),
    ],
)
def test_problems_of_ones_own_in_any_units(kind, bound, cost, unit):
    result, (x, best) = run(aggregate(kind, bound, cost, unit)), conic_point(kind, bound)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x / unit, x, atol=2e-4)
    assert result.summary["optimum"] / cost == pytest.approx(best, rel=1e-5)
    assert max(result.summary["violation"], result.summary["residual"]) < 1e-4


def test_each_resource_may_have_its_own_unit():
    result = run(aggregate("capacity", 1, rows=(1e-6, 1e6)))
    x, best = conic_point("capacity", 1)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x, x, atol=2e-4)
    assert result.summary["optimum"] == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_many_users_under_one_steep_coupling():
    """Σ (x_i − t_i)²/2 + 5·load² has x_i = t_i − 10·Σt/(1 + 10n)."""
    targets = np.linspace(0, 1, 60)
    costs = [Term(lambda y, t=t: (y[0] - t) ** 2 / 2, lambda y, t=t: y - t) for t in targets]
    coupling = Term(lambda load: 5 * load @ load, lambda load: 10 * load)
    problem = AggregateProblem([Box(-1, 1)] * 60, costs, [[1.0]] * 60, coupling=coupling)
    result = run(custom(problem), stop__tolerance=1e-4)
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x[:, 0], targets - 10 * targets.sum() / 601, atol=1e-3)


@pytest.mark.slow
def test_a_linear_cost_under_a_curved_load():
    """The most of 3x + 4y on the unit disc."""
    cost = Term(lambda y: -y @ [3, 4], lambda y: -np.array([3.0, 4]))
    disc = Term(lambda y: [y @ y], lambda y: 2 * y)
    result = run(custom(AggregateProblem([Box(-10, 10, 2)], [cost], [disc], capacity=1)))
    assert result.outcome == "converged"
    np.testing.assert_allclose(result.x[0], [0.6, 0.8], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "primal-dual on rate-control with capacities",
        "projection on rate-control with a coupling cost",
        "primal-dual on custom with capacities",
        "projection on custom with a coupling cost",
    ],
)
def test_a_checkpoint_without_a_balance_resumes_to_the_optimum(name, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-1.tar.xz", tmp_path, filter="data")
    base, stored = (
        FAMILIES[name.split(" on ")[1]],
        cochannel.load(tmp_path / name).history["utility"],
    )
    changes = {"stop.max_rounds": 1000, "stop.tolerance": 1e-6}
    resumed = cochannel.resume(
        tmp_path / name, changes=changes | {"problem.code": base["problem"].get("code")}
    )
    assert resumed.outcome == "converged"
    np.testing.assert_allclose(resumed.history["utility"][:6], stored)
    np.testing.assert_allclose(resumed.x, run(base).x, atol=1e-3)  # it keeps its stored ε
