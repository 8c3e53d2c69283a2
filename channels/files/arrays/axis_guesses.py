"""What an array's axes are: as the scenario or the file says, or as usual if nothing objects."""

import math
from itertools import combinations

import numpy as np

from ....core.errors import InputError
from ...radio.layouts import MATRICES, ChannelLayout
from ...settings import ChannelSettings
from ..remarks import AmbiguityError, chose, unused
from .axes import SIONNA, given_axes, known_axis
from .impulse import delays_beside, has_delays
from .sionna_axes import PRESETS, sionna_names
from .stored import Stored, words_of

_MOST_SHOWN = 3


def _ask(stored: Stored, cause: str, choices: list[list[str]], more: str = "") -> AmbiguityError:
    entry, shape = stored.entry, list(stored.raw.shape)
    what = f"is a {entry.kind}" if entry and entry.cells else f"has shape {shape}"
    listed = " or ".join(map(str, choices[:_MOST_SHOWN]))
    remedy = "Name its axes in channel.axes" + f", as in {listed}" * bool(choices)
    message = f"{stored.subject} {what}, {cause}. {remedy}{more}."
    return AmbiguityError(message, "channel.axes", choices)


def _mismatch(
    stored: Stored, names: list[str], layout: ChannelLayout, choices: list[list[str]]
) -> InputError:
    cause = f"but the axes for '{layout.kind}' are [{', '.join(names)}]"
    return _ask(stored, cause, choices, ", or change problem.kind")


def _readings(stored: Stored, layout: ChannelLayout) -> list[list[str]]:
    """Usual layouts that fit the shape, with up to two more axes at its ends."""
    shape = stored.raw.shape
    core = [name for name in layout.axes() if name != "carrier"]
    extras = ["real_imag"] * np.isrealobj(stored.raw) + ["draw", "carrier"]
    more = len(shape) - len(core)
    found = []
    for chosen in combinations(extras, more) if 0 < more < 3 else ():
        for order in dict.fromkeys((chosen, chosen[::-1])):
            for before in range(more + 1):
                names = [*order[:before], *core, *order[before:]]
                sizes = dict(zip(names, shape, strict=True))
                square = not layout.is_paired or sizes["rx"] == sizes["tx"]
                if square and sizes.get("real_imag", 2) == 2:
                    found.append(names)
    return sorted(found, key=lambda names: ("real_imag" not in names, names[0] != "draw"))


def _refuse_flattened(stored: Stored) -> None:
    shape = stored.raw.shape
    for axis, length in enumerate(shape):
        if length > 1 and math.isqrt(length) ** 2 == length:
            choices = [
                [product if at == axis else "draw" for at in range(len(shape))]
                for product in ("tx*rx", "rx*tx")[:: 1 if stored.matlab else -1]
            ]
            size = math.isqrt(length)
            cause = f"which is not square, and looks like flattened {size} x {size} matrices"
            more = (
                ". The last name of a product runs fastest: MATLAB's G(:) of G(rx, tx) is 'tx*rx'"
            )
            raise _ask(stored, cause, choices, more)


def _refuse_parts(stored: Stored, settings: ChannelSettings, layout: ChannelLayout) -> None:
    """Real coefficients are rare, and real and imaginary parts on an axis are not."""
    raw = stored.raw
    parts = [names for names in _readings(stored, layout) if "real_imag" in names]
    if parts and (
        settings.values == "complex" or (not settings.values and raw.min() < 0 < raw.max())
    ):
        cause = "and its axis of length 2 could hold real and imaginary parts"
        more = "" if settings.values else ", or for decibels set channel.values"
        raise _ask(stored, cause, [*parts, list(layout.axes())], more)


def _plain_names(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, carriers: bool
) -> list[str]:
    shape, names = stored.raw.shape, list(layout.axes(carriers))
    unequal = layout.is_paired and len(shape) >= 2 and shape[0] != shape[1]
    if (
        not stored.inline
        and layout.is_paired
        and (len(shape) == 1 or (unequal and len(shape) == 2))
    ):
        _refuse_flattened(stored)
    if len(shape) == 6 and not stored.inline:
        message = (
            f"{stored.subject} has 6 axes. If it is from Sionna RT, set channel.axes = 'sionna'"
        )
        raise AmbiguityError(f"{message}, and otherwise list them there.", "channel.axes", PRESETS)
    too_few = len(shape) < len(names) and not (
        stored.matlab or (len(shape) == 2 and not layout.has_antennas)
    )
    if len(shape) > len(names) or too_few:
        raise _mismatch(stored, names, layout, _readings(stored, layout))
    if unequal and not {"rx", "tx"} & {known_axis(key, layout) for key in settings.select or {}}:
        cause = (
            f"which gives {shape[0]} receivers and {shape[1]} transmitters; they must be as many"
        )
        turned = [[*MATRICES, "rx", "tx"]] if len(shape) == 4 and shape[2] == shape[3] else []
        raise _ask(stored, cause, turned or _readings(stored, layout))
    if not stored.inline and stored.raw.size:
        _refuse_parts(stored, settings, layout)
    return names


def _list_names(stored: Stored, layout: ChannelLayout, inner: tuple[int, ...]) -> list[str]:
    """A cell with one axis holds users' matrices, or else a whole network in each place."""
    usual = list(layout.axes())
    if layout.has_antennas and len(inner) <= 2:
        if layout.is_paired and layout.has_antennas:
            raise _mismatch(stored, usual, layout, [])
        return [usual[0], *MATRICES]
    within = usual[: len(inner)] if not layout.has_antennas else usual
    if not 2 <= len(inner) <= len(usual):
        raise _mismatch(stored, usual, layout, [])
    said = {known_axis(word, layout) for word in words_of(stored.name) - {"channel", "channels"}}
    roles = [role for role in ("draw", "carrier", "time") if role not in within]
    if len(named := [role for role in roles if role in said]) == 1 or "carrier" in within:
        return [(named or roles)[0], *within]
    cause = "and its cells could be draws or carriers"
    raise _ask(stored, cause, [[role, *within] for role in roles[:2]])


