"""How a run can end, and what to try next."""

from typing import Literal, NamedTuple

import numpy as np

from ...agents.protocol import Symptom
from ..descent import Descent

# One start of several can be "stuck". If that is the best, the run has failed.
Outcome = Literal["converged", "max-rounds", "budget", "diverged", "interrupted", "failed", "stuck"]
BROKEN_OFF = ("failed", "interrupted")  # such a run has not ended, and can be resumed


class Ending(NamedTuple):
    outcome: Outcome
    reason: str


def converged(descent: Descent) -> Ending:
    if descent.all_resting:
        return Ending("converged", "Every user's own change fell below stop.user_tolerance.")
    if descent.plan.noisy:
        return Ending("converged", "The mean utility drifts by less than stop.drift.")
    return Ending("converged", "stop.tolerance was met.")


def _symptom(descent: Descent) -> Symptom:
    if descent.plan.problem.varies:
        return "varying problem"
    if descent.plan.link.noisy:
        return "noisy link"
    return "swings" if descent.trend.swings else "creeps"


def _advice(descent: Descent) -> str:
    plan, rounds = descent.plan, descent.round
    if not descent.exchange.listening[: plan.problem.users].any():
        return "Every user has quit or crashed, so nobody can move."
    if rounds < descent.faults.last_event:
        return (
            f"Faults are scheduled up to round {descent.faults.last_event}: allow more than that."
        )
    if not plan.stop.tolerance or (plan.noisy and not plan.stop.drift):
        return f"stop.{'drift' if plan.stop.tolerance else 'tolerance'} is 0, so none was sought."
    symptom = _symptom(descent)
    remedy = plan.method.remedy(symptom, rounds)
    if plan.noisy and descent.change is not None:
        enough = rounds + descent.drift.rounds_until(min(descent.change / plan.stop.drift, 1e6))
        remedy = remedy or f"Raise stop.drift above that, or allow about {enough} rounds."
        return f"The mean utility may still drift by {descent.change:.1e} of itself. {remedy}"
    if plan.noisy and descent.spans.began:
        return f"The drift is first tested at round {rounds + descent.drift.rounds_until(0)}."
    if descent.change is None:
        link = np.any(plan.link.loss) or plan.link.delays[1]
        return (
            "Convergence could not be tested yet: that takes fresh prices and an update from every "
            f"user. Allow more rounds{', or lower link.loss and link.delay' if link else ''}."
        )
    if descent.change < plan.stop.tolerance and descent.next_check:
        found = "The utility hardly changes, but the point is not stationary."
        return f"{found} {plan.method.remedy('creeps', rounds) or 'Allow more rounds.'}"
    found = f"The utility {symptom}, and the last test found {descent.change:.1e}."
    if plan.expected_lag() >= 1 and symptom == "creeps":  # momentum does not help stale prices
        remedy = "Loss, delay and sleep multiply the rounds that it takes: allow more."
    if plan.link.bits < 64 and symptom == "swings":
        remedy = "Raise link.bits."
    return f"{found} {remedy or 'Allow more rounds, or raise stop.tolerance.'}"


def out_of_rounds(descent: Descent) -> Ending:
    return Ending("max-rounds", f"Not converged within stop.max_rounds. {_advice(descent)}")


def over_budget(key: str) -> Ending:
    return Ending("budget", f"Not converged within {key}. Raise it to go further.")


DIVERGED = Ending(
    "diverged",
    "The utility is no longer finite. Lower method.step, raise method.tau, or check the units.",
)
COLLAPSED = Ending(
    "diverged",
    "A rate has collapsed to nothing, where this utility has no lower bound. Lower method.step, or "
    "use the default method.",
)
INTERRUPTED = Ending("interrupted", "Stopped on request. `cochannel resume` goes on from here.")
