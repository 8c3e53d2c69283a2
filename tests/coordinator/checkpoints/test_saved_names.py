"""A piece of saved state that is renamed or missing stops a restore, and is never skipped."""

import copy

import cochannel
import pytest
from cochannel.channels.signaling.routed_link import RoutedLink
from cochannel.coordinator.checkpoints.files import Checkpoints
from cochannel.coordinator.hosts.local import LocalHost
from cochannel.coordinator.run import Run
from helpers import SISO, plan_of, run
from problems import FAMILIES
from stored_folders import unpack

# What these tables hold is a run's data, such as the columns of a row, and no declared state.
DATA = {"row", "observed", "deliveries", "figures", "audit", "audit_arrays", "last_row"}
DATA |= {"void", "last"}  # An auditor keeps its columns in these.
TROUBLE = {
    "link": {"loss": 0.3, "burst": 2, "delay": [1, 2], "latency_ms": 1, "control": {"loss": 0.2}},
    "frame__symbols": 1000,
    "schedule__kind": "async",
    "method__accelerate": True,
    "method__starts": 2,
    "fault": [{"kind": "crash", "users": [1], "round": 2}],
}
CASES = {
    "impaired": (SISO, TROUBLE),
    "sounding": (SISO, {"method__name": "greedy"}),
    "timed": (SISO, {"schedule__kind": "timed", "schedule__compute_ms": 1}),
    "audited": (FAMILIES["rate-control with capacities"], {}),
    "inner loop": (FAMILIES["rate profile"], {}),
}


def paths_in(tree, path=()):
    """The path of every name, at any depth. Of a list of tables, the first stands for all."""
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        yield from paths_in(tree[0], (*path, 0))
    elif isinstance(tree, dict):
        for name, part in tree.items():
            yield (*path, name)
            if name not in DATA:
                yield from paths_in(part, (*path, name))


def table_at(tree, path):
    for name in path[:-1]:
        tree = tree[name]
    return tree


@pytest.mark.parametrize("change", ["removed", "renamed"])
@pytest.mark.parametrize(("base", "keys"), CASES.values(), ids=CASES)
def test_every_saved_name_is_needed(base, keys, change, tmp_path):
    keys = keys | {"stop__max_rounds": 3}
    run(base, tmp_path, **keys)
    saved, plan = Checkpoints(tmp_path / "checkpoints").newest()[0]["run"], plan_of(base, **keys)
    Run(plan, LocalHost(plan)).restore_from(copy.deepcopy(saved))
    paths = list(paths_in(saved))
    assert len(paths) > 100
    for path in paths:
        table = table_at(saved, path)
        value = table.pop(path[-1])
        if change == "renamed":
            table["another name"] = value
        with pytest.raises(cochannel.InputError, match=r"checkpoint: .* (lacks|holds) '"):
            Run(plan, LocalHost(plan)).restore_from(saved)
        table.pop("another name", None)
        table[path[-1]] = value


def test_a_part_that_the_code_has_renamed_stops_new_and_old_folders(tmp_path, monkeypatch):
    run(SISO, tmp_path / "new", stop__max_rounds=2)
    old = unpack(2, tmp_path / "old") / "pricing on siso"
    parts = RoutedLink.stateful_parts

    def renamed(link):
        return {name.replace("encoders", "coders"): part for name, part in parts(link).items()}

    monkeypatch.setattr(RoutedLink, "stateful_parts", renamed)
    with pytest.raises(cochannel.InputError, match="RoutedLink lacks 'coders'"):
        cochannel.resume(tmp_path / "new", changes={"stop.max_rounds": 9})
    with pytest.raises(KeyError, match="encoders"):  # The migration has to follow the code.
        cochannel.resume(old, changes={"stop.max_rounds": 9})
