"""Names and units for axes and table headings."""

from ..scenario.loading import Raw

_NAMES = {
    "round": "Round",
    "bits": "Signaling (payload bits)",
    "sum_rate": "Sum rate (nats)",
    "min_rate": "Lowest rate (nats)",
    "updates": "Single-user updates",
    "residual": "Stationarity residual (relative)",
    "violation": "Constraint violation (relative)",
    "dropped": "Deliveries dropped",
    "seconds": "Time (s)",
    "distance": "Distance from the solution",
    "step_residual": "Length of the next step",
    "average_gap": "Cost gap of the running average",
    "regularization_error": "Regularisation error (relative)",
    "channel.distance": "Distance",
    "channel.users": "Users",
    "link.loss": "Loss probability",
    "link.noise": "Price noise δ",
    "link.delay": "Delay (rounds)",
    "link.bits": "Bits per price scalar",
    "problem.power": "Power budget (linear)",
    "problem.power_dbm": "Power budget (dBm)",
    "problem.noise_dbm": "Noise (dBm)",
    "method.decay": "Step decay",
    "method.regularization": "Regularisation ε",
    "fault.0.share": "Share of users affected",
    "fault.0.round": "Round of the fault",
}
_UTILITIES = {"utility": "Utility", "ergodic": "Ergodic utility", "achieved": "Achieved utility"}


def label(name: str, unit: str = "") -> str:
    """`unit` is that of the utility."""
    if name in _UTILITIES:
        return f"{_UTILITIES[name]} ({unit})" if unit else _UTILITIES[name]
    return _NAMES.get(name, name if "." in name else name.replace("_", " ").capitalize())


def utility_unit(raw: Raw) -> str:
    """From a scenario that has not been run."""
    problem = raw.get("problem", {})
    rates = problem.get("utility", "sum-rate") in ("sum-rate", "rate-profile")
    return "nats" if rates and problem.get("kind") not in ("custom", "rate-control") else ""


def cell_text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
