"""The schedules by name."""

from dataclasses import replace

from ...channels.source import given_keys
from ...core.errors import InputError
from ...core.registry import (
    Reference,
    Registry,
    as_function,
    configured,
    filled_options,
    label,
    options_of,
)
from ..settings import ScheduleSettings
from .barriers import OwnTurns
from .base import Schedule

SCHEDULES = Registry(
    "schedule.kind",
    __package__,
    {
        "jacobi": [".barriers:Jacobi"],
        "gauss-seidel": [".barriers:GaussSeidel"],
        "async": [".barriers:RandomWaking"],
        "timed": [".timed:Timed"],
        "free": [".free:FreeRunning"],
    },
)
FOR_ALL = ("kind", "options", "compute_ms")
ARGUMENTS = ("round", "users", "rng")


def choose_schedule(
    settings: ScheduleSettings, kind: Reference
) -> tuple[Schedule, ScheduleSettings]:
    """The schedule, not yet fitted, and its section with the defaults filled in."""
    found = SCHEDULES.find(kind)
    is_class = isinstance(found, type) and issubclass(found, Schedule)
    part = found if is_class else as_function(SCHEDULES.key, found, *ARGUMENTS)
    keys = {k: getattr(settings, k) for k in given_keys(settings) if k not in FOR_ALL}
    for key in sorted(keys.keys() - options_of(part, len(ARGUMENTS)).keys()):
        homes = (name for name in SCHEDULES.builtin if key in options_of(SCHEDULES.find(name)))
        raise InputError(f"schedule.{key}: applies to '{next(homes)}' only. Set schedule.kind.")
    options = filled_options(
        "schedule.options", part, (settings.options or {}) | keys, len(ARGUMENTS)
    )
    filled = ScheduleSettings(kind, compute_ms=settings.compute_ms)
    if isinstance(found, type) and issubclass(found, Schedule):
        schedule, filled = configured(SCHEDULES.key, found, options), replace(filled, **options)  # type: ignore[arg-type]
    else:
        assert callable(part)
        schedule, filled = OwnTurns(part, options), replace(filled, options=options or None)
    schedule.name, schedule.compute_ms = label(kind), settings.compute_ms
    return schedule, filled
