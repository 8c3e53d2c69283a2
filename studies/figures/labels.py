"""Names and units for axes and table headings."""

from ...agents.problems.kind import kind_named

_LINK_KEY_LABELS = {
    "loss": "loss probability",
    "delay": "delay (rounds)",
    "latency_ms": "latency (ms)",
    "bitrate": "bit rate (bit/s)",
}
# These are by the name of a measure (a column of the results) or of a swept key.
_LABELS = {
    "round": "Round",
    "bits": "Signaling (payload bits)",
    "sum_rate": "Sum rate (nats)",
    "rate": "Rate (nats)",
    "rate_5th_percentile": "5th percentile rate (nats)",
    "jain": "Jain's index",
    "method.name": "Method",
    "method.accelerate": "Momentum",
    "schedule.kind": "Schedule",
    "link.codec": "Price codec",
    "channel.model": "Channel model",
    "problem.kind": "Problem",
    "problem.utility": "Utility function",
    "min_rate": "Lowest rate (nats)",
    "updates": "Single-user updates",
    "residual": "Stationarity residual (relative)",
    "violation": "Constraint violation (relative)",
    "dropped": "Deliveries dropped",
    "seconds": "Time (s)",
    "time_ms": "Simulated time (ms)",
    "overhead": "Overhead (share of the block)",
    "net_utility": "Net rate (nats)",
    "best_net_utility": "Best net rate (nats)",
    "throughput": "Throughput (Mbit/s)",
    "bits_per_joule": "Energy efficiency (bit/J)",
    "net_throughput": "Net throughput (Mbit/s)",
    "best_net_throughput": "Best net throughput (Mbit/s)",
    "best_round": "Best round to stop",
    "tracking": "Tracking (share of the best)",
    "distance": "Distance (units of x)",
    "step_residual": "Next step (units of x)",
    "average_gap": "Gap (units of the cost)",
    "regularization_error": "Regularisation error (relative)",
    "value": "Value (units as in the legend)",
    "channel.distance": "Distance (m)",
    "channel.carriers": "Carriers",
    "channel.antennas": "Antennas",
    "channel.terminals": "Terminals per cell",
    "channel.side": "Side of the square (m)",
    "channel.reach": "Reach (m)",
    "channel.shadowing_db": "Shadowing (dB)",
    "channel.users": "Users",
    "channel.speed": "Speed (m/s)",
    "channel.interval_ms": "Interval between channels (ms)",
    "channel.frequency": "Carrier frequency (Hz)",
    "channel.estimate_error": "Estimate error (share of the mean gain)",
    "frame.symbols": "Block length (symbols)",
    "frame.estimate_symbols": "Symbols per estimate",
    "frame.message_symbols": "Symbols per message",
    "frame.bits_per_symbol": "Bits per symbol and carrier",
    "schedule.compute_ms": "Time of an update (ms)",
    "stop.max_ms": "Time limit (ms)",
    "link.latency_ms": "Price latency (ms)",
    "link.bitrate": "Price bit rate (bit/s)",
    "link.neighbours": "Neighbours heard",
    "link.pilot_power": "Pilot power limit (linear)",
    "link.pilot_power_dbm": "Pilot power limit (dBm)",
    **{
        f"link.{kind}.{key}": f"{kind.capitalize()} {name}"
        for kind in ("measurement", "control")
        for key, name in _LINK_KEY_LABELS.items()
    },
    "link.loss": "Loss probability",
    "link.noise": "Price noise δ",
    "link.delay": "Delay (rounds)",
    "link.bits": "Bits per price scalar",
    "problem.power": "Power budget (linear)",
    "problem.power_dbm": "Power budget (dBm)",
    "problem.noise": "Noise (linear)",
    "problem.min_rate": "Minimum rate (nats)",
    "problem.circuit_power": "Circuit power (W)",
    "schedule.activation": "Probability of waking",
    "stop.max_bits": "Signaling budget (payload bits)",
    "stop.max_rounds": "Rounds allowed",
    "problem.noise_dbm": "Noise (dBm)",
    "problem.bandwidth": "Bandwidth (Hz)",
    "problem.gap_db": "SNR gap (dB)",
    "method.decay": "Step decay",
    "method.regularization": "Regularisation ε",
    "fault.0.share": "Share of users affected",
    "fault.0.round": "Round of the fault",
}
# These measures are in the unit of the utility, which depends on the scenario.
_UTILITY_LABELS = {
    "utility": "Utility",
    "ergodic": "Ergodic utility",
    "achieved": "Achieved utility",
    "best": "Best known utility",
    "tracking_gap": "Gap to the best",
}
_UTILITY_UNITS = {
    "sum-rate": "nats",
    "rate-profile": "nats",
    "proportional-fair": "log of nats",
    "harmonic-mean": "1/nats",
    "geometric-mean": "log of 1 + nats",
    "energy-efficiency": "nats/W",
}


def label(name: str, unit: str = "") -> str:
    """The label of a measure or a dotted key. `unit` is that of the utility."""
    if name in _UTILITY_LABELS:
        return f"{_UTILITY_LABELS[name]} ({unit})" if unit else _UTILITY_LABELS[name]
    if name in _LABELS:
        return _LABELS[name]
    if name.endswith("_bits"):
        return f"{name.removesuffix('_bits').capitalize()} signaling (payload bits)"
    if "." in name:
        return name
    return name.replace("_", " ").capitalize()


def shown_unit(name: str) -> float:
    """What a measure is divided by to fit its label. Throughput is in bit/s, shown as Mbit/s."""
    return 1e6 if name.endswith("throughput") else 1.0


def utility_unit(kind: str, utility: object) -> str:
    """The unit of the utility, given the values of `problem.kind` and `problem.utility`."""
    unit_of_kind = kind_named(kind).utility_unit
    if unit_of_kind is not None:
        return unit_of_kind
    if utility is None or isinstance(utility, str):
        return _UTILITY_UNITS.get(utility or "sum-rate", "its own units")
    return "its own units"


def cell_text(value: object) -> str:
    """The value of a swept key, as a table or a legend shows it."""
    return f"{value:g}" if isinstance(value, float) else str(value)
