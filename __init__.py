"""Distributed optimization among users who interfere with one another.

Names load on first use, so that an actor imports only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.version import VERSION as __version__

if TYPE_CHECKING:
    from .agents.methods.base import Method, MethodState
    from .agents.methods.settings import MethodSettings
    from .agents.methods.user_method import UserMethod
    from .agents.problems.custom.aggregate import AggregateProblem
    from .agents.problems.custom.definition import (
        CustomProblem,
        NonconvexConstraint,
        Surrogate,
        Term,
    )
    from .agents.problems.custom.gradient_check import check_gradients
    from .agents.problems.custom.sets import Ball, Box, Covariance, FeasibleSet, Simplex
    from .agents.problems.settings import Constraint, ProblemSettings
    from .agents.problems.shared_resources import Constants
    from .agents.problems.utilities import Utility
    from .channels.settings import ChannelSettings
    from .channels.signaling.codecs import Codec
    from .channels.signaling.settings import FrameSettings, LinkSettings
    from .coordinator.settings import (
        EngineSettings,
        Fault,
        RecordSettings,
        ScheduleSettings,
        StopSettings,
    )
    from .core.errors import InputError, RunError
    from .studies.draws import draw
    from .studies.folders import load, resume
    from .studies.report.page import report
    from .studies.reproducing import reproduce
    from .studies.runs.result import Result
    from .studies.runs.running import run
    from .studies.runs.stepping import steps
    from .studies.scenario.loading import example
    from .studies.scenario.settings import Scenario
    from .studies.sweeps.comparing import compare
    from .studies.sweeps.folder import SweepResult
    from .studies.sweeps.sweeping import sweep

_MODULES = {
    "agents.problems.custom.definition": [
        "CustomProblem",
        "NonconvexConstraint",
        "Surrogate",
        "Term",
    ],
    "agents.problems.custom.gradient_check": ["check_gradients"],
    "agents.problems.custom.sets": ["Ball", "Box", "Covariance", "FeasibleSet", "Simplex"],
    "agents.methods.base": ["Method", "MethodState"],
    "agents.methods.user_method": ["UserMethod"],
    "channels.signaling.codecs": ["Codec"],
    "studies.runs.stepping": ["steps"],
    "agents.methods.settings": ["MethodSettings"],
    "agents.problems.custom.aggregate": ["AggregateProblem"],
    "agents.problems.shared_resources": ["Constants"],
    "agents.problems.utilities": ["Utility"],
    "core.errors": ["InputError", "RunError"],
    "channels.signaling.settings": ["FrameSettings", "LinkSettings"],
    "channels.settings": ["ChannelSettings"],
    "coordinator.settings": [
        "EngineSettings",
        "Fault",
        "RecordSettings",
        "ScheduleSettings",
        "StopSettings",
    ],
    "studies.scenario.loading": ["example"],
    "studies.runs.result": ["Result"],
    "studies.draws": ["draw"],
    "studies.folders": ["load", "resume"],
    "studies.report.page": ["report"],
    "studies.runs.running": ["run"],
    "studies.sweeps.comparing": ["compare"],
    "studies.sweeps.folder": ["SweepResult"],
    "studies.reproducing": ["reproduce"],
    "studies.sweeps.sweeping": ["sweep"],
    "agents.problems.settings": ["Constraint", "ProblemSettings"],
    "studies.scenario.settings": ["Scenario"],
}
__all__ = [name for names in _MODULES.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
