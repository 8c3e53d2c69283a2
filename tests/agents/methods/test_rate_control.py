"""Projection methods, their error bounds, and topologies."""

import dataclasses
import json
import re

import cochannel
import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from cochannel import AggregateProblem, Box, Constants, Term
from cochannel.agents.methods.projection.bounds import primal_dual_contraction
from helpers import DATA, needs_data, plan_of, run
from judges import maximum
from problems import BOXES, COSTS, FAMILIES, LOADS, RING, TARGETS, custom


def rate_control(file, **channel):
    return {"problem": {"kind": "rate-control"}, "channel": {"file": file, **channel}}


def conic_optimum(problem, congestion=0):
    """In shares of the largest capacity and weight, which the conic solver needs."""
    capacities, weights = problem.routing.capacities, problem.weights
    scale, x = capacities.max(), cp.Variable(len(weights))
    utility = weights / weights.max() @ (cp.log(x + 1 / scale) + np.log(scale))
    load = cp.multiply(problem.uses.T @ x, scale / capacities)
    if congestion:
        return weights.max() * maximum(
            utility - congestion / weights.max() / 2 * cp.sum_squares(load),
            [x >= 0, x <= problem.greatest / scale],
        )
    return weights.max() * maximum(utility, [x >= 0, load <= 1])


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(("capacities", "weights"), [(1, 1), (1000, 1), (1, 1000)])
@pytest.mark.parametrize("network", ["b4", "germany50"])
def test_real_topologies_on_default_settings(network, capacities, weights, tmp_path):
    if network == "b4":
        graph = json.loads((DATA / "b4" / "B4.json").read_text())
        graph["links"] = [
            link | {"capacity": link["capacity"] * capacities} for link in graph["links"]
        ]
        (tmp_path / "b4.json").write_text(json.dumps(graph))
        base = rate_control(tmp_path / "b4.json", flows=DATA.parent / "cases" / "b4-flows.csv")
    else:
        base = rate_control(DATA / "sndlib" / "germany50.json", capacity=100.0 * capacities)
    result, problem = (
        run(base, problem__weights=weights),
        plan_of(base, problem__weights=weights).problem,
    )
    best = conic_optimum(problem)
    assert (result.outcome, len(result.x)) == ("converged", 132 if network == "b4" else 662)
    assert problem.weights @ np.log1p(result.x) == pytest.approx(best, rel=0.005)
    assert (result.x @ problem.uses / problem.routing.capacities).max() <= 1.01
    assert result.summary["optimum"] == pytest.approx(best, rel=1e-6)
    assert result.signaling["price"]["messages"] == len(problem.routing.links) * result.rounds
    if network == "b4" and capacities == 1:
        assert best == pytest.approx(175975.4 * weights, rel=1e-6)


@needs_data
def test_a_demand_matrix_is_routed_on_shortest_paths():
    folder = DATA / "b4"
    routed = plan_of(
        rate_control(folder / "B4.json", demands=folder / "B4_real_0_traffic.csv")
    ).problem
    listed = plan_of(
        rate_control(folder / "B4.json", flows=DATA.parent / "cases" / "b4-flows.csv")
    ).problem
    np.testing.assert_allclose(routed.weights, listed.weights, atol=1e-3)
    np.testing.assert_array_equal(routed.uses.sum(1), listed.uses.sum(1))


def test_congestion_costs_reach_the_conic_optimum():
    base = FAMILIES["rate-control with a coupling cost"]
    assert run(base).utility == pytest.approx(conic_optimum(plan_of(base).problem, 0.4), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"link__loss": 0.5, "link__delay": 3, "schedule__kind": "async"},
        {"link__bits": 4, "link__differential": True},
    ],
)
def test_the_default_steps_allow_for_an_imperfect_link(keys):
    assert run(RING, **keys).utility == pytest.approx(
        conic_optimum(plan_of(RING).problem), rel=0.005
    )


def write_graph(path, capacity=True):
    graph = nx.Graph()
    graph.add_edges_from([("A", "B", {"km": 1}), ("B", "C", {"km": 1}), ("A", "C", {"km": 5})])
    if capacity:
        nx.set_edge_attributes(graph, 3.0, "Capacity")
    if path.suffix == ".graphml":
        nx.write_graphml(graph, path)
    elif path.suffix == ".json":
        path.write_text(json.dumps(nx.node_link_data(graph, edges=path.stem)))
    else:
        nx.to_pandas_edgelist(graph).to_csv(path, sep=";", decimal=",", index=False)
    return path


