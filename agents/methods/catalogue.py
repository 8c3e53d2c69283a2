"""The methods by name, and the choice of one for a problem.

A name can have several forms: `wmmse` has one class for carriers and one for antennas. The form
that is chosen is the first whose `needs` the problem meets. To add a method, list it in `METHODS`.

`needs` and a problem's `can` are sets of `Can` flags. A `Method` is written for a batch of users. A
`UserMethod` is a researcher's simpler form, which `EachUser` runs user by user, or `ManyUsers` for
many at once. A `Reference` is a built-in name, a `file.py:name`, or the object itself.
"""

import inspect
from dataclasses import fields, replace
from functools import reduce
from itertools import islice
from operator import or_
from typing import NamedTuple, cast

from ...channels.source import given_keys
from ...core.errors import InputError
from ...core.registry import (
    Options,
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
from .batched_method import ManyUsers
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
# These keys of `[method]` apply to every method. Each other key is an option of some methods.
COMMON_KEYS = {"name", "options", "start", "starts"}
OPTION_KEYS = {key.name for key in fields(MethodSettings)} - COMMON_KEYS

Form = type[Part] | Part  # A `Method` or a `UserMethod`, as a class or as an object.


class Chosen(NamedTuple):
    """The method of a run, with its options set."""

    method: AnyMethod
    part: Part  # What holds the options: the method, or the `UserMethod` that it runs.
    name: Reference


def _is_method(form: object) -> bool:
    """Whether this is a `Method` or a subclass of it, and so is written for a batch of users."""
    return isinstance(form, Method) or (isinstance(form, type) and issubclass(form, Method))


def _needs(form: object) -> Can:
    """What a problem must offer to this form. All `UserMethod`s need the same."""
    return cast(AnyMethod, form).needs if _is_method(form) else EachUser.needs


def forms_of(reference: Reference) -> list[Form]:
    """The forms of a built-in name, or the one form of a researcher's own method."""
    return [
        as_part(METHODS.key, form, Method if _is_method(form) else UserMethod)
        for form in METHODS.forms(reference)
    ]


def wanted_by(forms: list[Form] | None) -> Can | None:
    """All that any of these forms needs of a problem, or None if no method is named."""
    return None if forms is None else reduce(or_, map(_needs, forms))


def _first_fitting(forms: list[Form], problem: Problem) -> Form | None:
    """The first form whose needs the problem meets, or None if it meets those of none."""
    return next((form for form in forms if _needs(form) in problem.can), None)


def names_for(problem: Problem, most: int = len(METHODS.builtin)) -> list[str]:
    """The built-in methods that solve a problem, the default one first.

    Trying a method imports it, so the search ends as soon as `most` are found.
    """
    names = (name for name in METHODS.builtin if _first_fitting(forms_of(name), problem))
    return list(islice(names, most))


def choose(settings: MethodSettings, forms: list[Form] | None, problem: Problem) -> Chosen:
    """The method with its options, not yet fitted to the problem.

    Args:
        settings: The scenario's `[method]` section.
        forms: Those of `settings.name`, or None to take the problem's default method.
        problem: The problem to be solved.
    """
    name = names_for(problem, 1)[0] if forms is None else settings.name
    form = _first_fitting(forms or forms_of(name), problem)
    if form is None:
        raise InputError(
            f"method.name: '{label(name)}' does not solve this problem ({problem.description}). "
            f"Use {', '.join(names_for(problem))}."
        )

    keys = {key: getattr(settings, key) for key in given_keys(settings) if key in OPTION_KEYS}
    given = (settings.options or {}) | keys
    defaults: Options = {}
    if isinstance(form, type) and issubclass(form, Method):
        _refuse_options_named_like_hooks(form)
        defaults = form.defaults(problem)
        form = form.variant(given)
    inapplicable = keys.keys() - options_of(form).keys()
    if inapplicable:
        raise InputError(
            f"method.{min(inapplicable)}: does not apply to '{label(name)}'. Remove it."
        )

    part = configured(METHODS.key, form, filled_options("method.options", form, defaults | given))
    method = _adapter(part) if isinstance(part, UserMethod) else part
    return Chosen(cast(AnyMethod, method), part, name)


def _refuse_options_named_like_hooks(form: type[AnyMethod]) -> None:
    """Such an option would hide a function that the simulator calls."""
    for option in options_of(form):
        if inspect.isfunction(vars(Method).get(option)) and not callable(getattr(form, option)):
            raise InputError(
                f"method.name: '{label(form)}' has an option '{option}', which is also the name "
                "of a function of every Method. Rename the option."
            )


def _adapter(own: UserMethod) -> EachUser:
    """The `Method` that runs a `UserMethod`. An annotated `batched` is only an option."""
    is_batched = "batched" not in options_of(own) and own.batched
    return ManyUsers(own) if is_batched else EachUser(own)


def filled(settings: MethodSettings, chosen: Chosen) -> MethodSettings:
    """The `[method]` section that repeats the choice, with every option written out.

    A built-in method's option is a key of the section if there is one of that name. All other
    options go into `method.options`.
    """
    is_builtin = METHODS.is_builtin(chosen.name)
    keys = {}
    options = {}
    for name in options_of(chosen.part):
        value = getattr(chosen.part, name)
        if is_builtin and name in OPTION_KEYS:
            keys[name] = value
        elif value is not None:
            options[name] = value
    section = MethodSettings(
        chosen.name, options=options or None, start=settings.start, starts=settings.starts
    )
    return replace(section, **keys)
