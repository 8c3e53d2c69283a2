"""A study: a scenario whose `[sweep]` section spans a grid of settings.

A swept key is a scenario key with a list of values, and the grid is the product of those lists.
A variant is a labelled set of keys that change together. A setting is one point of the grid under
one variant, and is run once for each trial (a random draw of the channels).

A cell is a value as a table shows it. An object is a value from Python that no file can hold, such
as a function. A stored study has a note in its place, which `was_object` detects. A free-form key
is an option or `method.start`, whose value goes to its method or model as it is.
"""

import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ...core.errors import InputError, suggestion
from ...core.files import printable
from ...core.keys import Section, Value, key, named_key, numbers
from .loading import changed, check_known, listed, to_scenario
from .objects import full_label, is_object, was_object
from .paths import entries, is_code
from .settings import Raw, Scenario
from .stored_values import is_free_form
from .validation import keys_of, subsections, validated

VARIANT = "variant"
METHOD = "method.name"
# Published values still apply after a change to one of these.
SAME_EXPERIMENT = ("seed", "engine.", "sweep.trials", "sweep.workers", "sweep.wait_seconds")
MOST_SHOWN = 6  # A table's cell shows only the shape of a start or an option with more entries.
MOST_POINTS = 100_000  # The limit on the grid, all of whose points each variant has.
MOST_RUNS = 10_000_000
MOST_WORKERS = 100_000

Counting: TypeAlias = Callable[[int], Iterable[int]]  # Like `range`, but it may show progress.
SweptValues: TypeAlias = dict[str, list[Value]]  # The values of each swept key.


@dataclass(frozen=True)
class SweepSettings(Section):
    """Only in a study. Any other key is a scenario key with a list: `"link.loss" = [0, 0.1]`."""

    trials: int = key(1, "The draws for each setting. All settings see the same ones.", ge=1)
    workers: int | None = key(
        None,
        "The most Ray workers. The default is `engine.actors` if that is a number, and "
        "otherwise one per CPU, as nodes come and go.",
        ge=1,
        le=MOST_WORKERS,
    )
    variant: tuple[dict[str, Value], ...] = key(
        (),
        "Each `[[sweep.variant]]` table has a `label`, and keys that change together. Its "
        "`published` lists values of the first measure to compare with, in the grid's order.",
    )
    title: str | None = key(None, "The report's title.")
    measures: tuple[str, ...] = key(
        ("utility", "rounds", "bits"), "The columns of trials.csv to plot and tabulate."
    )
    together: bool = key(False, "Draw all the measures in one figure as well.")
    curves: tuple[str, ...] = key(
        (), "The columns of rounds.csv to average over the trials, round by round."
    )
    x: str | None = key(
        None,
        "The swept key on the horizontal axis. The default is the numeric key with the most "
        "values, or if no numeric key varies, the key with the most values.",
    )
    x_label: str | None = key(None, "Your own name for that axis.")
    confidence: float = key(
        0.95, "The confidence level of the intervals, which are Student's t.", gt=0, lt=1
    )
    trial_seconds: float = key(
        3600.0,
        "A trial on Ray that takes longer than this has failed. Waiting for a worker does not "
        "count.",
        gt=0,
    )
    quick: dict[str, Value] | None = key(None, "The keys of this section that `--quick` replaces.")
    published_label: str | None = named_key(
        None, "What tables and figures call the `published` values, if they are from no paper."
    )
    wait_seconds: float = named_key(
        600.0, "A sweep that has no Ray worker for so long stops, and can be resumed.", gt=0
    )
    skip_unusable_keys: bool = named_key(
        False,
        "Where `method.name` is swept, a method runs without the keys that only other methods "
        "can use, with a warning. `compare` sets it.",
    )


_SWEEP_KEYS = keys_of(SweepSettings)
_SCENARIO_KEYS = set(keys_of(Scenario))
_SWEEPABLE_KEYS = _SCENARIO_KEYS - {"trial", "engine"}


@dataclass(frozen=True)
class Setting:
    """One point of the grid, under one variant."""

    labels: dict[str, Value]  # The variant's label and each swept key's value, as table cells.
    raw: Raw  # Its scenario.
    published: float | None  # The value of the first measure to compare with.
    warnings: tuple[str, ...] = ()  # One for each key that was taken out of `raw` for its method.


