"""What an array's axes are: as the scenario or the file says, or as usual if nothing objects.

Without `channel.axes`, recognisers are tried in turn. Each returns the names of the axes, or None
if the array is not of its form. It raises an `AmbiguityError` if the array is of its form and could
still be read in several ways. The name "" marks an axis of length 1 that has no role.

A MATLAB cell array is held as one array, whose outer axes index the cells and whose inner axes lie
within each cell.

`Stored` is the array (`raw`) with what its file says of it, and its `cells` counts the outer axes.
The `layout` has the axes that the kind of problem expects, and is "paired" if each transmitter has
its own receiver. `MATRICES` names the two axes of antennas. To "ask" is to raise an
`AmbiguityError`, whereas `chose` and `unused` only record a remark for the run's report.

`layout.axes()` is the usual order, such as (rx, tx, carrier). `stored.entry` is the file's
description of the array, or None outside a file of named arrays, and `stored.inline` says that the
scenario itself gave it. `words_of` splits a variable's name into lower-case words. `has_delays`
tells whether the file holds paths' delays that fit the array under the given axes.
"""

import math
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from ....core.errors import InputError
from ...radio.layouts import MATRICES, ChannelLayout
from ...settings import ChannelSettings
from ..remarks import AmbiguityError, chose, unused
from .axes import SIONNA, given_axes, known_axis
from .impulse import delays_beside, has_delays
from .sionna_axes import PRESETS, sionna_names
from .stored import Stored, words_of

_MOST_SHOWN = 3  # A message lists at most so many choices.
_SIONNA_RT_AXES = 6  # Sionna RT's arrays lack the batch axis of Sionna PHY's.
_PATH_WORDS = {"coeff", "cir", "taps"}
_WMMSE_AXES = ["terminal", "cell", "station", *MATRICES]


class _AxisQuestion(NamedTuple):
    """An array whose axes are sought, with all that may help to tell them."""

    stored: Stored
    settings: ChannelSettings
    layout: ChannelLayout
    carriers: bool  # Whether the usual axes include carriers before the antennas.

    @property
    def outer_shape(self) -> tuple[int, ...]:
        return self.stored.raw.shape[: self.stored.cells]

    @property
    def inner_shape(self) -> tuple[int, ...]:
        return self.stored.raw.shape[self.stored.cells :]

    @property
    def ends(self) -> list[str]:
        """The usual axes that count the links' ends, as in ["rx", "tx"]."""
        count = 1 if self.layout.has_one_receiver else 2
        return list(self.layout.axes()[:count])


def _ask(stored: Stored, cause: str, choices: list[list[str]], more: str = "") -> AmbiguityError:
    """The error that asks for `channel.axes`. The text `more` follows the remedy."""
    if stored.entry and stored.entry.cells:
        what = f"is a {stored.entry.kind}"
    else:
        what = f"has shape {list(stored.raw.shape)}"
    remedy = "Name its axes in channel.axes"
    if choices:
        remedy += ", as in " + " or ".join(map(str, choices[:_MOST_SHOWN]))
    message = f"{stored.subject} {what}, {cause}. {remedy}{more}."
    return AmbiguityError(message, "channel.axes", choices)


def _mismatch(
    stored: Stored, names: list[str], layout: ChannelLayout, choices: list[list[str]]
) -> InputError:
    """The error for an array that does not fit the axes `names`."""
    cause = f"but the axes for '{layout.kind}' are [{', '.join(names)}]"
    return _ask(stored, cause, choices, ", or change problem.kind")


# Plain arrays


def _fits_shape(names: list[str], shape: tuple[int, ...], layout: ChannelLayout) -> bool:
    """Whether these axes give "real_imag" a length of 2 and, if paired, as many rx as tx."""
    sizes = dict(zip(names, shape, strict=True))
    if layout.is_paired and sizes["rx"] != sizes["tx"]:
        return False
    return sizes.get("real_imag", 2) == 2


def _likely_orders(stored: Stored, layout: ChannelLayout) -> list[list[str]]:
    """The usual order with one or two more axes at its ends, in each way that fits the shape.

    Each is a list of axes' names, which a message offers as `channel.axes`. The extra axes are
    among "real_imag", "draw" and "carrier".
    """
    shape = stored.raw.shape
    core = [name for name in layout.axes() if name != "carrier"]
    extra_count = len(shape) - len(core)
    if extra_count not in (1, 2):
        return []
    possible = ["draw", "carrier"]
    if np.isrealobj(stored.raw):
        possible.insert(0, "real_imag")

    orders = []
    for chosen in combinations(possible, extra_count):
        for extras in permutations(chosen):
            for in_front in range(extra_count + 1):
                names = [*extras[:in_front], *core, *extras[in_front:]]
                if _fits_shape(names, shape, layout):
                    orders.append(names)
    return sorted(orders, key=lambda names: ("real_imag" not in names, names[0] != "draw"))


