"""What a researcher's method keeps on itself, which the trials of a stack would all share."""

import inspect
import pickle
from functools import cached_property

from .base import AnyMethod, Method
from .user_method import EachUser, UserMethod


def footprint(method: AnyMethod) -> dict[str, object]:
    """The contents of the data on a researcher's object and its classes, in a form to compare.

    If it has changed after some rounds, the method keeps state there, as in a dict on `self`.
    """
    own = method.own if isinstance(method, EachUser) else method
    attributes: dict[str, object] = {}
    for kind in reversed(type(own).__mro__):
        if kind not in (*Method.__mro__, *UserMethod.__mro__):
            attributes |= vars(kind)
    attributes |= vars(own)

    contents: dict[str, object] = {}
    for name, value in attributes.items():
        is_cached = isinstance(getattr(type(own), name, None), cached_property)
        if name.startswith(("__", "_abc_")) or is_cached or inspect.isroutine(value):
            continue
        try:
            contents[name] = pickle.dumps(value)  # These bytes are only compared, and never loaded.
        except Exception:  # It may be any object of the researcher's.
            contents[name] = id(value)
    return contents