@dataclass(frozen=True)
class Study:
    """A study with all its settings spelt out."""

    raw: Raw  # The scenario with its `[sweep]` section, after any changes.
    sweep: SweepSettings
    settings: list[Setting]

    @property
    def keys(self) -> list[str]:
        """The columns that name a setting: "variant" if there are any, and the swept keys."""
        return list(self.settings[0].labels)

    @property
    def rival_key(self) -> str | None:
        """The key whose values compete: the method or else the variant, if other keys vary too."""
        varying = [key for key in self.keys if self._varies(key)]
        if len(varying) < 2:
            return None
        return next((key for key in (METHOD, VARIANT) if key in varying), None)

    def _varies(self, key: str) -> bool:
        return len({str(setting.labels[key]) for setting in self.settings}) > 1

    @property
    def references(self) -> list[int]:
        """For each setting, the index of the one that its paired gain is measured against.

        That is the first one that differs only in the rival key, or without one the first of all.
        """
        rival = self.rival_key
        if rival is None:
            return [0] * len(self.settings)
        other_keys = [key for key in self.keys if key != rival]
        first_with: dict[str, int] = {}
        references = []
        for index, setting in enumerate(self.settings):
            other_values = repr([setting.labels[key] for key in other_keys])
            references.append(first_with.setdefault(other_values, index))
        return references


