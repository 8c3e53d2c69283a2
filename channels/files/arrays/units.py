"""What a file's numbers mean. Where that is in doubt, the reader asks and never guesses.

To "ask" is to raise an `AmbiguityError` that names `channel.values`. `name` is that of the variable
or column, `source` names the file for messages, and `matrices` says that links have antennas, so
that complex coefficients are wanted and not power gains.

`leaf` is a variable's name without its struct, and `words_of` the lower-case words of that. `raw`
holds the numbers as the file has them.
"""

from typing import Literal

import numpy as np

from ....core.arrays import Array, from_db
from ....core.errors import InputError
from ..remarks import AmbiguityError, chose, doubt
from .stored import leaf, words_of

# These are the values of `channel.values`, each with its description for messages.
MEANINGS = {
    "power": "linear power gains",
    "amplitude": "amplitudes",
    "complex": "channel coefficients",
    "db": "gains in dB",
    "loss-db": "path losses in dB",
}
# In decibels, these numbers mean that there is no link: an infinite loss is a gain of 0.
NO_LINK_DECIBELS = {"db": -np.inf, "loss-db": np.inf}

# These are words in the names of variables.
_DECIBELS = {"db", "dbm"}
_DECIBELS_IN_ONE_WORD = ("gdb", "hdb", "gaindb", "gainsdb", "pldb")
_LOSS = {"pl", "att", "attenuation"}
_MORE_THAN_THE_CHANNEL = {"dbm", "dbw", "rssi", "rss", "rsrp", "snr", "sinr", "inr"}
_AMPLITUDE = {"amplitude", "amplitudes", "magnitude", "magnitudes", "envelope"}
_MAYBE_AMPLITUDE = {"abs", "absh", "habs", "mag", "hmag", "amp", "ampl", "modulus", "sqrt"}
_COEFFICIENT = {"h", "coeff", "coeffs", "coef", "coefficients", "csi", "cfr"}
_POWER = {"2", "sq", "sqr", "square", "squared", "pow", "power"}

_LEAST_PATH_LOSS_DB = 20
_MOST_PATH_LOSS_DB = 250
_SURELY_DECIBELS_BELOW = -3  # Real coefficients are hardly all below this.
_LARGEST_LINEAR_VALUE = 1e60


def no_link_value(values: str | None) -> float:
    """The number that stands for a missing link, under this value of `channel.values`."""
    return NO_LINK_DECIBELS.get(values or "", 0)


def _named_like_loss(name: str) -> bool:
    return "loss" in leaf(name).lower() or bool(words_of(name) & _LOSS)


def is_real(raw: Array) -> bool:
    """Whether the numbers are real but for rounding, as h·conj(h) is."""
    return np.isrealobj(raw) or bool((np.abs(raw.imag) <= 1e-7 * np.abs(raw.real)).all())


def real_decibels(raw: Array, name: str) -> Array:
    """Make an array real that is named like decibels, and only stored as complex numbers."""
    return raw.real if words_of(name) & _DECIBELS and is_real(raw) else raw


def values_from_name(raw: Array, name: str) -> Literal["db", "loss-db", "amplitude"] | None:
    """The `channel.values` that a name such as `G_dB` states, if the numbers agree with it.

    The result is None if the name states nothing, or names more than the channel, as `rssi` does.
    """
    words = words_of(name)
    own_name = leaf(name).lower()
    if np.iscomplexobj(raw) or not raw.size or words & _MORE_THAN_THE_CHANNEL:
        return None
    if "db" in words or own_name in _DECIBELS_IN_ONE_WORD:
        if _named_like_loss(name) or own_name == "pldb":
            return "loss-db" if raw.min() >= 0 and raw.max() > 1 else None
        return "db" if raw.min() < 0 else None
    named_like_amplitudes = words & _AMPLITUDE and not words & _POWER and not _named_like_loss(name)
    return "amplitude" if named_like_amplitudes and raw.min() >= 0 else None


def _ask(source: str, cause: str, *choices: str, also: str = "") -> AmbiguityError:
    """The error that asks for `channel.values`. The text `also` follows the choices."""
    listed = ", ".join(f"'{choice}'" for choice in choices[:-1]) + f" or '{choices[-1]}'"
    message = f"{source}: {cause}. Set channel.values to {listed}{also}."
    return AmbiguityError(message, "channel.values", choices)


def _refuse_decibel_names(source: str, raw: Array, name: str) -> None:
    """Ask about `rssi` below 0, about `pathloss`, or about a `G_dB` whose numbers did not agree."""
    words = words_of(name)
    own_name = leaf(name).lower()
    cause = f"'{leaf(name)}' sounds like decibels"
    if words & {"dbm", "rssi", "rsrp"} and raw.min() < 0:
        also = ". For received power, set channel.probe_dbm to the power that was sent"
        raise _ask(source, cause, "db", "loss-db", also=also)
    if own_name.endswith(("db", "dbm")) or words & _DECIBELS or "loss" in own_name:
        raise _ask(source, cause, "db", "loss-db", "power")


