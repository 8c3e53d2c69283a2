"""Why a single run ended, and what to try next.

The `rule` is the stop rule, whose arrays have a row for the one trial. It tests `by_drift` where
noise or averaging lets only the mean utility settle. A span is a stretch of rounds in which all
prices were renewed and all users then updated. The method's advisor words the remedy for a symptom,
if it knows one.
"""

import numpy as np

from ...agents.methods.convergence import Symptom
from ...channels.signaling.settings import Effect
from .outcomes import WORDS, Ending, Outcome
from .rule import StopRule

REASONS = {
    Outcome.OUT_OF_BITS: "Not converged within stop.max_bits. Raise it to go further.",
    Outcome.OUT_OF_TIME: "Not converged within stop.max_seconds. Raise it to go further.",
    Outcome.OUT_OF_MILLISECONDS: "Not converged within stop.max_ms. Raise it to go further.",
    Outcome.OUT_OF_EVENTS: "The events in schedule.replay end here.",
    Outcome.DIVERGED: (
        "The utility is no longer finite. Lower method.step, raise method.tau, or check the units."
    ),
}


def ending(outcome: Outcome, rule: StopRule) -> Ending:
    """The stop rule's verdict on a single run, in words."""
    if outcome is Outcome.CONVERGED:
        reason = _why_converged(rule)
    elif outcome is not Outcome.OUT_OF_ROUNDS:
        reason = REASONS[outcome]
    elif rule.plan.problem.dynamics.moves:
        reason = "Users keep moving, so the run lasts for stop.max_rounds."
    else:
        advice = _why_it_could_not_converge(rule) or _how_far_it_got(rule)
        reason = f"Not converged within stop.max_rounds. {advice}"
    return Ending(WORDS[outcome], reason)


def _why_converged(rule: StopRule) -> str:
    if rule.plan.finishes:
        return "Every user has finished."
    if rule.resting.all_resting[0]:
        return "Every user's own change fell below stop.user_tolerance."
    if rule.by_drift:
        return "The mean utility drifts by less than stop.drift."
    return "stop.tolerance was met."


def _why_it_could_not_converge(rule: StopRule) -> str | None:
    """A cause that has nothing to do with how the utility went, if there is one."""
    plan = rule.plan
    if not rule.users.listening[0, : plan.problem.users].any():
        return "Every user has quit or crashed, so nobody can move."
    if rule.users.round < rule.faults.last_event:
        return f"Faults are scheduled up to round {rule.faults.last_event}. Allow more rounds."
    if not plan.stop.tolerance:
        return "stop.tolerance is 0, so convergence was not tested."
    if rule.by_drift and not plan.stop.drift:
        return "stop.drift is 0, so convergence was not tested."
    unfinished = int(rule.unfinished()[0].sum()) if plan.finishes else 0
    if unfinished:
        users = "1 user has" if unfinished == 1 else f"{unfinished} users have"
        return f"{users} not finished, so this is not yet the method's result. Allow more rounds."
    if plan.frame.symbols is not None and not plan.problem.dynamics.varies:
        return "More rounds cost air time: best_round in the summary says where to stop."
    return None


def _symptom(rule: StopRule) -> Symptom:
    """What keeps the utility from standing still."""
    if rule.plan.problem.dynamics.varies:
        return "varying problem"
    if rule.plan.is_random:
        return "noisy link"
    return "swings" if rule.state.trend.swings else "creeps"


def _how_far_it_got(rule: StopRule) -> str:
    """What the last test of convergence found, and the remedy."""
    plan = rule.plan
    state = rule.state
    rounds = rule.users.round
    change = state.change[0]
    if np.isnan(change):
        return _why_untested(rule)

    symptom = _symptom(rule)
    remedy = plan.method.make_advisor().remedy(symptom, rounds)
    if rule.by_drift:
        enough = rounds + state.drift.rounds_until(min(change / plan.stop.drift, 1e6))
        remedy = remedy or f"Raise stop.drift above that, or allow about {enough} rounds."
        return f"The mean utility may still drift by {change:.1e} of itself. {remedy}"
    if change < plan.stop.tolerance and state.next_judgement[0]:
        remedy = plan.method.make_advisor().remedy("creeps", rounds) or "Allow more rounds."
        return f"The utility hardly changes, but the point is not stationary. {remedy}"

    if symptom == "creeps" and plan.expected_lag >= 1:  # Momentum does not help stale prices.
        remedy = "Loss, delay and sleeping users slow a run down. Allow more rounds."
    elif symptom == "swings" and plan.link.bits < 64:
        remedy = "Raise link.bits."
    remedy = remedy or "Allow more rounds, or raise stop.tolerance."
    return f"The utility {symptom}, and the last change measured was {change:.1e}. {remedy}"


def _why_untested(rule: StopRule) -> str:
    """Why no test of convergence has had a verdict yet."""
    has_ended_a_span = rule.state.spans.began[0] > 0
    if rule.by_drift and has_ended_a_span:
        first_test = rule.users.round + rule.state.drift.rounds_until(0)
        return f"The drift is first tested at round {first_test}."
    remedy = "Allow more rounds"
    holding_back = [
        f"{section}.{key}"
        for section, link in rule.plan.link.by_kind.items()
        for key, effect in link.effects_by_key().items()
        if effect & (Effect.LOSS | Effect.DELAY)
    ]
    if holding_back:
        remedy += f", or lower {' and '.join(holding_back)}"
    return (
        "Convergence could not be tested yet: that takes fresh prices and an update from every "
        f"user. {remedy}."
    )
