"""The lines that `cochannel inspect` prints.

They list the file's contents, describe each interpretation (a way in which a run could read the
file, shown as "Reading 1" and so on), and end with scenario lines to paste.

An interpretation's `finding` has the facts to show, and the keys that tell a run what the file is.
Its `decided` keys are those that a run would stop and ask for. Its `remarks` hold the reader's
doubts, the choices that it made itself, and what it left unused.
"""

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
from .interpretations import ROUTED_ROLES, Interpretation, search

MOST_UNUSED = 40  # No more of a file's unused parts are named.
ROLES = ("channels", "positions", "topology", "flows", "demands")
OTHER_USES = "It is taken for channels. For another use, pass --as, or --set problem.kind=KIND."
# No file can tell these, so the values that were tried are only examples.
ONLY_EXAMPLES = {
    "channel.pairs": "each user's [tx, rx]",
    "channel.probe_dbm": "the power at which the readings were taken",
    "channel.spacing": "hertz between carriers",
    "channel.carriers": "how many there are",
}


def _toml_key(name: str) -> str:
    is_bare = re.fullmatch(r"[\w-]+", name, re.ASCII)
    return name if is_bare else _toml(name)


def _toml(value: Value) -> str:
    """The value as TOML on one line."""
    if isinstance(value, Mapping):
        pairs = (f"{_toml_key(name)} = {_toml(item)}" for name, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _assignments(keys: Mapping[str, Value], section: str) -> list[str]:
    """A line `name = value` for each of the dotted keys that belongs to this section."""
    lines = []
    for key, value in keys.items():
        its_section, _, name = key.partition(".")
        if its_section == section:
            lines.append(f"{name} = {_toml(value)}")
    return lines


def _fact_lines(interpretation: Interpretation) -> list[str]:
    """What was found, what was left unused, and any warnings, in two columns."""
    unused = [item for items in interpretation.remarks.unused.values() for item in items]
    unused_text = ", ".join(unused[:MOST_UNUSED])
    if len(unused) > MOST_UNUSED:
        unused_text += f" and {len(unused) - MOST_UNUSED:,} more"
    rows = [[heading, text] for heading, text in interpretation.finding.facts.items()]
    rows.append(["Unused", unused_text or "nothing"])
    rows += [["Warning", doubt] for doubt in interpretation.remarks.doubts]
    return aligned(rows)


def _settled_keys(interpretation: Interpretation) -> dict[str, Value]:
    """The keys that can be pasted as they are.

    The reader's own choices are among them only if it has no doubts, since setting a key
    silences the warning about it.
    """
    if interpretation.remarks.doubts:
        return interpretation.finding.keys
    return interpretation.finding.keys | interpretation.remarks.keys


def _open_key_lines(keys: Mapping[str, Value]) -> Iterator[str]:
    """Commented lines for the channel keys that the researcher has to decide."""
    for key, value in keys.items():
        hint = f"  # an example: give {ONLY_EXAMPLES[key]}" if key in ONLY_EXAMPLES else ""
        for line in _assignments({key: value}, "channel"):
            yield f"# {line}{hint}"


def _scenario_lines(
    interpretations: list[Interpretation], given: Mapping[str, Value]
) -> Iterator[str]:
    """The TOML to paste, with the keys that were `given` on the command line.

    What is still open stands in comments, so that lines pasted unread are refused, not misread.
    """
    first = interpretations[0]
    alternatives = [_settled_keys(one) | one.decided for one in interpretations]
    common = {
        key: value
        for key, value in _settled_keys(first).items()
        if key not in first.decided and all(keys.get(key) == value for keys in alternatives)
    }
    common |= given
    wanted = {key: value for key, value in first.finding.wanted.items() if key not in common}
    for section in ("problem", "channel"):
        yield ""
        yield f"[{section}]"
        yield from _assignments(common, section)
        for line in _assignments(wanted, section):
            yield f"# {line}  # give your own"
    if not first.decided:
        return
    for number, keys in enumerate(alternatives, 1):
        yield f"# For reading {number}:" if len(alternatives) > 1 else "# A run needs:"
        yield from _open_key_lines({key: keys[key] for key in keys if key not in common})


def _scenario_for(path: Path, role: str | None, changes: Mapping[str, Value]) -> Raw:
    """A scenario that names the file and has the changes. Options that do not fit are refused."""
    if role not in (None, *ROLES):
        raise InputError(f"--as: '{role}' is not a kind of content. {suggestion(role, ROLES)}")
    for key in changes:
        if not key.startswith("channel.") and key not in ("problem.kind", "trial"):
            raise InputError(
                f"{key}: has no bearing on how a file is read. Set only channel keys, "
                "problem.kind and trial."
            )
    needs_topology = role in ROUTED_ROLES
    has_topology = "channel.file" in changes
    if needs_topology != has_topology:
        raise InputError(
            "channel.file: flows and demands are read against their topology. For them, pass both "
            "--set channel.file=TOPOLOGY and --as flows or --as demands, and otherwise neither."
        )
    file_key = role if needs_topology else "file"
    return changed({"channel": {file_key: path.as_posix()}}, changes)


def _interpretation_lines(interpretations: list[Interpretation]) -> Iterator[str]:
    """The facts of each interpretation, below the keys that select it."""
    for number, interpretation in enumerate(interpretations, 1):
        yield ""
        keys = ", ".join(_assignments(interpretation.decided, "channel"))
        if keys and len(interpretations) > 1:
            yield f"Reading {number}, with {keys}:"
        elif keys:
            yield f"With {keys}:"
        yield from _fact_lines(interpretation)


def inspect(
    file: str | os.PathLike[str], changes: Mapping[str, Value], role: str | None = None
) -> Iterator[str]:
    """Yield the lines to print. The listing comes first, since it helps even if reading fails.

    Args:
        file: The file to inspect.
        changes: The dotted keys from `--set`.
        role: One of `ROLES`, from `--as`, or None to tell it from the file.
    """
    path = Path(file)
    raw = _scenario_for(path, role, changes)
    with reading(path, "a file"):
        size = path.stat().st_size
    file_format, *listing = contents(path, to_scenario(raw).channel)
    yield f"{path.name} ({size:,} bytes): {file_format}"
    yield from listing

    found = search(raw, role)
    interpretations = found.interpretations
    is_taken_for_channels = (
        not interpretations or interpretations[0].finding.keys.get("problem.kind") in radio_kinds()
    )
    if listing and role is None and is_taken_for_channels:
        yield from ("", OTHER_USES)
    if not interpretations:
        raise found.refusals[-1]
    if interpretations[0].decided:
        yield from ("", f"A run would stop and ask: {found.refusals[0]}")
    yield from _interpretation_lines(interpretations)

    given = {f"channel.{key}": value for key, value in raw["channel"].items() if key != "file"}
    yield from ("", "For a scenario in this folder:", *_scenario_lines(interpretations, given))
