"""Whether a run that has settled is at a solution, and what holds it back if it is not.

This is the observer's judgement, so it costs no signaling. It can only make a run longer.
"""

from collections.abc import Mapping

from ..faults import Status
from ..plan import Plan
from ..settings import StopSettings

FAR_RESIDUAL, FAR_GAIN = 0.02, 0.001  # ten times what the papers' loosest tolerance leaves
# Under noise the iterate never rests, and an ergodic residual is partly sampling error.
FAR_RESIDUAL_IF_RANDOM, FAR_GAIN_IF_RANDOM = 0.1, 0.005
TIGHT = StopSettings().tolerance  # a tolerance above the default counts as loose


def shortfall(plan: Plan, measures: Mapping[str, float]) -> str | None:
    """How the point is far from stationary, if it is."""
    gain, residual = measures["attainable_gain"], measures["residual"]
    random = plan.problem.varies or plan.link.noisy
    if gain > (FAR_GAIN_IF_RANDOM if random else FAR_GAIN):
        return f"the utility could still rise by about {gain:.{int(gain < 0.1)}%}"
    if residual > (FAR_RESIDUAL_IF_RANDOM if plan.problem.varies else FAR_RESIDUAL):
        return f"the residual is {residual:.2g}"
    return None


def restraints(plan: Plan, status: Status, all_resting: bool = False) -> list[str]:
    """What can keep this run from a stationary point, each with its remedy."""
    link, stop = plan.link, plan.stop
    resting = all_resting or (status.resting.any() and (stop.user_tolerance or 0) > TIGHT)
    random_faults = any(
        fault.rate and fault.kind in ("crash", "partition") for fault in plan.faults
    )
    averages, random = plan.method.stochastic, plan.problem.varies or link.noisy
    loose_drift = stop.drift > StopSettings().drift
    causes = {
        "Users that have quit hold it back.": status.quit.any(),
        "A partition keeps prices from their listeners.": status.side.min() < status.side.max(),
        "Faults keep striking at random.": random_faults,
        "Users stop early: lower stop.user_tolerance.": resting,
        "Prices are quantised: raise link.bits.": link.bits < 64,
        "Small changes in prices are not sent: lower link.threshold.": link.threshold,
        "Some prices are ignored: lower link.cutoff_db.": link.cutoff_db is not None,
        "The link is noisy.": link.noisy,
        "The averages need longer: lower stop.drift.": averages and (random or loose_drift),
        "The method does not average what is random.": random and not averages,
        "The tolerance is loose: lower stop.tolerance.": stop.tolerance > TIGHT and not plan.noisy,
    }
    return [cause for cause, holds in causes.items() if holds]


def unsolved_warning(how: str, causes: list[str]) -> str:
    why = " ".join(causes) or "The method cannot leave this point: try another."
    return f"The run has settled, but not at a stationary point: {how}. {why}"
