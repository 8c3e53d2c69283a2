"""`inner-sca` on the rate profile: the choice of an approximation and of its solver."""

from collections.abc import Mapping

from ....core.registry import Part
from .admm import Admm
from .central import Central
from .max_min import Tangents


class RateProfile(Tangents):
    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        if options.get("approximation") != 1:
            return cls
        return Central if options.get("central") else Admm
