"""A study: a scenario whose `[sweep]` section spans a grid of settings."""

import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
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
from .validation import subsections, validated

VARIANT = "variant"
METHOD = "method.name"
# Published values still apply after a change to one of these.
SAME_EXPERIMENT = ("seed", "engine.", "sweep.trials", "sweep.workers", "sweep.wait_seconds")
MOST_SHOWN = 6  # entries of a start or an option, in a table's cell
MOST_POINTS = 100_000  # of the grid that the swept keys span; each variant has them all
MOST_RUNS = 10_000_000
MOST_WORKERS = 100_000

Counting: TypeAlias = Callable[[int], Iterable[int]]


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
        None, "The swept key on the horizontal axis. The default is the one with the longest list."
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


@dataclass(frozen=True)
class Setting:
    """One point of the grid."""

    labels: dict[str, Value]  # the variant's label and each swept key's value, as table cells
    raw: Raw  # its scenario
    published: float | None
    warnings: tuple[str, ...] = ()  # one for each key that was taken out of `raw` for its method


@dataclass(frozen=True)
class Study:
    raw: Raw
    sweep: SweepSettings
    settings: list[Setting]

    @property
    def keys(self) -> list[str]:
        return list(self.settings[0].labels)

    @property
    def rival_key(self) -> str | None:
        """The key whose values are rivals, if it is swept beside others."""
        swept = [key for key in self.keys if len({str(s.labels[key]) for s in self.settings}) > 1]
        return next((key for key in (METHOD, VARIANT) if key in swept and swept[1:]), None)

    @property
    def references(self) -> list[int]:
        """The setting that each is paired with: the first that differs only in the rival."""
        rival = self.rival_key
        shared = [key for key in self.keys if rival and key != rival]
        firsts: dict[str, int] = {}
        return [
            firsts.setdefault(repr([setting.labels[key] for key in shared]), index)
            for index, setting in enumerate(self.settings)
        ]


