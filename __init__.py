"""Distributed optimization among users who interfere with one another.

Names load on first use, so that an actor imports only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .agents.custom.definition import CustomProblem, NonconvexConstraint, Surrogate, Term
    from .agents.custom.gradient_check import check_gradients
    from .agents.custom.sets import Ball, Box, Covariance, FeasibleSet, Simplex
    from .agents.settings import MethodSettings
    from .agents.shared_resources.aggregate import AggregateProblem
    from .agents.shared_resources.base import Constants
    from .agents.utilities import Utility
    from .channels.errors import InputError, RunError
    from .channels.link_settings import LinkSettings
    from .channels.settings import ChannelSettings
    from .coordinator.settings import (
        EngineSettings,
        Fault,
        RecordSettings,
        ScheduleSettings,
        StopSettings,
    )
    from .studies.folders import load, resume
    from .studies.loading import example
    from .studies.report.page import report
    from .studies.result import Result
    from .studies.running import run
    from .studies.scenario import Constraint, ProblemSettings, Scenario
    from .studies.sweeps.folder import SweepResult
    from .studies.sweeps.reproducing import reproduce
    from .studies.sweeps.sweeping import sweep

_MODULES = {
    "agents.custom.definition": ["CustomProblem", "NonconvexConstraint", "Surrogate", "Term"],
    "agents.custom.gradient_check": ["check_gradients"],
    "agents.custom.sets": ["Ball", "Box", "Covariance", "FeasibleSet", "Simplex"],
    "agents.settings": ["MethodSettings"],
    "agents.shared_resources.aggregate": ["AggregateProblem"],
    "agents.shared_resources.base": ["Constants"],
    "agents.utilities": ["Utility"],
    "channels.errors": ["InputError", "RunError"],
    "channels.link_settings": ["LinkSettings"],
    "channels.settings": ["ChannelSettings"],
    "coordinator.settings": [
        "EngineSettings",
        "Fault",
        "RecordSettings",
        "ScheduleSettings",
        "StopSettings",
    ],
    "studies.loading": ["example"],
    "studies.result": ["Result"],
    "studies.folders": ["load", "resume"],
    "studies.report.page": ["report"],
    "studies.running": ["run"],
    "studies.sweeps.folder": ["SweepResult"],
    "studies.sweeps.reproducing": ["reproduce"],
    "studies.sweeps.sweeping": ["sweep"],
    "studies.scenario": ["Constraint", "ProblemSettings", "Scenario"],
}
__all__ = [name for names in _MODULES.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