def _refuse_decibel_numbers(source: str, raw: Array, name: str, matrices: bool) -> None:
    """Ask about numbers such as [-80, -95] or [80, 95], or about an `attenuation` of [2, 5]."""
    nonzero = raw[raw != 0]
    least = nonzero.min()
    most = nonzero.max()
    if most < _SURELY_DECIBELS_BELOW or (least < 0 and not matrices):
        cause = (
            f"{raw.min():g} is negative, which no power gain is; the values look like dB or like "
            "real coefficients"
        )
        raise _ask(source, cause, "db", "complex", also=", or correct them")
    if least >= _LEAST_PATH_LOSS_DB and most <= _MOST_PATH_LOSS_DB and len(nonzero) > 1:
        cause = f"values from {least:g} to {most:g} look like path losses in dB"
        raise _ask(source, cause, "loss-db", "db", "power")
    if _named_like_loss(leaf(name)) and least > 1:
        cause = f"'{leaf(name)}' sounds like a loss, and is above 1"
        raise _ask(source, cause, "loss-db", "power")


def _object_to_amplitude_names(source: str, name: str) -> None:
    """Ask about real gains that are called `h` or `H_abs`, and warn of those called `csi`."""
    words = words_of(name)
    own_name = leaf(name)
    if words & _POWER:
        return
    if own_name.lower() == "h" or words & _MAYBE_AMPLITUDE:
        cause = f"a real '{own_name}' could be amplitudes or power gains"
        raise _ask(source, cause, "amplitude", "power")
    if words & _COEFFICIENT and not words & {"gain", "gains"}:
        doubt(
            f"{source}: the real '{own_name}' was read as power gains, but its name suggests "
            "amplitudes. Set channel.values to 'power' or 'amplitude'."
        )


def _default_values(source: str, raw: Array, name: str, matrices: bool) -> str:
    """The usual `channel.values` for such an array, unless its name or its numbers object."""
    if np.iscomplexobj(raw):
        return "complex"
    _refuse_decibel_names(source, raw, name)
    if raw.any():
        _refuse_decibel_numbers(source, raw, name, matrices)
        if not matrices:
            _object_to_amplitude_names(source, name)
    return "complex" if matrices else "power"


def _check_finite(source: str, raw: Array, values: str | None) -> None:
    """Refuse NaN, and any infinity but the one that means no link in decibels."""
    bad = ~np.isfinite(raw) & (raw != no_link_value(values))
    if bad.any():
        where = np.argwhere(bad)[0].tolist()
        hint = " If they are dB, set channel.values = 'db'." if raw[bad][0] == -np.inf else ""
        raise InputError(
            f"{source}: entry {where} is {str(raw[bad][0]).replace('nan', 'NaN')}. Give finite "
            f"values, with gain 0 where there is no link: that is -inf in dB, or a loss of inf."
            f"{hint}"
        )


def _extremes(array: Array) -> tuple[float, float]:
    """The least and the largest real part, or NaN if there is one.

    Many trials' draws may be read at once, so these two serve several checks, to spare passes.
    """
    return array.real.min(), array.real.max()


def _convert(raw: Array, values: str, matrices: bool) -> Array:
    """Turn numbers that mean `values` into coefficients if `matrices`, or else power gains."""
    if values in ("amplitude", "complex"):
        return raw.astype(complex, copy=False) if matrices else np.abs(raw) ** 2
    if values == "db":
        power = from_db(raw)
    elif values == "power":
        power = raw
    else:
        power = from_db(-raw)
    return np.sqrt(power).astype(complex) if matrices else power


def to_linear(
    source: str,
    raw: Array,
    values: str | None,
    name: str,
    matrices: bool,
    stored: Array | None = None,
) -> tuple[Array, str]:
    """Check a file's numbers, and convert them to linear units.

    Args:
        values: What the numbers mean, as a key of `MEANINGS`, or None to take the usual meaning.
        name: The name of the variable or column, which may speak against the usual meaning.
        matrices: Whether complex coefficients are wanted, and not power gains.
        stored: The array that `raw` was cut from. A bad entry is named by its place in that.

    Returns:
        The linear values, in the shape of `raw`, and in words what the numbers were taken to be.
    """
    least, most = _extremes(raw)
    all_finite = np.isfinite([least, most]).all() and (np.isrealobj(raw) or np.isfinite(raw).all())
    if not all_finite:
        _check_finite(source, raw if stored is None else stored, values)
    if values is None:
        values = _default_values(source, raw, name, matrices)
        chose("channel.values", values)
    if values != "complex":
        if not is_real(raw):
            raise InputError(
                f"channel.values: {source} is complex, not '{values}'. Remove the key."
            )
        raw = raw.real
    if values in ("power", "amplitude") and least < 0:
        raise InputError(
            f"{source}: {least:g} is negative, which {MEANINGS[values]} never are. Correct it, "
            "or set channel.values to 'db' or 'complex'."
        )
    with np.errstate(over="ignore"):
        linear = _convert(raw, values, matrices)
    if linear is not raw:
        least, most = _extremes(linear)
    if max(most, -least) > _LARGEST_LINEAR_VALUE:
        raise InputError(f"{source}: holds gains above 600 dB. Check channel.values.")
    return linear, MEANINGS[values]
