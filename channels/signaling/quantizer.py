"""Uniform quantisation of a message to a few bits a scalar, with one float32 scale."""

from typing import TypeVar

import numpy as np

from ...core.arrays import Array

IntOrArray = TypeVar("IntOrArray", int, Array)
SCALE_BITS = 32
SCALE_BYTES = SCALE_BITS // 8
MOST_QUANTISED_BITS = 32  # A scalar's code is worked out in a word of this size.
EXACT_BITS = 64  # At this many bits a scalar is sent as the float64 it is, and there is no scale.


def payload_bits(scalars: IntOrArray, bits: int) -> IntOrArray:
    """The length of a message with so many scalars of `bits` each, its scale included."""
    if bits == EXACT_BITS:
        return scalars * bits
    return scalars * bits + SCALE_BITS


def pack(values: Array, bits: int) -> Array:
    """Quantise floats [message, scalar] to bytes [message, byte]: the scale, and then the codes.

    A message with no negative entry uses levels from 0 to its peak, so that zero stays zero. Any
    other uses the centres of equal cells across ± its peak, and says so by a negative scale.
    """
    if bits == EXACT_BITS:
        return np.ascontiguousarray(values, "<f8").view(np.uint8)
    peak = np.abs(values).max(1, keepdims=True)
    # The margin keeps rounding to float32 from taking the scale below the peak.
    scale = np.minimum(peak * (1 + 2.0**-23), np.finfo("f4").max).astype("<f4")
    is_signed = (values < 0).any(1, keepdims=True)
    header = np.where(is_signed, -scale, scale).astype("<f4").view(np.uint8)

    levels = 2**bits
    normalised = values / np.where(scale > 0, scale, 1)
    signed_codes = np.floor((normalised + 1) * (levels / 2))
    unsigned_codes = np.rint(normalised * (levels - 1))
    codes = np.clip(np.where(is_signed, signed_codes, unsigned_codes), 0, levels - 1)

    words = codes.astype(">u4")[..., None].view(np.uint8)
    digits = np.unpackbits(words, axis=2)[:, :, MOST_QUANTISED_BITS - bits :]
    return np.hstack([header, np.packbits(digits.reshape(len(values), -1), axis=1)])


def unpack(payload: Array, scalars: int, bits: int) -> Array:
    """The values [message, scalar] that a listener reads from the output of `pack`."""
    if bits == EXACT_BITS:
        return np.ascontiguousarray(payload).view("<f8")
    scale = np.ascontiguousarray(payload[:, :SCALE_BYTES]).view("<f4").astype(float)
    digits = np.unpackbits(payload[:, SCALE_BYTES:], axis=1, count=scalars * bits)
    place_values = 2.0 ** np.arange(bits - 1, -1, -1)
    codes = digits.reshape(len(payload), scalars, bits) @ place_values
    levels = 2**bits
    is_signed = scale < 0
    normalised = np.where(is_signed, (2 * codes + 1) / levels - 1, codes / (levels - 1))
    return np.asarray(normalised * np.abs(scale))
