"""Checking every setting of a study before any trial runs, and showing how far that has got.

A setting is one point of the study's grid, and a trial is one Monte-Carlo repetition of it.
"""

from collections.abc import Iterator
from dataclasses import replace

from ...core.errors import InputError
from ..runs.progress import Display
from ..scenario.planning import prepare
from ..scenario.study import METHOD, Setting, Study
from .trials import TrialRunner, trial_scenario

MANY_SETTINGS = 1000  # From here on, a pass over the settings takes long enough to announce.
KEPT_PLANS = 256  # A plan holds its channels, so later settings are planned again when they run.
MOST_NOTES = 5  # So many are shown for each method.


def with_progress(display: Display, doing: str, count: int) -> Iterator[int]:
    """Count through so many settings, and show the progress as in "Checking 9 of 60 settings"."""
    if count >= MANY_SETTINGS:
        display.status(f"{doing} {count:,} settings")
    for index in range(count):
        if display.due:
            display.status(f"{doing} {index + 1:,} of {count:,} settings", index / count)
        yield index


def refusal(setting: Setting, message: str) -> InputError:
    """The error for a setting that cannot run. It says which setting that is."""
    where = ", ".join(f"{key} = {value}" for key, value in setting.labels.items())
    return InputError(f"{message} (With {where}.)" if where else message)


def checked_runners(study: Study, display: Display) -> list[TrialRunner]:
    """A runner for each setting, once its first trial has been planned without a refusal.

    If a setting is given its channels or its positions, then its last trial is planned too.
    """
    runners = []
    notes: dict[str | None, dict[str, None]] = {}  # Each method has an ordered set of them.
    for index in with_progress(display, "Checking", len(study.settings)):
        setting = study.settings[index]
        scenario = trial_scenario(setting.raw, study.sweep.curves)
        has_given_data = scenario.channel.model is None or scenario.channel.positions is not None
        try:
            prepared = prepare(replace(scenario, trial=0))
            if has_given_data:
                prepare(replace(scenario, trial=study.sweep.trials - 1))
        except InputError as error:
            raise refusal(setting, str(error)) from None
        method = setting.labels.get(METHOD)
        own_notes = notes.setdefault(method, {})
        if has_given_data:
            own_notes[prepared.description] = None
        heading = "Warning" if method is None else f"Warning for {method}"
        own_notes |= {f"{heading}: {warning}": None for warning in prepared.warnings}
        keeps_plan = index < KEPT_PLANS
        runners.append(TrialRunner(scenario, study.sweep.curves, prepared, keeps_plan))
    shown = [note for own_notes in notes.values() for note in list(own_notes)[:MOST_NOTES]]
    for note in dict.fromkeys(shown):
        display.note(note)
    return runners
