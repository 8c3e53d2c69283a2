"""Which method runs on which problem. A module is imported only when its method is chosen."""

from dataclasses import fields, replace
from importlib import import_module
from typing import Any

from ...core.errors import InputError, suggestion
from ..protocol import Method, Problem
from .settings import MethodSettings

MATRICES = ("mimo", "broadcast")
INTERFERENCE = ("siso", *MATRICES)
PRICED = (*INTERFERENCE, "mac", "custom")
SHARED = ("rate-control", "custom")
MAX_MIN = ("inner-sca", "maxmin-wmmse")

# name -> {problem family: "module.Class"}
METHODS: dict[str, dict[str, str]] = {
    "pricing": dict.fromkeys(PRICED, "pricing.Pricing"),
    "dc": {"siso": "dc.DifferenceOfConcave"},
    "gradient": dict.fromkeys(PRICED, "gradient.ProximalGradient"),
    "conditional-gradient": dict.fromkeys(PRICED, "gradient.ConditionalGradient"),
    "wmmse": {"siso": "siso_wmmse.Wmmse"} | dict.fromkeys(MATRICES, "mimo_wmmse.Wmmse"),
    "jacobi-wmmse": dict.fromkeys(MATRICES, "mimo_wmmse.JacobiWmmse"),
    "scale": {"siso": "scale.Scale"},
    "scale-one-step": {"siso": "scale.OneStepScale"},
    "mdp": dict.fromkeys(PRICED, "pricing.Mdp"),
    "waterfilling": dict.fromkeys((*INTERFERENCE, "mac"), "pricing.Waterfilling"),
    "stochastic-pricing": dict.fromkeys(PRICED, "stochastic.StochasticPricing"),
    "robust-pricing": dict.fromkeys((*INTERFERENCE, "custom"), "stochastic.RobustPricing"),
    "stochastic-proximal-gradient": dict.fromkeys(PRICED, "stochastic.ProximalGradient"),
    "stochastic-conditional-gradient": dict.fromkeys(PRICED, "stochastic.ConditionalGradient"),
    "stochastic-gradient": dict.fromkeys(PRICED, "stochastic.GradientProjection"),
    "stochastic-wmmse": {"siso": "siso_wmmse.StochasticWmmse"}
    | dict.fromkeys(MATRICES, "mimo_wmmse.StochasticWmmse"),
    "projection": {
        f"{kind} with a coupling cost": "projection.methods.Projection" for kind in SHARED
    },
    "primal-dual": {f"{kind} with capacities": "projection.methods.PrimalDual" for kind in SHARED},
    "inner-sca": {
        "rate profile": "inner.max_min.RateProfile",
        "siso with minimum rates": "inner.min_rate.MinimumRates",
        "custom with nonconvex constraints": "inner.constrained.ConstrainedCustom",
    },
    "maxmin-wmmse": {"rate profile": "inner.max_min.MaxMinWmmse"},
}
ALWAYS = {"name", "starts", "start"}


def create(settings: MethodSettings, problem: Problem) -> Method[Any]:
    """The method, with its defaults filled into `method.settings`."""
    family = problem.family
    fitting = [name for name, families in METHODS.items() if family in families]
    name = settings.name or fitting[0]
    if name not in METHODS:
        raise InputError(f"method.name: '{name}' is unknown. {suggestion(name, METHODS)}")
    if name not in fitting:
        raise InputError(
            f"method.name: '{name}' does not solve this problem ({family}). "
            f"Use {', '.join(fitting)}."
        )
    module, _, class_name = METHODS[name][family].rpartition(".")
    chosen = getattr(import_module(f".{module}", __package__), class_name).variant(settings)
    allowed = ALWAYS | set(chosen.defaults)
    if "decay" in allowed:
        allowed |= {"rule", "alpha", "beta"}
    for field in fields(settings):
        value = getattr(settings, field.name)
        if (
            field.name not in allowed
            and value is not None
            and (field.default is None or value != field.default)
        ):
            raise InputError(f"method.{field.name}: does not apply to '{name}'. Remove it.")
    unset = {key: value for key, value in chosen.defaults.items() if getattr(settings, key) is None}
    method: Method[Any] = chosen(replace(settings, name=name, **unset), problem)
    return method
