"""Measure the figures of docs/performance.md. Run it on an idle machine:

.venv/bin/python scripts/benchmark [NAME...]
"""

import argparse
from pathlib import Path

import antennas
import claims
import cliffs
import compact
import files
import floors
import on_ray
import quality
import regions
import sample
import speed
import trials
import wired
from cochannel.core.kernel_loading import always_use_kernels
from common import AbsentError, Inputs, Line
from threadpoolctl import threadpool_limits

STUDIES = (
    *(trials.lossy_trials, antennas.downlink, antennas.mimo_runs, trials.many_runs),
    *(cliffs.cliffs, cliffs.stacks, antennas.per_antenna),
    *(wired.rate_control, on_ray.ray_rounds, antennas.tables),
)
OTHERS = (
    *(quality.rounds, quality.bits, compact.compact, quality.optima),
    *(speed.one_run, speed.conic, speed.scale, on_ray.packing, on_ray.workers, on_ray.straggler),
    *(regions.regions, regions.million, files.files, floors.floors, sample.sample),
)
CLAIMS = (claims.codec_claim, claims.speed_claim, claims.net_rate_claim, claims.moving_claim)
BENCHMARKS = {work.__name__.replace("_", "-"): [work] for work in (*STUDIES, *OTHERS, *CLAIMS)}
BENCHMARKS |= {
    "studies": list(STUDIES),
    "claims": list(CLAIMS),
    "all": [*STUDIES, *OTHERS, *CLAIMS],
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
    parser.add_argument("names", nargs="*", help=f"of {', '.join(BENCHMARKS)}")
    parser.add_argument("--data", type=Path, default=beside / "data", help="the measured data sets")
    parser.add_argument("--quick", action="store_true", help="few draws, for claims and floors")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark '{unknown.pop()}'")
    threadpool_limits(1)
    always_use_kernels()  # The figures are those of a process that has warmed up.
    print("| Measure | Result | Target | Detail |\n|---|---|---|---|")
    for work in (work for name in arguments.names or ["all"] for work in BENCHMARKS[name]):
        try:
            for line in work(Inputs(arguments.data, arguments.quick)):
                print(row(line), flush=True)
        except AbsentError as error:
            print(f"| {work.__name__} | skipped | | {error} |")


main()
