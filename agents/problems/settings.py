"""The `[problem]` section."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from ...core.keys import Numbers, Section, key, named_key
from .catalogue import DEFAULT_KIND, PROBLEMS

if TYPE_CHECKING:
    KindName = str
else:  # A scenario is checked against the catalogue, which a type checker cannot read.
    KindName = Literal[tuple(PROBLEMS.builtin)]


@dataclass(frozen=True)
class Constraint(Section):
    """A limit besides the budget. Repeat the table for more."""

    kind: Literal["linear", "null", "shaping", "peak", "per-antenna"]
    matrix: Numbers = key(
        None,
        "For `linear` (SISO) it is W [limits, carrier] of W p ≤ limit. For `null` it is U of Uᴴ "
        "Q = 0, for `shaping` G of tr(Gᴴ Q G) ≤ limit, and for `peak` F of λ_max(Fᴴ Q F) ≤ "
        'limit. These three have a row for each transmit antenna, and entries such as "1+2i". '
        "You can also name a file that holds the matrix.",
    )
    limit: Numbers = key(None, "The limit: one value, one per row of W, or one per antenna.")
    users: tuple[int, ...] | None = key(None, "The users that it binds. By default it binds all.")


@dataclass(frozen=True)
class ProblemSettings(Section):
    """What is maximised. Powers are linear, in watts wherever dBm is used too."""

    kind: KindName = key(DEFAULT_KIND, "The kind of network.")
    power: Numbers = key(
        None,
        "Each user's power budget over all carriers: one value, or one per user. The default is 1.",
    )
    power_dbm: Numbers = key(None, "The power budget in dBm.")
    noise: Numbers = key(
        None,
        "The noise power on each carrier or antenna: one value, one per receiver, or a table. "
        "The default is 1.",
    )
    noise_dbm: Numbers = key(None, "The noise power in dBm.")
    noise_covariance: Numbers = key(
        None, "Coloured noise for the MIMO kinds: one matrix, or one per receiver."
    )
    gap_db: float | None = named_key(
        None,
        "The SNR gap in dB on `siso`, `mimo` and `uplink`, for rates of log(1 + SINR/gap). The "
        "default is 0.",
        ge=0,
        le=100,
    )
    bandwidth: float | None = named_key(
        None,
        "The bandwidth in hertz over all carriers. With it, results have the `throughput` in "
        "bit/s.",
        gt=0,
        le=1e15,
    )
    weights: Numbers = key(
        None,
        "The weight of each user's utility. The default is 1. Under `rate-profile` these are "
        "the shares of the rate, and under `rate-control` they multiply the flows' weights.",
    )
    utility: Any = key(
        None,
        "It is `sum-rate`, `proportional-fair` (Σ log r), `harmonic-mean` (−Σ 1/r), "
        "`geometric-mean` (Σ log(1 + r)), `energy-efficiency` (Σ r/(power + circuit power)), or "
        "on `broadcast` also `rate-profile`. It can be your own `Utility`, or its "
        "`file.py:name`. The default is `sum-rate`, but on `broadcast` it is `rate-profile` "
        "unless the method that you name cannot solve that.",
    )
    circuit_power: Numbers = named_key(
        None,
        "The watts that a user consumes besides what it transmits, for `energy-efficiency`: one "
        "value, or one per user.",
    )
    mask: Numbers = key(
        None, "The most power on each SISO carrier: one value, one per user, or a table."
    )
    constraint: tuple[Constraint, ...] = key((), "See `[[problem.constraint]]`.")
    projection: Any = named_key(
        None,
        "A further convex set for each MIMO user's covariance, given as a function `project(Q, "
        "user)` or its `file.py:name`. The function returns the nearest point of the set.",
    )
    min_rate: Numbers = key(None, "The least rate in nats on `siso`: one value, or one per user.")
    congestion: float | None = key(
        None,
        "On `rate-control`, each link costs this/2·(load/capacity)², and capacities no longer "
        "bind.",
        ge=1e-100,
        le=1e100,
    )
    code: Any = key(
        None, "The `custom` problem: its `file.py:name`, which is run, or from Python the object."
    )
