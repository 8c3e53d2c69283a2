"""Running a method without the keys that it cannot use, when other methods of a study can.

Only planning knows what a method can use. Its refusals begin with the key at fault, so each
setting is planned, and the key that a refusal names is taken out, until the setting is accepted.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

from ...core.errors import InputError
from ..runs.progress import Display
from ..scenario.loading import changed
from ..scenario.planning import prepare
from ..scenario.settings import Raw
from ..scenario.study import METHOD, Setting, Study
from .checking import refusal, with_progress
from .failures import tells_of_memory
from .trials import trial_scenario

# `problem` and `channel` are missing, since all methods must solve the same problem.
SECTIONS = ("method", "schedule", "stop", "link", "record", "frame")
SUBTABLES = ("options", "measurement", "control")
ESTIMATE_ERROR = "channel.estimate_error"  # It changes what users know, and not the channels.
MOST_REASONS = 3  # The error for a key that no method can use gives so many.


class Unusable(NamedTuple):
    """A key that a method has to do without."""

    key: str
    reason: str  # It is the refusal, with its remedy.


def _keys_in(table: Raw, prefix: str) -> list[str]:
    """The dotted keys that a section sets, with those of its subtables."""
    keys = []
    for name, value in table.items():
        if name in SUBTABLES and isinstance(value, dict):
            keys += _keys_in(value, f"{prefix}.{name}")
        else:
            keys.append(f"{prefix}.{name}")
    return keys


def _optional_keys(raw: Raw) -> list[str]:
    """The dotted keys that may be taken out. A whole fault counts as one, as in `fault[0]`."""
    keys = [key for section in SECTIONS for key in _keys_in(raw.get(section, {}), section)]
    keys += [f"fault[{index}]" for index in range(len(raw.get("fault", [])))]
    if "estimate_error" in raw.get("channel", {}):
        keys.append(ESTIMATE_ERROR)
    return [key for key in keys if key != METHOD]


def _without(raw: Raw, keys: Collection[str]) -> Raw:
    """A copy of a scenario without these keys, which are written as `_optional_keys` gives them."""
    smaller = changed(raw, {key: None for key in keys if not key.startswith("fault")})
    if "fault" in raw:
        faults = enumerate(smaller["fault"])
        smaller["fault"] = [fault for index, fault in faults if f"fault[{index}]" not in keys]
    return smaller


def _objection(raw: Raw) -> str | None:
    """The message with which planning refuses this scenario, if it does."""
    scenario = trial_scenario(raw, curves=())
    try:
        prepare(replace(scenario, trial=0))
    except InputError as error:
        return str(error)
    return None


def _blamed(message: str, keys: Iterable[str]) -> list[str]:
    """Those of the keys that a refusal names. It may name a whole table of them."""
    if tells_of_memory(message):  # The results must not depend on the machine.
        return []
    named = message.partition(":")[0]
    if named.startswith("fault"):
        return [key for key in keys if key.startswith("fault")]
    return [key for key in keys if key in (named, f"{named}_dbm") or key.startswith(f"{named}.")]


def _unusable_keys(setting: Setting) -> list[Unusable]:
    """The keys that the setting must lose to be accepted, none of which could stay."""
    optional = _optional_keys(setting.raw)
    reasons: dict[str, str] = {}
    while message := _objection(_without(setting.raw, reasons)):
        blamed = _blamed(message, optional)
        further = [key for key in blamed if key not in reasons]
        if not further:
            # If the method turns out to need a key that it refused, the value was at fault.
            raise refusal(setting, reasons[blamed[0]] if blamed else message)
        reasons |= dict.fromkeys(further, message)

    # A table may have gone for the sake of one entry, so each key gets a second chance.
    for key in sorted(reasons):
        others = reasons.keys() - {key}
        if others and _objection(_without(setting.raw, others)) is None:
            del reasons[key]
    return [Unusable(key, reasons[key]) for key in sorted(reasons)]


def _check_each_key_is_used(rivals: list[tuple[Setting, list[Unusable]]]) -> None:
    """Refuse a key that all `rivals` would lose. They are settings that differ only in method."""
    setting, of_first = rivals[0]
    for key, _ in of_first:
        reasons = [one.reason for _, unusable in rivals for one in unusable if one.key == key]
        if len(reasons) < len(rivals):
            continue
        # A method that knows the key, and objects to its value, has the most to say.
        distinct = sorted(dict.fromkeys(reasons), key=lambda text: "does not apply" in text)
        shared = {name: value for name, value in setting.labels.items() if name != METHOD}
        message = " ".join([*distinct[:MOST_REASONS], "None of the methods can use it."])
        raise refusal(replace(setting, labels=shared), message)


def _warning(setting: Setting, unusable: Unusable) -> str:
    """The warning that the method runs without a key, after the first sentence of its refusal."""
    cause = unusable.reason.partition(". ")[0].rstrip(".")
    return f"{cause}. So '{setting.labels[METHOD]}' runs without {unusable.key}."


def without_unusable_keys(study: Study, display: Display) -> Study:
    """The study as it is run. Under `sweep.skip_unusable_keys`, its settings may lose keys."""
    if not study.sweep.skip_unusable_keys or METHOD not in study.keys:
        return study
    settings = []
    rivals: dict[str, list[tuple[Setting, list[Unusable]]]] = {}
    for index in with_progress(display, "Fitting the keys of", len(study.settings)):
        setting = study.settings[index]
        unusable = _unusable_keys(setting)
        shared = [value for name, value in setting.labels.items() if name != METHOD]
        rivals.setdefault(repr(shared), []).append((setting, unusable))
        raw = _without(setting.raw, [one.key for one in unusable])
        warnings = tuple(_warning(setting, one) for one in unusable)
        settings.append(replace(setting, raw=raw, warnings=warnings))
    for group in rivals.values():
        _check_each_key_is_used(group)
    return replace(study, settings=settings)