@pytest.mark.parametrize("name", ["links.json", "edges.json", "a.graphml", "a.csv"])
def test_topology_files(tmp_path, name):
    """By km both flows cross B to C, where 1·log(1 + x) and 4·log(1 + y) share 3 as 0 and 3."""
    demands = [[0, 0, 1], [0, 0, 4], [0, 0, 0]]
    base = rate_control(write_graph(tmp_path / name), demands=demands)
    np.testing.assert_allclose(run(base).x, [3, 3], atol=0.01)
    np.testing.assert_allclose(run(base, channel__length="km").x, [0, 3], atol=0.01)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ("A,D,1,", "line 2: node 'd' is not in the topology"),
        ("C,A,1,C B A", "the route is broken, as no link leads from c to b"),
        ("C,A,1,", "no path leads from c to a"),
        ("A,C,1,A B", "must lead from a to another node, c"),
        ("A,C,-1,", "its weight is -1.0"),
    ],
)
def test_bad_flows_are_named(tmp_path, flow, message):
    (tmp_path / "f.csv").write_text(f"source,target,weight,route\n{flow}\n")
    with pytest.raises(cochannel.InputError, match=re.escape(message)):
        run(rate_control(write_graph(tmp_path / "a.csv"), flows=tmp_path / "f.csv", directed=True))


def test_a_missing_capacity_is_named_or_supplied(tmp_path):
    base = rate_control(write_graph(tmp_path / "a.csv", capacity=False), flows=[["C", "A", 1]])
    with pytest.raises(
        cochannel.InputError, match=r"link a-b: has no capacity\. Set channel\.capacity"
    ):
        run(base)
    assert run(base, channel__capacity=7.0).x == pytest.approx([7])


@pytest.mark.slow
def test_problems_of_ones_own_reach_the_conic_optimum():
    x = cp.Variable((3, 2))
    cost, box = cp.sum_squares(x - TARGETS - 0.5), [cp.abs(x) <= 1]
    load = sum(a @ x[i] for i, a in enumerate(LOADS))
    disc = Term(lambda y: [y @ y], lambda y: 2 * y)
    cases = [
        (FAMILIES["custom with a coupling cost"], maximum(-cost - cp.sum_squares(load) / 4, box)),
        (FAMILIES["custom with capacities"], maximum(-cost, [*box, load <= [1, 0.8]])),
        (
            custom(AggregateProblem(BOXES, COSTS, [disc] * 3, capacity=1.5)),
            maximum(-cost, [*box, cp.sum_squares(x) <= 1.5]),
        ),
    ]
    for base, best in cases:
        result = run(base)
        assert result.summary["optimum"] == pytest.approx(best, abs=1e-6)
        assert (result.outcome, result.utility) == ("converged", pytest.approx(best, rel=0.01))
        assert result.summary["violation"] < 0.01


def random_network(rng, tmp_path, **problem):
    graph = nx.cycle_graph(4)
    lines = [f"{u},{v},{rng.uniform(0.5, 1.5)}" for u, v in graph.edges]
    (tmp_path / "g.csv").write_text("\n".join(["source,target,capacity", *lines]))
    base = rate_control(
        tmp_path / "g.csv", demands=rng.uniform(1, 2, (4, 4)) * (rng.random((4, 4)) < 0.8)
    )
    base["problem"] |= problem
    return base | {"stop": {"tolerance": 0, "max_rounds": 60}}


def holding(result):
    """The bounds in force at the end, each of which must have been above its error throughout."""
    names = set()
    for name, bound in result.summary["bounds"].items():
        values, errors = result.history[bound["column"]], result.history[bound["error"]]
        assert not (errors > values + 1e-8).any(), name
        assert np.isnan(values[-1]) == bound["verdict"].startswith("no guarantee")
        names |= {name} if np.isfinite(values).all() else set()
    return names


@pytest.mark.sampled(2)
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_primal_bounds_hold(seed, tmp_path):
    rng = np.random.default_rng(seed)
    base = random_network(rng, tmp_path, congestion=rng.uniform(0.1, 1))
    problem = plan_of(base).problem
    step = rng.uniform(0.2, 1.9) / problem.constants.L
    assert len(holding(run(base, method__step=step))) == 5
    assert holding(run(base, method__step=step * rng.uniform(0.3, 1, problem.users))) == {
        "Proposition 2"
    }
    quits = [
        {"kind": "quit", "share": 0.3, "round": int(rng.integers(1, 30))}
        for _ in range(1 + seed % 2)
    ]
    assert holding(run(base, method__step=step, fault=quits)) == {"Proposition 1", "Proposition 3"}
    assert holding(run(base, method__step=step, link__loss=0.1)) == holding(run(base)) == set()


