"""The lines that `cochannel inspect` prints."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...agents.problems.kind import radio_kinds
from ...core.errors import InputError, suggestion
from ...core.files import reading
from ...core.keys import Value
from ..scenario.loading import changed, to_scenario
from ..scenario.settings import Raw
from .contents import aligned, contents
from .readings import Reading, search

MOST_UNUSED = 40
ROLES = ("channels", "positions", "topology", "flows", "demands")
OTHER_USES = "It is taken for channels. For another use, pass --as, or --set problem.kind=KIND."
# No file can tell these, so the values that were tried are only examples.
ONLY_EXAMPLES = {
    "channel.pairs": "each user's [tx, rx]",
    "channel.probe_dbm": "the power at which the readings were taken",
    "channel.spacing": "hertz between carriers",
    "channel.carriers": "how many there are",
}


def _toml(value: Value) -> str:
    if isinstance(value, Mapping):
        names = {k: k if re.fullmatch(r"[\w-]+", k, re.ASCII) else _toml(k) for k in value}
        return "{" + ", ".join(f"{names[k]} = {_toml(item)}" for k, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _assignments(keys: Mapping[str, Value], section: str) -> list[str]:
    own = {key: value for key, value in keys.items() if key.partition(".")[0] == section}
    return [f"{key.partition('.')[2]} = {_toml(value)}" for key, value in own.items()]


def _facts(one: Reading) -> list[str]:
    unused = [item for items in one.said.unused.values() for item in items]
    more = f" and {len(unused) - MOST_UNUSED:,} more" * (len(unused) > MOST_UNUSED)
    rows = [[name, text] for name, text in one.finding.facts.items()]
    rows.append(["Unused", ", ".join(unused[:MOST_UNUSED]) + more or "nothing"])
    return aligned(rows + [["Warning", doubt] for doubt in one.said.doubts])


def _settled(one: Reading) -> dict[str, Value]:
    """The reader's own choices are pinned only if it is sure, since a key silences a warning."""
    return one.finding.keys | ({} if one.said.doubts else one.said.keys)


def _scenario_lines(readings: list[Reading], given: Mapping[str, Value]) -> Iterator[str]:
    """What is open stands in comments, so that lines pasted unread are refused, not misread."""
    first, options = readings[0], [_settled(one) | one.decided for one in readings]
    common = {
        key: value
        for key, value in _settled(first).items()
        if all(own.get(key) == value for own in options) and key not in first.decided
    }
    common |= given
    for section in ("problem", "channel"):
        yield from ("", f"[{section}]", *_assignments(common, section))
        wanted = {key: value for key, value in first.finding.wanted.items() if key not in common}
        yield from (f"# {line}  # give your own" for line in _assignments(wanted, section))
    for number, keys in enumerate(options if first.decided else (), 1):
        yield f"# For reading {number}:" if len(readings) > 1 else "# A run needs:"
        for key, value in keys.items():
            for line in _assignments({key: value} if key not in common else {}, "channel"):
                example = f"  # an example: give {ONLY_EXAMPLES.get(key)}" * (key in ONLY_EXAMPLES)
                yield f"# {line}{example}"


def _scenario(path: Path, role: str | None, changes: Mapping[str, Value]) -> Raw:
    if role not in (None, *ROLES):
        raise InputError(f"--as: '{role}' is not a kind of content. {suggestion(role, ROLES)}")
    for key in changes:
        if not key.startswith("channel.") and key not in ("problem.kind", "trial"):
            raise InputError(
                f"{key}: has no bearing on how a file is read. Set only channel keys, "
                "problem.kind and trial."
            )
    routed = role in ("flows", "demands")
    if routed != ("channel.file" in changes):
        raise InputError(
            "channel.file: flows and demands are read against their topology. For them, pass both "
            "--set channel.file=TOPOLOGY and --as flows or --as demands, and otherwise neither."
        )
    return changed({"channel": {role if routed else "file": path.as_posix()}}, changes)


def inspect(
    file: str | os.PathLike[str], changes: Mapping[str, Value], role: str | None = None
) -> Iterator[str]:
    """What the file holds comes first, since it is of use even where no reading follows."""
    path = Path(file)
    raw = _scenario(path, role, changes)
    with reading(path, "a file"):
        size = path.stat().st_size
    form, *parts = contents(path, to_scenario(raw).channel)
    yield from (f"{path.name} ({size:,} bytes): {form}", *parts)
    found = search(raw, role)
    kind = found.readings[0].finding.keys.get("problem.kind") if found.readings else None
    if parts and role is None and (kind in radio_kinds() or not found.readings):
        yield from ("", OTHER_USES)
    if not found.readings:
        raise found.refusals[-1]
    if found.readings[0].decided:
        yield from ("", f"A run would stop and ask: {found.refusals[0]}")
    for number, one in enumerate(found.readings, 1):
        keys = ", ".join(_assignments(one.decided, "channel"))
        title = f"Reading {number}, with {keys}:" if len(found.readings) > 1 else f"With {keys}:"
        yield from ("", *[title] * bool(keys), *_facts(one))
    given = {f"channel.{key}": value for key, value in raw["channel"].items() if key != "file"}
    yield from ("", "For a scenario in this folder:", *_scenario_lines(found.readings, given))
