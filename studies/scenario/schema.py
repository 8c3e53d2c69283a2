"""A JSON Schema of scenarios and studies, with which an editor completes and checks the keys."""

from collections.abc import Iterable

from pydantic import TypeAdapter

from ...agents.methods.catalogue import METHODS
from ...agents.problems.utilities import UTILITIES
from ...channels.radio.catalogue import MODELS
from ...channels.signaling.codecs import CODECS
from ...coordinator.schedules.catalogue import SCHEDULES
from ...core.keys import Value
from .settings import Raw, Scenario
from .study import SweepSettings


def _for_toml(node: Value) -> Value:
    """Pydantic's schema without nulls, which TOML lacks, and titles, which repeat the keys."""
    if isinstance(node, list):
        return [_for_toml(item) for item in node]
    if not isinstance(node, dict):
        return node
    kept = {}
    for key, value in node.items():
        is_title = key == "title" and isinstance(value, str)  # A section may have a key `title`.
        if value is not None and not is_title:
            kept[key] = _for_toml(value)
    if "prefixItems" in kept:  # Draft 7, which editors know best, calls it "items".
        kept["items"] = kept.pop("prefixItems")
    alternatives = [one for one in kept.pop("anyOf", ()) if one != {"type": "null"}]
    if len(alternatives) == 1 and "$ref" not in alternatives[0]:
        return alternatives[0] | kept
    if alternatives:
        kept["anyOf"] = alternatives
    return kept


def _section_schema(section: type) -> Raw:
    return dict(_for_toml(TypeAdapter(section).json_schema(ref_template="#/definitions/{model}")))


def _builtin_or_code(names: Iterable[str]) -> Raw:
    """The schema of a key that takes one of these names, or `file.py:name`."""
    return {"anyOf": [{"enum": list(names)}, {"type": "string", "pattern": r"\.py:\w"}]}


def schema() -> Raw:
    """The schema of a scenario with an optional `[sweep]` section, in draft 7."""
    scenario = _section_schema(Scenario)
    sections = scenario.pop("$defs")
    scenario["definitions"] = sections
    for section, key, names in (
        ("MethodSettings", "name", METHODS.builtin),
        ("ChannelSettings", "model", MODELS.builtin),
        ("LinkSettings", "codec", CODECS.builtin),
        ("ScheduleSettings", "kind", SCHEDULES.builtin),
        ("ProblemSettings", "utility", [*UTILITIES, "energy-efficiency", "rate-profile"]),
    ):
        sections[section]["properties"][key] |= _builtin_or_code(names)
    # Any other key of [sweep] is a swept one: a list, or a section of lists.
    swept_keys = {"additionalProperties": {"type": ["array", "object"]}}
    scenario["properties"]["sweep"] = _section_schema(SweepSettings) | swept_keys
    about = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "cochannel scenario"}
    return {**about, **scenario}
