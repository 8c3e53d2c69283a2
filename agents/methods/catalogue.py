"""The methods by name, and the choice of one for a problem."""

from dataclasses import fields, replace
from functools import reduce
from operator import or_
from typing import NamedTuple, cast

from ...channels.source import given_keys
from ...core.errors import InputError
from ...core.registry import (
    Part,
    Reference,
    Registry,
    as_part,
    configured,
    filled_options,
    label,
    options_of,
)
from ..problems.base import Problem
from ..protocol import Can
from .base import AnyMethod, Method
from .settings import MethodSettings
from .user_method import EachUser, UserMethod

METHODS = Registry(
    "method.name",
    __package__,
    {
        "pricing": [".pricing:Pricing"],
        "dc": [".dc:DifferenceOfConcave"],
        "gradient": [".gradient:ProximalGradient"],
        "conditional-gradient": [".gradient:ConditionalGradient"],
        "wmmse": [".siso_wmmse:Wmmse", ".mimo_wmmse:Wmmse"],
        "jacobi-wmmse": [".mimo_wmmse:JacobiWmmse"],
        "scale": [".scale:Scale"],
        "scale-one-step": [".scale:OneStepScale"],
        "mdp": [".pricing:Mdp"],
        "waterfilling": [".pricing:Waterfilling"],
        "full-power": [".baselines.blind:FullPower"],
        "stochastic-pricing": [".stochastic:StochasticPricing"],
        "robust-pricing": [".stochastic:RobustPricing"],
        "stochastic-proximal-gradient": [".stochastic:ProximalGradient"],
        "stochastic-conditional-gradient": [".stochastic:ConditionalGradient"],
        "stochastic-gradient": [".stochastic:GradientProjection"],
        "stochastic-wmmse": [".siso_wmmse:StochasticWmmse", ".mimo_wmmse:StochasticWmmse"],
        "projection": [".projection.methods:Projection"],
        "primal-dual": [".projection.methods:PrimalDual"],
        "inner-sca": [
            ".inner.rate_profile:RateProfile",
            ".inner.min_rate:MinimumRates",
            ".inner.constrained:ConstrainedCustom",
        ],
        "maxmin-wmmse": [".inner.max_min_wmmse:MaxMinWmmse"],
        "mrt": [".baselines.precoders:MaximumRatio"],
        "zf": [".baselines.precoders:ZeroForcing"],
        "mmse": [".baselines.precoders:RegularisedZeroForcing"],
        "slnr": [".baselines.precoders:Leakage"],
        # A problem's default is the first method that fits it, so these come last.
        "random": [".baselines.blind:RandomPower"],
        "greedy": [".baselines.greedy:Greedy"],
        "fplinq": [".baselines.fplinq:FPLinQ"],
        "itlinq": [".baselines.contention:ITLinQ"],
        "flashlinq": [".baselines.contention:FlashLinQ"],
        "foschini-miljanic": [".baselines.foschini_miljanic:FoschiniMiljanic"],
    },
)
NO_OPTIONS = {"name", "options", "start", "starts"}  # these keys are for every method
OPTION_KEYS = {one.name for one in fields(MethodSettings)} - NO_OPTIONS

Form = type[Part] | Part


class Chosen(NamedTuple):
    method: AnyMethod
    part: Part  # that holds the options: the method, or the `UserMethod` that it runs
    name: Reference


def _is(form: object, kind: type) -> bool:
    return isinstance(form, kind) or (isinstance(form, type) and issubclass(form, kind))


def _needs(form: object) -> Can:
    return cast(AnyMethod, form).needs if _is(form, Method) else EachUser.needs


def forms_of(reference: Reference) -> list[Form]:
    """A name can have a form for each kind of problem."""
    found = METHODS.forms(reference)
    return [as_part(METHODS.key, f, Method if _is(f, Method) else UserMethod) for f in found]


def wanted_by(forms: list[Form] | None) -> Can | None:
    return None if forms is None else reduce(or_, map(_needs, forms))


def _fitting(forms: list[Form], problem: Problem) -> Form | None:
    return next((form for form in forms if _needs(form) in problem.can), None)


def names_for(problem: Problem, most: int = len(METHODS.builtin)) -> list[str]:
    """The built-in methods that solve it, the default one first."""
    names = (name for name in METHODS.builtin if _fitting(forms_of(name), problem))
    return [name for _, name in zip(range(most), names, strict=False)]


def choose(settings: MethodSettings, forms: list[Form] | None, problem: Problem) -> Chosen:
    """The method with its options, not yet fitted. `forms` are those of the name, if it has one."""
    name = names_for(problem, 1)[0] if forms is None else settings.name
    if (form := _fitting(forms or forms_of(name), problem)) is None:
        raise InputError(
            f"method.name: '{label(name)}' does not solve this problem ({problem.description}). "
            f"Use {', '.join(names_for(problem))}."
        )
    keys = {key: getattr(settings, key) for key in given_keys(settings) if key in OPTION_KEYS}
    given = (settings.options or {}) | keys
    if isinstance(form, type) and issubclass(form, Method):
        given, form = form.defaults(problem) | given, form.variant(given)
    for key in sorted(keys.keys() - options_of(form).keys()):
        raise InputError(f"method.{key}: does not apply to '{label(name)}'. Remove it.")
    part = configured(METHODS.key, form, filled_options("method.options", form, given))
    return Chosen(EachUser(part) if isinstance(part, UserMethod) else part, part, name)  # type: ignore[arg-type]


def filled(settings: MethodSettings, chosen: Chosen) -> MethodSettings:
    """The section that repeats the choice. Built-in methods' options are keys of their own."""
    options = {name: getattr(chosen.part, name) for name in options_of(chosen.part)}
    keys = {
        k: v for k, v in options.items() if k in OPTION_KEYS and METHODS.is_builtin(chosen.name)
    }
    others = {k: v for k, v in options.items() if k not in keys and v is not None}
    kept = MethodSettings(
        chosen.name, options=others or None, start=settings.start, starts=settings.starts
    )
    return replace(kept, **keys)
