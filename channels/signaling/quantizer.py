"""Uniform quantisation of a message to a few bits a scalar, with one float32 scale."""

from typing import TypeVar

import numpy as np

from ...core.arrays import Array

Count = TypeVar("Count", int, Array)
SCALE_BITS = 32
EXACT = 64  # at this many bits a scalar is sent as the float64 it is


def payload_bits(scalars: Count, bits: int) -> Count:
    return scalars * bits + (SCALE_BITS if bits != EXACT else 0)


def pack(values: Array, bits: int) -> Array:
    """[messages, scalars] float -> [messages, bytes] uint8.

    A message with no negative entry uses levels from 0 to its peak, so that zero stays zero. Any
    other uses the centres of equal cells across ± its peak, and says so by a negative scale.
    """
    if bits == EXACT:
        return np.ascontiguousarray(values, "<f8").view(np.uint8)
    peak = np.abs(values).max(1, keepdims=True)
    scale = np.minimum(peak * (1 + 2.0**-23), np.finfo("f4").max).astype("<f4")  # never below peak
    signed = (values < 0).any(1, keepdims=True)
    unit = values / np.where(scale > 0, scale, 1)
    levels = 2**bits
    codes = np.where(signed, np.floor((unit + 1) * (levels / 2)), np.rint(unit * (levels - 1)))
    words = np.clip(codes, 0, levels - 1).astype(">u4")[..., None].view(np.uint8)
    digits = np.unpackbits(words, axis=2)[:, :, 32 - bits :].reshape(len(values), -1)
    header = np.where(signed, -scale, scale).astype("<f4").view(np.uint8)
    return np.hstack([header, np.packbits(digits, axis=1)])


def unpack(payload: Array, scalars: int, bits: int) -> Array:
    """The values that a receiver reads from the output of `pack`."""
    if bits == EXACT:
        return np.ascontiguousarray(payload).view("<f8")
    scale = np.ascontiguousarray(payload[:, :4]).view("<f4").astype(float)
    digits = np.unpackbits(payload[:, 4:], axis=1, count=scalars * bits)
    codes = digits.reshape(len(payload), scalars, bits) @ 2.0 ** np.arange(bits - 1, -1, -1)
    levels = 2**bits
    unit = np.where(scale < 0, (2 * codes + 1) / levels - 1, codes / (levels - 1))
    return np.asarray(unit * np.abs(scale))