def _refuse_flattened_matrices(question: _AxisQuestion) -> None:
    """Ask about a file's [9] or [100, 9], which could hold 3 x 3 matrices as vectors."""
    stored = question.stored
    shape = stored.raw.shape
    cannot_be_square = len(shape) == 1 or (len(shape) == 2 and shape[0] != shape[1])
    if stored.inline or not question.layout.is_paired or not cannot_be_square:
        return
    products = ("tx*rx", "rx*tx") if stored.matlab else ("rx*tx", "tx*rx")
    for axis, length in enumerate(shape):
        side = math.isqrt(length)
        if length > 1 and side**2 == length:
            choices = [
                [product if other == axis else "draw" for other in range(len(shape))]
                for product in products
            ]
            cause = f"which is not square, and looks like flattened {side} x {side} matrices"
            more = (
                ". The last name of a product runs fastest: MATLAB's G(:) of G(rx, tx) is 'tx*rx'"
            )
            raise _ask(stored, cause, choices, more)


def _refuse_possible_sionna_rt(question: _AxisQuestion) -> None:
    """Ask about a file's array of six axes, such as [3, 2, 3, 2, 1, 64]."""
    stored = question.stored
    if stored.raw.ndim == _SIONNA_RT_AXES and not stored.inline:
        raise AmbiguityError(
            f"{stored.subject} has 6 axes. If it is from Sionna RT, set channel.axes = 'sionna', "
            "and otherwise list them there.",
            "channel.axes",
            PRESETS,
        )


def _refuse_wrong_axis_count(question: _AxisQuestion) -> None:
    """Ask about [100, 3, 3, 8] for power gains, or NumPy's [3, 3] for MIMO channels."""
    stored, _, layout, carriers = question
    usual = list(layout.axes(carriers))
    count = stored.raw.ndim
    has_one_carrier = count == 2 and not layout.has_antennas
    may_lack_axes = stored.matlab or has_one_carrier
    if count > len(usual) or (count < len(usual) and not may_lack_axes):
        raise _mismatch(stored, usual, layout, _likely_orders(stored, layout))


def _refuse_unpaired_ends(question: _AxisQuestion) -> None:
    """Ask about [100, 3, 3] where each transmitter has its own receiver."""
    stored, settings, layout, _ = question
    shape = stored.raw.shape
    if not layout.is_paired or len(shape) < 2 or shape[0] == shape[1]:
        return
    selected_axes = {known_axis(key, layout) for key in settings.select or {}}
    if selected_axes & {"rx", "tx"}:
        return
    if len(shape) == 4 and shape[2] == shape[3]:
        choices = [[*MATRICES, "rx", "tx"]]
    else:
        choices = _likely_orders(stored, layout)
    cause = f"which gives {shape[0]} receivers and {shape[1]} transmitters; they must be as many"
    raise _ask(stored, cause, choices)


def _refuse_possible_complex_parts(question: _AxisQuestion) -> None:
    """Ask about a file's real [3, 3, 2] with both signs.

    Real coefficients are rare, and real and imaginary parts on an axis are not.
    """
    stored, settings, layout, _ = question
    if stored.inline or not stored.raw.size:
        return
    choices = [names for names in _likely_orders(stored, layout) if "real_imag" in names]
    if not choices:
        return
    if settings.values:
        are_coefficients = settings.values == "complex"
    else:
        are_coefficients = stored.raw.min() < 0 < stored.raw.max()
    if are_coefficients:
        cause = "and its axis of length 2 could hold real and imaginary parts"
        more = "" if settings.values else ", or for decibels set channel.values"
        raise _ask(stored, cause, [*choices, list(layout.axes())], more)


_OBJECTIONS_TO_THE_USUAL_ORDER = (
    _refuse_flattened_matrices,
    _refuse_possible_sionna_rt,
    _refuse_wrong_axis_count,
    _refuse_unpaired_ends,
    _refuse_possible_complex_parts,
)


