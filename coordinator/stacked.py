"""Many small trials as one batch: Jacobi rounds on a perfect link, with a stop rule for each trial.

The agents and the frames are those of any run, and each trial comes out as it would alone.
"""

from typing import Any

import numpy as np

from ..agents.batch import Batch, Turn
from ..channels.signaling.frames import COORDINATOR, Frame, Traffic, carry, notice
from ..channels.signaling.ledger import COLUMNS, Ledger
from ..channels.signaling.prices import Prices
from ..channels.signaling.settings import LinkSettings
from ..core.arrays import Array
from .plan import Plan
from .stopping import stationarity
from .stopping.convergence import utility_unit

STACKABLE = ("siso", "mimo")
STACK_BYTES = 2_000_000  # of channels, so that a stack stays in cache
SMALL = 8  # trials that must fit in a stack for it to pay


def stack_size(plan: Plan) -> int:
    """The trials that go into one stack; 0 if this plan's cannot be stacked."""
    problem: Any = plan.problem
    method, stop = plan.method, plan.stop
    if problem.family not in STACKABLE or not method.stackable or method.settings.starts > 1:
        return 0
    plain = (
        problem.network.links is None
        and problem.data.utility.linear
        and not problem.data.limits.general()
    )
    limited = stop.max_bits or stop.max_seconds or stop.user_tolerance or stop.compare
    disturbed = (
        plan.noisy or plan.faults or plan.schedule.kind != "jacobi" or np.any(plan.link.loss)
    )
    perfect = not disturbed and all(
        np.array_equal(v, getattr(plan.link, k)) for k, v in vars(LinkSettings()).items()
    )
    size = STACK_BYTES // problem.network.values.nbytes
    return size if plain and perfect and not limited and size >= SMALL else 0


def _one_trials_share(traffic: list[Traffic], users: int) -> Array:
    """Every trial sends the same in a round."""
    ledger = Ledger(users)
    ledger.add(*(sent._replace(senders=sent.senders[:users]) for sent in traffic))
    return np.array(ledger.current)


def play_stacked(plan: Plan, channels: Array) -> dict[str, Array]:
    """The columns of trials.csv, for channels [trial, ...] of the shape of the plan's.

    The column "whole" is false for a trial that has to be run alone instead.
    """
    problem: Any = plan.problem
    users, trials, everyone = problem.users, len(channels), problem.stacked(channels)
    batch, coordinator = Batch(everyone, plan.method), np.array([COORDINATOR])
    emission = batch.begin(0)
    traffic: list[Traffic] = []
    solution, playing = emission.shown["x"].copy(), np.arange(trials)
    rounds, converged = np.full(trials, -1), np.zeros(trials, bool)
    first, last, costs = np.zeros(trials), np.full(trials, np.inf), []
    for round_ in range(plan.stop.max_rounds + 1):
        senders = batch.local.nodes
        measured, measurements = carry(Frame.MEASUREMENT, senders, round_, emission.air[0])
        quote = batch.measure(measured)
        reports, reported = carry(Frame.REPORT, senders, round_, quote.reports)
        if round_ < 2:
            costs.append(_one_trials_share([*traffic, measurements, reported], users))
        utility = reports.reshape(-1, users).sum(1)
        first = utility if round_ == 0 else first
        unit = utility_unit(problem.mean_weight, np.maximum(utility, first[playing]))
        settled = np.abs(utility - last[playing]) / unit < plan.stop.tolerance
        ending = (settled | ~np.isfinite(utility) | (round_ == plan.stop.max_rounds)) & (
            rounds[playing] < 0
        )
        last[playing], ended = utility, playing[ending]
        rounds[ended], converged[ended] = round_, settled[ending]
        shape = (-1, users, *solution.shape[1:])
        solution.reshape(shape)[ended] = emission.shown["x"].reshape(shape)[ending]
        going, prices = rounds[playing] < 0, quote.prices
        if not going.any():
            break
        if going.mean() < 0.6:  # until then, dropping the finished trials costs more than it saves
            rows = np.repeat(going, users).nonzero()[0]
            batch, playing, prices = batch.take(rows), playing[going], prices[rows]
        traffic = [notice(Frame.TURN, coordinator, round_ + 1)]
        if prices.size:
            prices, quoted = carry(Frame.PRICE, batch.local.nodes, round_ + 1, prices)
            traffic.append(quoted)
        all_ = np.ones(batch.size, bool)
        emission = batch.respond(Turn(Prices(prices), all_, all_, all_, None, round_ + 1, 0))
    stop = _one_trials_share([notice(Frame.STOP, coordinator, 0)], users)
    signaling = costs[0] + stop + rounds[:, None] * costs[-1]
    table = {
        "outcome": np.where(converged, "converged", "max-rounds"),
        "rounds": rounds,
        "updates": rounds * users,
    }
    measures = _measures(plan, everyone, solution)
    warnings, whole = _judged(plan, measures["residual"], measures.pop("gain"), converged)
    # A price that nobody needs is not sent, so such a trial's bill differs from the others'.
    heard = channels.any(tuple(range(3, channels.ndim))) & ~np.eye(users, dtype=bool)
    whole &= np.all(np.any(heard, 2), 1)
    table |= {name: measures.pop(name) for name in ("utility", "residual", "violation")}
    table |= {"iterations": rounds} | measures | dict(zip(COLUMNS, signaling.T, strict=True))
    return table | {
        "bits": sum(table[name] for name in COLUMNS if name.endswith("bits")),
        "dropped": 0 * rounds,
        "warnings": warnings,
        "whole": whole,
    }


def _judged(plan: Plan, residual: Array, gain: Array, converged: Array) -> tuple[Array, Array]:
    """Each trial's warning, and whether it may end here."""
    causes = stationarity.restraints(plan, plan.new_faults().calm)
    warnings, whole = np.full(len(gain), "", object), np.isfinite(residual)
    for trial in converged.nonzero()[0]:
        measures = {"residual": residual[trial], "attainable_gain": gain[trial]}
        if how := stationarity.shortfall(plan, measures):
            warnings[trial] = stationarity.unsolved_warning(how, causes)
            whole[trial] &= bool(causes)
    return warnings, whole


def _measures(plan: Plan, local: Any, x: Array) -> dict[str, Array]:
    state = local.sense(x, local.emit(x)[0]) | {"x": x}
    gradient, cost = plan.method.gradients(plan.problem, local, state, np.ones(len(x), bool))
    per_user = [state["utility"], state["rate"], local.residual(x, gradient, cost)]
    per_user += [local.violation(x), *local.response_gains(state, cost)]
    utility, rate, residual, violation, gain, size = (
        values.reshape(-1, plan.problem.users) for values in per_user
    )
    return {
        "utility": utility.sum(1),
        "residual": residual.max(1),
        "violation": violation.max(1),
        "gain": gain.sum(1) / np.maximum(np.maximum(size.sum(1), gain.sum(1)), 1e-300),
        "sum_rate": rate.sum(1),
        "min_rate": rate.min(1),
    }
