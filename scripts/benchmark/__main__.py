"""Measure the figures of docs/performance.md. Run it on an idle machine:

.venv/bin/python scripts/benchmark [NAME...]
"""

import argparse
from pathlib import Path

import compact
import on_ray
import quality
import speed
from common import AbsentError, Inputs, Line
from threadpoolctl import threadpool_limits

BENCHMARKS = {
    work.__name__.replace("_", "-"): work
    for work in (
        *(quality.rounds, quality.bits, compact.compact, quality.optima),
        *(speed.one_run, speed.many_runs, speed.conic, speed.scale),
        *(on_ray.ray_rounds, on_ray.workers, on_ray.straggler),
    )
}


def row(line: Line) -> str:
    limits = [f"{sign} {limit:g}" for sign, limit in (("≥", line.least), ("≤", line.most)) if limit]
    met = (line.least or line.value) <= line.value <= (line.most or line.value)
    value = f"{line.value:.4f}" if 0 < abs(line.value - 1) < 0.02 else f"{line.value:.3g}"
    return (
        f"| {line.name} | {value} | {', '.join(limits)}{'' if met else ' (missed)'} | "
        f"{line.detail} |"
    )


def main() -> None:
    beside = Path(__file__).resolve().parents[3] / "shared"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; unset, all")
    parser.add_argument("--data", type=Path, default=beside / "data", help="the measured data sets")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark '{unknown.pop()}'")
    threadpool_limits(1)
    print("| Measure | Result | Target | Detail |\n|---|---|---|---|")
    for name in arguments.names or BENCHMARKS:
        try:
            for line in BENCHMARKS[name](Inputs(arguments.data)):
                print(row(line), flush=True)
        except AbsentError as error:
            print(f"| {name} | skipped | | {error} |")


main()