@pytest.mark.parametrize("seed", range(8))
def test_the_constants_are_true_bounds(seed, tmp_path):
    rng = np.random.default_rng(seed)
    problem = plan_of(random_network(rng, tmp_path, congestion=0.7)).problem
    c, uses = problem.constants, problem.uses.toarray()
    x = rng.choice([0, 0.3, 1], (200, problem.users)) * problem.greatest
    f = -problem.weights / (1 + x) + 0.7 * (x @ uses / problem.routing.capacities**2) @ uses.T
    dx, df = np.diff(x, axis=0), np.diff(f, axis=0)
    lengths = np.linalg.norm(dx, axis=1)
    assert np.linalg.norm(f, axis=1).max() <= c.M
    assert lengths.max() <= c.D
    assert (np.linalg.norm(df, axis=1) <= c.L * lengths).all()
    assert ((dx * df).sum(1) >= c.nu * lengths**2).all()


def test_the_bounds_are_the_papers_formulas_and_k_rounds_suffice():
    result = run(
        FAMILIES["rate-control with a coupling cost"], method__step=0.1, stop__tolerance=1e-4
    )
    c, history, rounds = (
        result.summary["constants"],
        result.history,
        result.summary["guaranteed_rounds"],
    )
    q, first = 1 - c["nu"] * (0.2 - 0.01 * c["L"]), history["distance"][0]
    assert (
        (1 + q**0.5) * q ** (rounds / 2) * first
        <= 1e-4
        < (1 + q**0.5) * q ** ((rounds - 1) / 2) * first
    )
    quitting = run(
        FAMILIES["rate-control with a coupling cost"],
        method__step=0.1,
        stop__max_rounds=20,
        fault=[{"kind": "quit", "users": [1, 4], "round": 6}],
    )
    stuck = c["M"] * 2 * np.abs(quitting.x - quitting.solution["central"])[[1, 4]].max()
    assert quitting.history["proposition_1"][20] ** 2 == pytest.approx(
        q**20 * first**2 + (1 - q**15) / (1 - q) * 0.4 * stuck
    )
    assert quitting.history["proposition_3"][20] == pytest.approx(
        c["D"] ** 2 / 0.2 / 21 + 0.05 * c["M"] ** 2 + 15 * stuck / 21
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_primal_dual_bounds_hold(seed, tmp_path):
    rng = np.random.default_rng(seed)
    base, epsilon = random_network(rng, tmp_path), rng.uniform(0.1, 1)
    c = plan_of(base).problem.constants
    step, keys = min(c.nu, epsilon) / (c.L_phi + epsilon) ** 2, {"method__regularization": epsilon}
    assert holding(run(base, method__step="guaranteed", **keys)) == {"Lemma 4"}
    longer = step * (1 + 0.3 * min(c.nu, epsilon) / c.M_d**2)
    assert holding(run(base, method__step=longer, method__dual_step=step, **keys)) == {
        "Proposition 5"
    }


def test_the_printed_proposition_5_is_no_bound():
    """f = 2.5x² and d = x + 1, with ε = α = 0.1 and τ = 0.001."""
    constants = Constants(nu=5, L=5)
    problem = AggregateProblem(
        [Box(-5, 5)],
        [Term(lambda y: 2.5 * y @ y, lambda y: 5 * y)],
        [[1.0]],
        capacity=-1,
        constants=constants,
    )
    result = run(
        custom(problem, step=0.1, dual_step=0.001, regularization=0.1), stop__max_rounds=50
    )
    c = dataclasses.replace(constants, **result.summary["constants"])
    printed = 1 + (0.1 * (c.L_phi + 0.1)) ** 2 - 2 * 0.001 * 0.1 + 0.099 * (1 - 2 * 5 + 1)
    distance = result.history["distance"]
    assert printed == pytest.approx(0.49, abs=0.01)
    assert (distance[-1] / distance[-2]) ** 2 == pytest.approx(0.9994, abs=1e-4)
    assert primal_dual_contraction(c, 0.1, 0.001, 0.1) > 1
    assert result.summary["bounds"]["Proposition 5"]["verdict"].startswith("no guarantee: q = ")


def test_the_regularisation_error_is_linear_in_epsilon():
    summary = cochannel.reproduce(
        "projection-regularization", changes={"engine.kind": "local"}
    ).summary
    slopes = summary["regularization_error_mean"] / summary["method.regularization"]
    assert slopes[:3] == pytest.approx([slopes[0]] * 3, rel=0.1)