def _usual_order(question: _AxisQuestion) -> list[str]:
    """Take the layout's own order if nothing objects, as [rx, tx, carrier] for [3, 3, 8]."""
    for refuse in _OBJECTIONS_TO_THE_USUAL_ORDER:
        refuse(question)
    return list(question.layout.axes(question.carriers))


def _labelled_array(question: _AxisQuestion) -> list[str] | None:
    """Recognise an HDF5 dataset that labels its axes, as with dims = "batch, rx, tx".

    Labels that are not all understood are left unused, and must not contradict the usual order.
    """
    stored, _, layout, _ = question
    if not (stored.entry and stored.container and stored.entry.labels):
        return None
    labels = stored.entry.labels
    understood = [known_axis(label, layout) for label in labels]
    names = [name for name in understood if name]
    if len(set(names)) == len(labels) == stored.raw.ndim:
        return names

    usual = SIONNA if stored.raw.ndim == len(SIONNA) else layout.axes()
    listed = f"[{', '.join(labels)[:100]}]"
    for label, name, expected in zip(labels, understood, usual, strict=False):
        could_be_either_end = label.lower() == "user"
        if name not in (None, expected) and not could_be_either_end:
            raise _ask(stored, f"and labels its axes {listed}, which is not understood", [])
    unused(stored.container.path, f"the labels {listed} of '{stored.name}'")
    return None


def _sionna_array(question: _AxisQuestion) -> list[str] | None:
    """Recognise seven axes, as in [16, 3, 2, 3, 2, 14, 64], or six with delays `tau` beside."""
    stored, settings, layout, _ = question
    count = stored.raw.ndim
    if count == len(SIONNA) or (count == _SIONNA_RT_AXES and delays_beside(stored)):
        return sionna_names(stored, settings, layout, "sionna")
    return None


# Cell arrays


def _axes_of_a_list(question: _AxisQuestion) -> list[str]:
    """The role of a list's one axis, and then the axes within each of its cells."""
    stored, _, layout, _ = question
    usual = list(layout.axes())
    inner_count = len(question.inner_shape)
    if layout.has_antennas and inner_count <= 2:  # Each cell holds one user's matrix.
        if layout.is_paired:
            raise _mismatch(stored, usual, layout, [])
        return [usual[0], *MATRICES]

    # Each cell holds a whole network.
    if not 2 <= inner_count <= len(usual):
        raise _mismatch(stored, usual, layout, [])
    within = usual if layout.has_antennas else usual[:inner_count]
    free_roles = [role for role in ("draw", "carrier", "time") if role not in within]
    words = words_of(stored.name) - {"channel", "channels"}
    axes_in_name = {known_axis(word, layout) for word in words}
    named_roles = [role for role in free_roles if role in axes_in_name]
    if len(named_roles) == 1 or "carrier" in within:
        return [(named_roles or free_roles)[0], *within]
    choices = [[role, *within] for role in free_roles[:2]]
    raise _ask(stored, "and its cells could be draws or carriers", choices)


def _list_of_cells(question: _AxisQuestion) -> list[str] | None:
    """Recognise one row or column of cells: `H{user}` of matrices, or `G{draw}` of networks."""
    outer = question.outer_shape
    if len(outer) != 2 or 1 not in outer:
        return None
    role, *within = _axes_of_a_list(question)
    return [role if length > 1 else "" for length in outer] + within


def _cells_with_other_axes(question: _AxisQuestion) -> list[str] | None:
    """Ask about cells that are not indexed by the links' ends alone, as in `H{draw, rx, tx}`."""
    stored, _, layout, _ = question
    outer = question.outer_shape
    ends = question.ends
    if len(outer) == len(ends):
        return None

    holds_matrices = layout.has_antennas or math.prod(question.inner_shape) > 1
    within = list(MATRICES) if holds_matrices else []
    choices = []
    if len(outer) == len(ends) + 1:
        choices.append(["draw", *ends, *within])
        if outer[0] == outer[1]:
            choices.append([*ends, "draw", *within])
            choices.append([*ends, "carrier", *within])

    cause = "and which of the cell's axes is which is not said"
    could_be_wmmse = len(outer) == 3 and outer[1] == outer[2] and not layout.has_one_receiver
    if not could_be_wmmse:
        raise _ask(stored, cause, choices)
    more = (
        f". For WMMSE's H{{user, cell, station}}, set it to {_WMMSE_AXES}, with problem.kind = "
        "'broadcast'"
    )
    error = _ask(stored, cause, choices, more)
    raise AmbiguityError(str(error), error.key, [*choices, list(_WMMSE_AXES)])


