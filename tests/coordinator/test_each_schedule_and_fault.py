"""Each schedule and each kind of fault that the product lists. These cases are never sampled."""

import typing

import pytest
from cochannel.coordinator.schedules.catalogue import SCHEDULES
from cochannel.coordinator.settings import Fault
from helpers import SISO, on_ray, run
from problems import distance_from_optimal

pytestmark = pytest.mark.xdist_group("each")
FAULT_KINDS = typing.get_args(typing.get_type_hints(Fault)["kind"])
NEED_ACTORS = ("free", "kill")


def solved(request, kind, **keys):
    if kind not in NEED_ACTORS:
        return run(SISO, stop__tolerance=1e-7, **keys)
    request.getfixturevalue("ray_running")
    return on_ray(SISO, stop__tolerance=1e-7, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(SCHEDULES.builtin))
def test_pricing_reaches_a_stationary_point_under_each_schedule(kind, request):
    times = {"schedule__compute_ms": [1, 2, 3, 5]} if kind == "timed" else {}
    result = solved(request, kind, schedule__kind=kind, **times)
    assert result.outcome == "converged"
    assert distance_from_optimal("siso", result) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAULT_KINDS)
def test_pricing_reaches_a_stationary_point_after_each_fault(kind, request):
    fault = {"kind": kind, "users": [1], "round": 3}
    if kind not in ("kill", "join"):  # those are over at once
        fault["until"] = 9
    result = solved(request, kind, fault=[fault])
    assert result.outcome == "converged"
    assert distance_from_optimal("siso", result) < 1e-4