def _cell_names(stored: Stored, layout: ChannelLayout) -> list[str]:
    """As in H{rx, tx}. Axes of length 1 that have no role are named ""."""
    outer, inner = stored.raw.shape[: stored.cells], stored.raw.shape[stored.cells :]
    usual = list(layout.axes())
    if len(outer) == 2 and 1 in outer:
        first, *rest = _list_names(stored, layout, inner)
        return [first if n > 1 else "" for n in outer] + rest
    ends = usual[:1] if layout.has_one_receiver else usual[:2]
    within = list(MATRICES) if layout.has_antennas or math.prod(inner) > 1 else []
    if len(outer) != len(ends):
        choices = [["draw", *ends, *within], [*ends, "draw", *within], [*ends, "carrier", *within]]
        more = ""
        if len(outer) == 3 and outer[1] == outer[2] and not layout.has_one_receiver:
            more = (
                ". For WMMSE's H{user, cell, station}, set it to ['terminal', 'cell', 'station', "
                "'rx_antenna', 'tx_antenna'], with problem.kind = 'broadcast'"
            )
            choices.append(["terminal", "cell", "station", *MATRICES])
        square = [c for c in choices if outer[0] == outer[1] or c[0] in ("draw", "terminal")]
        fitting = square if len(outer) == len(ends) + 1 else []
        shown = [c for c in fitting if c[0] != "terminal"]
        error = _ask(stored, "and which of the cell's axes is which is not said", shown, more)
        raise AmbiguityError(str(error), error.key, fitting)
    if len(inner) in (3, 4) and has_delays(stored, paths := [*ends, *MATRICES, "path", "time"]):
        return paths  # as QuaDRiGa's `coeff`
    has_paths = has_delays(stored, ends + ["path" if n > 1 else "" for n in inner])
    if not layout.has_antennas and sum(n > 1 for n in inner) <= 1:
        if (
            math.prod(inner) > 1
            and not has_paths
            and words_of(stored.name) & {"coeff", "cir", "taps"}
        ):
            choices = [[*ends, "path"], [*ends, "carrier"]]
            raise _ask(stored, "and could hold paths or carriers", choices)
        return ends + [("path" if has_paths else "carrier") if n > 1 else "" for n in inner]
    if not layout.has_antennas:
        raise _ask(stored, "and a 'siso' link has no matrix", [], ", or set problem.kind = 'mimo'")
    if len(inner) > 2:
        choices = [[*ends, *MATRICES, last] for last in ("carrier", "draw", "path")]
        raise _ask(stored, "and a link has only two axes of antennas", choices * (len(inner) == 3))
    return usual


def _fitted(stored: Stored, names: list[str], layout: ChannelLayout) -> list[str]:
    """The axes of length 1 that MATLAB gives to a cell or a vector need no names."""
    shape = stored.raw.shape
    spare = [axis for axis, n in enumerate(shape) if n == 1] if stored.matlab else []
    if len(shape) - len(spare) > len(names) or (len(shape) < len(names) and not stored.matlab):
        raise InputError(
            f"{stored.subject} has shape {list(shape)}, but channel.axes names "
            f"[{', '.join(names)}]. Give one name for each axis."
        )
    outer = [axis for axis in spare if axis < stored.cells]
    surplus = max(len(shape) - len(names), 0)
    if 0 < surplus < len(spare) and surplus != len(outer) and not stored.cells:
        raise _mismatch(stored, names, layout, [])  # which of them is left out would matter
    fitted = list(names)
    for axis in sorted((outer + [axis for axis in spare[::-1] if axis not in outer])[:surplus]):
        fitted.insert(axis, "")
    return fitted


def _labelled(stored: Stored, layout: ChannelLayout) -> list[str] | None:
    """The file's own labels. Those that are not understood must not contradict the usual order."""
    if not (stored.entry and stored.container and (labels := stored.entry.labels)):
        return None
    known = [known_axis(label, layout) for label in labels]
    names = [name for name in known if name]
    if len(set(names)) == len(known) == stored.raw.ndim:
        return names
    usual = SIONNA if stored.raw.ndim == len(SIONNA) else layout.axes()
    said = f"[{', '.join(labels)[:100]}]"
    pairs = zip(known, usual, labels, strict=False)
    if any(name not in (None, place) and label.lower() != "user" for name, place, label in pairs):
        raise _ask(stored, f"and labels its axes {said}, which is not understood", [])
    unused(stored.container.path, f"the labels {said} of '{stored.name}'")
    return None


def axis_names(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, carriers: bool
) -> list[str]:
    """One for each axis, and for those that were dropped from its end.

    `carriers` says that unnamed axes include a carrier axis before the antennas.
    """
    given = settings.axes
    preset = given.strip().lower().replace("_", "-") if isinstance(given, str) else ""
    if preset in PRESETS:
        return sionna_names(stored, settings, layout, preset)
    if given is not None:
        return _fitted(stored, given_axes(given, layout), layout)
    if stored.cells:
        names = _cell_names(stored, layout)
    elif labelled := _labelled(stored, layout):
        names = labelled
    elif stored.raw.ndim == len(SIONNA) or (stored.raw.ndim == 6 and delays_beside(stored)):
        names = sionna_names(stored, settings, layout, "sionna")
    else:
        names = _plain_names(stored, settings, layout, carriers)
    if stored.container:
        chose("channel.axes", [name for name in names[: stored.raw.ndim] if name])
    return names