def _quadriga_cells(question: _AxisQuestion) -> list[str] | None:
    """Recognise QuaDRiGa's `c(rx, tx).coeff`, with the delays of its paths in `c.delay`."""
    names = [*question.ends, *MATRICES, "path", "time"]
    if len(question.inner_shape) in (3, 4) and has_delays(question.stored, names):
        return names
    return None


def _cells_of_vectors(question: _AxisQuestion) -> list[str] | None:
    """Recognise `G{rx, tx}` without antennas, each a number or a vector of carriers or paths."""
    stored = question.stored
    inner = question.inner_shape
    ends = question.ends
    if question.layout.has_antennas or sum(length > 1 for length in inner) > 1:
        return None
    as_paths = ends + ["path" if length > 1 else "" for length in inner]
    if has_delays(stored, as_paths):
        return as_paths
    if math.prod(inner) > 1 and words_of(stored.name) & _PATH_WORDS:
        choices = [[*ends, "path"], [*ends, "carrier"]]
        raise _ask(stored, "and could hold paths or carriers", choices)
    return ends + ["carrier" if length > 1 else "" for length in inner]


def _cells_of_matrices(question: _AxisQuestion) -> list[str]:
    """Take `H{rx, tx}` as one matrix [rx_antenna, tx_antenna] for each link."""
    stored, _, layout, _ = question
    inner_count = len(question.inner_shape)
    if not layout.has_antennas:
        cause = f"and a '{layout.kind}' link has no matrix"
        raise _ask(stored, cause, [], ", or set problem.kind = 'mimo'")
    if inner_count > 2:
        choices = []
        if inner_count == 3:
            choices = [[*question.ends, *MATRICES, last] for last in ("carrier", "draw", "path")]
        raise _ask(stored, "and a link has only two axes of antennas", choices)
    return list(layout.axes())


# The last recogniser of each list returns names or raises.
_ARRAY_RECOGNISERS = (_labelled_array, _sionna_array, _usual_order)
_CELL_RECOGNISERS = (
    _list_of_cells,
    _cells_with_other_axes,
    _quadriga_cells,
    _cells_of_vectors,
    _cells_of_matrices,
)


def _recognise(question: _AxisQuestion) -> list[str]:
    """The axes' names from the first recogniser that gives any, for a cell array or a plain one."""
    recognisers = _CELL_RECOGNISERS if question.stored.cells else _ARRAY_RECOGNISERS
    answers = (recognise(question) for recognise in recognisers)
    return next(names for names in answers if names)


def _fit_given_names(stored: Stored, names: list[str], layout: ChannelLayout) -> list[str]:
    """Line up `channel.axes` with the array, inserting "" for the axes that need no name.

    Those are the axes of length 1 that MATLAB gives to a cell array or a vector.
    """
    shape = stored.raw.shape
    spare = [axis for axis, length in enumerate(shape) if length == 1] if stored.matlab else []
    too_few_names = len(names) < len(shape) - len(spare)
    too_many_names = len(names) > len(shape) and not stored.matlab
    if too_few_names or too_many_names:
        raise InputError(
            f"{stored.subject} has shape {list(shape)}, but channel.axes names "
            f"[{', '.join(names)}]. Give one name for each axis."
        )
    unnamed_count = max(len(shape) - len(names), 0)
    if 0 < unnamed_count < len(spare) and not stored.cells:
        # It would matter which of the spare axes go without a name.
        raise _mismatch(stored, names, layout, [])

    outer_spare = [axis for axis in spare if axis < stored.cells]
    inner_spare = [axis for axis in reversed(spare) if axis >= stored.cells]
    fitted = list(names)
    for axis in sorted((outer_spare + inner_spare)[:unnamed_count]):
        fitted.insert(axis, "")
    return fitted


def axis_names(
    stored: Stored, settings: ChannelSettings, layout: ChannelLayout, carriers: bool
) -> list[str]:
    """A name for each axis of the array, and for those that were dropped from its end.

    `carriers` says that unnamed axes include a carrier axis before the antennas.
    """
    given = settings.axes
    preset = given.strip().lower().replace("_", "-") if isinstance(given, str) else ""
    if preset in PRESETS:
        return sionna_names(stored, settings, layout, preset)
    if given is not None:
        return _fit_given_names(stored, given_axes(given, layout), layout)
    names = _recognise(_AxisQuestion(stored, settings, layout, carriers))
    if stored.container:
        chose("channel.axes", [name for name in names[: stored.raw.ndim] if name])
    return names
