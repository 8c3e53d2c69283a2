"""How a run can end, and what to try next."""

from typing import Literal, NamedTuple

from .descent import Descent

Outcome = Literal["converged", "max-rounds", "budget", "diverged", "interrupted", "failed"]
BROKEN_OFF = ("failed", "interrupted")  # such a run has not ended, and can be resumed


class Ending(NamedTuple):
    outcome: Outcome
    reason: str


def converged(descent: Descent) -> Ending:
    if descent.all_retired:
        return Ending("converged", "Every user's own change fell below stop.user_tolerance.")
    if descent.plan.noisy:
        return Ending("converged", "The mean utility drifts by less than stop.drift.")
    return Ending("converged", "stop.tolerance was met.")


def out_of_rounds(descent: Descent) -> Ending:
    plan = descent.plan
    if not descent.exchange.able[: plan.problem.users].any():
        advice = "Every user has quit or crashed, so nobody can move."
    elif descent.round < descent.faults.last_event:
        advice = f"Faults are scheduled up to round {descent.faults.last_event}: allow that many."
    elif descent.change is None:
        advice = (
            "Convergence could not be tested yet: that takes fresh prices and an update from every "
            "user. Allow more rounds, or lower link.loss and link.delay."
        )
    elif plan.noisy:
        advice = (
            f"The mean utility may still drift by {descent.change:.1e} of itself. Allow "
            "more rounds "
            "or raise stop.drift; under noise, use a stochastic or robust method."
        )
    else:
        advice = (
            f"The last test found {descent.change:.1e}. Allow more rounds or raise stop.tolerance."
        )
        if "decay" in plan.method.defaults:
            advice += " If the utility swings, raise method.decay; if it creeps, lower it."
    return Ending("max-rounds", f"Not converged within stop.max_rounds. {advice}")


def over_budget(key: str) -> Ending:
    return Ending("budget", f"Not converged within {key}. Raise it to go further.")


DIVERGED = Ending(
    "diverged",
    "The utility is no longer finite. Lower method.step, raise method.tau, or check the units.",
)
INTERRUPTED = Ending("interrupted", "Stopped on request. `cochannel resume` goes on from here.")
