"""Run by test_cluster.py: a real two-node cluster on loopback, which loses a node in mid-run."""

import json
import os
import sys
from pathlib import Path

import cochannel
import numpy as np
import psutil
import ray
from cochannel.coordinator.hosts.launch import open_host
from cochannel.coordinator.run import Run
from helpers import SISO, all_gone, plan_of, run, wait_for
from ray.cluster_utils import Cluster

KEYS = {"link__loss": 0.3, "stop__tolerance": 0, "stop__max_rounds": 80}
small = {"object_store_memory": 100_000_000, "num_gpus": 0}
cluster = Cluster(
    initialize_head=True, head_node_args={"num_cpus": 1, "include_dashboard": False, **small}
)
try:
    second = cluster.add_node(num_cpus=1, **small)
    os.environ["RAY_ADDRESS"] = cluster.address
    joined = {"engine__kind": "ray"}
    plan, facts = plan_of(SISO, **joined, **KEYS), {}
    draws = Path(sys.argv[1]).with_name("draws.npy")
    np.save(draws, np.arange(1.0, 7).reshape(6, 1, 1))
    study = {
        "channel": {"file": draws, "axes": "draw rx tx"},
        "stop": {"compare": True},
        "sweep": {"trials": 6},
    }
    swept = cochannel.sweep(study, changes={"engine.address": cluster.address})
    facts["swept"] = swept.trials["utility"].tolist()
    with open_host(plan) as host:
        where = [
            slot.actor.__ray_call__.remote(lambda _: ray.get_runtime_context().get_node_id())
            for slot in host.slots
        ]
        facts["on_second"] = ray.get(where).count(second.node_id)

        def lose_a_node(row):
            if row["round"] == 40:
                there = [psutil.Process(s.pid) for s in host.slots if s.node == second.node_id]
                cluster.remove_node(second, allow_graceful=False)
                wait_for(lambda: all_gone(there))  # they outlive their node by a moment

        facts["summary"] = Run(plan, host).play(lose_a_node).summary
    try:
        run(SISO, channel__users=400, engine__actors="per-user", **joined)
    except cochannel.InputError as error:
        facts["refusal"] = str(error)
    with open(sys.argv[1], "w") as file:
        json.dump(facts | {"undisturbed": run(SISO, **KEYS).summary}, file)
finally:
    cluster.shutdown()
