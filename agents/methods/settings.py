"""The `[method]` section of a scenario.

Most of its keys are options of only some methods, which declare attributes of the same names.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from annotated_types import Ge, Le

from ...core.keys import MOST_COUNT, Numbers, Section, key, named_key

MATCHED = "matched"  # This value of `method.start` names no file, but asks for matched beams.
# A pair (a, b) gives the steps a/(t + offset)^b.
PowerLaw = tuple[Annotated[float, Le(1e30)], Annotated[float, Le(10)]]
Rule = Literal["decay", "ratio", "ratio-sqrt", "ratio-log", "ratio-log-sqrt"]
Weight = Annotated[float, Ge(0), Le(1e100)]


@dataclass(frozen=True)
class MethodSettings(Section):
    """What each user does. An unset key takes the method's own default: see methods.md."""

    name: Any = key(
        None,
        "A built-in method, or your own as `file.py:name` or as the object. The default is "
        "`pricing`. It is `inner-sca` for a rate profile, minimum rates and nonconvex "
        "constraints, and `primal-dual` or `projection` for shared resources.",
    )
    options: dict[str, object] | None = named_key(
        None,
        "The options of a baseline, such as `power_floor`, or those that your own method declares.",
    )
    start: Numbers = named_key(
        None,
        "The first strategy, shaped like `x` in solution.npz, or a file that holds it. On the "
        "MIMO kinds, `matched` starts each user from beams that are matched to its own "
        "channels. The default is uniform power.",
    )
    step: Numbers = key(
        None,
        "The first step γ, in (0, 1], or the constant step of a projection method: one value, "
        "or one per user. `guaranteed` picks a constant step that the method's theorem covers. "
        "The default is 1 for most methods.",
    )
    rule: Rule = key(
        "decay",
        "`decay` is rule (19), γ ← γ(1 − decay·γ). `ratio` is rule (20), "
        "γ ← (γ + alpha)/(1 + beta·n). With `log`, (log n)^alpha takes the place of alpha, and "
        "with `sqrt`, beta·√n takes that of beta·n.",
    )
    decay: float | None = key(
        None,
        "How fast the step falls. The default is 0.01 for `pricing`, and 0 keeps the step "
        "constant.",
        ge=0,
        lt=1,
    )
    alpha: float = key(0.001, "The α of the `ratio` rules.", gt=0, lt=1)
    beta: float = key(0.001, "The β of the `ratio` rules. It must be at least `alpha`.", gt=0, lt=1)
    tau: Weight | list[float] | None = key(
        None,
        "The weight of the proximal term, which is τ/2·‖Δ‖² on real strategies and τ·‖Δ‖² on "
        "complex ones: one value, or one per user. The default is 0 for `pricing`.",
    )
    lipschitz: float | None = named_key(
        None,
        "A Lipschitz constant of the sum utility's gradient, for a constant step. By default it "
        "is derived from the channels.",
        gt=0,
        le=1e100,
    )
    accuracy: float | None = key(
        None,
        "Each response is solved only to this times γ, relative to its size. The default of 0 "
        "is exact. With an inner loop it is the share of the possible gain that the loop may "
        "leave, 0.5 by default.",
        ge=0,
        le=1e100,
    )
    accelerate: bool = key(False, "Adds momentum with a safeguard to `pricing` and `wmmse`.")
    starts: int = key(
        1,
        "Run from this many starts, and keep the best feasible result.",
        ge=1,
        le=MOST_COUNT,
    )
    gamma: PowerLaw | None = key(
        None, "For the stochastic methods, [a, b] gives the step γ = a/(t + 2)^b."
    )
    rho: PowerLaw | None = key(
        None, "For the stochastic methods, [a, b] gives the averaging weight ρ = a/(t + 2)^b."
    )
    offset: float = named_key(
        2.0, "It takes the place of the 2 in `gamma` and `rho`, so 0 gives a/t^b.", ge=0, le=1e18
    )
    balance: bool | None = named_key(
        None,
        "Whether the projection methods adapt how their own steps are split between users and "
        "resources. The default is true. False sends less, but serves only capacities near 1.",
    )
    average: bool = named_key(
        False,
        "Whether the result of a projection method is each user's running average, and not its "
        "last iterate.",
    )
    errors: Literal["rounds", "end", "none"] | None = named_key(
        None,
        "It says when a projection method seeks the central solution behind its true errors. "
        "The default is `rounds`, but `end` on a large network.",
    )
    dual_step: float | None = key(
        None,
        "The constant step of the prices under `primal-dual`. By default each link sets its own.",
        gt=0,
        le=1e100,
    )
    regularization: float | None = key(
        None,
        "The weight ε of `primal-dual`. The default is 0 with its own steps. With given steps "
        "it lets a link pass its capacity by at most 0.1%.",
        gt=0,
        le=1e100,
    )
    approximation: Literal[1, 2] = key(
        2, "For `inner-sca` on `broadcast`, 1 is the DC approximation and 2 is the Lipschitz one."
    )
    central: bool = key(False, "Solve approximation 1 with a conic solver instead of by ADMM.")
    inner_rounds: int | None = key(
        None,
        "The most rounds that one inner loop may take. The default is 50, and 200 under ADMM. "
        "It is 1 for `scale` on changing channels.",
        ge=1,
    )
    repair: bool = key(
        False, "Whether `inner-sca` first looks for a feasible point if the start is not feasible."
    )
    decomposition: Literal["dual", "primal"] = named_key(
        "dual",
        "The inner loop of `inner-sca` either prices the shared constraints (`dual`) or divides "
        "their slack (`primal`).",
    )
    solve_private: bool = named_key(
        True,
        "Whether a user of `inner-sca` keeps its private constraints by itself. False sends "
        "them through the inner loop too.",
    )
    tau_r: float | None = named_key(
        None,
        "The proximal weight τ_R of `inner-sca` on `broadcast`. The default is 0.",
        ge=0,
        le=1e100,
    )
    tau_q: float | None = named_key(
        None,
        "The proximal weight τ_Q of `inner-sca` on `broadcast`. The default is 0.",
        ge=0,
        le=1e100,
    )
