"""`inner-sca` on the rate profile: the choice of an approximation and of its solver.

Scutari, Facchinei, Lampariello and Song, "Parallel and Distributed Methods for Nonconvex
Optimization", give two approximations of the rates. The update rules are in `tangents.py` for
approximation 2, which is the default, and in `admm.py` and `central.py` for approximation 1.
"""

from collections.abc import Mapping

from ....core.registry import Part
from .admm import Admm
from .central import Central
from .tangents import Tangents


class RateProfile(Tangents):
    """Approximation 2, unless the options ask for approximation 1."""

    @classmethod
    def variant(cls, options: Mapping[str, object]) -> type[Part]:
        """The class to build for the options `approximation` and `central`."""
        if options.get("approximation") != 1:
            return cls
        return Central if options.get("central") else Admm
