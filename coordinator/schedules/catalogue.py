"""The schedules by name."""

from dataclasses import replace

from ...channels.source import given_keys
from ...core.errors import InputError
from ...core.registry import (
    Options,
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
KEYS_OF_ALL = ("kind", "options", "compute_ms")  # Each other key is an option of one schedule.
ARGUMENTS = ("round", "users", "rng")  # A researcher's function takes these first.


def choose_schedule(
    settings: ScheduleSettings, kind: Reference
) -> tuple[Schedule, ScheduleSettings]:
    """The schedule, not yet fitted, and its section with the defaults filled in.

    `kind` is a built-in name, or a researcher's class or function. Such a function lists who
    updates in each turn, and `OwnTurns` makes a schedule of it.
    """
    found = SCHEDULES.find(kind)
    filled = ScheduleSettings(kind, compute_ms=settings.compute_ms)
    schedule: Schedule
    if isinstance(found, type) and issubclass(found, Schedule):
        options = _options(settings, found)
        schedule = configured(SCHEDULES.key, found, options)
        filled = replace(filled, **options)  # type: ignore[arg-type]
    else:
        function = as_function(SCHEDULES.key, found, *ARGUMENTS)
        options = _options(settings, function)
        schedule = OwnTurns(function, options)
        filled = replace(filled, options=options or None)
    schedule.name = label(kind)
    schedule.compute_ms = settings.compute_ms
    return schedule, filled


def _options(settings: ScheduleSettings, part: object) -> Options:
    """All options of a schedule's class or function, from its section or by default."""
    keys = {key: getattr(settings, key) for key in given_keys(settings) if key not in KEYS_OF_ALL}
    foreign = sorted(keys.keys() - options_of(part, len(ARGUMENTS)).keys())
    if foreign:
        key = foreign[0]
        owner = next(name for name in SCHEDULES.builtin if key in options_of(SCHEDULES.find(name)))
        raise InputError(f"schedule.{key}: applies to '{owner}' only. Set schedule.kind.")
    return filled_options("schedule.options", part, (settings.options or {}) | keys, len(ARGUMENTS))