def _flattened(table: Mapping[str, Value], prefix: str = "") -> Raw:
    """The table with dotted keys in the place of nested sections and options.

    TOML reads an unquoted `link.loss` as a table within a table, and both spellings mean the same.
    """
    flat: Raw = {}
    for name, value in table.items():
        is_section = prefix == "fault." if prefix else name in subsections(Scenario)
        if isinstance(value, dict) and (is_section or (value and is_free_form(prefix + name))):
            flat |= _flattened(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def _abbreviated(name: str, value: Value) -> Value:
    """The value of the dotted key `name`, shortened for a table's cell.

    Code and objects become labels such as `Damped(step=0.5)`, a large free-form array becomes its
    shape, and other arrays become lists. An object and its stored note get the same label, so a
    study that is read back from its folder has the same cells.
    """
    if is_code(name, value) or is_object(value) or was_object(value):
        return full_label(value)
    if isinstance(value, np.ndarray) and is_free_form(name) and value.size > MOST_SHOWN:
        return f"array {list(value.shape)}"
    if isinstance(value, dict):
        return {k: _abbreviated(f"{name}.{k}".lstrip("."), item) for k, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _for_json(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray) else repr(value)


def _cell(name: str, value: Value) -> str | float:
    """A value of the key `name` as a table's cell, which is a number or text."""
    value = _abbreviated(name, value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return printable(value)
    if isinstance(value, int | float):
        return value
    return json.dumps(value, default=_for_json)


def _is_repeated(value: Value, cell: str | float, namesakes: list[Value]) -> bool:
    """Whether the value is one of the `namesakes`, which are earlier values with the same cell."""
    if not namesakes or was_object(value):  # The notes of different objects may read alike.
        return False
    if not isinstance(cell, str):
        return True
    if is_object(value) or isinstance(value, np.ndarray):
        return any(other is value for other in namesakes)
    return any(str(other) == str(value) for other in namesakes)


def _cells(name: str, values: list[Value]) -> list[str | float]:
    """The cells of a swept key's values. Different values with one short name are numbered."""
    cells: list[str | float] = []
    values_by_cell: dict[str | float, list[Value]] = {}
    for value in values:
        cell = _cell(name, value)
        namesakes = values_by_cell.setdefault(cell, [])
        if _is_repeated(value, cell, namesakes):
            raise InputError(f"sweep.{name}: lists a value twice. Give each once.")
        namesakes.append(value)
        cells.append(f"{cell} ({len(namesakes)})" if len(namesakes) > 1 else cell)
    return cells


def _check_ranges(raw: Raw) -> None:
    """Refuse a huge `range` from Python, which takes no memory until it is spelt out."""
    for name, value in entries(raw):
        if any(isinstance(one, range) and one[MOST_RUNS:] for one in listed(value)):
            raise InputError(f"{name}: is a range of over {MOST_RUNS:,} values. Shorten it.")


def _check_grid_size(lengths: dict[str, int]) -> None:
    """Refuse a grid of too many points. `lengths` has the number of values of each swept key."""
    if math.prod(lengths.values()) <= MOST_POINTS:
        return
    factors = " × ".join(f"{count:,} of {name}" for name, count in lengths.items() if count > 1)
    raise InputError(
        f"sweep: spans over {MOST_POINTS:,} settings ({factors}). Shorten the lists. "
        "For many random draws, set sweep.trials."
    )


def _as_list(name: str, values: Value) -> list[Value]:
    """The values of a swept key. Only a start or an option keeps the rows of an array as arrays."""
    if isinstance(values, np.ndarray) and not (values.ndim > 1 and is_free_form(name)):
        return list(values.tolist())
    return list(values)


def _check_swept_key(name: str, values: Value) -> None:
    """Refuse a key that cannot be swept, or values that are not a non-empty list or array."""
    top_level_key = name.split(".")[0]
    if top_level_key not in _SWEEPABLE_KEYS:
        hint = suggestion(top_level_key, [*_SWEEP_KEYS, *_SWEEPABLE_KEYS])
        raise InputError(f"sweep.{name}: is not a key that can be swept. {hint}")
    is_array = isinstance(values, np.ndarray) and values.ndim > 0
    if not (is_array or isinstance(values, list | range)) or len(values) == 0:
        raise InputError(f"sweep.{name}: give a list of the values to try.")


def _parse_section(section: Raw) -> tuple[SweepSettings, SweptValues]:
    """Split `[sweep]` into its own keys and the values of each swept key, and check both."""
    _check_ranges({"sweep": section})
    own = {name: value for name, value in section.items() if name in _SWEEP_KEYS}
    swept = _flattened({name: value for name, value in section.items() if name not in own})
    for name, values in swept.items():
        _check_swept_key(name, values)
    _check_grid_size({name: len(values) for name, values in swept.items()})
    grid = {name: _as_list(name, values) for name, values in swept.items()}
    sweep = validated(SweepSettings, own, "sweep")
    if sweep.x is not None and sweep.x not in grid:
        raise InputError(f"sweep.x: '{sweep.x}' is not swept. {suggestion(sweep.x, grid)}")
    return sweep, grid


def _points(grid: SweptValues) -> list[Raw]:
    """Every combination of the keys' values. The last key changes fastest."""
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _without(table: Mapping[str, Value], name: str) -> Raw:
    return {other: value for other, value in table.items() if other != name}


def _at_quick_size(section: Raw) -> Raw:
    """The section with its `quick` keys in force, and `published` cut to the smaller grid."""
    sweep, full_grid = _parse_section(section)
    quick = _without(section, "quick") | _flattened(sweep.quick or {})
    _, quick_grid = _parse_section(quick)
    full_points = _points(full_grid)
    quick_points = _points(quick_grid)
    variants = [dict(variant) for variant in quick.get(VARIANT, [])]
    for variant in variants:
        if "published" in variant and all(point in full_points for point in quick_points):
            published = variant["published"]
            variant["published"] = [published[full_points.index(point)] for point in quick_points]
    return quick | {VARIANT: variants}


def _unset(section: Raw, name: str) -> None:
    """Remove one of the section's own keys or a swept key, and `x` if it names that key."""
    if name not in _SWEEP_KEYS:
        if name.split(".")[0] not in _SCENARIO_KEYS:
            raise InputError(f"sweep.{name}: unknown key. {suggestion(name, _SWEEP_KEYS)}")
        check_known(name)
    section.pop(name, None)
    if section.get("x") == name:
        del section["x"]


class _Variant(NamedTuple):
    """A `[[sweep.variant]]` table, taken apart."""

    labels: dict[str, Value]  # This is empty in a study without variants.
    keys: Raw  # The dotted keys that it sets.
    published: list[float | None]  # One for each point of the grid.


def _variants(sweep: SweepSettings, swept: Iterable[str], points: int) -> list[_Variant]:
    """The checked variants, for a grid of so many points over the `swept` keys."""
    if not sweep.variant:
        return [_Variant(labels={}, keys={}, published=[None] * points)]
    variants = []
    for index, table in enumerate(sweep.variant):
        name = f"sweep.variant[{index}]"
        keys = _flattened(table)
        label = keys.pop("label", None)
        published = keys.pop("published", None)
        if clash := set(keys) & set(swept):
            raise InputError(f"{name}: sets {clash.pop()}, which is swept too. Keep one.")
        if published is None:
            published = [None] * points
        elif numbers(f"{name}.published", published).size != points:
            raise InputError(f"{name}.published: give {points} values.")
        labels = {VARIANT: printable(str(label or _cell("", keys)))}
        variants.append(_Variant(labels, keys, np.ravel(published).tolist()))
    if len({variant.labels[VARIANT] for variant in variants}) < len(variants):
        raise InputError("sweep.variant: two have the same label. Rename one.")
    return variants


def _check_runs(settings: int, trials: int) -> None:
    """Refuse a study of more than `MOST_RUNS` runs, naming the key that makes it so large."""
    if settings > MOST_RUNS:
        raise InputError(
            f"sweep.variant: makes over {MOST_RUNS:,} settings. Use fewer, or shorten the lists."
        )
    if settings * trials > MOST_RUNS:
        raise InputError(
            f"sweep.trials: makes over {MOST_RUNS:,} runs. "
            f"Lower it to {MOST_RUNS // settings:,} or less."
        )


def _settings(base: Raw, sweep: SweepSettings, grid: SweptValues, count: Counting) -> list[Setting]:
    """Every point of the grid under the first variant, then under the second, and so on."""
    points = _points(grid)
    total = max(len(sweep.variant), 1) * len(points)
    _check_runs(total, sweep.trials)
    cells = _points({name: _cells(name, values) for name, values in grid.items()})
    variants = _variants(sweep, grid, len(points))
    settings = []
    for index in count(total):
        variant = variants[index // len(points)]
        point = index % len(points)
        raw = changed(base, variant.keys | points[point])
        to_scenario(raw)  # It refuses an unknown key, or a value of the wrong type.
        settings.append(Setting(variant.labels | cells[point], raw, variant.published[point]))
    return settings


def _with_dotted_sweep_keys(changes: Mapping[str, Value]) -> Mapping[str, Value]:
    """The changes with {"sweep": {"trials": 5}} spelt as {"sweep.trials": 5}."""
    table = changes.get("sweep")
    if not isinstance(table, Mapping):
        return changes
    dotted = {f"sweep.{name}": value for name, value in _flattened(table).items()}
    return dotted | _without(changes, "sweep")


def _change_section(section: Raw, changes: Mapping[str, Value]) -> None:
    """Apply the changes to `[sweep]` in place. A key that they fix is no longer swept."""
    for name, value in changes.items():
        if not name.startswith("sweep."):
            was_swept = section.pop(name, None) is not None
            if was_swept and section.get("x") == name:
                del section["x"]
        elif value is None:
            _unset(section, name.removeprefix("sweep."))
        else:
            section[name.removeprefix("sweep.")] = value
    is_same_experiment = all(name.startswith(SAME_EXPERIMENT) for name in changes)
    if section.get(VARIANT) and not is_same_experiment:
        section[VARIANT] = [_without(variant, "published") for variant in section[VARIANT]]


def load_study(
    raw: Raw, changes: Mapping[str, Value], quick: bool = False, count: Counting = range
) -> Study:
    """Apply the changes to a study, and spell out and validate its settings.

    Args:
        raw: The scenario with its `[sweep]` section, as it was read.
        changes: By dotted key. `sweep.link.loss` sets that key's list, and `link.loss` fixes it.
        quick: Whether the keys in `sweep.quick` are put in force, before the changes.
        count: It counts through the settings as `range` does, and may show the progress meanwhile.
    """
    if not isinstance(raw.get("sweep", {}), dict):
        raise InputError("sweep: is a section. Write [sweep] with its keys below.")
    section = _flattened(raw.get("sweep", {}))
    if quick:
        section = _at_quick_size(section)
    changes = _with_dotted_sweep_keys(changes)
    _change_section(section, changes)

    fixed = {name: value for name, value in changes.items() if not name.startswith("sweep.")}
    base = changed(raw, fixed | {"sweep": None})
    _check_ranges(base)
    sweep, grid = _parse_section(section)
    return Study(base | {"sweep": section}, sweep, _settings(base, sweep, grid, count))
