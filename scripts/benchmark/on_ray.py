"""What Ray costs, and what it gains."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import cochannel
import numpy as np
from cochannel.coordinator.hosts.launch import open_host
from cochannel.coordinator.hosts.ray_session import ray_session
from cochannel.coordinator.run import Run
from cochannel.coordinator.settings import StopSettings
from common import QUALITY, Inputs, Line, Scenario, network, plan_of, run, side_by_side

ON_RAY = {"engine.kind": "ray", "engine.actors": "per-user"}


def _playing(plan: Any, host: Any) -> Any:
    endless = replace(plan, stop=StopSettings(tolerance=0, max_rounds=10**9))
    rounds = Run(endless, host).engine.rounds(0, lambda: 0.0)
    next(rounds)
    return partial(next, rounds)


def ray_rounds(inputs: Inputs) -> Iterator[Line]:
    with ray_session(None):
        import ray

        for users, carriers in ((10, 64), (50, 64), (10, 1), (50, 1)):
            plan = plan_of(network("siso", users, 2, 100), ON_RAY | {"channel.carriers": carriers})
            with open_host(plan) as host:
                actors = [slot.actor for slot in host.slots]  # type: ignore[attr-defined]

                def empty_call(actors: list[Any] = actors) -> None:
                    ray.get([actor.__ray_ready__.remote() for actor in actors], timeout=60)

                play = _playing(plan, host)
                round_, empty = side_by_side(play, empty_call, repeats=150)
                began = time.process_time()
                for _ in range(30):
                    play()
                driver = (time.process_time() - began) / 30 / users
            yield Line(
                f"Empty calls that a round costs, {users} actors, N = {carriers}",
                round_ / empty,
                f"{1e3 * round_:.1f} and {1e3 * empty:.1f} ms; the driver spends "
                f"{1e3 * driver:.2f} ms per actor",
                most=2,
            )


def packing(inputs: Inputs) -> Iterator[Line]:
    with ray_session(None):
        large = network("mimo", 1000, 3, 2) | {"record": {"every": 0}}
        plans = plan_of(large), plan_of(large, ON_RAY | {"engine.actors": 2})
        with open_host(plans[0]) as local, open_host(plans[1]) as packed:
            alone, shared = side_by_side(
                _playing(plans[0], local), _playing(plans[1], packed), repeats=25
            )
        yield Line(
            "Times faster on 2 actors, 1,000 MIMO users",
            alone / shared,
            f"{1e3 * alone:.0f} → {1e3 * shared:.0f} ms per round",
            1.5,
        )
        summary = run(network("siso", 100, 3, 2), ON_RAY).summary
        seconds = summary["seconds"]
        detail = (
            f"{summary['outcome']}; {seconds['startup']:.0f} s to start, "
            f"{1e3 * seconds['solve'] / summary['rounds']:.0f} ms per round"
        )
        yield Line("Actors in a run of 100 users", summary["engine"]["actors"], detail, 100)


def workers(inputs: Inputs) -> Iterator[Line]:
    """The whole call, with the start of its workers, on a Ray that is running."""
    study, seconds = network("mimo", 50, 2, 2) | {"sweep": {"trials": 400}}, []
    with ray_session(None):
        for count in (1, 2):
            began = time.perf_counter()
            cochannel.sweep(study, changes={"engine.kind": "ray", "sweep.workers": count})
            seconds.append(time.perf_counter() - began)
    yield Line(
        "Times faster on 2 workers than on 1",
        seconds[0] / seconds[1],
        f"{seconds[0]:.0f} → {seconds[1]:.0f} s",
        1.7,
    )


def _seconds_to_goal(changes: Scenario) -> list[float]:
    """Jacobi's mean, then that of `free`."""
    seconds: dict[str, list[float]] = {"jacobi": [], "free": []}
    for draw in range(3):
        scenario = network("siso", 8, 1.5, 100) | {"trial": draw}
        goal = QUALITY * run(scenario).utility
        for kind, times in seconds.items():
            plan = plan_of(scenario, ON_RAY | changes | {"schedule.kind": kind})
            with open_host(plan) as host:
                summary = Run(plan, host).play(partial(_reached, goal)).summary
            times.append(summary["seconds"]["solve"] if summary["utility"] >= goal else np.inf)
    return [float(np.mean(times)) for times in seconds.values()]


def straggler(inputs: Inputs) -> Iterator[Line]:
    slow = {"fault": [{"kind": "straggle", "users": [0], "seconds": 0.2}]}
    with ray_session(None):
        for name, changes in (("1 of 8 users sleeps 0.2 s", slow), ("no straggler", {})):
            jacobi, free = _seconds_to_goal(changes)
            yield Line(
                f"Times faster `free` than Jacobi, {name}",
                jacobi / free,
                f"{jacobi:.2f} → {free:.2f} s to 99.9%; 3 draws",
            )


def _reached(goal: float, row: dict[str, float]) -> bool:
    return row["utility"] >= goal
