"""Distributed optimization among users who interfere with one another.

Names load on first use, so that an actor imports only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .agents.settings import MethodSettings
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
    from .studies.loading import example
    from .studies.result import Result
    from .studies.running import resume, run
    from .studies.scenario import Constraint, ProblemSettings, Scenario

_MODULES = {
    "agents.settings": ["MethodSettings"],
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
    "studies.running": ["resume", "run"],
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
