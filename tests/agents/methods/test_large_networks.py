"""Rate control on many links: sparse algebra, routing, and errors that wait for the end."""

import cochannel
import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from cochannel.agents.problems.rate_control import problem as rate_control
from cochannel.agents.problems.rate_control import sparse_algebra
from cochannel.agents.problems.rate_control.problem import RateControl
from cochannel.channels.files.wired.routing import Routing
from cochannel.channels.files.wired.shortest_paths import shortest_paths
from helpers import plan_of, run
from judges import maximum
from problems import FAMILIES

KINDS = ["rate-control with capacities", "rate-control with a coupling cost"]


@pytest.fixture
def sparse(monkeypatch):
    monkeypatch.setattr(sparse_algebra, "FEW_LINKS", 0)


def network(capacity, congestion=0.0, links=12, flows=30):
    """The problem, and its [links, flows] table. The last two links carry the same flows."""
    rng = np.random.default_rng(1)
    uses = rng.random((links, flows)) < 2 / links
    uses[np.arange(flows) % (links - 1), np.arange(flows)] = True
    uses[-1] = uses[-2]
    scale = 10 ** rng.uniform(-6, 9, links) if capacity == "mixed" else capacity
    capacities, weights = scale * rng.uniform(0.5, 2, links), rng.uniform(1, 3, flows)
    capacities[-1] = capacities[-2]
    routing = Routing(
        np.zeros((links, 2)), capacities, list(map(np.flatnonzero, uses.T)), weights, ""
    )
    return RateControl(routing, weights, congestion), uses.astype(float)


@pytest.mark.usefixtures("sparse")
@pytest.mark.parametrize("congestion", [0, 2])
@pytest.mark.parametrize("capacity", [1e-6, 1e-3, 1, 1e3, 1e9])
def test_the_sparse_optimum_is_that_of_cvxpy(capacity, congestion):
    congestion *= min(capacity, 1)  # so that it matters as much as the utility
    problem, uses = network(capacity, congestion)
    weights, capacities, unit = problem.weights, problem.routing.capacities, min(capacity, 1)
    y = cp.Variable(problem.users, nonneg=True)  # the rates over `capacity`
    if capacity < 1:  # a cone would lose the digits; this series is off by capacity² at most
        gain = weights @ (y - capacity / 2 * y**2)
    else:
        gain = weights @ cp.log(1 / capacity + y)
    load = (uses * (capacity / capacities)[:, None]) @ y
    gain -= congestion / unit / 2 * cp.sum_squares(load)
    maximum(gain, [y <= problem.greatest / capacity] if congestion else [load <= 1])
    theirs, ours = capacity * y.value, problem.central(0)[: problem.users, 0]

    def utility(x):
        return weights @ np.log1p(x) - congestion / 2 * ((uses @ x / capacities) ** 2).sum()

    assert utility(ours) == pytest.approx(utility(theirs), rel=1e-6, abs=0)
    np.testing.assert_allclose(ours / capacity, y.value, atol=1e-3)


@pytest.mark.parametrize("capacity", [1e-6, 1, 1e9, "mixed"])
def test_the_optimum_on_many_links_leaves_no_duality_gap(capacity):
    problem, uses = network(capacity, links=210, flows=300)
    weights, capacities = problem.weights, problem.routing.capacities
    rates, prices = np.split(problem.central(0)[:, 0], [problem.users])
    wanted = np.clip(weights / (paid := prices @ uses) - 1, 0, problem.greatest)
    bound = weights @ np.log1p(wanted) - paid @ wanted + prices @ capacities
    assert (uses @ rates / capacities).max() < 1 + 1e-9
    assert weights @ np.log1p(rates) == pytest.approx(bound, rel=1e-7, abs=0)


@pytest.mark.parametrize(("capacity", "congestion"), [(1, 0), (1e-6, 2), (1, 2), ("mixed", 2)])
def test_the_constants_on_many_links_are_the_dense_norms(capacity, congestion):
    problem, uses = network(capacity, congestion, links=210, flows=300)
    curvature = congestion * np.linalg.norm(uses / problem.routing.capacities[:, None], 2) ** 2
    found = problem.constants.M_d, problem.constants.L
    assert found == pytest.approx(
        (np.linalg.norm(uses, 2), problem.weights.max() + curvature), 1e-10
    )


@pytest.mark.parametrize("lengths", [[1], [0, 1, 2], [0.1, 0.2, 0.3, 5]])
def test_paths_are_those_of_networkx_even_in_ties(lengths):
    rng = np.random.default_rng(0)
    graph = nx.DiGraph()
    for u, v in rng.integers(40, size=(110, 2)):
        graph.add_edge(str(u), str(v), length=rng.choice(lengths))
    pairs = [(u, v) for u in graph for v in graph if rng.random() < 0.2]
    known = dict(nx.all_pairs_dijkstra_path(graph, weight="length"))
    expected = {(u, v): known[u][v] for u, v in pairs if v in known[u]}
    assert len(expected) < len(pairs)
    assert shortest_paths(graph.adj, [*pairs, ("0", "absent")]) == expected


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_large_run_seeks_the_optimum_once_and_last(kind, average, monkeypatch, tmp_path):
    keys = {"stop__max_rounds": 12, "method__average": average}
    eager, calls, central = run(FAMILIES[kind], **keys), [], RateControl.central
    monkeypatch.setattr(rate_control, "QUICK_LINKS", 0)
    monkeypatch.setattr(RateControl, "central", lambda *a: calls.append(a) or central(*a))
    plan = plan_of(FAMILIES[kind], **keys)
    plan.method.auditor(plan.problem)
    assert not calls
    lazy = run(FAMILIES[kind], tmp_path, **keys)
    assert len(calls) == 1
    assert np.isnan(lazy.history["distance"]).all()
    for result in (lazy, cochannel.resume(tmp_path)):
        for key in ("errors", "optimum", "constants", "bounds"):
            assert result.summary[key] == eager.summary[key]
        np.testing.assert_array_equal(result.solution["central"], eager.solution["central"])


def test_given_steps_keep_their_bounds_unless_the_option_says_otherwise(monkeypatch):
    monkeypatch.setattr(rate_control, "QUICK_LINKS", 0)
    base, keys = FAMILIES[KINDS[1]], {"method__step": "guaranteed", "stop__max_rounds": 5}
    usual = run(base, **keys)
    assert (usual.history["distance"] <= usual.history["lemma_1"] * (1 + 1e-9)).all()
    late = run(base, method__options={"errors": "end"}, **keys)
    assert late.summary["errors"]["distance"] == usual.history["distance"][-1]
    assert "only at the end" in late.summary["bounds"]["Lemma 1"]["verdict"]
    monkeypatch.setattr(RateControl, "central", None)
    bare = run(base, method__options={"errors": "none"}, **keys)
    assert "errors" not in bare.summary
    np.testing.assert_array_equal(bare.x, usual.x)
    with pytest.raises(cochannel.InputError, match="errors"):
        run(base, method__options={"errors": "often"})
