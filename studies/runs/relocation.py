"""Finding the inputs of a stored run or sweep after its folder, or its project, was moved.

The folder's manifest tells where each input was, and which copy the folder keeps of each code
file. A reference is a path that may end in `:name`, which picks something from the file.
"""

import filecmp
import json
import os
import shlex
from pathlib import Path
from typing import NamedTuple

from ...core.code_files import forget_code, split_reference
from ...core.errors import InputError
from ..scenario import loading
from ..scenario.loading import EXAMPLES, Changes, Source, read_raw, read_toml
from ..scenario.paths import anchored, entries, map_paths, paths_in
from ..scenario.settings import Raw, Scenario
from .code_copies import is_as_copied
from .manifest import RESULTS_MANIFEST, Copy, Manifest
from .output import description_in


class Located(NamedTuple):
    """A scenario or a study whose paths point to where its inputs are now."""

    raw: Raw
    file: Path | None  # The file that it was read from.
    detours: dict[str, str]  # A warning for each input that is not read from where it is named.
    edited: dict[str, str]  # For code that was edited since the results, the folder's true copy.

    def warnings(self, final: Raw) -> list[str]:
        """The warnings about the inputs that the scenario, after all changes, still uses."""
        used = paths_in(final)
        return list(dict.fromkeys(text for path, text in self.detours.items() if path in used))

    def refuse_edited(self, final: Raw) -> None:
        """Refuse if the scenario, after all changes, would go on with code that was edited."""
        if not self.edited:
            return
        for key, value in entries(final):
            values = loading.listed(value)
            if not any(isinstance(one, str) and one in self.edited for one in values):
                continue
            copies = [self.edited.get(one, one) if isinstance(one, str) else one for one in values]
            text = json.dumps(copies, default=str) if isinstance(value, list) else copies[0]
            if key.startswith("sweep.variant."):  # `--set` cannot reach into a variant.
                remedy = f"move it away to go on with the folder's copy, {text}"
            else:
                remedy = f"go on with the folder's copy: --set {shlex.quote(f'{key}={text}')}"
            raise InputError(
                f"{key}: its file, or a module beside it, was edited since the run began. "
                f"Restore it, start a new run, or {remedy}"
            )

    def scenario(self, changes: Changes, needed: str = "") -> tuple[Scenario, list[str]]:
        """The validated scenario with these changes, and the warnings about its inputs.

        Objects from Python must have been given again for the keys that start with `needed`.
        """
        # Code files are loaded afresh, since they may have been edited.
        forget_code()
        raw = loading.changed(self.raw, loading.anchored_changes(changes))
        self.refuse_edited(raw)
        loading.require_objects(raw, needed)
        return loading.to_scenario(raw), self.warnings(raw)


def _counterpart(path: Path, folder: Path) -> Path | None:
    """The file that `path` has become, if it moved with this folder in one project, or else None.

    Ever shorter endings of the path are looked for in the folder and in those above it.
    """
    places = [folder, *folder.parents]
    if path.exists():  # Only a copy of the project can hold a better one.
        places = [place for place in places if place not in path.parents]
    for first in range(1, len(path.parts)):
        for place in places:
            candidate = place.joinpath(*path.parts[first:])
            if os.path.isfile(candidate):
                return candidate
    return None


def _find(named: Path, folder: Path, origin: str | None, search: bool, checked: bool) -> Path:
    """The file to read for an input, which is the named one unless a better one is found.

    Args:
        named: The absolute path that the stored scenario gives.
        folder: The folder of the results.
        origin: Where the manifest says that the input was.
        search: Whether to look for a counterpart near the folder.
        checked: Whether the input will be compared with the one that the results came from.
    """
    if not named.exists():
        if origin is not None and os.path.exists(origin):  # The folder has moved alone.
            return Path(origin)
        was_example = named.parent.parts[-2:] == EXAMPLES.parts[-2:]
        if was_example and (EXAMPLES / named.name).exists():
            return EXAMPLES / named.name
    counterpart = _counterpart(named, folder) if search else None
    if counterpart is None:
        return named
    if checked or not named.exists() or filecmp.cmp(named, counterpart, shallow=False):
        return counterpart
    return named


