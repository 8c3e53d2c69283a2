"""Finding a channel model, built in or a researcher's: a function `draw(rng, **options)`.

One built-in name can stand for several functions, each for other layouts of channels.

A layout says whether links hold gains or matrices, and who owns which receiver. Its `family` is a
word for that, such as "pairs_gains". A function's attribute `serves` maps each family that it can
draw to the defaults of its options there. A reference is a built-in name, a `file.py:name`, or the
function itself.
"""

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
    """A channel model as it applies to one layout of channels."""

    draw: Function
    options: list[str]  # These options apply to the layout.
    unused: set[str]  # These are only for other layouts.
    defaults: Mapping[str, object]  # On this layout, these replace the function's own defaults.


def find_model(reference: Reference, layout: ChannelLayout) -> Model:
    """The model that a value of `channel.model` names. It must be able to draw this layout."""
    if MODELS.is_builtin(reference):
        model = _cached_first_that_serves(reference, layout)
    else:
        model = _first_that_serves(reference, layout)
    if model is not None:
        return model
    others = " or ".join(f"'{name}'" for name in MODELS.builtin if _first_that_serves(name, layout))
    raise InputError(
        f"{MODELS.key}: '{label(reference)}' makes no '{layout.kind}' channels. Use {others}."
    )


def _first_that_serves(reference: Reference, layout: ChannelLayout) -> Model | None:
    """The first of the functions behind a reference that can draw this layout, or None."""
    for function in MODELS.forms(reference):
        model = _for_layout(function, layout)
        if model is not None:
            return model
    return None


_cached_first_that_serves = cache(_first_that_serves)  # Each trial of a sweep asks again.


def _for_layout(function: object, layout: ChannelLayout) -> Model | None:
    """One function as a model for this layout, or None if it does not serve the layout.

    A function that declares nothing with `serves` is tried on any layout.
    """
    draw = as_function(MODELS.key, function, "rng")
    served: Mapping[str, Mapping[str, object]] = getattr(draw, "serves", {layout.family: {}})
    if layout.family not in served:
        return None
    defaults = served[layout.family]
    depend_on_layout = {name for names in served.values() for name in names}
    unused = depend_on_layout - set(defaults)
    options = [name for name in options_of(draw, 1) if name not in unused]
    return Model(draw, options, unused, defaults)
