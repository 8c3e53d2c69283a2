"""Changing what a user cannot know changes nothing that it computes.

User 0's calls are recorded in a real run. They are then put to user 0 of another network, in which
everything that belongs to another user is different. Only what docs/methods.md lists as agreed
before a run stays the same.
"""

import copy
from dataclasses import replace

import cochannel
import numpy as np
import own_parts
import pytest
from cochannel.agents.batch import Batch
from cochannel.agents.calls import Composed, UpdateAnswer
from cochannel.agents.problems.custom.problem import DefinedProblem
from cochannel.coordinator.hosts.base import groups_ending_at
from cochannel.coordinator.hosts.local import LocalHost
from cochannel.coordinator.run import Run
from helpers import gaussian, plan_of, scenario
from problems import COSTS, FAMILIES, FITS, TERMS

OWN = [(own_parts.Pricing, "siso"), (own_parts.MatrixPricing, "mimo"), (own_parts.Ascent, "siso")]
OWN += [(own_parts.CellGradient, "broadcast")]
AGREE_ON_WEIGHTS = ("dc", "inner-sca")
CASES = [(name, family, {}) for name, family in FITS + OWN]
CASES += [("pricing", family, {"method__accelerate": True}) for family in ("siso", "mimo")]
CASES += [("full-power", "siso", {}), ("pricing", "mimo", {"channel__estimate_error": 0.1})]
CASES += [(name, "siso", {}) for name in ("greedy", "fplinq", "itlinq", "flashlinq")]
CASES += [("random", family, {}) for family in ("siso", "mimo", "mac", "broadcast")]
CASES += [("foschini-miljanic", "siso", {"method__options": {"target_db": -3}})]
CASES += [(name, "mimo", {}) for name in ("mrt", "zf", "mmse", "slnr")]
CASES += [("wmmse", family, {"method__accelerate": True}) for family in ("siso", "broadcast")]
CASES += [("inner-sca", "rate profile", {"method__approximation": 1})]


def radio_networks(base, changed_user, name):
    """The same but for one user's outgoing channels, budget, and weight."""
    drawn, problem = cochannel.draw(base), base["problem"]
    array = "gains" if "gains" in drawn else "H"
    rng, values = np.random.default_rng(1), drawn[array].copy()
    own = values[changed_user] if problem.get("kind") == "mac" else values[:, changed_user]
    own *= 1 + 0.01 * (rng.random(own.shape) if array == "gains" else gaussian(rng, *own.shape))
    users = len(values) if problem.get("kind") == "mac" else values.shape[1]
    more = 1 - 0.02 * (np.arange(users) == changed_user)
    keys = {"power": problem["power"] * more}
    if problem.get("kind", "siso") in ("siso", "mimo") and name not in AGREE_ON_WEIGHTS:
        keys["weights"] = problem.get("weights", 1) * more
    cell = {"cell": drawn["cell"]} if "cell" in drawn else {}
    return [
        {"problem": problem | extra, "channel": {array: channels} | cell}
        for channels, extra in ((drawn[array], {}), (values, keys))
    ]


def other_networks(base, changed_user, name):
    """The same but for one user's own utility."""
    problem = base["problem"]
    if problem["kind"] == "rate-control":
        weights = 1 - 0.3 * (np.arange(plan_of(base).problem.users) == changed_user)
        return base, scenario(base, problem__weights=weights)
    code = problem["code"]
    if isinstance(code, cochannel.AggregateProblem):
        old, costs = COSTS[changed_user], list(COSTS)
        costs[changed_user] = cochannel.Term(
            lambda y: old.value(y + 0.05), lambda y: old.gradient(y + 0.05)
        )
        changed = replace(code, costs=costs)
    else:
        old, terms = TERMS[changed_user], list(TERMS)
        terms[changed_user] = cochannel.Term(
            lambda x: 1.2 * old.value(x), lambda x, i: 1.2 * old.gradient(x, i)
        )
        changed = replace(code, terms=terms)
    return base, scenario(base, problem__code=changed)


def with_units_of(plan, other):
    """A custom problem's units are sampled from the whole of it, and agreed before a run."""
    if isinstance(other.problem, DefinedProblem):
        other.problem.curvatures = plan.problem.curvatures
    else:
        other.problem._scales = plan.problem._scales
        vars(other.problem).pop("_steps", None)
    return replace(other, method=plan.method)


def calls_to_user_0(plan):
    host, calls = LocalHost(plan, groups_ending_at(range(1, plan.problem.nodes + 1))), []
    submit = host.submit

    def recording(group, name, *arguments):
        if group == 0:
            calls.append((name, copy.deepcopy(arguments)))
        submit(group, name, *arguments)

    host.submit = recording
    Run(plan, host).play()
    return calls


def computed_by_user_0(plan, calls):
    batch, numbers = Batch(plan.problem.local(slice(0, 1)), plan.method, plan.script.uses), []
    for name, arguments in calls:
        answer = getattr(batch, name)(*arguments)
        if isinstance(answer, UpdateAnswer):
            parts = [answer.air, answer.observed["x"]]
        elif isinstance(answer, Composed):
            parts = [answer.values]
        else:
            parts = [answer.messages.values, answer.reports]
        numbers += map(np.ravel, parts)
    return np.concatenate(numbers)


@pytest.mark.parametrize(("name", "family", "keys"), CASES)
def test_a_user_computes_from_its_own_data_and_its_messages_alone(name, family, keys):
    base = FAMILIES[family]
    networks = radio_networks if "model" in base.get("channel", {}) else other_networks
    keys = keys | {"method__name": name, "stop__max_rounds": 8, "record__every": 0}
    plan, others_changed = (plan_of(one, **keys) for one in networks(base, 1, name))
    own_changed = plan_of(networks(base, 0, name)[1], **keys)
    if plan.problem.kind == "custom":
        others_changed = with_units_of(plan, others_changed)
    calls = calls_to_user_0(plan)
    assert len(calls) > 3
    computed = computed_by_user_0(plan, calls)
    np.testing.assert_array_equal(computed, computed_by_user_0(others_changed, calls))
    assert not np.array_equal(computed, computed_by_user_0(own_changed, calls))