class _Resolved(NamedTuple):
    """What became of one input."""

    reference: str  # This is read in its place.
    warning: str | None = None
    true_copy: str | None = None  # It is set if the input is code that was edited.


def _resolve_changed_code(
    found: Path, suffix: str, folder: Path, copy: Copy, checked: bool
) -> _Resolved:
    """Decide about code that is gone, or is no longer what the results came from."""
    kept = folder / copy.name
    cause = "was edited" if found.exists() else "is gone"
    if not is_as_copied(kept, copy):
        warning = f"{found} {cause}, and the folder has no true copy of the code that it ran."
        return _Resolved(f"{found}{suffix}", warning)
    if checked and found.exists():
        return _Resolved(f"{found}{suffix}", true_copy=f"{kept}{suffix}")
    return _Resolved(f"{kept}{suffix}", f"{found} {cause}, so the copy {kept} is run instead.")


def _resolve(
    written: str, absolute: str, file: Path, manifest: Manifest, is_format_1: bool, checked: bool
) -> _Resolved:
    """Find one input of the stored `file`, given its reference as `written` and made `absolute`."""
    folder = file.parent
    named, suffix = split_reference(absolute)
    name_in_manifest, _ = split_reference(written)
    # Format 1 named inputs in full, and did not record where the folder itself was.
    search = is_format_1 and os.path.isabs(written)
    found = _find(Path(named), folder, manifest.inputs.get(name_in_manifest), search, checked)

    copy = manifest.code.get(name_in_manifest)
    if copy is not None and not is_as_copied(found, copy):
        return _resolve_changed_code(found, suffix, folder, copy, checked)
    warning = None
    if found != Path(named) and found.parent != EXAMPLES:
        warning = f"{file.name} names {named}; {found} is read in its place."
    elif search and found == Path(named) and (counterpart := _counterpart(found, folder)):
        warning = f"{file.name} names {named}, which is read; {counterpart} differs."
    return _Resolved(f"{found}{suffix}", warning)


def _keep_format_1_steps(raw: Raw) -> None:
    """Set keys so that a run of format 1 goes on, and is repeated, with the steps that it had."""
    method = raw.get("method", {})
    kind = raw.get("problem", {}).get("kind")
    if method.get("name") in ("projection", "primal-dual"):
        method["balance"] = False
    if method.get("name") == "inner-sca" and kind == "custom":
        method["solve_private"] = False


def locate(source: Source, checked: bool = False) -> Located:
    """Read a scenario or a study. If it is a stored one, look for the inputs that have moved.

    Code that is gone or was edited gives way to the folder's copy.

    Args:
        source: A file, a built-in name, a dict or a `Scenario`.
        checked: Whether the inputs will be compared with those that the results came from, as on
            resuming. Edited code is then not replaced, and `Located.refuse_edited` refuses it.
    """
    raw = read_raw(source)
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):
        return Located(raw, None, {}, {})
    file = Path(os.path.abspath(source))
    if description_in(file.parent) != file:
        return Located(raw, file, {}, {})

    manifest = Manifest.read(file.parent / RESULTS_MANIFEST) or Manifest(files={})
    stored = read_toml(file)
    is_format_1 = stored.get("format") == 1
    if is_format_1 and "sweep" not in stored:
        _keep_format_1_steps(raw)
    replacements = {}
    detours = {}
    edited = {}
    for written in paths_in(stored):
        # Any key that takes a path will do, to make this one absolute as `read_raw` has.
        (absolute,) = paths_in(anchored({"channel": {"file": written}}, file.parent))
        resolved = _resolve(written, absolute, file, manifest, is_format_1, checked)
        replacements[absolute] = resolved.reference
        if resolved.warning is not None:
            detours[resolved.reference] = resolved.warning
        if resolved.true_copy is not None:
            edited[resolved.reference] = resolved.true_copy
    return Located(map_paths(raw, lambda path: replacements.get(path, path)), file, detours, edited)
