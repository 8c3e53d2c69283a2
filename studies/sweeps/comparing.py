"""A comparison: a sweep over methods, all on the same problem and the same draws."""

import os
from collections.abc import Sequence
from functools import partial

from ...agents.problems.catalogue import DEFAULT_KIND
from ...agents.problems.kind import kind_named
from ...core.errors import InputError
from ...core.registry import label
from ..runs.progress import Display
from ..runs.relocation import locate
from ..scenario.loading import Changes, Source, anchored_changes
from ..scenario.planning import prepare
from ..scenario.settings import Raw
from ..scenario.study import Setting, Study, load_study
from .checking import with_progress
from .folder import SweepResult
from .sweeping import sweep
from .trials import trial_scenario
from .unusable_keys import without_unusable_keys

MEASURES = ["utility", "jain", "rounds", "bits"]
USUAL_TRIALS = 100


def _any_sets(settings: list[Setting], section: str, key: str) -> bool:
    return any(setting.raw.get(section, {}).get(key) is not None for setting in settings)


def _throughputs(settings: list[Setting]) -> list[str]:
    """The measures in bit/s that these settings have."""
    if not _any_sets(settings, "problem", "bandwidth"):
        return []
    if _any_sets(settings, "frame", "symbols"):
        return ["throughput", "net_throughput"]
    return ["throughput"]


def _default_keys(own_sweep: Raw) -> dict[str, object]:
    """The keys that a comparison sets, unless the scenario's own `[sweep]` section has them."""
    usual = {"measures": MEASURES, "curves": ["utility"], "skip_unusable_keys": True}
    return {f"sweep.{name}": value for name, value in usual.items() if name not in own_sweep}


def _check_same_utility(study: Study, display: Display) -> None:
    """Refuse methods that would maximise different utilities, each by its own default."""
    problems = [one.raw.get("problem", {}) for one in study.settings]
    kinds = {problem.get("kind", DEFAULT_KIND) for problem in problems if "utility" not in problem}
    if not any(kind_named(kind).utility_follows_method for kind in kinds):
        return
    settings = without_unusable_keys(study, display).settings
    utilities = {}
    for index in with_progress(display, "Finding the utility of", len(settings)):
        filled = prepare(trial_scenario(settings[index].raw, curves=())).scenario
        utilities[label(filled.problem.utility)] = label(filled.method.name)
    if len(utilities) > 1:
        cases = " and ".join(
            f"'{name}' would maximise {utility}" for utility, name in utilities.items()
        )
        raise InputError(f"problem.utility: is not set, so {cases}. Set it.")


def compare(
    scenario: Source,
    methods: Sequence[object] | str,
    *,
    trials: int | None = None,
    changes: Changes = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> SweepResult:
    """Run each method on the same `trials` draws of a scenario.

    A method is a built-in name, `file.py:name`, or the object. The summary has each one's paired
    difference from the first. One that does not fit the problem is refused before any trial runs.
    One that cannot use a key, which another can, runs without it and with a warning. The default
    of `trials` is the scenario's `sweep.trials`, or else 100.
    """
    names = [name.strip() for name in methods.split(",")] if isinstance(methods, str) else methods
    if len(names) < 2:
        raise InputError("methods: a comparison needs two or more, as in pricing,wmmse.")
    keys = _default_keys(locate(scenario).raw.get("sweep", {}))
    keys |= {"record.rates": True, **(changes or {})}
    keys["sweep.method.name"] = list(names)
    if trials is not None:
        keys["sweep.trials"] = trials
    with Display(progress) as display:
        count = partial(with_progress, display, "Reading")
        study = load_study(locate(scenario).raw, anchored_changes(keys), count=count)
        _check_same_utility(study, display)
    if "trials" not in study.raw["sweep"]:
        keys["sweep.trials"] = USUAL_TRIALS
    has_default_measures = keys.get("sweep.measures") is MEASURES
    if has_default_measures:
        keys["sweep.measures"] = [*_throughputs(study.settings), *MEASURES]
    return sweep(scenario, changes=keys, out=out, overwrite=overwrite, progress=progress)