def _dotted(table: Mapping[str, Value], prefix: str = "") -> Raw:
    """Unquoted, `link.loss` is a table within a table. Both spellings mean the same."""
    flat: Raw = {}
    for name, value in table.items():
        is_section = name in subsections(Scenario) if not prefix else prefix == "fault."
        if isinstance(value, dict) and (is_section or (value and is_free_form(prefix + name))):
            flat |= _dotted(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def _shown(name: str, value: Value) -> Value:
    """Code and large arrays by short names, which are the same once the study is stored."""
    if is_code(name, value) or is_object(value) or was_object(value):
        return full_label(value)
    if isinstance(value, np.ndarray) and is_free_form(name) and value.size > MOST_SHOWN:
        return f"array {list(value.shape)}"
    if isinstance(value, dict):
        return {k: _shown(f"{name}.{k}".lstrip("."), item) for k, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value


def _cell(name: str, value: Value) -> str | float:
    value = _shown(name, value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return printable(value)
    if isinstance(value, int | float):
        return value
    return json.dumps(value, default=lambda v: v.tolist() if isinstance(v, np.ndarray) else repr(v))


def _cells(name: str, values: list[Value]) -> list[str | float]:
    """Different values with one short name are numbered."""
    cells: list[str | float] = []
    earlier: dict[str | float, list[Value]] = {}
    for value in values:
        namesakes = earlier.setdefault(cell := _cell(name, value), [])
        distinct = is_object(value) or isinstance(value, np.ndarray)
        if not was_object(value) and any(
            other is value
            or (not distinct and str(other) == str(value))
            or not isinstance(cell, str)
            for other in namesakes
        ):
            raise InputError(f"sweep.{name}: lists a value twice. Give each once.")
        namesakes.append(value)
        cells.append(f"{cell} ({len(namesakes)})" if len(namesakes) > 1 else cell)
    return cells


def _check_ranges(raw: Raw) -> None:
    """A `range` from Python takes no memory until it is spelt out, which must not be tried."""
    for name, value in entries(raw):
        if any(isinstance(one, range) and one[MOST_RUNS:] for one in listed(value)):
            raise InputError(f"{name}: is a range of over {MOST_RUNS:,} values. Shorten it.")


def _check_grid_size(lengths: dict[str, int]) -> None:
    """`lengths` has the number of values of each swept key."""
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


def _split(section: Raw) -> tuple[SweepSettings, dict[str, list[Value]]]:
    """The section's own keys, and the values of each swept key."""
    _check_ranges({"sweep": section})
    own, scenario_keys = [f.name for f in fields(SweepSettings)], {f.name for f in fields(Scenario)}
    swept = {}
    for name, values in _dotted({k: v for k, v in section.items() if k not in own}).items():
        if name.split(".")[0] not in scenario_keys - {"trial", "engine"}:
            hint = suggestion(name.split(".")[0], [*own, *scenario_keys - {"trial", "engine"}])
            raise InputError(f"sweep.{name}: is not a key that can be swept. {hint}")
        is_array = isinstance(values, np.ndarray) and values.ndim > 0
        if not (is_array or isinstance(values, list | range)) or not len(values):
            raise InputError(f"sweep.{name}: give a list of the values to try.")
        swept[name] = values
    _check_grid_size({name: len(values) for name, values in swept.items()})
    grid = {name: _as_list(name, values) for name, values in swept.items()}
    settings = validated(SweepSettings, {k: v for k, v in section.items() if k in own}, "sweep")
    if settings.x is not None and settings.x not in grid:
        raise InputError(f"sweep.x: '{settings.x}' is not swept. {suggestion(settings.x, grid)}")
    return settings, grid


def _points(grid: dict[str, list[Value]]) -> list[Raw]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _at_quick_size(section: Raw) -> Raw:
    """The section with its `quick` keys in force, and `published` cut to the smaller grid."""
    settings, grid = _split(section)
    quick = {k: v for k, v in section.items() if k != "quick"} | _dotted(settings.quick or {})
    full, kept = _points(grid), _points(_split(quick)[1])
    variants = [dict(variant) for variant in quick.get(VARIANT, [])]
    for variant in variants:
        if "published" in variant and all(point in full for point in kept):
            variant["published"] = [variant["published"][full.index(point)] for point in kept]
    return quick | {VARIANT: variants}


def _unset(section: Raw, name: str) -> None:
    own = [f.name for f in fields(SweepSettings)]
    if name not in own:
        if name.split(".")[0] not in {f.name for f in fields(Scenario)}:
            raise InputError(f"sweep.{name}: unknown key. {suggestion(name, own)}")
        check_known(name)
    section.pop(name, None)
    if section.get("x") == name:
        del section["x"]


class _Variant(NamedTuple):
    labels: dict[str, Value]  # empty in a study without variants
    keys: Raw
    published: list[float | None]  # for each point of the grid


def _variants(sweep: SweepSettings, swept: Iterable[str], points: int) -> list[_Variant]:
    """A study without variants has one that changes nothing."""
    variants = []
    for index, table in enumerate(sweep.variant or [{}]):
        name = f"sweep.variant[{index}]"
        keys = _dotted(table)
        label = keys.pop("label", None)
        published = keys.pop("published", None)
        if clash := set(keys) & set(swept):
            raise InputError(f"{name}: sets {clash.pop()}, which is swept too. Keep one.")
        if published is None:
            published = [None] * points
        elif numbers(f"{name}.published", published).size != points:
            raise InputError(f"{name}.published: give {points} values.")
        labels = {VARIANT: printable(str(label or _cell("", keys)))} if sweep.variant else {}
        variants.append(_Variant(labels, keys, np.ravel(published).tolist()))
    if len({str(variant.labels) for variant in variants}) < len(variants):
        raise InputError("sweep.variant: two have the same label. Rename one.")
    return variants


def _check_runs(settings: int, trials: int) -> None:
    if settings > MOST_RUNS:
        raise InputError(
            f"sweep.variant: makes over {MOST_RUNS:,} settings. Use fewer, or shorten the lists."
        )
    if settings * trials > MOST_RUNS:
        raise InputError(
            f"sweep.trials: makes over {MOST_RUNS:,} runs. "
            f"Lower it to {MOST_RUNS // settings:,} or less."
        )


def _settings(
    base: Raw, sweep: SweepSettings, grid: dict[str, list[Value]], count: Counting
) -> list[Setting]:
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
        to_scenario(raw)  # it refuses an unknown key, or a value of the wrong type
        settings.append(Setting(variant.labels | cells[point], raw, variant.published[point]))
    return settings


def load_study(
    raw: Raw, changes: Mapping[str, Value], quick: bool = False, count: Counting = range
) -> Study:
    """`sweep.link.loss` in `changes` sets that key's list; `link.loss` fixes the key instead.

    `count` counts through the settings as `range` does, and may show the progress meanwhile.
    """
    if not isinstance(raw.get("sweep", {}), dict):
        raise InputError("sweep: is a section. Write [sweep] with its keys below.")
    section = _dotted(raw.get("sweep", {}))
    section = _at_quick_size(section) if quick else section
    if isinstance(table := changes.get("sweep"), Mapping):
        own = {f"sweep.{name}": value for name, value in _dotted(dict(table)).items()}
        changes = own | {name: value for name, value in changes.items() if name != "sweep"}
    for name, value in changes.items():
        if name.startswith("sweep.") and value is None:
            _unset(section, name.removeprefix("sweep."))
        elif name.startswith("sweep."):
            section[name.removeprefix("sweep.")] = value
        elif section.pop(name, None) is not None and section.get("x") == name:
            del section["x"]
    if section.get(VARIANT) and any(not name.startswith(SAME_EXPERIMENT) for name in changes):
        section[VARIANT] = [
            {k: v for k, v in one.items() if k != "published"} for one in section[VARIANT]
        ]
    base = changed(
        raw, {k: v for k, v in changes.items() if not k.startswith("sweep.")} | {"sweep": None}
    )
    _check_ranges(base)
    sweep, grid = _split(section)
    return Study(base | {"sweep": section}, sweep, _settings(base, sweep, grid, count))
