"""Finding a channel model, built in or a researcher's: a function `draw(rng, **options)`."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from ...core.errors import InputError
from ...core.registry import Reference, Registry, as_function, label, options_of
from ...core.user_code import Function
from .layouts import ChannelLayout

MODELS = Registry(
    "channel.model",
    __package__,
    {
        "fir": [".models:fir"],
        "rayleigh": [".models:rayleigh", ".models:multiple_access", ".models:rayleigh_uplink"],
        "geometric": [".pair_models:geometric"],
        "d2d": [".pair_models:d2d"],
        "cellular": [".cellular:cellular", ".cellular:cellular_uplink"],
    },
)


class Model(NamedTuple):
    draw: Function
    options: list[str]  # those that apply to the problem
    unused: set[str]  # those that are for other problems
    defaults: Mapping[str, object]  # for this problem, in place of the function's


def _for_layout(form: object, layout: ChannelLayout) -> Model | None:
    """A model that declares nothing with `serves` is tried on any problem."""
    draw = as_function(MODELS.key, form, "rng")
    served: Mapping[str, Mapping[str, object]] = getattr(draw, "serves", {layout.family: {}})
    if layout.family not in served:
        return None
    defaults = served[layout.family]
    unused = {name for names in served.values() for name in names} - set(defaults)
    options = [name for name in options_of(draw, 1) if name not in unused]
    return Model(draw, options, unused, defaults)


def _fitting(reference: Reference, layout: ChannelLayout) -> Model | None:
    return next(filter(None, (_for_layout(form, layout) for form in MODELS.forms(reference))), None)


_built_in = cache(_fitting)  # each trial of a sweep asks again


def find_model(reference: Reference, layout: ChannelLayout) -> Model:
    if model := (_built_in if MODELS.is_builtin(reference) else _fitting)(reference, layout):
        return model
    others = " or ".join(f"'{name}'" for name in MODELS.builtin if _fitting(name, layout))
    raise InputError(
        f"{MODELS.key}: '{label(reference)}' makes no '{layout.kind}' channels. Use {others}."
    )
